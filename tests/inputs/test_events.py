import datetime

import pytest

from vc3ph.errors import InputError
from vc3ph.inputs.events import Event, parse_event


@pytest.mark.parametrize(
    "time", [43_200, "43200", "12:00", "12 PM", datetime.time(12), datetime.timedelta(hours=12)]
)
def test_noon_in_every_form(time):
    assert parse_event({"time": time, "open": "Line.Sw1"}) == Event(43_200, "open", ("line.sw1",))


def test_a_link_has_one_end_or_two_and_hours_may_pass_24():
    assert parse_event({"time": "36:00", "cut": ["A", 7]}) == Event(129_600, "cut", ("a", "7"))
    assert parse_event(Event(0, "mend", ("A",))) == Event(0, "mend", ("a",))


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("open sw1", "is a table"),
        ({"time": 0, "opne": "a"}, 'did you mean "open"'),
        ({"open": "a"}, "needs a time"),
        ({"time": 0, "open": "a", "close": "b"}, "exactly one"),
        *(({"time": time, "open": "a"}, "clock time") for time in (-1, "noon", "nan", True)),
        ({"time": 0, "drop": ["a", "b"]}, "one name"),
        ({"time": 0, "drop": True}, "one name"),
        ({"time": 0, "cut": ["a", "A"]}, "twice"),
        ({"time": 0, "open": "a\nClear"}, "control character"),
    ],
)
def test_a_bad_event_is_refused(entry, message):
    with pytest.raises(InputError, match=message):
        parse_event(entry)
