"""What OptDist-VC and its baselines must do whatever they are given."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.control.linear_feeder import (
    AWKWARD,
    PAPER_LINES,
    PAPER_NODES,
    excess_pu,
    hand_model,
    random_lines,
    reading_of,
    run_linear,
    started,
    stressed_pu,
)

TALKING = ["optdist", "optdist-paper", "neighbour-dual"]
ALL = [*TALKING, "local-integral", "local-dual", "local-gradient", "none"]
pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("name", ALL)
@settings(max_examples=25)
@given(seed=st.integers(0, 10**6), inverters=st.integers(0, 10), bad_links=st.booleans())
def test_q_never_passes_its_limits(name, seed, inverters, bad_links):
    random = np.random.default_rng(seed)
    ends = random.choice(["1", "2", "3", "1.2"], inverters)
    model = hand_model(
        random_lines(random, 6),
        [f"{random.integers(6)}.{end}" for end in ends],
        kvar_max=random.choice([0, 0.5, 40, 900], inverters),
        cost=random.choice([0, 0.1, 1, 20], inverters),
        mutual=0.4,
        link_delay_steps=3 * bad_links,
        link_loss=0.4 * bad_links,
        noise_pu=0.01 * bad_links,
    )
    controller = started(name, model)
    for _ in range(30):
        reading = reading_of(
            model,
            random.uniform(0.7, 1.3, inverters),
            kvar_limit=model.kvar_max * random.random(inverters),
            online=random.random(inverters) < 0.9,
        )
        q_kvar = controller.step(reading)
        assert q_kvar.shape == (inverters,)
        assert (np.abs(q_kvar) <= reading.kvar_limit).all()


@pytest.mark.parametrize("name", ALL[:-1])
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_feeders_are_left_better_than_they_were(name, case):
    model = hand_model(**AWKWARD[case])
    voltage_pu, _ = run_linear(started(name, model), model, stressed_pu(model, 0.6), 300)
    assert excess_pu(model, voltage_pu[-50:]).max() < excess_pu(model, voltage_pu[0])


@pytest.mark.parametrize("name", TALKING)
@pytest.mark.parametrize(
    "fault",
    [
        {"cut": [(2, 3)]},
        {"cut": [(0, 1), (0, 2), (1, 2), (2, 3)]},
        {"online": [True, True, False, True]},
    ],
    ids=["one link", "every link", "neighbour offline"],
)
def test_a_silent_neighbour_leaves_the_rest_stable_and_free_to_let_go(name, fault):
    model = hand_model(PAPER_LINES, PAPER_NODES)
    controller = started(name, model)
    q_kvar = run_linear(controller, model, stressed_pu(model, 0.8), 300)[1][-1]
    voltage_pu, q_kvar = run_linear(
        controller, model, stressed_pu(model, 0.3), 2500, q_kvar, **fault
    )
    assert excess_pu(model, voltage_pu[-1, fault.get("online", ...)]) < 1e-4
    assert np.ptp(q_kvar[-50:], axis=0).max() < 0.05
    assert np.abs(run_linear(controller, model, 1.0, 500, q_kvar[-1], **fault)[1][-1]).max() < 0.5


@pytest.mark.parametrize("name", TALKING)
def test_late_and_lost_messages_change_the_way_and_not_the_end(name):
    def run(**impairments):
        model = hand_model(PAPER_LINES, PAPER_NODES, **impairments)
        return run_linear(started(name, model), model, stressed_pu(model, 0.95), 5000)[1]

    clean, impaired = run(), run(link_delay_steps=10, link_loss=0.2)
    assert np.abs(clean - impaired).max() > 0.5
    np.testing.assert_allclose(impaired[-1], clean[-1], atol=0.1)


@pytest.mark.parametrize("name", ALL[:-1])
def test_starting_again_forgets_the_earlier_run(name):
    model = hand_model(PAPER_LINES, PAPER_NODES, link_loss=0.2, noise_pu=0.01)
    controller = started(name, model)
    first = run_linear(controller, model, 1.07, 30)[1]
    controller.start(model)
    assert np.array_equal(run_linear(controller, model, 1.07, 30)[1], first)
