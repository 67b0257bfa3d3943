"""Every controller on every scenario, then over a bad network, then beside active regulators.

python studies/compare.py REFERENCE_DATA --page docs/comparison.md
"""

from pathlib import Path

import pandas as pd
from scenarios import SCENARIOS, arguments, markdown, publish, scenario

CONTROLLERS = [
    *("none", "voltvar", "local-integral", "local-dual", "local-gradient", "neighbour-dual"),
    *("optdist-paper", "optdist", "relay", "central"),
]
TRACKING = {"optdist-paper": {"tuned_for": "tracking"}}
IMPAIRMENTS = {
    "`--noise 0.002`": {"noise": 0.002},
    "`--delay 5`": {"delay": 5},
    "`--noise 0.03 --delay 5`": {"noise": 0.03, "delay": 5},
    "`--link-delay 10`": {"link_delay": 10},
    "`--link-loss 0.2`": {"link_loss": 0.2},
    "`--model-error 0.2`": {"model_error": 0.2},
}
COLUMNS = {
    "Out, %": "{0[ders.out_percent]:.2f}",
    "Mean excess, pu": "{0[ders.mean_excess_pu]:.6f}",
    "Effort": "{0[effort]:.3f}",
    "Customers out, %": "{0[customers.out_percent]:.2f}",
    "Losses, kWh": "{0[loss_kwh]:,.1f}",
    "Links": "{0[links]:,.0f}",
    "Messages": "{0[messages_per_step]:,.0f}",
    "Hops": "{0[hops_per_step]:,.0f}",
}


def cells(figures: pd.Series, columns: list[str]) -> list[str]:
    return [COLUMNS[column].format(figures) for column in columns]


def every_scenario(data: Path, steps: int | None) -> str:
    rows = []
    for name in SCENARIOS:
        summary = scenario(data, name, steps=steps).run(CONTROLLERS, feasibility=False).summary
        summary = summary.rename(index="`{}`".format)
        tracking = scenario(data, name, steps=steps, options=TRACKING)
        variant = tracking.run("optdist-paper", feasibility=False).summary.iloc[0]
        labelled = list(summary.iterrows())
        labelled.insert(CONTROLLERS.index("optdist"), ("`optdist-paper`, tracking", variant))
        rows += [[name, label, *cells(row, list(COLUMNS))] for label, row in labelled]
    return markdown(["Scenario", "Controller", *COLUMNS], rows, 2)


def impaired(data: Path, steps: int | None) -> str:
    controllers, columns, rows = ["optdist", "relay"], ["Out, %", "Effort"], []
    for label, impairment in IMPAIRMENTS.items():
        study = scenario(data, "ieee123", steps=steps, **impairment)
        summary = study.run(controllers, feasibility=False).summary
        rows.append([label, *(x for c in controllers for x in cells(summary.loc[c], columns))])
    return markdown(["Impairment", *(f"`{c}`: {x}" for c in controllers for x in columns)], rows)


def watching_customers(data: Path, steps: int | None) -> str:
    options = {name: {"watch": "customers"} for name in ("relay", "central")}
    study = scenario(data, "ieee123", steps=steps, options=options)
    summary = study.run(list(options), feasibility=False).summary
    columns = ["Customers out, %", "Effort", "Links"]
    rows = [[f"`{name}`", *cells(row, columns)] for name, row in summary.iterrows()]
    return markdown(["Controller", *columns], rows)


def with_regulators(data: Path, steps: int | None) -> str:
    columns, rows = ["Out, %", "Mean excess, pu", "Effort"], []
    for name in ("ieee123", "ieee34"):
        study = scenario(data, name, steps=steps, regulators="active")
        summary = study.run(["none", "optdist", "relay"], feasibility=False).summary
        for controller, row in summary.iterrows():
            rows.append([name, f"`{controller}`", *cells(row, columns), f"{row.tap_changes:.0f}"])
    return markdown(["Scenario", "Controller", *columns, "Tap changes"], rows, 2)


if __name__ == "__main__":
    given = arguments(__doc__).parse_args()
    for table in (every_scenario, impaired, watching_customers, with_regulators):
        publish(table(given.data, given.steps), given.page, table.__name__)
