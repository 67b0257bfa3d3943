"""Every speed and memory figure, in one run. Use a machine that is doing nothing else.

python studies/benchmark.py REFERENCE_DATA --page docs/performance.md
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
from scenarios import MEASURED_DAY, SCENARIOS, arguments, markdown, publish, scenario
from step_timing import controller_step_s, plain_load_and_solve, time_steps

import vc3ph

# What is timed, how it came out, the ratio that is judged, and its target.
Row = tuple[str, str, float, str]
LARGE = "8500-Node/Master.dss"
# From 09:00, when the clouds move and the controllers work hardest.
BUSY_STEPS = slice(5400, 5400 + 2112)


def seconds(job: Callable[[], Any]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def with_agents(data: Path, master: Path, agents: int, **settings: Any) -> vc3ph.Study:
    """The feeder with that many inverters, totalling its nominal load."""
    loaded_nodes = len(vc3ph.Study(master, pv_share=1).ders)
    placed = {"feeder": master, "ders": None, "pv_share": agents / loaded_nodes}
    return scenario(data, "ckt5", **placed, **settings)


def ratio(what: str, over_s: float, under_s: float, target: str = "") -> Row:
    over, under = (f"{s:,.1f} s" if s >= 2 else f"{1e3 * s:,.2f} ms" for s in (over_s, under_s))
    return what, f"{over} / {under}", over_s / under_s, target


def steps(data: Path) -> Iterator[Row]:
    busy = {"profiles": pd.read_csv(data / MEASURED_DAY)[BUSY_STEPS], "record": "all"}
    ckt5, large = (data / "public/feeders" / name for name in (SCENARIOS["ckt5"][0], LARGE))
    own = scenario(data, "ckt5", **busy)
    for name, master, study in [
        ("ckt5, 300 inverters", ckt5, own),
        ("8500-node, 300 inverters", large, with_agents(data, large, 300, **busy)),
        ("8500-node, 1,000 inverters", large, with_agents(data, large, 1000, **busy)),
    ]:
        step_s, bare_s, inverters_s, elements_s, set_up_s = time_steps(master, study, "optdist")
        yield ratio(f"{name}: `optdist` step / bare", step_s, bare_s, "≤ 1.25")
        yield ratio(f"{name}: per-element / step", elements_s, step_s, "≥ 4" * (study is own))
        yield ratio(f"{name}: per-inverter / step", inverters_s, step_s)
    yield ratio(f"{name}: set-up / step", set_up_s, step_s, "< 2,000")
    times = time_steps(ckt5, with_agents(data, ckt5, 1000, **busy, steps=640), "optdist")
    yield ratio("ckt5, 1,000 inverters: set-up / step", times.set_up_s, times[0], "< 2,000")
    # The band is out of reach, so that every round runs. The first turn only compiles the sweeps.
    pressed = {**busy, "steps": 300, "limits": (0.97, 0.98)}
    _, few_s, many_s = (
        controller_step_s(with_agents(data, ckt5, n, **pressed)) for n in (100, 100, 1000)
    )
    times = time_steps(ckt5, own, "relay")
    yield ratio("ckt5, 300 inverters: `relay` step / bare", times[0], times.bare_s, "≤ 1.5")
    yield ratio("ckt5: `relay` alone, 1,000 agents / 100", many_s, few_s, "≤ 10")


def peak_mb(*flags: object) -> float:
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "vc3ph", "run", *map(str, flags), "--out", out]
        run = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        peak = 0
        while run.poll() is None:
            peak = max(peak, run.memory_info().rss)
            time.sleep(0.01)
    if run.returncode:
        raise RuntimeError(f"{command} failed")
    return peak / 1e6


def memory(data: Path) -> Iterator[Row]:
    flags = "--controller", "optdist", "--regulators", "locked", "--no-report"
    flags += "--profiles", data / MEASURED_DAY
    for name, master, ders in [
        ("ckt5", SCENARIOS["ckt5"][0], ("--ders", data / "scenarios/ckt5.csv")),
        ("8500-node", LARGE, ()),
    ]:
        master = data / "public/feeders" / master
        short, long = (peak_mb(master, *ders, *flags, "--steps", n) for n in (1440, 14400))
        both = f"{long:,.0f} MB / {short:,.0f} MB"
        yield f"{name}: peak memory, 14,400 / 1,440 steps", both, long / short, "≤ 1.2"


def commands(data: Path) -> Iterator[Row]:
    master = data / "public/feeders" / LARGE
    loads = partial(vc3ph.Feeder, master), partial(plain_load_and_solve, master)
    check_s, plain_s = np.median([[seconds(load) for load in loads] for _ in range(9)], axis=0)
    yield ratio("8500-node: `check` / plain load and solve", check_s, plain_s, "≤ 3")

    with tempfile.TemporaryDirectory() as out:
        run_s = seconds(lambda: vc3ph.Study(master).run(out=out, report=False))
        redraw = [sys.executable, "-m", "vc3ph", "report", out]
        report_s = seconds(lambda: subprocess.run(redraw, check=True, capture_output=True))
        page_mb = Path(out, "report.html").stat().st_size / 1e6
    yield ratio("8500-node: `report` / a day's `run`", report_s, run_s, "< 0.2")
    yield "8500-node: the page, in MB", "", page_mb, "< 5"

    ckt5 = scenario(data, "ckt5", record="all")
    yield ratio("ckt5: `place` / a day's `run`", seconds(ckt5.place), seconds(ckt5.run), "≤ 5")

    ieee123 = scenario(data, "ieee123")
    one_s, two_s = (seconds(lambda n=n: ieee123.sweep(draws=3, workers=n)) for n in (1, 2))
    yield ratio("ieee123: `sweep` on one core / on two", one_s, two_s, "≥ 1.7")


if __name__ == "__main__":
    parser = arguments(__doc__, steps=False)
    parts = {part.__name__: part for part in (steps, memory, commands)}
    parser.add_argument("--only", choices=parts)
    given = parser.parse_args()
    for label in [given.only] if given.only else parts:
        rows = [
            (what, both, f"{value:,.{0 if value > 100 else 2}f}", target)
            for what, both, value, target in parts[label](given.data)
        ]
        publish(markdown(["What", "Measured", "Ratio", "Target"], rows), given.page, label)
