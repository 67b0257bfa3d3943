"""The scripts that write the manual's tables, shortened."""

import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def rewritten_rows(script, page, data, folder):
    copy = Path(shutil.copy(ROOT / "docs" / page, folder))
    command = [sys.executable, ROOT / "studies" / script, data, "--steps", "20", "--page", copy]
    subprocess.run(command, check=True, capture_output=True)
    lines = copy.read_text(encoding="utf-8").splitlines()
    assert len(lines) == len((ROOT / "docs" / page).read_text(encoding="utf-8").splitlines())
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if "|" in line]


def test_every_controller_gets_a_row_on_every_scenario(reference_data, tmp_path):
    from vc3ph.control.registry import CONTROLLERS

    rows = rewritten_rows("compare.py", "comparison.md", reference_data, tmp_path)
    for scenario in ("ieee123", "ieee34", "european-lv", "ckt5"):
        assert {row[1] for row in rows if row[0] == scenario} >= {f"`{c}`" for c in CONTROLLERS}


def test_both_controllers_recover_from_the_transfer_with_either_model(reference_data, tmp_path):
    rows = rewritten_rows("switching.py", "events.md", reference_data, tmp_path)
    recoveries_s = [float(row[2]) for row in rows if row[0] in ("`optdist`", "`relay`")]
    assert len(recoveries_s) == 6
    assert all(0 < recovery_s <= 120 for recovery_s in recoveries_s)
