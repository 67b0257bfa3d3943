"""The feeders that ship with vc3ph."""

from dataclasses import dataclass
from pathlib import Path

from vc3ph.inputs.text import read_text

_PACKAGE = Path(__file__).resolve().parents[1]


@dataclass(frozen=True)
class BundledFeeder:
    """A feeder that can be named in place of a path, with its master file and its inverters."""

    name: str
    description: str
    master: Path
    ders: Path


def bundled_feeders() -> tuple[BundledFeeder, ...]:
    """Return every bundled feeder, with ieee34 before ieee123."""
    # A wheel holds the folders inside the package; a checkout holds them beside it.
    inside = _PACKAGE / "feeders"
    root = inside if inside.is_dir() else _PACKAGE.parent / "feeders"
    feeders = [_describe(master.parent) for master in root.glob("*/Master.dss")]
    return tuple(sorted(feeders, key=lambda f: (f.name.rstrip("0123456789"), len(f.name), f.name)))


def find_bundled(name: str) -> BundledFeeder | None:
    """Return the bundled feeder of that name, in any letter case, if there is one."""
    return next((feeder for feeder in bundled_feeders() if feeder.name == name.lower()), None)


def _describe(folder: Path) -> BundledFeeder:
    readme = folder / "README.md"
    lines = read_text(readme).splitlines() if readme.is_file() else []
    description = "".join(lines[2:3]).strip()
    return BundledFeeder(folder.name, description, folder / "Master.dss", folder / "ders.csv")
