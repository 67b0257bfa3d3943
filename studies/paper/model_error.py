"""Study 5: the day with errors of up to 20% in the line data from which Y is built."""

import pictures
import socp
import trials
from job import Job, from_command_line

CONTENDERS = trials.contenders(alpha=8e-6, beta=0.5, gamma=10)


def study(job: Job) -> None:
    case = trials.sce56(job.out, model_error=0.2)
    traces = job.compare("model-error", case, CONTENDERS, socp.solve().cost)
    pictures.days(traces, job.figure("model-error"))


if __name__ == "__main__":
    from_command_line(study)
