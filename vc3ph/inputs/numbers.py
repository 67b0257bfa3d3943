"""Numbers as spreadsheets write them: either decimal mark, grouped thousands, a unit behind."""

import re
import unicodedata
from collections.abc import Iterable

_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'", "\u200b": None})
# A raised digit marks a footnote, and must not become one more digit of the number.
_SIGNS |= dict.fromkeys(map(ord, "⁰¹²³⁴⁵⁶⁷⁸⁹"), "^")
_NUMBER_AND_UNIT = re.compile(r"([-+]?[.,]?\d[\d.,' ]*(?:e[-+]?\d+)?)(.*)", re.DOTALL)


def _style(mark: str, separators: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{separators}])\d{{3}}(?:(?P=group)\d{{3}})*"
    return re.compile(rf"[-+]?(?:{grouped}|\d*)(?:[{mark}]\d*)?(?:e[-+]?\d+)?")


_STYLES = {".": _style(".", ",' "), ",": _style(",", ".' ")}


def split_unit(text: str) -> tuple[str, str]:
    """Return "5,3 kW" as ("5,3", "kw"). The first is empty unless the text begins with a number."""
    found = _NUMBER_AND_UNIT.match(unicodedata.normalize("NFKC", text.translate(_SIGNS)).lower())
    return (found[1].strip(), found[2].strip()) if found else ("", text)


def readings(digits: str) -> dict[str, float]:
    """Return the value under each decimal mark that fits: "1,5" has one, "1,500" has two."""
    return {
        mark: float(re.sub(rf"[^-+\de{mark}]", "", digits).replace(",", "."))
        for mark, style in _STYLES.items()
        if digits and style.fullmatch(digits)
    }


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that some cell shows beyond doubt."""
    fitting = (readings(split_unit(cell)[0]) for cell in cells if ":" not in cell)
    return {mark for marks in fitting if len(marks) == 1 for mark in marks}


def is_number(text: str) -> bool:
    """Say whether the text is a number and nothing else."""
    digits, unit = split_unit(text.strip())
    return not unit and bool(readings(digits))
