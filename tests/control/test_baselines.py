"""Each family comes to rest at the solution of the problem that it is derived from."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from tests.control.linear_feeder import (
    PAPER_LINES,
    PAPER_NODES,
    excess_pu,
    hand_model,
    run_linear,
    started,
    stressed_pu,
)
from tests.control.optimum import optimal_kvar

MODEL = hand_model(PAPER_LINES, PAPER_NODES)
X = (MODEL.x + MODEL.x.T) / 2


def losses(q_kvar):
    return cp.quad_form(q_kvar, X)


def settled_kvar(name, free_pu):
    return run_linear(started(name, MODEL), MODEL, free_pu, 3000)[1][-1]


def test_local_integral_reaches_the_band_and_never_lets_go():
    controller = started("local-integral", MODEL)
    voltage_pu, q_kvar = run_linear(controller, MODEL, stressed_pu(MODEL, 0.3), 300)
    assert excess_pu(MODEL, voltage_pu[-1]) < 1e-6
    _, later_kvar = run_linear(controller, MODEL, 1.02, 50, q_kvar[-1])
    np.testing.assert_allclose(later_kvar[-1], q_kvar[-1])


def test_local_dual_minimises_losses_while_no_inverter_is_at_its_limit():
    free_pu = stressed_pu(MODEL, 0.2)
    unlimited = replace(MODEL, kvar_max=10 * MODEL.kvar_max)
    best_kvar = optimal_kvar(unlimited, free_pu, losses)
    np.testing.assert_allclose(settled_kvar("local-dual", free_pu), best_kvar, atol=0.05)


def test_local_gradient_minimises_its_penalty():
    free_pu = stressed_pu(MODEL, 1.3)
    middle, half_band = (1.05**2 + 0.95**2) / 2, (1.05**2 - 0.95**2) / 2
    q = cp.Variable(4)
    penalty = cp.matrix_frac(free_pu**2 + X @ q - middle, X) + half_band / 100 * cp.sum_squares(q)
    cp.Problem(cp.Minimize(penalty), [cp.abs(q) <= 100]).solve(cp.CLARABEL)
    assert q.value.min() == pytest.approx(-100, abs=0.01)
    np.testing.assert_allclose(settled_kvar("local-gradient", free_pu), q.value, atol=0.05)


def test_neighbour_dual_minimises_losses_under_both_kinds_of_limit():
    free_pu = stressed_pu(MODEL, 0.95)
    best_kvar = optimal_kvar(MODEL, free_pu, losses)
    assert best_kvar.min() == pytest.approx(-100, abs=0.01)
    np.testing.assert_allclose(settled_kvar("neighbour-dual", free_pu), best_kvar, atol=0.05)
