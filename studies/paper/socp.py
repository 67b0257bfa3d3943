"""The least cost under the heavy load, from the SOCP relaxation of the branch flow equations.

For the line from i to j, with v and ℓ the squared voltage and current:

    P_j = p_j + r ℓ_j + Σ P_k             over the lines k that leave j
    Q_j = −q_j − b_j v_j + x ℓ_j + Σ Q_k
    v_j = v_i − 2 (r P_j + x Q_j) + (r² + x²) ℓ_j
    ℓ_j v_i ≥ P_j² + Q_j²                  an equality in the real circuit
"""

from dataclasses import dataclass

import circuit
import clarabel
import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class Optimum:
    """In pu, by bus. `slack` is the largest ℓ v − P² − Q²: zero if the relaxation is tight."""

    cost: float
    q_pu: np.ndarray
    voltage_pu: np.ndarray
    slack: float


def solve() -> Optimum:
    lines = circuit.lines()
    buses, n = lines.index.to_numpy(), len(lines)
    r, x = (lines[[column]].to_numpy() / circuit.BASE_OHM for column in ("r_ohm", "x_ohm"))
    load = circuit.heavy_load_kw().reindex(buses, fill_value=0).to_numpy() / 1000
    b = circuit.CAPACITOR_PU * (buses == circuit.CAPACITOR_BUS)[:, None]
    parent = 1.0 * (lines[["parent"]].to_numpy() == buses)

    # An expression is a matrix with a row for each line, acting on (q, P, Q, ℓ, v, 1).
    q, real, reactive, current, v = (np.eye(n, 5 * n + 1, k * n) for k in range(5))
    one = np.tile(np.eye(1, 5 * n + 1, 5 * n), (n, 1))
    v_sending = parent @ v + (1 - parent.sum(axis=1, keepdims=True)) * one
    zero = [
        load[:, None] * one + r * current + parent.T @ real - real,
        -q - b * v + x * current + parent.T @ reactive - reactive,
        v_sending - 2 * (r * real + x * reactive) + (r**2 + x**2) * current - v,
    ]
    not_negative = [
        v - circuit.LOW_PU**2 * one,
        circuit.HIGH_PU**2 * one - v,
        circuit.Q_MAX_PU * one - q,
        circuit.Q_MAX_PU * one + q,
    ]
    in_cones = np.stack([current + v_sending, 2 * real, 2 * reactive, current - v_sending], axis=1)
    rows = np.vstack([*zero, *not_negative, *in_cones])
    cones = [clarabel.ZeroConeT(3 * n), clarabel.NonnegativeConeT(4 * n)]
    cones += [clarabel.SecondOrderConeT(4)] * n

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    hessian = sparse.csc_matrix(np.triu(q.T @ circuit.cost_matrix() @ q)[:-1, :-1])
    constraints = sparse.csc_matrix(-rows[:, :-1]), rows[:, -1]
    found = clarabel.DefaultSolver(hessian, np.zeros(5 * n), *constraints, cones, settings).solve()
    if found.status != clarabel.SolverStatus.Solved:
        raise RuntimeError(f"the SOCP relaxation was not solved: {found.status}")

    z = np.append(found.x, 1)
    slack = (current @ z) * (v_sending @ z) - (real @ z) ** 2 - (reactive @ z) ** 2
    return Optimum(found.obj_val, q @ z, np.sqrt(v @ z), float(np.abs(slack).max()))
