"""A closed-loop step against OpenDSS driven in plain ways."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import opendssdirect

import vc3ph


class StepTimes(NamedTuple):
    """Seconds per step, and for all that comes before the first."""

    closed_loop_s: float
    bare_s: float
    per_inverter_s: float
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


def plain_steps(master: Path, study: vc3ph.Study) -> tuple[Callable, Callable, Callable]:
    """Solve and read: with the inverters left alone, with each set, and with each load set too."""
    load, pv = study.profiles["load"].tolist(), study.profiles["pv"].tolist()
    inverters = list(study.ders[["name", "kw"]].itertuples(index=False))
    untouched, edited = plain_engine(master, study), plain_engine(master, study)
    loads = [(each.Name(), each.kW(), each.kvar()) for each in edited.Loads]
    by_element = plain_engine(master, study)

    def solve_and_read(engine: Any, load_multiplier: float) -> None:
        engine.Solution.LoadMult(load_multiplier)
        engine.Solution.SolveSnap()
        engine.Circuit.AllBusMagPu()

    def set_inverters(engine: Any, step: int) -> None:
        for name, kw in inverters:
            engine.Generators.Name(name)
            engine.Generators.kW(kw * pv[step])
            engine.Generators.kvar(-0.1 * kw * pv[step])

    def per_inverter(step: int) -> None:
        set_inverters(edited, step)
        solve_and_read(edited, load[step])

    def per_element(step: int) -> None:
        for name, kw, kvar in loads:
            by_element.Loads.Name(name)
            by_element.Loads.kW(kw * load[step])
            by_element.Loads.kvar(kvar * load[step])
        set_inverters(by_element, step)
        solve_and_read(by_element, 1.0)

    return lambda step: solve_and_read(untouched, load[step]), per_inverter, per_element


def mean_s(step: Callable, steps: range) -> float:
    step(steps[0])  # Warms the cache.
    start = time.perf_counter()
    for k in steps:
        step(k)
    return (time.perf_counter() - start) / len(steps)


def time_steps(master: Path, study: vc3ph.Study, controller: str) -> StepTimes:
    """The loops take turns over the same steps, so a busy machine slows all alike."""
    bare, *slow = plain_steps(master, study)
    turns: list[tuple[float, ...]] = []
    steps_done, resumed = 0, time.perf_counter()

    def take_turns(_: str, done: int, __: int) -> None:
        nonlocal steps_done, resumed
        elapsed_s, steps = time.perf_counter() - resumed, range(steps_done, done)
        plain_s = [mean_s(bare, steps[:24]), *(mean_s(loop, steps[:2]) for loop in slow)]
        turns.append((len(steps), elapsed_s / len(steps), *plain_s))
        steps_done, resumed = done, time.perf_counter()

    study.run(controller, feasibility=False, progress=take_turns)
    (first_steps, first_s, *_), *later = turns
    _, closed_loop_s, *plain_s = np.mean(later, axis=0)
    return StepTimes(closed_loop_s, *plain_s, first_steps * (first_s - closed_loop_s))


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
