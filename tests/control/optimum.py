"""The paper's problem, solved by a convex solver."""

import cvxpy as cp
import numpy as np


def optimal_kvar(model, free_pu, cost=None):
    """The cheapest q within limits that holds the band on the linear plant. `cost` takes kvar."""
    used = cp.Variable(len(model.names))
    q_kvar = cp.multiply(model.kvar_max, used)
    v = np.square(free_pu) + model.x @ q_kvar
    objective = cost(q_kvar) if cost else model.cost @ cp.square(used) / 2
    limits = [cp.abs(used) <= 1, v >= model.low_pu**2, v <= model.high_pu**2]
    problem = cp.Problem(cp.Minimize(objective), limits)
    problem.solve(cp.CLARABEL)
    assert problem.status == cp.OPTIMAL
    return q_kvar.value
