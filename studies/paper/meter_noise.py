"""Study 3: the day with meters that are 30 s late and err by 0.03 pu (standard deviation)."""

import pictures
import socp
import trials
from job import Job, from_command_line

CONTENDERS = trials.contenders(alpha=7e-6, beta=0.5, gamma=7)


def study(job: Job) -> None:
    case = trials.sce56(job.out, noise=0.03, delay=5)
    traces = job.compare("meter-noise", case, CONTENDERS, socp.solve().cost)
    pictures.days(traces, job.figure("meter-noise"))


if __name__ == "__main__":
    from_command_line(study)
