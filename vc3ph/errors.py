"""What can go wrong, in a form that people and programs can both read."""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

Severity = Literal["repaired", "warning", "error"]


@dataclass(frozen=True)
class Finding:
    """One thing that a user should know about a model or a run."""

    code: str
    severity: Severity
    element: str | None
    message: str


class Vc3phError(Exception):
    """Any error that vc3ph raises on purpose."""


class InputError(Vc3phError, ValueError):
    """The input is wrong. `problem` says what is wrong and how to cure it."""

    def __init__(
        self,
        problem: str,
        *,
        file: str | None = None,
        line: int | None = None,
        element: str | None = None,
        findings: tuple[Finding, ...] = (),
    ) -> None:
        super().__init__(problem)
        self.problem = problem
        self.file = file
        self.line = line
        self.element = element
        self.findings = findings

    def __str__(self) -> str:
        if self.file is None:
            return self.problem
        place = self.file if self.line is None else f"{self.file} line {self.line}"
        return f"{place}: {self.problem}"


class StudyError(Vc3phError, RuntimeError):
    """The input was accepted, and the study failed."""


class ConvergenceError(StudyError):
    """A power flow did not converge, so the study has no numbers to give."""


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """Return '; did you mean "…"?' for the nearest known word, or "" if none is near."""
    nearest = difflib.get_close_matches(word.lower(), list(known), n=1, cutoff=0.6)
    return f'; did you mean "{nearest[0]}"?' if nearest else ""
