"""The examples and limits in docs/inputs.md are true."""

import re
from pathlib import Path

from vc3ph.inputs import limits
from vc3ph.inputs.ders import read_ders
from vc3ph.inputs.profiles import read_profiles
from vc3ph.inputs.settings import resolve_settings

PAGE = (Path(__file__).parents[2] / "docs" / "inputs.md").read_text(encoding="utf-8")


def test_the_examples_read(saved):
    ders, profiles, study = re.findall(r"```\w+\n(.*?)```", PAGE, re.DOTALL)
    assert [inverter.controlled for inverter in read_ders(saved(ders))] == ["a", "bc"]
    assert list(read_profiles(saved(profiles)).pv_of["roof"]) == [0.6, 0.55]
    events = resolve_settings(saved(study, "study.toml")).events
    assert [event.action for event in events] == ["open", "cut"]


def test_every_limit_is_stated():
    figures = set(re.findall(r"\d+(?:,\d{3})*(?: MB)?", PAGE))
    for name, value in vars(limits).items():
        if name.startswith("MAX_"):
            assert (f"{value // 1024**2} MB" if "BYTES" in name else f"{value:,}") in figures, name
