"""`vc3ph sweep`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from vc3ph.cli import console
from vc3ph.cli.casework import answer, case_flags, spread_text
from vc3ph.cli.flags import FeederArgument, Json, flag

if TYPE_CHECKING:
    from vc3ph.planning.sweep import Sweep

PANEL = "Sweep"
FLAGS = {
    "shares": flag("--shares", "A,B", "The shares to control.", PANEL, "0.1,0.25,0.5,1"),
    "draws": flag("--draws", "N", "Controlled sets for each share.", PANEL, "10 at random, else 1"),
    "by": flag("--by", "inverter|phase", "Draw inverters, or single phases.", PANEL, "inverter"),
    "order": flag(
        "--order", "ORDER", "random, or nearest or farthest from the source first.", PANEL, "random"
    ),
}


@case_flags(FLAGS, without=("control_share", "record"))
def sweep(feeder: FeederArgument, as_json: Json = False, **settings: Any) -> None:
    """How does the result change with the share of inverters controlled?"""
    from vc3ph.study import Study

    answer(Study.sweep, _show, feeder, as_json, **settings)


def _show(result: "Sweep", summary: Mapping[str, Any]) -> None:
    settings = result.settings
    units = "inverters" if settings.by == "inverter" else "inverter phases"
    how = "at random" if settings.order == "random" else f"{settings.order} first"
    console.say(
        f"{summary['feeder']}: {summary['controllable']:,} {units} taken {how}, "
        f"{summary['steps']:,} steps of {summary['step_s']:g} s, band {settings.limits[0]:g} to "
        f"{settings.limits[1]:g} pu"
    )
    console.say(f"Median (least-most) of {settings.draws} draws\n" if settings.draws != 1 else "")
    header = ["", "Share", "Out of band (%),\ncontrolled nodes", "Out of band (%),\nall customers"]
    header += ["Effort", "Links", *["Curtailed (kWh)"] * settings.curtail]
    rows = [
        [
            "" if position else name,
            f"{100 * entry['share']:g}%",
            spread_text(entry["ders"]["out_percent"], ".2f") if entry["share"] else "-",
            spread_text(entry["customers"]["out_percent"], ".2f"),
            spread_text(entry["effort"], ".3f", ranged=False),
            spread_text(entry["links"], ",.0f", ranged=False),
            *[spread_text(entry["curtailed_kwh"], ",.1f")] * settings.curtail,
        ]
        for name, entries in summary["controllers"].items()
        for position, entry in enumerate(entries)
    ]
    console.print_table(header, rows)
