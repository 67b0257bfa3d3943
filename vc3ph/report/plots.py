"""The report's figures.

Each function draws on the matplotlib axes that it is given, or else on a new pyplot figure, and
returns them. Scales span all of the results, so that controllers can stand side by side. What is
drawn has labels, for `ax.legend()`.
"""

from vc3ph.report.figures.feeder_map import feeder_map
from vc3ph.report.figures.over_time import curtailment, reactive_power, unbalance, voltage_over_time
from vc3ph.report.figures.profile import voltage_profile
from vc3ph.report.planning.hosting import plot_hosting as hosting
from vc3ph.report.planning.place import plot_placement as placement
from vc3ph.report.planning.sweep import plot_sweep as sweep

__all__ = [
    "curtailment",
    "feeder_map",
    "hosting",
    "placement",
    "reactive_power",
    "sweep",
    "unbalance",
    "voltage_over_time",
    "voltage_profile",
]
