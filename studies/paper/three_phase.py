"""Study 6: an unbalanced, partly controlled feeder. feeder126 is a stand-in for the paper's."""

import circuit
import numpy as np
import pictures
import trials
from job import Job, from_command_line

import vc3ph

# No steps are published for this study, so it borrows those of the single-phase day.
CONTENDERS = {"no control": trials.NONE} | trials.contenders(alpha=1e-5, beta=0.5, gamma=20)


def feeder126() -> trials.Case:
    """The bundled inverters, given the paper's cost."""
    ders = vc3ph.Study("feeder126").ders
    q_max_pu = ders.kvar_max / ders.phases.str.len() / circuit.BASE_KVAR
    ders["cost"] = circuit.curvature(len(ders)) * q_max_pu**2
    model = vc3ph.Study("feeder126", ders=ders).grid_model()
    curvature = model.cost * (circuit.BASE_KVAR / model.kvar_max) ** 2
    loss = circuit.LOSS_WEIGHT * circuit.BASE_KVAR * model.x
    return trials.Case("feeder126", ders, np.diag(curvature) + loss)


def study(job: Job) -> None:
    case = feeder126()
    # The SOCP is for one phase. Here the yardstick is the cost at which optdist comes to rest.
    resting_cost = case.run(trials.OPTDIST, job.held_peak()).cost.iloc[-1]
    traces = job.compare("three-phase", case, CONTENDERS, resting_cost)
    del traces["tuned for tracking"]
    pictures.phases(traces, job.figure("three-phase"))


if __name__ == "__main__":
    from_command_line(study)
