"""Every speed and memory figure, in one run. Use a machine that is doing nothing else.

python studies/benchmark.py REFERENCE_DATA --page docs/performance.md
"""

import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import psutil
from scenarios import MEASURED_DAY, SCENARIOS, arguments, markdown, publish, scenario
from step_timing import controller_step_s, plain_load_and_solve, time_steps

import vc3ph

# What is timed, how it came out, the ratio that is judged, and its target.
Row = tuple[str, str, float, str]
LARGE = "8500-Node/Master.dss"
# From 09:00, when the clouds move and the controllers work hardest.
BUSY_STEPS = slice(5400, 5400 + 4160)


def seconds(job: Callable[[], Any], repeats: int = 1) -> float:
    return min(timeit.repeat(job, number=1, repeat=repeats))


def with_agents(data: Path, master: Path, agents: int, **settings: Any) -> vc3ph.Study:
    """The feeder with that many inverters, totalling its nominal load."""
    loaded_nodes = len(vc3ph.Study(master, pv_share=1).ders)
    placed = {"feeder": master, "ders": None, "pv_share": agents / loaded_nodes}
    return scenario(data, "ckt5", **placed, **settings)


def steps(data: Path) -> Iterator[Row]:
    busy = {"profiles": pd.read_csv(data / MEASURED_DAY)[BUSY_STEPS], "record": "all"}
    ckt5, large = (data / "public/feeders" / name for name in (SCENARIOS["ckt5"][0], LARGE))
    for name, master, study, controller, most in [
        ("ckt5, 300", ckt5, scenario(data, "ckt5", **busy), "optdist", 1.25),
        ("ckt5, 300", ckt5, scenario(data, "ckt5", **busy), "relay", 1.5),
        ("8500-node, 1,000", large, with_agents(data, large, 1000, **busy), "optdist", 1.25),
    ]:
        step_s, bare_s, per_element_s, set_up_s = time_steps(master, study, controller)
        what, ours = f"{name} inverters, `{controller}`:", f"{1e6 * step_s:,.0f} µs"
        yield (
            f"{what} step / bare step",
            f"{ours} / {1e6 * bare_s:,.0f} µs",
            step_s / bare_s,
            f"≤ {most}",
        )
        if controller == "optdist":
            both = f"{1e6 * per_element_s:,.0f} µs / {ours}"
            yield (
                f"{what} per-element step / step",
                both,
                per_element_s / step_s,
                "≥ 4" * (master == ckt5),
            )
        if master == large:
            yield (
                f"{what} set-up / step",
                f"{set_up_s:.2f} s / {ours}",
                set_up_s / step_s,
                "< 2,000",
            )
    step_s, _, _, set_up_s = time_steps(ckt5, with_agents(data, ckt5, 1000, **busy), "optdist")
    both = f"{set_up_s:.2f} s / {1e6 * step_s:,.0f} µs"
    yield "ckt5, 1,000 inverters, `optdist`: set-up / step", both, set_up_s / step_s, "< 2,000"
    few_s, many_s = (
        controller_step_s(with_agents(data, ckt5, n, **busy, steps=1000)) for n in (100, 1000)
    )
    both = f"{1e6 * many_s:,.0f} µs / {1e6 * few_s:,.0f} µs"
    yield "ckt5, `relay` alone: 1,000 agents / 100 agents", both, many_s / few_s, "about 10 or less"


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
    def row(what: str, over_s: float, under_s: float, target: str) -> Row:
        return what, f"{over_s:.2f} s / {under_s:.2f} s", over_s / under_s, target

    master = data / "public/feeders" / LARGE
    check_s = seconds(lambda: vc3ph.Feeder(master), 7)
    plain_s = seconds(lambda: plain_load_and_solve(master), 7)
    yield row("8500-node: `check` / plain load and solve", check_s, plain_s, "≤ 3")

    with tempfile.TemporaryDirectory() as out:
        run_s = seconds(lambda: vc3ph.Study(master).run(out=out, report=False))
        redraw = [sys.executable, "-m", "vc3ph", "report", out]
        report_s = seconds(lambda: subprocess.run(redraw, check=True, capture_output=True))
        page_mb = Path(out, "report.html").stat().st_size / 1e6
    yield row("8500-node: `report` / a day's `run`", report_s, run_s, "< 0.2")
    yield "8500-node: the page, in MB", "", page_mb, "< 5"

    ckt5 = scenario(data, "ckt5", record="all")
    yield row("ckt5: `place` / a day's `run`", seconds(ckt5.place), seconds(ckt5.run), "≤ 5")

    ieee123 = scenario(data, "ieee123")
    one_s, two_s = (seconds(lambda n=n: ieee123.sweep(draws=6, workers=n)) for n in (1, 2))
    yield row("ieee123: `sweep` on one core / on two", one_s, two_s, "≥ 1.7")


if __name__ == "__main__":
    parser = arguments(__doc__, steps=False)
    parts = {part.__name__: part for part in (steps, memory, commands)}
    parser.add_argument("--only", choices=parts)
    given = parser.parse_args()
    for label in [given.only] if given.only else parts:
        rows = [
            (what, both, f"{ratio:,.{0 if ratio > 100 else 2}f}", target)
            for what, both, ratio, target in parts[label](given.data)
        ]
        publish(markdown(["What", "Measured", "Ratio", "Target"], rows), given.page, label)
