"""The meters' spanning tree at work: products with R and X, and sums, each by one sweep."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from vc3ph.arrays import Flags, Floats, Indices, Phasors
from vc3ph.control.compiled import compiled
from vc3ph.control.junctions import depth_in_links, find_junctions, links_between
from vc3ph.control.model import GridModel
from vc3ph.control.post import Post
from vc3ph.control.sweeps import Sweep, lay_out, lay_out_sum, run, run_by_post
from vc3ph.grid.linear import Terminals


class Topic(IntEnum):
    """What a sweep is about. The first two are swept once a step, the others once a round."""

    FREE = 0
    PHASES = 1
    VOLTAGE = 2
    PULL = 3
    SHARE = 4


@dataclass
class _Mail:
    """One topic's messages on bad links: their fates, and the ones recently sent."""

    post: Post
    sent: Phasors
    heard: Indices
    sweeps: int = 0


class Tree:
    """Sweeps among `meters`, of which the first are the model's inverter phases.

    Attributes:
        links: rows (meter, the meter that it reports to).
        depth: the most links between a meter and the root.
        reliable: whether every message of this step arrives at once.
        sweeps: how many this step has run. Each sends one message up and one down every link.
    """

    def __init__(self, model: GridModel, meters: Terminals, rounds: int) -> None:
        self._junctions = find_junctions(model.lines, meters)
        self._sweep = lay_out(self._junctions)
        self._impairments = model.impairments
        self._sweeps_per_step = {Topic.VOLTAGE: rounds, Topic.PULL: rounds, Topic.SHARE: rounds + 1}
        self._inverters, self._meters = len(model.names), len(meters)
        phasor_v = meters.across(model.lines.no_load_v).conj()
        self._pu_squared_per_v = 2 * phasor_v / meters.base_v**2
        self._amps_per_kw = 1e3 / phasor_v[: self._inverters]
        self._mail: dict[Topic, _Mail] = {}
        self._failed: Flags = np.zeros(0, bool)
        self.links = links_between(self._junctions)
        self.depth = depth_in_links(self._junctions)
        self.impaired = bool(model.impairments.link_delay_steps or model.impairments.link_loss)
        self.impaired &= len(self.links) > 0
        self.broken = False
        self.sweeps = 0

    @property
    def reliable(self) -> bool:
        return not (self.impaired or self.broken)

    def begin_step(self, failed_links: Indices) -> None:
        self.sweeps, self.broken = 0, False
        if len(failed_links):
            codes = np.sort(self.links) @ [self._meters, 1]
            self._failed = np.isin(codes, np.sort(failed_links) @ [self._meters, 1]).repeat(2)
            self.broken = bool(self._failed.any())
        if self.reliable:
            self._mail.clear()

    def effect(
        self, topic: Topic, p_kw: Floats, q_kvar: Floats, from_kw: Floats, from_kvar: Floats
    ) -> Floats:
        """R (p − from_kw) + X (q − from_kvar), at every meter."""
        amps = _amps(self._amps_per_kw, p_kw, q_kvar, from_kw, from_kvar)
        return (self._pu_squared_per_v * self._product(topic, amps)).real

    def pull(self, price: Floats) -> Phasors:
        """Rᵀ price + j Xᵀ price, at every inverter. Z is symmetric, so the same sweep serves."""
        volts = self._product(Topic.PULL, self._pu_squared_per_v * price)
        return self._amps_per_kw * volts[: self._inverters]

    def total(self, topic: Topic, parts: Floats) -> Floats:
        """The sum of each row as each meter hears it; one column if they all hear the same."""
        self.sweeps += 1
        if self.reliable:
            return parts.sum(axis=1, keepdims=True)
        return self._by_post(topic, self._sum_sweep, parts.astype(complex)).real

    @cached_property
    def _sum_sweep(self) -> Sweep:
        return lay_out_sum(self._junctions)

    def _product(self, topic: Topic, amps: Phasors) -> Phasors:
        self.sweeps += 1
        if self.reliable:
            return run(amps, self._meters, *self._sweep)
        return self._by_post(topic, self._sweep, amps[None])[0]

    def _by_post(self, topic: Topic, sweep: Sweep, rows: Phasors) -> Phasors:
        """Sweep several rows of inputs in the same messages."""
        channels, per_step = 2 * len(self.links), self._sweeps_per_step.get(topic, 1)
        if topic not in self._mail:
            post = Post(channels, per_step, self._impairments, topic)
            sent = np.zeros((len(rows), post.memory, (sweep.channel >= 0).sum()), complex)
            self._mail[topic] = _Mail(post, sent, np.empty((0, channels), int))
        mail = self._mail[topic]
        if mail.sweeps % per_step == 0:
            mail.heard = mail.post.deliver(
                self._failed if self.broken else np.zeros(channels, bool)
            )
        now, heard = mail.sweeps, mail.heard[mail.sweeps % per_step]
        mail.sweeps += 1
        return np.array(
            [
                run_by_post(inputs, self._meters, sent, now, heard, *sweep)
                for inputs, sent in zip(rows, mail.sent, strict=True)
            ]
        )


@compiled
def _amps(
    amps_per_kw: Phasors, p_kw: Floats, q_kvar: Floats, from_kw: Floats, from_kvar: Floats
) -> Phasors:
    amps = np.empty(len(p_kw), np.complex128)
    for j in range(len(p_kw)):
        amps[j] = amps_per_kw[j] * complex(p_kw[j] - from_kw[j], from_kvar[j] - q_kvar[j])
    return amps
