"""The paper's 56-bus circuit, its limits and its cost, in vc3ph's terms.

The authors' model is one phase in pu on 12 kV and 1 MVA. The bundled sce56 is three uncoupled
copies of it, so phase a is their circuit, with 1 pu of power equal to a third of 1000 kvar. Only
that phase is controlled and scored.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd

BASE_KVAR = 1000 / 3
BASE_OHM = 12.0**2
LOW_PU, HIGH_PU = 0.95, 1.05
Q_MAX_PU = 0.2
LOSS_WEIGHT = 1.0  # d
PRICE = 10.0  # η
CAPACITOR_BUS, CAPACITOR_PU = 21, 0.6
BUSES = range(2, 57)
PV_BUSES = (2, 4, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 19, 20, 23, 25, 26, 32)
PV_KW = 600.0  # Ours: the paper gives no sizes.

SCE56 = Path(__file__).resolve().parents[2] / "feeders" / "sce56"


def lines() -> pd.DataFrame:
    """By the bus that each feeds. As in the authors' code, an r above 1 Ω is divided by 10."""
    text = (SCE56 / "Lines.dss").read_text(encoding="utf-8")
    rows = re.findall(r"bus1=(\d+) +bus2=(\d+) +r1=(\S+) +x1=(\S+)", text)
    table = pd.DataFrame(rows, columns=["parent", "bus", "r_ohm", "x_ohm"]).apply(pd.to_numeric)
    table.loc[table.r_ohm > 1, "r_ohm"] /= 10
    return table.set_index("bus").sort_index()


def heavy_load_kw() -> pd.Series:
    """By bus: the published loads, times 2.8 at buses 7 to 18 and times 3 from bus 19 on."""
    text = (SCE56 / "Loads.dss").read_text(encoding="utf-8")
    rows = re.findall(r"bus1=(\d+) .* kw=(\d+)", text)
    kw = pd.Series({int(bus): float(kw) for bus, kw in rows})
    return kw * np.select([kw.index >= 19, kw.index >= 7], [3.0, 2.8], 1.0)


def write_master(folder: Path) -> Path:
    """Write sce56 with the authors' changes: resistances, loads, and a single capacitor."""
    script = [
        f'Redirect "{SCE56 / "Master.dss"}"',
        *(
            f"Edit Line.{line.parent}_{line.Index} r1={line.r_ohm:g} r0={line.r_ohm:g}"
            for line in lines().itertuples()
        ),
        *(f"Edit Load.{bus} kw={kw:g}" for bus, kw in heavy_load_kw().items()),
        *(f"Disable Capacitor.c{bus}" for bus in (19, 30, 53)),
        "Set Tolerance=1e-7 MaxIterations=50",
    ]
    master = folder / "sce56-heavy.dss"
    master.write_text("\n".join(script) + "\n", encoding="utf-8")
    return master


def curvature(count: int) -> np.ndarray:
    """f″ of the paper's cost f = η q² / s, with each s drawn between 0.5 and 1."""
    return 2 * PRICE / np.random.default_rng(0).uniform(0.5, 1, count)


def inverters(q_max_pu: float, pv_kw: float) -> pd.DataFrame:
    """One at every bus but the substation, able to give `q_max_pu` whatever the sun does."""
    kw = np.where(np.isin(BUSES, PV_BUSES), pv_kw, 0.0)
    columns = {
        "name": [f"bus{bus}" for bus in BUSES],
        "bus": [str(bus) for bus in BUSES],
        "phases": "abc",
        "controllable": "a",
        "kw": kw,
        "kva": kw + 1000 * q_max_pu,
        "kvar_max": 1000 * q_max_pu,
        "cost": curvature(len(BUSES)) * q_max_pu**2,
    }
    return pd.DataFrame(columns)


def reactance_pu() -> np.ndarray:
    """The paper's X: twice the reactance that the paths to two buses share."""
    table = lines()
    paths = {1: np.zeros(len(table))}
    for bus, parent in table.parent.items():
        paths[bus] = paths[parent] + (table.index == bus)
    on_path = np.array([paths[bus] for bus in BUSES])
    return 2 * on_path * table.x_ohm.to_numpy() / BASE_OHM @ on_path.T


def cost_matrix() -> np.ndarray:
    """H, such that the paper's cost Σ f_i(q_i) + d qᵀ X q / 2 is qᵀ H q / 2."""
    return np.diag(curvature(len(BUSES))) + LOSS_WEIGHT * reactance_pu()
