"""A feeder small enough to try every subset, and a judge that shares no code with vc3ph."""

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from tests.plain import plain_engine, read_pu, set_output

HAMLET = """
Clear
New Circuit.hamlet basekv=12.47 pu=1.0 bus1=grid mvasc3=300 mvasc1=280
New Linecode.trunk nphases=3 units=km rmatrix=[0.38|0.10 0.39|0.09 0.10 0.38]
~ xmatrix=[0.67|0.31 0.65|0.24 0.26 0.66] cmatrix=[9|-3 10|-1 -2 9]
New Line.one bus1=grid bus2=inn linecode=trunk length=4 units=km
New Line.two bus1=inn bus2=mill linecode=trunk length=5 units=km
New Line.three bus1=mill bus2=farm linecode=trunk length=5 units=km
New Line.four bus1=inn bus2=dairy linecode=trunk length=7 units=km
New Load.inn bus1=inn kv=12.47 kw=450 kvar=150
New Load.mill bus1=mill kv=12.47 kw=600 kvar=200
New Load.farm bus1=farm.1 phases=1 kv=7.2 kw=130 kvar=40
New Load.barn bus1=farm.3 phases=1 kv=7.2 kw=90 kvar=30 model=2
New Load.dairy bus1=dairy.2 phases=1 kv=7.2 kw=260 kvar=80
Set VoltageBases=[12.47]
CalcVoltageBases
"""
LOADED = [f"{bus}.{n}" for bus in ("inn", "mill") for n in (1, 2, 3)]
LOADED += ["farm.1", "farm.3", "dairy.2"]
PLACES = [f"{bus}.{n}" for bus in ("inn", "mill", "farm", "dairy") for n in (1, 2, 3)]
# Noon, a mild hour and the evening peak.
HOURS = pd.DataFrame({"time": [0, 7200, 14400], "load": [0.3, 0.6, 1.3], "pv": [1.0, 0.4, 0.0]})


def write_hamlet(folder):
    path = folder / "Master.dss"
    path.write_text(HAMLET, encoding="utf-8")
    return path


def random_ders(seed, count):
    rng = np.random.default_rng(seed)
    places, kw = rng.choice(PLACES, count, replace=False), rng.uniform(150, 550, count).round()
    return pd.DataFrame(
        {
            "name": [f"pv{k}" for k in range(count)],
            "bus": [place[:-2] for place in places],
            "phases": ["abc"[int(place[-1]) - 1] for place in places],
            "kw": kw,
            "kva": kw * rng.uniform(1.03, 1.15, count),
        }
    )


class Judge:
    """Plain OpenDSS under a general nonlinear solver."""

    def __init__(self, master, ders):
        self.ders = ders.set_index(ders["name"] + "." + ders["phases"])
        self.node = self.ders["bus"] + "." + self.ders["phases"].map({"a": "1", "b": "2", "c": "3"})
        self.customers = sorted({*LOADED, *self.node})
        self.engine = plain_engine(master, {name: (at, 7.2) for name, at in self.node.items()})

    def margin_pu(self, chosen, load, pv, limits, nodes=None):
        """The widest margin that the chosen inverter phases can give."""
        chosen, nodes, kva = list(chosen), nodes or self.customers, self.ders["kva"]
        p_kw = self.ders["kw"] * pv
        limit_kvar = np.minimum(0.44 * kva, np.sqrt(kva**2 - p_kw**2))[chosen].to_numpy()
        self.engine.Solution.LoadMult(load)
        set_output(self.engine, p_kw, 0 * p_kw)
        self.engine.Solution.Solve()
        rows = [self.engine.Circuit.AllNodeNames().index(node) for node in nodes]

        def margins_percent(shares):
            for name, q_kvar in zip(chosen, shares * limit_kvar, strict=True):
                self.engine.Generators.Name(name.replace(".", "_"))
                self.engine.Generators.kvar(q_kvar)
            self.engine.Solution.Solve()
            voltage_pu = np.asarray(self.engine.Circuit.AllBusMagPu())[rows]
            return 100 * np.append(voltage_pu - limits[0], limits[1] - voltage_pu)

        best = minimize(
            lambda x: -x[-1],
            np.append(np.zeros(len(chosen)), -10),
            jac=lambda x: -np.eye(len(x))[-1],
            method="SLSQP",
            bounds=[(-1, 1)] * len(chosen) + [(None, None)],
            constraints={"type": "ineq", "fun": lambda x: margins_percent(x[:-1]) - x[-1]},
            options={"eps": 1e-3, "ftol": 1e-5},
        )
        margins_percent(best.x[:-1])
        voltage_pu = read_pu(self.engine, nodes)
        return min(voltage_pu.min() - limits[0], limits[1] - voltage_pu.max())

    def worst_margin_pu(self, chosen, profiles, limits):
        hours = profiles.itertuples()
        return min(self.margin_pu(chosen, hour.load, hour.pv, limits) for hour in hours)
