"""Whole days on OpenDSS, with default settings."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from studies import scenarios
from vc3ph.study import Study


@pytest.fixture(scope="module")
def day(reference_data):
    @cache
    def run(scenario, controller, size=1, watch=None, **settings):
        ders = pd.read_csv(reference_data / "scenarios" / f"{scenario}.csv", dtype={"bus": str})
        study = scenarios.scenario(
            reference_data,
            scenario,
            ders=ders.assign(kw=size * ders.kw, kva=size * ders.kva),
            options={controller: {"watch": watch}} if watch else None,
            **settings,
        )
        return study.run([controller], feasibility=False)[controller]

    return run


@pytest.mark.parametrize(
    ("scenario", "figure", "most", "effort"),
    [
        ("ieee123", "out_percent", 0.4, 0.24),
        ("ieee34", "mean_excess_pu", 0.008, 0.69),
        ("european-lv", "out_percent", 0.1, 0.06),
        ("ckt5", "out_percent", 0.4, 0.023),
    ],
)
def test_scenarios(day, scenario, figure, most, effort):
    figures = day(scenario, "relay").figures
    assert getattr(figures.ders, figure) <= most
    assert figures.effort <= effort


@pytest.mark.parametrize(
    ("impairment", "out_percent", "effort"),
    [
        ({"noise": 0.002}, 1, 0.28),
        ({"delay": 5}, 1.5, 0.28),
        ({"noise": 0.03, "delay": 5}, 1.5, 0.5),
        ({"link_delay": 10}, 3, 0.28),
        ({"link_loss": 0.2}, 2, 0.28),
        ({"model_error": 0.2}, 1, 0.28),
    ],
    ids=str,
)
def test_impairments(day, impairment, out_percent, effort):
    figures = day("ieee123", "relay", **impairment).figures
    assert figures.ders.out_percent <= out_percent
    assert figures.effort <= effort


def test_watching_customers_does_as_well_as_central(day):
    relay, central = (day("ieee123", c, watch="customers").figures for c in ("relay", "central"))
    assert abs(relay.customers.out_percent - central.customers.out_percent) <= 1
    assert relay.customers.out_percent < day("ieee123", "relay").figures.customers.out_percent / 2


@pytest.mark.parametrize("scenario", ["ieee123", "ieee34"])
def test_it_does_not_fight_active_regulators(day, scenario):
    none, relay = (day(scenario, c, regulators="active").figures for c in ("none", "relay"))
    assert relay.ders.out_percent <= none.ders.out_percent


@pytest.mark.parametrize(("scenario", "size"), [("european-lv", 2), ("ieee34", 1)])
def test_curtailment_removes_the_days_overvoltage_for_centrals_energy(day, scenario, size):
    def overvoltage(run):
        # At night ieee34 is over the band with every var absorbed, and there is nothing to curtail.
        in_daylight = none.p_kw.sum(axis=1).to_numpy() > 0
        return (
            (run.voltage_pu[in_daylight] - scenarios.SCENARIOS[scenario][1][1])
            .clip(lower=0)
            .sum()
            .sum()
        )

    none, relay, central = (
        day(scenario, name, size, curtail=True) for name in ("none", "relay", "central")
    )
    assert overvoltage(relay) <= 0.05 * overvoltage(none)
    assert relay.figures.curtailed_kwh == pytest.approx(central.figures.curtailed_kwh, rel=0.05)


@pytest.mark.parametrize("feeder", ["ieee13", "ieee34", "ieee37"])
def test_on_a_random_placement_it_beats_no_control(feeder):
    sun = np.sin(np.linspace(0, np.pi, 300))
    ramp = pd.DataFrame({"time": 6 * np.arange(300), "load": 1 - 0.6 * sun, "pv": sun})
    study = Study(feeder, profiles=ramp, pv_share=0.6, seed=5, regulators="locked")
    excess = study.run(["none", "relay"], feasibility=False).summary["ders.mean_excess_pu"]
    assert excess["relay"] < excess["none"]
