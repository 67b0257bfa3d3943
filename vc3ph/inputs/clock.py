"""Clock times: 6:30, 06:30:15.5, 6:30 PM, 6 pm, and 24:00 or 36:00 for the days that follow."""

import re

CLOCK = (
    r"(?P<hour>\d{1,5})(?=:\d\d| ?[ap]\.?m)(?::(?P<minute>[0-5]\d))?"
    r"(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?(?: ?(?P<half>[ap])\.?m\.?)?"
)
_CLOCK = re.compile(CLOCK, re.IGNORECASE)


def parse_clock(text: str) -> float | None:
    """Return a clock time as seconds after midnight, or None if the text is not one."""
    found = _CLOCK.fullmatch(" ".join(text.split()))
    if not found:
        return None
    hour = int(found["hour"])
    if found["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if found["half"].lower() == "p" else 0)
    second = float((found["second"] or "0").replace(",", "."))
    return hour * 3600 + int(found["minute"] or 0) * 60 + second
