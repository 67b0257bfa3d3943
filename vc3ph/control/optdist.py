"""`optdist`: OptDist-VC made safe to switch on."""

from dataclasses import dataclass

import numpy as np

from vc3ph.arrays import Floats
from vc3ph.control.agents import find_agents
from vc3ph.control.graph import Coupling, build_graph
from vc3ph.control.model import GridModel, Reading
from vc3ph.control.neighbours import Neighbours


@dataclass
class OptDist:
    """OptDist-VC with steps tuned from the model."""

    coupling: Coupling = "phase"

    def start(self, model: GridModel) -> None:
        self._agents = agents = find_agents(model)
        graph = build_graph(agents, self.coupling)
        self._neighbours = Neighbours(graph)
        self.communication = self._neighbours.links.communication
        self._alpha = 1.6 / np.abs(graph.y).sum(axis=1)
        reach = np.abs(agents.x) @ agents.flexibility
        self._gamma = (
            1 / (1 + model.impairments.delay_steps) / max(reach.max(initial=0), 1e-9) / self._alpha
        )
        self._cap = 3 / np.maximum(agents.kvar_max, 1e-9)
        self._band = model.low_pu**2, model.high_pu**2
        self._price = np.zeros(len(agents))

    def step(self, reading: Reading) -> Floats:
        v = self._agents.v_squared(reading.voltage_pu)
        pull = self._neighbours.weighted_sum(self._price, reading)
        low, high = self._band
        multiplier = np.maximum(self._gamma * (v - high) - pull, 0) + np.minimum(
            self._gamma * (v - low) - pull, 0
        )
        self._price = np.clip(
            self._price - self._alpha * (multiplier + pull), -self._cap, self._cap
        )
        return self._agents.share_out(self._price * self._agents.flexibility, reading.kvar_limit)
