"""Study 2: the same circuit over a day at 6 s, with and without control."""

import pictures
import socp
import trials
from job import Job, from_command_line

CONTENDERS = {"no control": trials.NONE} | trials.contenders(alpha=1e-5, beta=0.5, gamma=20)


def study(job: Job) -> None:
    traces = job.compare("day", trials.sce56(job.out), CONTENDERS, socp.solve().cost)

    shown = "no control", "authors' steps", "optdist"
    figure, axes = pictures.panels(2, 3, share="row")
    for (upper, lower), label in zip(axes.T, shown, strict=True):
        pictures.voltage(upper, traces[label].voltage_pu[pictures.SHOWN], label)
        pictures.reactive(lower, traces[label].q_pu[pictures.SHOWN], "")
    pictures.hours(axes)
    pictures.save(figure, job.figure("day"))


if __name__ == "__main__":
    from_command_line(study)
