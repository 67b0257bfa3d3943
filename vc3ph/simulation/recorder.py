"""Gathers steps into blocks, and hands each block to the digests and the tables on disk."""

from collections.abc import Callable, Mapping
from pathlib import Path
from types import TracebackType

import numpy as np
import pandas as pd

from vc3ph.grid.plant import PowerFlow
from vc3ph.simulation.digests import Block, InverterDigest, NodeDigest, StepDigest
from vc3ph.simulation.scenario import Scenario
from vc3ph.simulation.tables import TableWriter
from vc3ph.simulation.unbalance import Unbalance

# Long enough to spread the cost of a numpy call, short enough to stay in the cache.
BLOCK_ROWS = 64


class StepsWithPositions(StepDigest):
    """Also keeps where active regulators and capacitors stood, so that a step can be replayed."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._from_step: dict[int, Mapping[str, float]] = {}

    def add_positions(self, flows: list[PowerFlow]) -> None:
        moved = (f for f in flows if f.tap_changes or f.capacitor_changes or not f.step)
        self._from_step |= {flow.step: flow.positions for flow in moved}

    def frame(self) -> pd.DataFrame:
        steps = super().frame()
        lasted = np.diff([*self._from_step, len(steps)])
        for name in self._from_step[0]:
            steps[name] = np.repeat([held[name] for held in self._from_step.values()], lasted)
        return steps


class Recorder:
    """Use it in a `with` block: leaving it finishes the tables."""

    def __init__(
        self, scenario: Scenario, folder: Path | None, progress: Callable[[int], None] | None
    ) -> None:
        self.steps = StepsWithPositions(scenario)
        self.nodes = NodeDigest(scenario)
        self.inverters = InverterDigest(scenario)
        self._unbalance = Unbalance(scenario)
        self._progress = progress
        self._flows: list[PowerFlow] = []
        self._recorded: slice | np.ndarray = slice(None)
        if scenario.settings.record == "ders":
            self._recorded = np.unique(scenario.phase_nodes)
        self._tables = self._open_tables(scenario, folder) if folder else ()
        self._voltage_pu = np.empty((BLOCK_ROWS, len(scenario.nodes)), np.float32)
        self._phasors = np.empty((BLOCK_ROWS, len(self._unbalance.conductors)), complex)

    def add(self, flow: PowerFlow) -> None:
        row = len(self._flows)
        self._voltage_pu[row] = flow.voltage_pu
        self._phasors[row] = flow.conductor_v[self._unbalance.conductors]
        self._flows.append(flow)
        if row + 1 == BLOCK_ROWS:
            self._take_block()

    def __enter__(self) -> "Recorder":
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        try:
            if error is None:
                self._take_block()
                for table in self._tables:
                    table.flush()
        finally:
            for table in self._tables:
                table.close()
            self._tables = ()

    def _take_block(self) -> None:
        flows, self._flows = self._flows, []
        if not flows:
            return
        voltage_pu = self._voltage_pu[: len(flows)]
        block = Block(
            first_step=flows[0].step,
            voltage_pu=voltage_pu,
            unbalance_percent=self._unbalance.worst_percent(
                self._phasors[: len(flows)], voltage_pu
            ),
            q_kvar=np.array([flow.q_kvar for flow in flows]),
            p_kw=np.array([flow.p_kw for flow in flows]),
            available_kw=np.array([flow.available_kw for flow in flows]),
            kvar_limit=np.array([flow.kvar_limit for flow in flows]),
            loss_kw=np.array([flow.loss_kw for flow in flows]),
            tap_changes=np.array([flow.tap_changes for flow in flows]),
            capacitor_changes=np.array([flow.capacitor_changes for flow in flows]),
        )
        self.nodes.add(block, *self.steps.add(block))
        self.steps.add_positions(flows)
        self.inverters.add(block)
        saved = voltage_pu[:, self._recorded], block.q_kvar, block.p_kw
        for table, rows in zip(self._tables, saved, strict=False):
            table.append(rows)
        if self._progress:
            self._progress(flows[-1].step + 1)

    def _open_tables(self, scenario: Scenario, folder: Path) -> tuple[TableWriter, ...]:
        folder.mkdir()
        start_s, step_s = float(scenario.profiles.start_s), float(scenario.profiles.step_s)
        time_s = None
        if start_s.is_integer() and step_s.is_integer():
            time_s = range(int(start_s), int(start_s + scenario.steps * step_s), int(step_s))
        nodes = np.array([node.name for node in scenario.nodes], object)[self._recorded]
        phases = [phase.name for phase in scenario.phases]
        return (
            TableWriter(folder / "voltage_pu.parquet", list(nodes), np.float32, time_s),
            TableWriter(folder / "q_kvar.parquet", phases, np.float64, time_s),
            TableWriter(folder / "p_kw.parquet", phases, np.float64, time_s),
        )
