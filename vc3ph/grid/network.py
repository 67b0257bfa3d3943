"""A circuit's buses and the nodes whose voltage is judged.

A *node* is a voltage that a customer would measure: phase to ground ("671.1"), phase to neutral
where the model has an explicit one (also "671.1"), or line to line on a three-wire bus
("701.1.2"). The two legs of a split-phase service are a node each.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vc3ph.arrays import Floats, Indices, Phasors
from vc3ph.grid.elements import (
    Element,
    Load,
    conductor_voltages,
    read_elements,
    read_loads,
    read_sources,
)
from vc3ph.grid.engine import Engine
from vc3ph.grid.linear import Terminals
from vc3ph.grid.topology import Topology, find_topology

# A grounded conductor below this share of its bus's highest voltage is a neutral.
NEUTRAL_SHARE = 0.3
# Phase-to-ground voltages this unequal mark a delta that is grounded off centre.
HIGH_LEG_RATIO = 1.55


@dataclass(frozen=True)
class Bus:
    """A bus and its energised conductors.

    Attributes:
        base_v: the phase-to-neutral voltage that counts as 1 pu.
        phases: the conductor behind each node number, such as {1: 17, 2: 18}. Empty if dead.
        neutral: the conductor that phase voltages are read against; 0 for ground.
        line_to_line: whether this is a three-wire bus.
        split_phase: whether its two conductors are the legs of one centre-tapped winding.
    """

    name: str
    base_v: float
    phases: dict[int, int]
    neutral: int = 0
    line_to_line: bool = False
    split_phase: bool = False

    @property
    def across_base_v(self) -> float:
        """The voltage between two of its phases that counts as 1 pu."""
        return self.base_v * (2 if self.split_phase else 3**0.5)


@dataclass(frozen=True)
class Node:
    """A judged voltage. `phase` is the feeder phase that supplies it: 0, 1 or 2."""

    name: str
    bus: int
    phase: int
    plus: int
    minus: int
    base_v: float


@dataclass(frozen=True, eq=False)
class Network:
    """A circuit's structure, apart from any engine.

    Attributes:
        conductors: the name of each row of the admittance matrix; row 0 is ground.
        conductor_bus, conductor_phase: the bus (−1 for ground) and feeder phase of each.
        nodes: every energised node, in the order of the buses.
    """

    conductors: tuple[str, ...]
    conductor_bus: Indices
    conductor_phase: Indices
    buses: tuple[Bus, ...]
    nodes: tuple[Node, ...]
    loads: tuple[Load, ...]
    topology: Topology

    @cached_property
    def bus_index(self) -> dict[str, int]:
        return {bus.name: index for index, bus in enumerate(self.buses)}

    @cached_property
    def node_index(self) -> dict[str, int]:
        return {node.name: index for index, node in enumerate(self.nodes)}

    @cached_property
    def nominal_load_kw(self) -> dict[int, float]:
        """The nominal load on each node that has one, by the node's index."""
        starting_at = {node.plus: index for index, node in enumerate(self.nodes)}
        load_kw: dict[int, float] = {}
        for load in self.loads:
            touched = [starting_at[c] for c in load.conductors if c in starting_at]
            spanned = [i for i in touched if self.nodes[i].minus in load.conductors]
            served = spanned or touched
            for index in served:
                load_kw[index] = load_kw.get(index, 0.0) + load.kw / len(served)
        return dict(sorted(load_kw.items()))

    @property
    def dead_buses(self) -> tuple[str, ...]:
        return tuple(bus.name for bus in self.buses if not bus.phases)

    def voltage_pu(self, conductor_v: Phasors) -> Floats:
        """The voltage of each of `nodes`, given the phasor of each conductor."""
        terminals = terminals_of(self.nodes)
        return np.abs(terminals.across(conductor_v)) / terminals.base_v


def terminals_of(nodes: Sequence[Node]) -> Terminals:
    return Terminals(
        plus=np.array([node.plus for node in nodes], int),
        minus=np.array([node.minus for node in nodes], int),
        base_v=np.array([node.base_v for node in nodes], float),
    )


def conductor_names(engine: Engine) -> tuple[str, ...]:
    """The name of each row of the engine's admittance matrix, with "" for ground."""
    return ("", *(name.lower() for name in engine.Circuit.YNodeOrder()))


def read_network(engine: Engine) -> Network:
    """Describe the circuit in an engine that has voltage bases and has been solved."""
    conductors = conductor_names(engine)
    bus_index = {name.lower(): index for index, name in enumerate(engine.Circuit.AllBusNames())}
    numbered: list[dict[int, int]] = [{} for _ in bus_index]
    conductor_bus = np.full(len(conductors), -1)
    for conductor, name in enumerate(conductors[1:], 1):
        bus_name, _, number = name.rpartition(".")
        conductor_bus[conductor] = bus_index[bus_name]
        numbered[bus_index[bus_name]][int(number)] = conductor

    elements = read_elements(engine)
    topology = find_topology(elements, read_sources(engine), conductor_bus)
    wiring = _Wiring(
        volts=conductor_voltages(engine).tolist(),
        energised=topology.energised.tolist(),
        grounded=topology.grounded.tolist(),
        wired=_wired_conductors(elements),
    )
    buses = tuple(
        _describe_bus(name, _base_v(engine, index), dict(sorted(numbered[index].items())), wiring)
        for name, index in bus_index.items()
    )
    phase = _feeder_phases(buses, topology)
    nodes = tuple(node for index, bus in enumerate(buses) for node in _nodes(index, bus, phase))
    return Network(
        conductors, conductor_bus, np.array(phase), buses, nodes, read_loads(engine), topology
    )


@dataclass(frozen=True)
class _Wiring:
    """Facts by conductor, as lists because they are read one at a time."""

    volts: list[complex]
    energised: list[bool]
    grounded: list[bool]
    wired: set[int]


def _wired_conductors(elements: Sequence[Element]) -> set[int]:
    """Those on a line or reactor: a star point that leads nowhere is not a neutral."""
    return {c for e in elements if e.kind in ("line", "reactor") for c in e.conductors}


def _base_v(engine: Engine, bus: int) -> float:
    engine.Circuit.SetActiveBusi(bus)
    return 1e3 * engine.Bus.kVBase()


def _describe_bus(name: str, base_v: float, numbered: dict[int, int], wiring: _Wiring) -> Bus:
    energised = {n: c for n, c in numbered.items() if wiring.energised[c]}
    if not energised:
        return Bus(name, base_v, {})
    floating = not any(wiring.grounded[c] for c in energised.values())
    if floating:
        phases = {n: c for n, c in energised.items() if n <= 3} or energised
    else:
        floor_v = NEUTRAL_SHARE * max(abs(wiring.volts[c]) for c in energised.values())
        phases = {n: c for n, c in energised.items() if abs(wiring.volts[c]) >= floor_v}
    others = (c for n, c in numbered.items() if n not in phases and (n > 3 or n in energised))
    neutral = next((c for c in others if c in wiring.wired), 0)

    volts = [wiring.volts[c] - wiring.volts[neutral] for c in phases.values()]
    high_leg = len(volts) == 3 and max(map(abs, volts)) > HIGH_LEG_RATIO * min(map(abs, volts))
    three_wire = len(volts) > 1 and ((floating and not neutral) or high_leg)
    opposed = len(volts) == 2 and abs(sum(volts)) < 0.4 * abs(volts[0])
    return Bus(name, base_v, phases, neutral, three_wire, opposed and not three_wire)


def _feeder_phases(buses: Sequence[Bus], topology: Topology) -> list[int]:
    """A three-phase bus names its own phases; a lateral or service inherits them."""
    own = {
        conductor: k % 3
        for bus in buses
        if len(bus.phases) >= 3
        for k, conductor in enumerate(bus.phases.values())
    }
    numbers = {c: n for bus in buses for n, c in bus.phases.items()}
    feeds = topology.feeds.tolist()
    phase = [0] * len(feeds)
    for conductor in topology.order.tolist():
        upstream = feeds[conductor]
        inherited = phase[upstream] if upstream else (numbers.get(conductor, 1) - 1) % 3
        phase[conductor] = own.get(conductor, inherited)
    return phase


def _nodes(index: int, bus: Bus, phase: Sequence[int]) -> Iterator[Node]:
    if bus.line_to_line:
        for first, second in line_pairs(tuple(bus.phases)):
            yield node_across(index, bus, first, second, phase[bus.phases[first]])
    else:
        for number, plus in bus.phases.items():
            yield Node(f"{bus.name}.{number}", index, phase[plus], plus, bus.neutral, bus.base_v)


def line_pairs(numbers: Sequence[int]) -> list[tuple[int, int]]:
    """The line-to-line pairs among node numbers in rising order: 1–2, 2–3, 3–1."""
    if len(numbers) == 2:
        low, high = numbers
        return [(high, low) if high - low == 2 else (low, high)]
    return list(zip(numbers, [*numbers[1:], numbers[0]], strict=True))


def node_across(index: int, bus: Bus, first: int, second: int, phase: int) -> Node:
    """The voltage between two node numbers of a bus."""
    name = f"{bus.name}.{first}.{second}"
    return Node(name, index, phase, bus.phases[first], bus.phases[second], bus.across_base_v)
