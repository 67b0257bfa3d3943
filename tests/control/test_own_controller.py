"""The examples of docs/own-controller.md, run as a reader would run them."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

import vc3ph

PAGE = (Path(__file__).parents[2] / "docs" / "own-controller.md").read_text(encoding="utf-8")
CONTROLLER, SCRIPT, TALKING = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
(COMMAND,) = re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for name, text in {"mine": CONTROLLER, "script": SCRIPT, "talking": TALKING}.items():
        (tmp_path / f"{name}.py").write_text(text, encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    yield tmp_path
    for name in ("mine", "talking"):
        sys.modules.pop(name, None)


def test_the_example_is_under_twenty_lines():
    assert len(CONTROLLER.splitlines()) < 20


def test_the_command_and_the_script_give_the_same_better_voltages(folder):
    program, *arguments = shlex.split(COMMAND)
    found = shutil.which(program, path=sysconfig.get_path("scripts"))
    subprocess.run([found, *arguments, "--no-report"], check=True)
    from_command = vc3ph.load_results(folder / "leaky")["mine:Leaky"].figures
    results = runpy.run_path("script.py")["results"]
    assert results["fast"].figures == from_command
    none, slow, fast = (results[n].figures.ders.mean_excess_pu for n in ("none", "slow", "fast"))
    assert fast < slow < none


def test_link_flags_act_on_a_users_messages(folder):
    def run(**settings):
        study = vc3ph.Study("ieee13", steps=40, limits=(0.99, 1.01), **settings)
        return study.run("talking:Sharing")["talking:Sharing"]

    clean, lossy = run(), run(link_loss=0.5)
    assert lossy.figures.messages_per_step == 2 * lossy.figures.links > 0
    assert not lossy.findings
    assert not lossy.q_kvar.equals(clean.q_kvar)
