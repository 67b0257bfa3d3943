"""On a linear plant, both forms of OptDist-VC come to rest where a convex solver does."""

import numpy as np
import pytest

from tests.control.linear_feeder import (
    PAPER_LINES,
    THREE_PHASE_NODES,
    hand_model,
    random_lines,
    run_linear,
    started,
    stressed_pu,
)
from tests.control.optimum import optimal_kvar

pytestmark = pytest.mark.parametrize("name", ["optdist", "optdist-paper"])


@pytest.mark.parametrize("seed", range(4))
def test_it_converges_to_the_convex_optimum(name, seed):
    random = np.random.default_rng(seed)
    nodes = [f"{bus}.1" for bus in random.choice(np.arange(1, 10), 6, replace=False)]
    model = hand_model(
        random_lines(random, 10), nodes, *random.uniform([[40], [1]], [[80], [2]], (2, 6))
    )
    free_pu = stressed_pu(model, 0.93 * (-1) ** seed)
    best_kvar = optimal_kvar(model, free_pu)
    assert np.isclose(np.abs(best_kvar), model.kvar_max, atol=1e-3).any()
    _, q_kvar = run_linear(started(name, model), model, free_pu, 6000)
    np.testing.assert_allclose(q_kvar[-1], best_kvar, atol=0.05)


def test_full_coupling_reaches_the_three_phase_optimum(name):
    model = hand_model(PAPER_LINES, THREE_PHASE_NODES, mutual=0.4)
    free_pu = np.where(model.phase == 0, stressed_pu(model, 0.7), 1.0)
    controller = started(name, model, coupling="full")
    _, q_kvar = run_linear(controller, model, free_pu, 4000)
    np.testing.assert_allclose(q_kvar[-1], optimal_kvar(model, free_pu), atol=0.05)
