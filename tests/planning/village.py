"""A small feeder, a short day and a user's controller, for the tests of sweeps and hosting."""

import sys

import numpy as np
import pandas as pd

import vc3ph

BUSES = ("near", "007", "far")
LOADS_KW = {
    (bus, phase): 60 + 25 * phase + 20 * k for k, bus in enumerate(BUSES) for phase in (1, 2, 3)
}

# It needs a second module of the user's, and can end its own process as a crash would.
OWN_CONTROLLER = """
import os, pathlib, time
import village_gain

class Droop:
    def __init__(self, log: str = "", fails: int = 0, dies: int = 0, dies_once: int = 0):
        self.log, self.fails, self.dies, self.dies_once = log, fails, dies, dies_once
        self.steps = 0

    def start(self, model):
        self.kvar_max, size = model.kvar_max, len(model.names)
        print("starting")
        if self.log:
            log = pathlib.Path(self.log)
            first = not list(log.glob(f"{size}-*"))
            (log / f"{size}-{os.getpid()}-{time.time_ns()}").touch()
            while (log / f"hold {size}").exists():
                time.sleep(0.05)
            if size == self.dies or (size == self.dies_once and first):
                os._exit(9)
        if size == self.fails:
            raise ValueError("=<b>not with so few</b>")

    def step(self, reading):
        self.steps += 1
        return village_gain.gain(self.steps) * (1 - reading.voltage_pu) * self.kvar_max
"""


def write_master(folder, source_pu=1.0, amps=2000):
    lines = [
        f"New Circuit.village basekv=4.16 pu={source_pu} bus1=head",
        f"New Linecode.wire nphases=3 r1=0.4 x1=0.5 r0=0.6 x0=0.9 units=km normamps={amps}",
        *(
            f"New Line.to_{bus} bus1={parent} bus2={bus} linecode=wire length=0.7 units=km"
            for parent, bus in zip(("head", *BUSES), BUSES, strict=False)
        ),
        *(
            f"New Load.{bus}_{phase} bus1={bus}.{phase} phases=1 kv=2.402 kw={kw} pf=0.98"
            for (bus, phase), kw in LOADS_KW.items()
        ),
        "Set VoltageBases=[4.16]",
        "CalcVoltageBases",
    ]
    (folder / "Master.dss").write_text("\n".join(lines), encoding="utf-8")
    return folder / "Master.dss"


def write_own_controller(folder):
    (folder / "village_own.py").write_text(OWN_CONTROLLER, encoding="utf-8")
    gain = "def gain(steps):\n    return min(steps / 10, 4)\n"
    (folder / "village_gain.py").write_text(gain, encoding="utf-8")


def forget_own_controller():
    for name in ("village_own", "village_gain"):
        sys.modules.pop(name, None)


def day(steps=100):
    part = np.arange(steps) / steps
    sun = np.clip(np.sin(np.pi * part / 0.7), 0, None) ** 2
    load = 0.4 + 0.6 * np.exp(-(((part - 0.85) / 0.07) ** 2))
    return pd.DataFrame({"time": 30_000 + 6 * np.arange(steps), "load": load, "pv": sun})


def inverters():
    rows = [
        ("shop", "near", "abc", 600, "yes"),
        ("barn", "007", "a", 250, "yes"),
        ("mill", "007", "bc", 400, "yes"),
        ("farm", "far", "c", 350, "yes"),
        ("old", "far", "a", 300, "no"),
    ]
    table = pd.DataFrame(rows, columns=["name", "bus", "phases", "kw", "controllable"])
    return table.assign(kva=1.15 * table["kw"])


def study(folder, **settings):
    given = {"ders": inverters(), "profiles": day(), "limits": (0.96, 1.03)}
    return vc3ph.Study(write_master(folder), **(given | settings))
