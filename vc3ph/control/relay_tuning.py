"""Step sizes for `relay`, from the model and from how bad the links are."""

import numpy as np

from vc3ph.arrays import Floats
from vc3ph.control.model import Impairments
from vc3ph.control.post import mean_age
from vc3ph.control.problem import Problem

# Rows of G Gᵀ formed at a time, which bounds the memory.
BLOCK = 256
STALENESS = 0.3


def safe_steps(problem: Problem) -> Floats:
    """s_i = 1 / (Σ_j |G Gᵀ|_ij + ε): all meters may step at once and never overshoot."""
    reach = problem.reach()
    coupling = np.zeros(len(reach))
    for first in range(0, len(reach), BLOCK):
        rows = slice(first, first + BLOCK)
        coupling[rows] = np.abs(reach[rows] @ reach.T).sum(axis=1)
    return 1 / (coupling + problem.softness)


def gain_on_bad_links(impairments: Impairments, rounds: int, depth: int) -> float:
    """The share of the safe step to take when news is some rounds old by the time it crosses."""
    return 1 / (1 + STALENESS * depth * mean_age(impairments, rounds))


def gain_on_broken_tree(impairments: Impairments, rounds: int) -> float:
    """Parts that are cut off learn of each other only from their meters: one safe step a reading."""
    return 1 / (rounds * (1 + impairments.delay_steps))
