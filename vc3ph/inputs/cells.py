"""A table that has been read: its cells as text or as numbers, and the place of each."""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vc3ph.arrays import Floats
from vc3ph.errors import InputError
from vc3ph.inputs.columns import Heading, unit_of
from vc3ph.inputs.delimited import BETWEEN_CELLS
from vc3ph.inputs.names import quoted
from vc3ph.inputs.numbers import decimal_marks, readings, split_unit

# A spreadsheet runs a cell that begins so as a formula, and our reader takes # for a comment.
NEEDS_APOSTROPHE = re.compile(r"'*(?:\s*[-=+@]|[\t\r]|#(?!\d))")

_PERHAPS_THOUSANDS = re.compile(r"(?<![\d.])[1-9]\d{0,2}\.\d{3}(?![\deE])")
_TOTALS = ("total", "totals", "grand total", "sum", "average", "mean")

# One column's cells: joined text, or the numbers of a DataFrame with NaN where it has none.
Cells = str | Floats

log = logging.getLogger("vc3ph")


@dataclass(frozen=True)
class Table:
    """The known columns of a file or a DataFrame, by name ("kw", "load.s1a").

    `rows` holds each row's line in a file, or its label in a DataFrame. A DataFrame has no
    `delimiter` or `header_line`.
    """

    source: str
    rows: Sequence[object]
    headings: Mapping[str, Heading]
    cells: Mapping[str, Cells]
    delimiter: str | None = None
    header_line: int | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def place(self, row: int) -> tuple[str, int | None]:
        """Return the `file` and `line` that an error in this row should name."""
        label = self.rows[row]
        if self.delimiter and isinstance(label, int):
            return self.source, label
        return f"{self.source}, row {label}", None

    def error(self, row: int, problem: str) -> InputError:
        """Return an error that names the row's place."""
        texts = (self.text(name)[row] for name in list(self.cells)[:10])
        if any(text.lower().rstrip(":") in _TOTALS for text in texts):
            problem = "this row holds totals; delete it"
        file, line = self.place(row)
        return InputError(problem, file=file, line=line)

    @contextmanager
    def at(self, row: int) -> Iterator[None]:
        """Give the row's place to any InputError that is raised inside."""
        try:
            yield
        except InputError as error:
            raise self.error(row, error.problem) from None

    def warn(self, message: str) -> None:
        """Tell the user of a reading that is valid, but may not be what they meant."""
        log.warning("%s: %s", self.source, message)

    def text(self, name: str) -> list[str]:
        """Return a column's cells, trimmed. An absent column is all blank."""
        if name not in self.cells:
            return [""] * len(self)
        texts = as_text(self.cells[name])
        return [_unwrap(t) if t[:1] in "'=" else t for t in texts] if self.delimiter else texts

    def numbers(self, name: str, *, thousands: bool = True) -> Floats:
        """Return a column in its own unit. Only an optional column may have blanks, as NaN.

        Without `thousands` the values are known to be small, so "1,250" is one and a quarter.
        """
        if name not in self.cells:
            return np.full(len(self), np.nan)
        values = _plain_numbers(self.cells[name], thousands)
        factor = self._factor(name, self.headings[name].unit)
        if values is not None:
            with np.errstate(over="ignore"):
                return values * factor
        texts = self.text(name)
        known: dict[str, float] = {}
        for row, text in enumerate(texts):
            if text not in known:
                try:
                    known[text] = self._number(name, text, thousands)
                except InputError as error:
                    raise self.error(row, error.problem) from None
        return np.array([known[text] for text in texts])

    def _number(self, name: str, text: str, thousands: bool) -> float:
        if not text:
            if self.headings[name].column.required:
                raise InputError(f"{name} is empty; fill in a number")
            return np.nan
        digits, unit = split_unit(text)
        values = readings(digits)
        unit_fits = not unit or unit_of(unit) in {*self.headings[name].column.units, "%"}
        if not values or not unit_fits or not np.isfinite(list(values.values())).all():
            raise InputError(f"{name} is {quoted(text)}; it must be a plain, finite number")
        value = self._choose(values, name, text) if thousands else min(values.values(), key=abs)
        return value * self._factor(name, unit_of(unit) or self.headings[name].unit)

    def _choose(self, values: dict[str, float], name: str, text: str) -> float:
        """Settle "1,500" by the decimal mark that the rest of the table uses."""
        small, large = min(values.values(), key=abs), max(values.values(), key=abs)
        if small == large:
            return small
        marks = self._decimal_marks
        if not marks and "." in text and self.delimiter != ";":
            return small
        if len(marks) == 1:
            return values[next(iter(marks))]
        raise InputError(
            f"{name} is {quoted(text)}, which may mean {small:g} or {large:.0f}; write "
            f"{large:.0f} without a separator, or {small:.4f} with four decimals"
        )

    @cached_property
    def _decimal_marks(self) -> set[str]:
        numeric = [name for name, heading in self.headings.items() if heading.column.units]
        return decimal_marks({text for name in numeric for text in self.text(name)[:10_000]})

    def _factor(self, name: str, unit: str) -> float:
        units = self.headings[name].column.units
        if not unit or unit in units:
            return units.get(unit, 1.0)
        if unit in ("%", "percent") and "pu" in units:
            problem = f"{name} is in percent; divide by 100, so that 1 means the nominal value"
        else:
            problem = f"{name} is in {quoted(unit)}; give it in {next(iter(units))}"
        raise InputError(problem, file=self.source, line=self.header_line)


def as_text(cells: Cells) -> list[str]:
    """Return cells as trimmed text. A whole number has no ".0", so bus 671.0 is "671"."""
    if not isinstance(cells, str):
        return ["" if value != value else str(value).removesuffix(".0") for value in cells.tolist()]
    return [text.strip() for text in cells.split(BETWEEN_CELLS)]


def _unwrap(text: str) -> str:
    """Take off what keeps a cell text in a spreadsheet: '=x is =x, and ="007" is 007."""
    if text.startswith("'") and NEEDS_APOSTROPHE.match(text):
        return text[1:]
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def _plain_numbers(cells: Cells, thousands: bool) -> Floats | None:
    """Convert a whole column at once, if no cell of it needs a closer look."""
    values = None
    if not isinstance(cells, str):
        values = cells.astype(float)
    elif "_" not in cells and not (thousands and "." in cells and _PERHAPS_THOUSANDS.search(cells)):
        texts = (cells if thousands else cells.replace(",", ".")).split(BETWEEN_CELLS)
        with suppress(ValueError):
            values = np.fromiter(map(float, texts), float, len(texts))
    return values if values is not None and np.isfinite(values).all() else None
