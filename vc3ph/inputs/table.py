"""The one way in and the one way out for tables."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from vc3ph.errors import InputError, did_you_mean
from vc3ph.inputs.cells import NEEDS_APOSTROPHE, Cells, Table, as_text, log
from vc3ph.inputs.columns import Column, Heading, Layout, unit_of
from vc3ph.inputs.delimited import BETWEEN_CELLS, split_sheet
from vc3ph.inputs.names import keyword, parse_name, quoted
from vc3ph.inputs.text import read_text

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | os.PathLike[str] | pd.DataFrame"
# Each known column's position and meaning, by name.
Found = dict[str, tuple[int, Heading]]

# The second is what pandas calls a column that had no header.
_UNNAMED = re.compile(r"\s*|Unnamed: \d+")
# No Western word has so many accents in a row; Cyrillic or Japanese, read as Western, has.
_OTHER_CODE_PAGE = re.compile("[\x81-\x9f\xa1-\xffƒŒœŠšŽžŸˆ˜€‚„†‡‰‹›•—]{4,}|ƒ.ƒ.ƒ")


def read_table(source: Source, layout: Layout) -> Table:
    """Read a delimited file or a DataFrame that has the layout's columns and at least one row."""
    if isinstance(source, str | os.PathLike):
        return _read_file(Path(source), layout)
    return _read_frame(source, layout)


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a frame, without its index, as CSV that is safe to open in a spreadsheet.

    Text that would run as a formula gets a leading apostrophe, which `read_table` takes off.
    """
    safe = frame.rename(columns=_keep_as_text)
    for position, dtype in enumerate(safe.dtypes):
        if dtype.kind in "OU":
            safe.isetitem(position, safe.iloc[:, position].astype(object).map(_keep_as_text))
    text = safe.to_csv(index=False, lineterminator="\n")
    # Excel takes a file for UTF-8 only if it has the mark.
    Path(path).write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def _keep_as_text(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and NEEDS_APOSTROPHE.match(cell) else cell


def _read_file(path: Path, layout: Layout) -> Table:
    text = read_text(path)
    if not text.isascii() and (garbled := _OTHER_CODE_PAGE.search(text)):
        advice = "looks like a code page other than Windows-1252; if so, save the file as UTF-8"
        log.warning("%s: %s %s", path, quoted(garbled[0]), advice)
    sheet = split_sheet(text, layout, str(path))
    try:
        found = _match(sheet.headers, sheet.columns, layout, str(path))
    except InputError as error:
        raise InputError(error.problem, file=str(path), line=sheet.header_line) from None
    if not sheet.lines:
        raise InputError(f"there are no {layout.rows_are} below the header", file=str(path))
    headings = {
        name: replace(heading, unit=heading.unit or unit_of(sheet.units[position]))
        for name, (position, heading) in found.items()
    }
    cells = {name: sheet.columns[position] for name, (position, _) in found.items()}
    return Table(str(path), sheet.lines, headings, cells, sheet.delimiter, sheet.header_line)


def _read_frame(frame: pd.DataFrame, layout: Layout) -> Table:
    import pandas as pd

    source = f"the DataFrame of {layout.rows_are}"
    if not isinstance(frame, pd.DataFrame):
        kind = type(frame).__name__
        raise InputError(f"give the {layout.rows_are} as a path or a DataFrame, not as a {kind}")
    if len(frame) == 0:
        raise InputError(f"there are no {layout.rows_are} in it", file=source)
    layout.check_size(len(frame), len(frame.columns), source)
    # Rows with nothing in them are what pandas makes of a spreadsheet's empty rows.
    if frame.index.equals(pd.RangeIndex(len(frame))) and frame.index.name is None:
        filled = frame.notna().any(axis=1)
        frame = frame[filled] if filled.any() and not filled.all() else frame
    headers, columns = _frame_columns(frame, layout)
    try:
        found = _match(headers, columns, layout, source)
    except InputError as error:
        raise InputError(error.problem, file=source) from None
    headings = {name: heading for name, (_, heading) in found.items()}
    cells = {name: columns[position] for name, (position, _) in found.items()}
    return Table(source, frame.index, headings, cells)


def _frame_columns(frame: pd.DataFrame, layout: Layout) -> tuple[list[str], list[Cells]]:
    """Return the headers and cells, with the index first unless it only repeats a column."""
    headers = [str(header) for header in frame.columns]
    series = [column for _, column in frame.items()]
    taken = {heading.column.name for heading in map(layout.recognise, headers) if heading}
    for level, name in enumerate(frame.index.names):
        heading = layout.recognise(str(name))
        if heading.column.name not in taken if heading else frame.index.nlevels == 1:
            headers.insert(0, str(name) if heading else "")
            series.insert(0, frame.index.get_level_values(level).to_series())
    return headers, [_series_cells(column) for column in series]


def _series_cells(series: pd.Series) -> Cells:
    if series.dtype.kind == "m":
        series = series.dt.total_seconds()
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iuf":
        return series.to_numpy()
    texts = series.astype(str) if series.dtype.kind == "M" else series
    return BETWEEN_CELLS.join(
        "" if missing else str(cell).replace(BETWEEN_CELLS, "\x01")
        for cell, missing in zip(texts.tolist(), series.isna().tolist(), strict=True)
    )


def _match(headers: list[str], columns: Sequence[Cells], layout: Layout, source: str) -> Found:
    """Return the known columns. A misspelt one is an error, and any other a warning."""
    found: Found = {}
    unknown = []
    # Beside "time", a column "hour" is one more of the user's own.
    words = set(map(keyword, headers))
    outranked = {a for column in layout.columns if column.name in words for a in column.aliases}
    for position, header in enumerate(headers):
        if keyword(header) not in outranked and (heading := layout.recognise(header)):
            name = heading.column.name
            if heading.element is not None:
                name += "." + parse_name(heading.element, "element in the header")
            if name in found:
                first = quoted(headers[found[name][0]])
                raise InputError(f"columns {first} and {quoted(header)} both give {name}; keep one")
            found[name] = position, heading
        elif not _UNNAMED.fullmatch(header):
            unknown.append(header.strip())
        elif position > 0 and _is_stray(as_text(columns[position]), header):
            raise InputError(f"column {position + 1} has values but no header; name or delete it")
    found = _with_stand_ins(found, headers, columns, layout)
    _check_columns(found, unknown, layout)
    if unknown:
        more = f" and {len(unknown) - 5} more" if len(unknown) > 5 else ""
        log.warning("%s: columns not used: %s%s", source, ", ".join(map(quoted, unknown[:5])), more)
    return found


def _with_stand_ins(
    found: Found, headers: list[str], columns: Sequence[Cells], layout: Layout
) -> Found:
    """Let a column such as "date", or else an unnamed index, take an absent one's place."""
    found = dict(found)
    by_name = {column.name: column for column in layout.columns}
    for name, column in by_name.items():
        if name in found and column.stands_in_for and column.stands_in_for not in found:
            found[column.stands_in_for] = found.pop(name)[0], Heading(by_name[column.stands_in_for])
    index = layout.columns[0]
    if index.name not in found and headers and _is_index(headers[0], columns[0], index):
        found[index.name] = 0, Heading(index)
    return found


def _is_stray(texts: list[str], header: str) -> bool:
    """Say whether an unnamed column holds digits, as when a decimal comma shifts a row."""
    return not header.strip() and any(text[:1].isdigit() for text in texts)


def _is_index(header: str, cells: Cells, column: Column) -> bool:
    """Say whether this is an unnamed index that holds more than row numbers."""
    if not _UNNAMED.fullmatch(header):
        return False
    texts = as_text(cells)
    if all(text.isdecimal() and len(text) < 19 for text in texts):
        steps = np.diff([int(text) for text in texts])
        return bool(column.units and len(steps) and steps.min() > 1)
    return any(texts)


def _check_columns(found: Found, unknown: list[str], layout: Layout) -> None:
    for header in unknown:
        if meant := layout.misspelt(header, found):
            raise InputError(
                f"column {quoted(header)} is not known; did you mean {quoted(meant)}? "
                "Rename or delete it"
            )
    for column in layout.columns:
        if column.required and column.name not in found:
            near = [header for header in unknown if did_you_mean(header[:100], [column.name])]
            cure = f"is it {quoted(near[0])}? Rename it" if near else f"needed are {layout.header}"
            raise InputError(f'there is no column "{column.name}"; {cure}')
