"""Read a circuit's elements out of the engine as plain values."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from vc3ph.arrays import Phasors
from vc3ph.grid.engine import Engine


@dataclass(frozen=True, eq=False)
class Element:
    """A line, transformer, reactor, capacitor or source.

    Attributes:
        name: class and name in lower case, such as "line.l1".
        conductors: for each terminal in turn, its rows in the admittance matrix; 0 is ground.
        admittance_s: its primitive admittance matrix, over `conductors`.
    """

    name: str
    phases: int
    terminals: int
    conductors: tuple[int, ...]
    admittance_s: Phasors

    @property
    def kind(self) -> str:
        return self.name.partition(".")[0]

    @property
    def width(self) -> int:
        """Conductors per terminal."""
        return len(self.conductors) // self.terminals

    @property
    def has_windings(self) -> bool:
        return self.name.startswith(("transformer.", "autotrans."))


@dataclass(frozen=True)
class Load:
    """A load at its nominal power. `conductors` ends with the neutral if it is in wye."""

    name: str
    phases: int
    delta: bool
    conductors: tuple[int, ...]
    kw: float


def each(collection: Any) -> Iterator[Any]:
    """Make each enabled member of an engine collection the active one in turn."""
    more = collection.First()
    while more:
        yield collection
        more = collection.Next()


def complex_array(values: Any) -> Phasors:
    """The engine's alternating real and imaginary parts as complex numbers."""
    return np.asarray(values).view(complex)


def conductor_voltages(engine: Engine) -> Phasors:
    """A view of the engine's own voltage vector, valid until its bus list changes."""
    size_bytes = 16 * (engine.Circuit.NumNodes() + 1)
    return np.frombuffer(engine.dss_ffi.buffer(engine.YMatrix.VVector(), size_bytes), complex)


def active_element(engine: Engine) -> Element:
    active = engine.CktElement
    conductors = tuple(np.asarray(active.NodeRef()).tolist())
    admittance_s = complex_array(active.YPrim()).reshape(len(conductors), -1).T
    name = active.Name().lower()
    return Element(name, active.NumPhases(), active.NumTerminals(), conductors, admittance_s)


def read_elements(engine: Engine) -> list[Element]:
    """Every enabled element that carries power, shunt capacitors and reactors included."""
    return [active_element(engine) for _ in each(engine.PDElements)]


def read_sources(engine: Engine) -> list[Element]:
    return [active_element(engine) for _ in each(engine.Vsources)]


def read_loads(engine: Engine) -> tuple[Load, ...]:
    return tuple(
        Load(
            name=load.Name().lower(),
            phases=load.Phases(),
            delta=load.IsDelta(),
            conductors=tuple(np.asarray(engine.CktElement.NodeRef()).tolist()),
            kw=load.kW(),
        )
        for load in each(engine.Loads)
    )
