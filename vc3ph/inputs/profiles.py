"""Load and PV over time, as multipliers."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from vc3ph.arrays import Floats
from vc3ph.inputs.cells import Table
from vc3ph.inputs.columns import Column, Layout
from vc3ph.inputs.limits import MAX_MULTIPLIER, MAX_SINGLE_LOAD_MULTIPLIER, MAX_STEPS
from vc3ph.inputs.table import Source, read_table, write_table
from vc3ph.inputs.times import TIME_UNITS, read_times

if TYPE_CHECKING:
    import pandas as pd

_MULTIPLIER = dict.fromkeys(("pu", "perunit", "multiplier", "mult", "factor"), 1.0)
_TIME_ALIASES = ("timestamp", "datetime", "seconds", "minutes", "hour", "hours")
_LAYOUT = Layout(
    "time steps",
    MAX_STEPS,
    (
        Column("time", _TIME_ALIASES, TIME_UNITS, required=True),
        Column("load", units=_MULTIPLIER, required=True, per_element=True),
        Column("pv", ("solar",), _MULTIPLIER, required=True, per_element=True),
        Column("date", stands_in_for="time"),
    ),
)


@dataclass(frozen=True, eq=False)
class Profiles:
    """Multipliers at even steps, from `start_s` seconds after midnight.

    `load` scales every load and `pv` every inverter's kw, except the elements that `load_of`
    and `pv_of` name, in lower case. `file` says where they were read.
    """

    start_s: float
    step_s: float
    load: Floats
    pv: Floats
    load_of: Mapping[str, Floats] = field(default_factory=dict)
    pv_of: Mapping[str, Floats] = field(default_factory=dict)
    file: str | None = None

    def __len__(self) -> int:
        return len(self.load)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Profiles):
            return NotImplemented
        ours, theirs = self._columns(), other._columns()
        return ours.keys() == theirs.keys() and all(
            np.array_equal(values, theirs[name]) for name, values in ours.items()
        )

    @property
    def time_s(self) -> Floats:
        """Each step's seconds after the first midnight."""
        return self.start_s + self.step_s * np.arange(len(self), dtype=float)

    def first(self, steps: int | None) -> Profiles:
        """Return the first steps, or all if `steps` is None or there are no more."""
        return replace(
            self,
            load=self.load[:steps],
            pv=self.pv[:steps],
            load_of={name: values[:steps] for name, values in self.load_of.items()},
            pv_of={name: values[:steps] for name, values in self.pv_of.items()},
        )

    def frame(self) -> pd.DataFrame:
        """Return the profiles as a table that `read_profiles` accepts."""
        import pandas as pd

        frame = pd.DataFrame(self._columns())
        # Steps under a second need their unit, or they could be a spreadsheet's days.
        units = {"time": "time (s)"} if self.step_s < 1 else {}
        # So do names that end as a unit would.
        units |= {name: f"{name} (pu)" for name in frame if name.endswith((")", "]", "%"))}
        return frame.rename(columns=units)

    def _columns(self) -> dict[str, Floats]:
        return {
            "time": self.time_s,
            "load": self.load,
            "pv": self.pv,
            **{f"load.{name}": values for name, values in self.load_of.items()},
            **{f"pv.{name}": values for name, values in self.pv_of.items()},
        }


def read_profiles(source: Source) -> Profiles:
    """Read and check profiles from a CSV file or a DataFrame, whose index may be the time."""
    table = read_table(source, _LAYOUT)
    start_s, step_s = read_times(table)
    load, pv = _multipliers(table, "load"), _multipliers(table, "pv")
    load_of, pv_of = _per_element(table, "load."), _per_element(table, "pv.")
    return Profiles(start_s, step_s, load, pv, load_of, pv_of, table.source)


def write_profiles(profiles: Profiles, path: str | os.PathLike[str]) -> None:
    """Write profiles as CSV that reads back equal to the last bit."""
    write_table(profiles.frame(), path)


def _per_element(table: Table, prefix: str) -> dict[str, Floats]:
    names = [name for name in table.cells if name.startswith(prefix)]
    return {name.removeprefix(prefix): _multipliers(table, name) for name in names}


def _multipliers(table: Table, name: str) -> Floats:
    values = table.numbers(name, thousands=False)
    if (negative := values < 0).any():
        row = int(negative.argmax())
        problem = f"{name} is {values[row]:g}; a multiplier cannot be negative, so clip it at 0"
        raise table.error(row, problem)
    most = MAX_SINGLE_LOAD_MULTIPLIER if name.startswith("load.") else MAX_MULTIPLIER
    if (large := values > most).any():
        row = int(large.argmax())
        raise table.error(
            row,
            f"{name} is {values[row]:g}, which looks like a percentage or a power; it must be a "
            f"multiplier (1 is nominal, {most} the most), so divide by 100 or by the nominal power",
        )
    return values
