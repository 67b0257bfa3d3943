"""Not in the paper: the day with too little reactive power to hold the band.

The published multipliers grow for as long as the band is out of reach, and take as long to come
back. `optdist` keeps none that can grow.
"""

import day
import pictures
import trials
from job import Job, from_command_line

Q_MAX_PU = 0.05
SHOWN = "no control", "authors' steps", "optdist"
EVENING_S = 17 * 3600


def study(job: Job) -> None:
    case, profiles = trials.sce56(job.out, Q_MAX_PU), job.day()
    traces = {label: case.run(day.CONTENDERS[label], profiles) for label in SHOWN}
    rows = {
        label: trials.tracking(trace)
        | {"evening_min_pu": trace.voltage_pu.loc[EVENING_S:].min(axis=None)}
        for label, trace in traces.items()
    }
    job.table("wind-up", rows)

    figure, axes = pictures.panels(2, 3, share="row")
    for (upper, lower), (label, trace) in zip(axes.T, traces.items(), strict=True):
        pictures.voltage(upper, trace.voltage_pu[pictures.SHOWN], label)
        pictures.reactive(lower, trace.q_pu[pictures.SHOWN], "", Q_MAX_PU)
    pictures.hours(axes)
    pictures.save(figure, job.figure("wind-up"))


if __name__ == "__main__":
    from_command_line(study)
