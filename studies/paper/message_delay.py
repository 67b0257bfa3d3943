"""Study 4: the day with each message delayed at random by up to 10 steps."""

import pictures
import socp
import trials
from job import Job, from_command_line

CONTENDERS = trials.contenders(alpha=3.5e-6, beta=0.5, gamma=10)


def study(job: Job) -> None:
    case = trials.sce56(job.out, link_delay=10)
    traces = job.compare("message-delay", case, CONTENDERS, socp.solve().cost)
    pictures.days(traces, job.figure("message-delay"))


if __name__ == "__main__":
    from_command_line(study)
