"""A closed-loop step against OpenDSS driven in the two plain ways."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import opendssdirect
import pandas as pd

import vc3ph


class StepTimes(NamedTuple):
    """Seconds per step, and for all that comes before the first."""

    closed_loop_s: float
    bare_s: float
    per_element_s: float
    set_up_s: float


def plain_engine(master: Path, study: vc3ph.Study) -> Any:
    """The study's circuit, with its inverters as generators and its regulators locked."""
    opendssdirect.Basic.AllowChangeDir(False)
    engine = opendssdirect.NewContext()
    engine(f'Redirect "{master}"')
    engine("Set maxiterations=100 maxcontroliter=100")
    engine.Solution.LoadMult(study.profiles["load"].mean())
    engine.Solution.Solve()
    for row in study.ders.itertuples():
        engine.Circuit.SetActiveBus(row.bus)
        node, kv = "abc".index(row.phases) + 1, engine.Bus.kVBase()
        engine(
            f"New Generator.{row.name} bus1={row.bus}.{node} phases=1 kv={kv} kw={row.kw / 2} "
            "kvar=0 vminpu=0.5 vmaxpu=2"
        )
    engine("Set controlmode=off")
    engine.Solution.Solve()
    return engine


def plain_steps(master: Path, study: vc3ph.Study) -> tuple[Callable, Callable]:
    """Solve and read with the inverters left alone; and the same with each of them set first."""
    load, pv = study.profiles["load"].tolist(), study.profiles["pv"].tolist()
    ratings = list(study.ders[["name", "kw"]].itertuples(index=False))
    untouched, edited = plain_engine(master, study), plain_engine(master, study)

    def bare(step: int, engine: Any = untouched) -> None:
        engine.Solution.LoadMult(load[step])
        engine.Solution.SolveSnap()
        engine.Circuit.AllBusMagPu()

    def per_element(step: int) -> None:
        for name, kw in ratings:
            edited.Generators.Name(name)
            edited.Generators.kW(kw * pv[step])
            edited.Generators.kvar(-0.1 * kw * pv[step])
        bare(step, edited)

    return bare, per_element


def time_steps(master: Path, study: vc3ph.Study, controller: str) -> StepTimes:
    """The three loops take turns over the same steps, so a busy machine slows all alike."""
    bare, per_element = plain_steps(master, study)
    turns: list[tuple[int, float, float, float]] = []
    steps_done, resumed = 0, time.perf_counter()

    def mean_s(step: Callable, steps: range) -> float:
        step(steps[0])  # Warms the cache.
        start = time.perf_counter()
        for k in steps:
            step(k)
        return (time.perf_counter() - start) / len(steps)

    def take_turns(_: str, done: int, __: int) -> None:
        nonlocal steps_done, resumed
        elapsed_s, steps = time.perf_counter() - resumed, range(steps_done, done)
        turns.append((len(steps), elapsed_s, mean_s(bare, steps), mean_s(per_element, steps[:4])))
        steps_done, resumed = done, time.perf_counter()

    study.run(controller, feasibility=False, progress=take_turns)
    first, *_ = turns
    later = pd.DataFrame(turns[1:], columns=["steps", "elapsed_s", "bare_s", "per_element_s"])
    closed_loop_s = later["elapsed_s"].sum() / later["steps"].sum()
    set_up_s = first[1] - first[0] * closed_loop_s
    return StepTimes(closed_loop_s, later["bare_s"].mean(), later["per_element_s"].mean(), set_up_s)


def plain_load_and_solve(master: Path) -> None:
    opendssdirect.Basic.AllowChangeDir(False)
    engine = opendssdirect.NewContext()
    engine(f'Redirect "{master}"')
    engine("Set maxiterations=100 maxcontroliter=100")
    engine.Solution.Solve()


def controller_step_s(study: vc3ph.Study, name: str = "relay") -> float:
    """The mean time inside a controller's own `step`, in closed loop."""
    inner, spent_s = vc3ph.make_controller(name), []

    class Timed:
        start = inner.start

        def step(self, reading: vc3ph.Reading) -> Any:
            began = time.perf_counter()
            answer = inner.step(reading)
            spent_s.append(time.perf_counter() - began)
            return answer

    study.run(Timed, feasibility=False)
    return sum(spent_s[10:]) / len(spent_s[10:])
