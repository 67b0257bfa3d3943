"""Study 2: the same circuit over a day at 6 s, with and without control."""

import circuit
import pictures
import socp
import trials
from job import Job, from_command_line

CONTENDERS = {"no control": trials.NONE} | trials.contenders(alpha=1e-5, beta=0.5, gamma=20)


def study(job: Job) -> None:
    traces = job.compare("day", trials.sce56(job.out), CONTENDERS, socp.solve().cost)
    del traces["tuned for settling"]
    pictures.days_with_q(traces, circuit.Q_MAX_PU, job.figure("day"))


if __name__ == "__main__":
    from_command_line(study)
