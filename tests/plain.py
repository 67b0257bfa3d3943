"""A small feeder, and OpenDSS driven the plain way: the yardstick for the plant."""

import numpy as np
import opendssdirect
import pandas as pd

# A regulator, a capacitor, a single-phase lateral, a delta-wye transformer, a three-wire bus and
# a split-phase service.
VILLAGE = """
Clear
New Circuit.village basekv=12.47 pu=1.02 bus1=grid mvasc3=200 mvasc1=180
New Linecode.trunk nphases=3 units=km rmatrix=[0.28|0.10 0.29|0.09 0.10 0.28]
~ xmatrix=[0.67|0.31 0.65|0.24 0.26 0.66] cmatrix=[9|-3 10|-1 -2 9]
New Line.head bus1=grid bus2=hill linecode=trunk length=3 units=km
New Transformer.booster phases=3 buses=[hill boosted] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
New RegControl.booster transformer=booster winding=2 vreg=123 band=2 ptratio=60 delay=45
New Line.middle bus1=boosted bus2=mill linecode=trunk length=5 units=km
New Line.tail bus1=mill bus2=farm linecode=trunk length=4 units=km
New Line.spur bus1=mill.2 bus2=cabin.2 phases=1 r1=0.8 x1=0.9 r0=0.8 x0=0.9 length=2 units=km
New Line.tie bus1=hill bus2=farm linecode=trunk length=12 units=km
New Capacitor.bank bus1=mill kv=12.47 kvar=300
New Transformer.shop buses=[farm shop] conns=[delta wye] kvs=[12.47 0.48] kvas=[500 500] xhl=4
New Transformer.pump buses=[mill pump] conns=[delta delta] kvs=[12.47 0.48] kvas=[300 300] xhl=3
New Transformer.pole phases=1 windings=3 buses=[farm.3 home.1.0 home.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[50 50 50] xhl=2 xht=2 xlt=1.4 %rs=[0.6 1.2 1.2] %imag=0.5 %noloadloss=0.2
New Load.mill bus1=mill kv=12.47 kw=1500 kvar=500
New Load.barn bus1=farm.1 phases=1 kv=7.2 kw=300 kvar=90 model=5
New Load.cabin bus1=cabin.2 phases=1 kv=7.2 kw=120 kvar=40 model=2
New Load.shop bus1=shop kv=0.48 kw=250 kvar=80
New Load.pump bus1=pump conn=delta kv=0.48 kw=150 kvar=60
New Load.home bus1=home.1.2 phases=1 kv=0.24 kw=15 kvar=3
Open Line.tie 2
Set VoltageBases=[12.47 0.48 0.208]
CalcVoltageBases
"""
DERS = pd.DataFrame(
    [
        ("field", "farm", "abc", 2100, 2200, "wye", "ac"),
        ("ridge", "mill", "ab", 600, 700, "wye", "yes"),
        ("cabin", "cabin", "b", 300, 310, "wye", "yes"),
        ("canopy", "mill", "bc", 200, 250, "delta", "yes"),
        ("shop", "shop", "abc", 300, 340, "wye", "yes"),
        ("pump", "pump", "abc", 150, 180, "delta", "yes"),
        ("roof", "home", "ab", 20, 24, "delta", "no"),
    ],
    columns=["name", "bus", "phases", "kw", "kva", "connection", "controllable"],
)
# Where each of those stands, worked out by hand: its terminals and their kV.
TERMINALS = {
    **{f"field.{p}": (f"farm.{n}", 7.2) for n, p in enumerate("abc", 1)},
    **{f"shop.{p}": (f"shop.{n}", 0.277) for n, p in enumerate("abc", 1)},
    "ridge.a": ("mill.1", 7.2),
    "ridge.b": ("mill.2", 7.2),
    "cabin.b": ("cabin.2", 7.2),
    "canopy.b": ("mill.2.3", 12.47),
    "pump.a": ("pump.1.2", 0.48),
    "pump.b": ("pump.2.3", 0.48),
    "pump.c": ("pump.3.1", 0.48),
    "roof.a": ("home.1.2", 0.24),
}


def write_village(folder, extra=""):
    path = folder / "Master.dss"
    path.write_text(VILLAGE.replace("Open Line.tie", f"{extra}\nOpen Line.tie"), encoding="utf-8")
    return path


def sunrise(steps=60, step_s=6, start_s=0):
    """The sun comes out as the load falls."""
    ramp = np.linspace(0, 1, steps)
    time_s = start_s + step_s * np.arange(steps)
    return pd.DataFrame({"time": time_s, "load": 0.9 - 0.6 * ramp, "pv": np.minimum(1, 1.5 * ramp)})


def plain_engine(master, terminals=None):
    """The model, with an idle constant-power generator at each of the terminals."""
    opendssdirect.Basic.AllowChangeDir(False)
    engine = opendssdirect.NewContext()
    engine(f'Redirect "{master}"')
    for name, (bus, kv) in (terminals or {}).items():
        engine(
            f"New Generator.{name.replace('.', '_')} bus1={bus} phases=1 kv={kv} kw=0 kvar=0 "
            "vminpu=0.5 vmaxpu=2"
        )
    engine("Set maxiterations=200 maxcontroliter=100 tolerance=1e-8")
    return engine


def set_output(engine, p_kw, q_kvar):
    for name in p_kw.keys():  # noqa: SIM118 (a Series iterates over its values)
        engine.Generators.Name(name.replace(".", "_"))
        engine.Generators.kW(p_kw[name])
        engine.Generators.kvar(q_kvar[name])


def read_pu(engine, nodes):
    """The voltage of "bus.1" to ground, and of "bus.1.2" between two phases."""
    assert engine.Solution.Converged()
    voltage_pu = []
    for node in nodes:
        bus, *numbers = node.split(".")
        engine.Circuit.SetActiveBus(bus)
        phasors = np.asarray(engine.Bus.PuVoltage()).view(complex)
        pu = dict(zip(map(str, engine.Bus.Nodes()), phasors, strict=True))
        if len(numbers) == 1:
            voltage_pu.append(abs(pu[numbers[0]]))
        else:
            across_base = 2 if len(pu) == 2 else 3**0.5
            voltage_pu.append(abs(pu[numbers[0]] - pu[numbers[1]]) / across_base)
    return np.array(voltage_pu)


def lock_regulators(engine, mean_load):
    engine.Solution.LoadMult(mean_load)
    engine.Solution.Solve()
    engine("Set controlmode=off")
