"""Get a converged power flow out of the engine, or learn that there is none.

Some load models jump where they turn into an impedance, at `vminpu` and `vmaxpu`. With a voltage
right at such an edge no solution exists on either side, and the iteration flips between the two
for ever. For that one solve the edge is moved just clear of the voltage.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vc3ph.arrays import Floats, Indices
from vc3ph.grid.elements import conductor_voltages, each
from vc3ph.grid.engine import Engine

# A step that needs more than this is either very hard or flipping.
QUICK_ITERATIONS = 25
RETRY_ITERATIONS = (25, 50, 500)
FLIP_SAMPLES = 4
# A swing larger than this is divergence, not an edge.
LARGEST_FLIP_PU = 0.02
CLEARANCE_PU = 0.001
AT_AN_EDGE = (
    "a load stood right at its vminpu or vmaxpu, where its model jumps and has no solution; "
    "that limit was moved clear for the solve"
)


class _Edges(NamedTuple):
    """A row for each phase of each load."""

    load: list[str]
    plus: Indices
    minus: Indices
    base_v: Floats
    low_pu: Floats
    high_pu: Floats


class Solver:
    """Make a new one whenever the engine's conductors are renumbered."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.retried = self.moved_an_edge = False
        engine.Solution.MaxIterations(QUICK_ITERATIONS)

    def converges(self) -> bool:
        """Solve with the controls acting. The engine's own errors pass through."""
        self.retried = self.moved_an_edge = False
        if self._solves():
            return True
        self.retried = True
        with ExitStack() as undo:
            undo.callback(self._engine.Solution.MaxIterations, QUICK_ITERATIONS)
            for iterations in RETRY_ITERATIONS:
                undo.enter_context(self._edges_cleared())
                self._engine.Solution.MaxIterations(iterations)
                if self._solves():
                    return True
        return False

    def _solves(self) -> bool:
        self._engine.Solution.SolveSnap()
        # NaN passes the engine's test of convergence, and spreads to every node.
        return self._engine.Solution.Converged() and math.isfinite(
            self._engine.YMatrix.VVector()[2]
        )

    @contextmanager
    def _edges_cleared(self) -> Iterator[None]:
        edges = self._edges
        least_pu, most_pu = self._swing_pu()
        clear_pu = CLEARANCE_PU + most_pu - least_pu
        settled = most_pu - least_pu < LARGEST_FLIP_PU
        at_low = settled & (least_pu <= edges.low_pu) & (edges.low_pu <= most_pu)
        at_high = settled & (least_pu <= edges.high_pu) & (edges.high_pu <= most_pu)
        rows = np.flatnonzero(at_low | at_high)
        self.moved_an_edge |= bool(len(rows))
        self._set_edges(rows, edges.low_pu - at_low * clear_pu, edges.high_pu + at_high * clear_pu)
        try:
            yield
        finally:
            self._set_edges(rows, edges.low_pu, edges.high_pu)

    def _swing_pu(self) -> tuple[Floats, Floats]:
        """The least and the greatest voltage of each load over a few more iterations."""
        edges, samples_pu = self._edges, []
        self._engine.Solution.MaxIterations(1)
        for _ in range(FLIP_SAMPLES):
            self._engine.Solution.SolveNoControl()
            conductor_v = conductor_voltages(self._engine)
            samples_pu.append(np.abs(conductor_v[edges.plus] - conductor_v[edges.minus]))
        return np.min(samples_pu, 0) / edges.base_v, np.max(samples_pu, 0) / edges.base_v

    def _set_edges(self, rows: Indices, low_pu: Floats, high_pu: Floats) -> None:
        for row in rows:
            self._engine.Loads.Name(self._edges.load[row])
            self._engine.Properties.Value("vminpu", repr(float(low_pu[row])))
            self._engine.Properties.Value("vmaxpu", repr(float(high_pu[row])))

    @cached_property
    def _edges(self) -> _Edges:
        names, pairs, numbers = [], [], []
        for load in each(self._engine.Loads):
            for pair in branches_of(
                self._engine.CktElement.NodeRef(), load.Phases(), load.IsDelta()
            ):
                names.append(load.Name())
                pairs.append(pair)
                numbers.append((load_base_v(load), load.Vminpu(), load.Vmaxpu()))
        return _Edges(
            names, *np.array(pairs, int).reshape(-1, 2).T, *np.reshape(numbers, (-1, 3)).T
        )


def branches_of(
    conductors: Indices | tuple[int, ...], phases: int, delta: bool
) -> list[tuple[int, int]]:
    """The two conductors of each phase of a load or a generator."""
    ends = [(k + 1) % len(conductors) if delta else -1 for k in range(phases)]
    return [(conductors[k], conductors[end]) for k, end in enumerate(ends)]


def load_base_v(load: Engine) -> float:
    """The voltage across each phase of the active load that it counts as 1 pu."""
    phase_to_neutral = load.Phases() > 1 and not load.IsDelta()
    return 1e3 * load.kV() / (3**0.5 if phase_to_neutral else 1)
