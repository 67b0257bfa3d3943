"""The report's verdicts in words. They claim no more than the figures show."""

from collections.abc import Iterator, Sequence

from vc3ph.inputs.events import Event
from vc3ph.report.outcome import Outcome
from vc3ph.report.scales import UNCONTROLLED
from vc3ph.report.trials import Trial
from vc3ph.report.wording import listed, percent

_PLACES = {"ders": "the controlled nodes", "customers": "every customer"}
# With more controllers than this, the opening names only the best and the worst.
_MOST_NAMED = 3


def opening(outcomes: Sequence[Outcome], limits: tuple[float, float]) -> str:
    """Did each controller hold the band?"""
    if not any(outcome.worst for outcome in outcomes):
        return "No customer was supplied during this run, so there is no voltage to judge."
    band = "the band of {:g} to {:g} pu".format(*limits)
    out_percent = {outcome.name: outcome.figures.customers.out_percent for outcome in outcomes}
    if not any(out_percent.values()):
        cases = [_case(name) for name in out_percent]
        return f"Every customer stayed within {band} throughout, {listed(cases)}."
    sentences = []
    if UNCONTROLLED in out_percent:
        sentences.append(f"Without control, {_state(out_percent.pop(UNCONTROLLED), band)}.")
        band = "it"
    if held := [name for name, share in out_percent.items() if not share]:
        sentences.append(f"With {listed(held)}, {_state(0, band)}.")
        band = "it"
    missed = [outcome for outcome in outcomes if out_percent.get(outcome.name)]
    if len(missed) > _MOST_NAMED:
        best, *_, worst = sorted(missed, key=lambda outcome: out_percent[outcome.name])
        least, most = (percent(out_percent[outcome.name]) for outcome in (best, worst))
        others = f"the other {len(missed)}" if held else f"the {len(missed)} controllers"
        sentences.append(
            f"With {others}, some customer was outside {band} for between {least} ({best.name}) "
            f"and {most} ({worst.name}) of the time."
        )
    elif missed:
        (first, *rest) = (outcome.name for outcome in missed)
        more = [f"with {name} for {percent(out_percent[name])}" for name in rest]
        clauses = [f"With {first}, {_state(out_percent[first], band)}", *more]
        sentences.append("; ".join(clauses) + ".")
    return " ".join(sentences)


def _case(name: str) -> str:
    return "without control" if name == UNCONTROLLED else f"with {name}"


def _state(out_percent: float, band: str) -> str:
    if not out_percent:
        return f"every customer stayed within {band} throughout"
    return f"some customer was outside {band} for {percent(out_percent)} of the time"


def feasibility_verdicts(trials: Sequence[Trial]) -> Iterator[str]:
    """For each scope, tell "the controller fell short" from "no controller could"."""
    for scope, place in _PLACES.items():
        in_scope = [trial for trial in trials if trial.scope == scope]
        outside = [trial for trial in in_scope if trial.own_margin_pu < 0]
        possible = [trial.controller for trial in outside if trial.best_margin_pu >= 0]
        impossible = [trial.controller for trial in outside if trial.best_margin_pu < 0]
        sentences = []
        if impossible:
            sentences.append(
                f"No controller could have held {place} in band by reactive power "
                f"{_at_worst_moments(impossible)}."
            )
        if possible:
            short = [name for name in possible if name != UNCONTROLLED]
            could = "It was possible" if impossible else f"It was possible to hold {place} in band"
            blame = f", so there {listed(short)} fell short" if short else ""
            sentences.append(f"{could} {_at_worst_moments(possible)}{blame}.")
        if in_scope and not outside:
            sentences.append(f"Every run held {place} in band at the moments examined.")
        if sentences:
            yield " ".join(sentences)


def _at_worst_moments(names: Sequence[str]) -> str:
    controlled = [name for name in names if name != UNCONTROLLED]
    cases = ["without control"] if UNCONTROLLED in names else []
    cases += [f"with {listed(controlled)}"] if controlled else []
    return f"at the worst {'moments' if names[1:] else 'moment'} {' and '.join(cases)}"


def event_text(event: Event) -> str:
    name, *other = event.target
    if event.action in ("cut", "mend"):
        links = f"link between {name} and {other[0]}" if other else f"links of {name}"
        return f"{links} {'lost' if event.action == 'cut' else 'restored'}"
    verbs = {"open": "opened", "close": "closed", "drop": "dropped out", "restore": "returned"}
    return f"{name} {verbs[event.action]}"
