"""Not in the paper: a day on which no reactive power can hold the band at noon.

The published multipliers grow for as long as the band is out of reach, and are still upsetting the
voltages in the evening, when it can be held again. `optdist` keeps nothing that can grow.
"""

import day
import pictures
import trials
from job import Job, from_command_line

Q_MAX_PU, PV_KW = 0.08, 850.0
SHOWN = "no control", "authors' steps", "tuned for tracking", "optdist"
EVENING_S = 18 * 3600


def evening(trace: trials.Trace) -> dict[str, float]:
    out = trace.excess_pu.loc[EVENING_S:] > trials.TOLERANCE_PU
    lowest_pu = trace.voltage_pu.loc[EVENING_S:].min(axis=None)
    return {"evening_out_percent": 100 * out.mean(), "evening_min_pu": lowest_pu}


def study(job: Job) -> None:
    case, profiles = trials.sce56(job.out, Q_MAX_PU, PV_KW), job.day()
    traces = {label: case.run(day.CONTENDERS[label], profiles) for label in SHOWN}
    job.table("wind-up", {k: trials.tracking(t) | evening(t) for k, t in traces.items()})
    pictures.days_with_q(traces, Q_MAX_PU, job.figure("wind-up"))


if __name__ == "__main__":
    from_command_line(study)
