"""Study 1: a static heavy load, with the optimum of the SOCP relaxation as the yardstick."""

import circuit
import numpy as np
import pictures
import socp
import trials
from job import Job, from_command_line

import vc3ph

CONTENDERS = trials.contenders(alpha=1e-5, beta=5, gamma=5)
PAPERS_ITERATIONS = 10_000


class Fixed:
    """Holds the set-points that it is given."""

    def __init__(self, q_kvar: np.ndarray) -> None:
        self.q_kvar = q_kvar

    def start(self, model: vc3ph.GridModel) -> None:
        pass

    def step(self, reading: vc3ph.Reading) -> np.ndarray:
        return self.q_kvar


def error_on_the_plant_pu(case: trials.Case, optimum: socp.Optimum) -> float:
    """If the relaxation is tight, its q gives its voltages on OpenDSS."""
    study = vc3ph.Study(case.feeder, ders=case.ders, profiles=trials.held_peak(2))
    results = study.run({"socp": Fixed(optimum.q_pu * circuit.BASE_KVAR)}, feasibility=False)
    voltage_pu = results["socp"].voltage_pu[[f"{bus}.1" for bus in circuit.BUSES]].iloc[-1]
    return float(np.abs(voltage_pu - optimum.voltage_pu).max())


def study(job: Job) -> None:
    case, optimum = trials.sce56(job.out), socp.solve()
    error_pu = error_on_the_plant_pu(case, optimum)
    job.table(
        "socp", {"socp": {"cost": optimum.cost, "slack": optimum.slack, "error_pu": error_pu}}
    )

    rows, traces = {}, {}
    for label, contender in CONTENDERS.items():
        trace = traces[label] = case.run(contender, job.held_peak())
        at_papers_end = trace.cost.iloc[:PAPERS_ITERATIONS].iloc[-1]
        rows[label] = {
            **trials.steps_used(trace, contender),
            **trials.settling(trace, optimum.cost),
            "papers_end_gap_percent": 100 * (at_papers_end / optimum.cost - 1),
            "first_min_pu": trace.voltage_pu.iloc[0].min(),
            "last_min_pu": trace.voltage_pu.iloc[-1].min(),
        }
    job.table("static-load", rows)
    pictures.iterations(traces, "authors' steps", optimum.cost, job.figure("static-load"))


if __name__ == "__main__":
    from_command_line(study)
