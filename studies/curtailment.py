"""What it costs in energy to remove the overvoltage that vars alone cannot.

    python studies/curtailment.py REFERENCE_DATA

REFERENCE_DATA holds public/feeders, public/profiles and scenarios. Prints a Markdown table.
"""

import argparse
from pathlib import Path

import pandas as pd

import vc3ph

# Scenario: its feeder, its band, and how many times larger its inverters are made.
CASES = {
    "european-lv": ("LVTestCase/Master.dss", (0.94, 1.10), 2),
    "ieee34": ("34Bus/ieee34Mod1.dss", (0.95, 1.05), 1),
}
EVEN = {"curtailment": "even"}
# Row: the controller, its options, and whether it may curtail.
ROWS = {
    "no control": ("none", {}, False),
    "`voltvar`, vars only": ("voltvar", {}, False),
    "`relay`, vars only": ("relay", {}, False),
    "`voltvar` with volt-watt": ("voltvar", {}, True),
    "`relay`": ("relay", {}, True),
    "`central`": ("central", {}, True),
    "`relay`, even": ("relay", EVEN, True),
    "`central`, even": ("central", EVEN, True),
}


def print_rows(data: Path, scenario: str, steps: int | None) -> None:
    master, limits, size = CASES[scenario]
    ders = pd.read_csv(data / "scenarios" / f"{scenario}.csv", dtype={"bus": str})
    uncontrolled = None
    for label, (controller, options, curtail) in ROWS.items():
        study = vc3ph.Study(
            data / "public" / "feeders" / master,
            ders=ders.assign(kw=size * ders["kw"], kva=size * ders["kva"]),
            profiles=data / "public" / "profiles" / "measured-day-6s.csv",
            limits=limits,
            regulators="locked",
            record="ders",
            steps=steps,
            curtail=curtail,
            options={controller: options},
        )
        run = study.run([controller], feasibility=False)[controller]
        overvoltage = (run.voltage_pu - limits[1]).clip(lower=0).to_numpy().sum()
        uncontrolled = overvoltage if uncontrolled is None else uncontrolled
        owners = run.curtailment
        print(
            f"| {scenario} | {label} | {100 * (1 - overvoltage / (uncontrolled or 1)):.1f} "
            f"| {run.figures.ders.out_percent:.2f} | {run.figures.curtailed_kwh:.1f} "
            f"| {100 * run.figures.curtailed_kwh / owners['available_kwh'].sum():.1f} "
            f"| {owners['own_percent'].min():.1f} to {owners['own_percent'].max():.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reference_data", type=Path)
    parser.add_argument("--steps", type=int, help="only the first steps of the day")
    arguments = parser.parse_args()
    print(
        "| Scenario | Controller | Overvoltage removed, % | Out of band, % | Given up, kWh "
        "| Given up, % | Owners' losses, % |\n|---|---|--:|--:|--:|--:|--:|"
    )
    for name in CASES:
        print_rows(arguments.reference_data, name, arguments.steps)
