"""How long the studies run, where they write, and their command line."""

import argparse
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import tables
import trials

import vc3ph

DEFAULT_OUT = Path("results", "paper")


@dataclass(frozen=True)
class Job:
    """`short` plays the day twelve times as fast, and holds a load only briefly."""

    out: Path
    short: bool = False

    def day(self) -> pd.DataFrame:
        return vc3ph.Study("sce56").profiles[:: 12 if self.short else 1]

    def held_peak(self) -> pd.DataFrame:
        return trials.held_peak(600 if self.short else 20_000)

    def figure(self, name: str) -> Path:
        return self.out / f"paper-{name}.png"

    def table(self, name: str, rows: Mapping[str, Mapping[str, float]]) -> None:
        """Save a table in full, and print it rounded."""
        table = pd.DataFrame(list(rows.values()), index=list(rows), dtype=float)
        table.to_csv(self.out / f"{name}.csv", index_label="run", encoding="utf-8")
        text = f"## {name}\n\n{tables.markdown(table)}\n"
        with (self.out / "tables.md").open("a", encoding="utf-8") as page:
            page.write(text)
        print(text.encode(sys.stdout.encoding, "replace").decode(sys.stdout.encoding), flush=True)

    def compare(
        self,
        name: str,
        case: trials.Case,
        contenders: Mapping[str, trials.Contender],
        least_cost: float,
    ) -> dict[str, trials.Trace]:
        """Tabulate each contender over the day and under the held peak. Returns the days."""
        day, rows, traces = self.day(), {}, {}
        for label, contender in contenders.items():
            trace = traces[label] = case.run(contender, day)
            rows[label] = trials.tracking(trace) | trials.steps_used(trace, contender)
            if contender != trials.NONE:
                rows[label] |= trials.settling(case.run(contender, self.held_peak()), least_cost)
        self.table(name, rows)
        return traces


def from_command_line(*studies: Callable[[Job], None]) -> None:
    parser = argparse.ArgumentParser(description="Case studies of the OptDist-VC paper.")
    parser.add_argument("--out", type=Path, help=f"a new or empty folder (default: {DEFAULT_OUT})")
    parser.add_argument("--short", action="store_true", help="shortened, as a test of the scripts")
    arguments = parser.parse_args()
    out = arguments.out or _unused(DEFAULT_OUT)
    if out.exists() and (out.is_file() or any(out.iterdir())):
        parser.error(f'"{out}" is already in use; give --out a new or empty folder')
    out.mkdir(parents=True, exist_ok=True)
    for study in studies:
        study(Job(out, arguments.short))
    print(f"Tables and figures are in {out}")


def _unused(folder: Path) -> Path:
    candidate, number = folder, 1
    while candidate.exists():
        number += 1
        candidate = folder.with_name(f"{folder.name}-{number}")
    return candidate
