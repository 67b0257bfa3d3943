"""Names and keywords as people type them, brought to one spelling."""

import re
import unicodedata

from vc3ph.errors import InputError
from vc3ph.inputs.limits import MAX_NAME_LENGTH

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\ud800-\udfff]")
_INVISIBLE = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None})

# The neutral and the ground are conductors of a connection, but no phase of it.
_CONDUCTORS = str.maketrans("123", "abc", "ng04")


def quoted(text: str) -> str:
    """Return a user's text fit for a message: in quotes, short, with no control character."""
    short = text if len(text) <= 60 else text[:57] + "..."
    return '"' + _CONTROL.sub(lambda found: ascii(found[0])[1:-1], short) + '"'


def parse_name(text: str, what: str) -> str:
    """Return a name in lower case. `what` says whose it is, for the error."""
    name = unicodedata.normalize("NFC", text.translate(_INVISIBLE).strip().lower())
    if not name:
        raise InputError(f"the {what} is empty; fill it in")
    if _CONTROL.search(name):
        raise InputError(
            f"the {what} {quoted(name)} holds a tab, a line break or another control character; "
            "remove it, and save the file as UTF-8"
        )
    if len(name) > MAX_NAME_LENGTH:
        raise InputError(f"the {what} {quoted(name)} is over {MAX_NAME_LENGTH} characters long")
    return name


def keyword(text: str) -> str:
    """Return only the letters and digits, in lower case, so that "kVAr max." is "kvarmax"."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", text).lower())


def parse_phases(text: str) -> str | None:
    """Return phases such as "A", "3.1", "a,b" or "L1-N" as letters in order, or None if unclear."""
    conductors = re.sub(r"l(?=[123])|^phases?|and", "", keyword(text))
    letters = sorted(conductors.translate(_CONDUCTORS))
    if not letters or len(set(letters)) < len(letters) or not set(letters) <= set("abc"):
        return None
    # "10" and "-1" are numbers gone astray, and "1-3" may be a range.
    if re.search(r"\d0|^[-−]|^1\s*[-–]\s*3$", text):
        return None
    return "".join(letters)
