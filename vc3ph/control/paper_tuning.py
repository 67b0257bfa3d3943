"""Steps for the published update."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vc3ph.arrays import Floats
from vc3ph.control.graph import Graph


class PaperSteps(NamedTuple):
    alpha: float
    beta: float
    gamma: float
    c: float


def curvature_of(gradient: Callable[[Floats], Floats], q_high: Floats) -> Floats:
    """The largest f″ of each agent within its limits, by differences."""
    q = np.linspace(-1, 1, 21)[:, None] * np.where(q_high > 0, q_high, 1.0)
    slopes = np.diff([gradient(row) for row in q], axis=0) / np.diff(q, axis=0)
    return slopes.max(axis=0)


def paper_steps(
    graph: Graph,
    base_kvar: float,
    curvature: Floats,
    d: float,
    alpha: float | None,
    beta: float | None,
    gamma: float | None,
    c: float | None,
) -> PaperSteps:
    """Fill in the parameters that are None."""
    if not len(graph.agents):
        return PaperSteps(1.0, 1.0, 1.0, 1.0)
    c = c or float(np.median(curvature)) or 1.0
    alpha = alpha or 1 / (d + float((np.abs(graph.y) @ (curvature + c)).max()) / base_kvar)
    reach = float(np.abs(graph.agents.x).sum(axis=1).max()) * base_kvar
    gamma = gamma or 0.1 / (alpha * reach * (1 + graph.agents.model.impairments.delay_steps))
    return PaperSteps(alpha, beta or c, gamma, c)
