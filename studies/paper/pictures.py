"""The studies' figures."""

from collections.abc import Mapping
from pathlib import Path

import circuit
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from trials import Trace

# The buses that the authors' code plots.
SHOWN = ["9.1", "19.1", "22.1", "31.1", "40.1", "46.1", "55.1"]
LIMIT_STYLE = {"color": "#b2182b", "linewidth": 0.9, "linestyle": "--"}


def panels(rows: int, columns: int, share: bool | str = False) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(3.7 * columns, 2.5 * rows + 0.6), layout="constrained")
    axes = figure.subplots(rows, columns, sharey=share)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def voltage(ax: Axes, voltage_pu: pd.DataFrame, title: str) -> None:
    _by_bus(ax, voltage_pu, title, "Voltage (pu)", (circuit.LOW_PU, circuit.HIGH_PU))


def reactive(ax: Axes, q_pu: pd.DataFrame, title: str, limit: float = circuit.Q_MAX_PU) -> None:
    _by_bus(ax, q_pu, title, "q (Mvar)", (-limit, limit))


def _by_bus(
    ax: Axes, table: pd.DataFrame, title: str, label: str, limits: tuple[float, float]
) -> None:
    for node, series in table.items():
        ax.plot(series, linewidth=0.8, label=f"bus {str(node).partition('.')[0]}")
    for limit in limits:
        ax.axhline(limit, **LIMIT_STYLE)
    ax.set_title(title, loc="left", fontsize="medium")
    if ax.get_subplotspec().is_first_col() or not ax.get_shared_y_axes().get_siblings(ax)[1:]:
        ax.set_ylabel(label)


def hours(axes: np.ndarray) -> None:
    """Mark axes that count seconds with the time of day."""
    marks = np.arange(0, 25, 6)
    for ax in axes.flat:
        ax.set_xticks(3600 * marks, [f"{hour}:00" for hour in marks])
        ax.set_xlim(0, 24 * 3600)


def save(figure: Figure, path: Path) -> None:
    """Save, with the first panel's buses as the legend."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    legend = figure.legend(
        handles, labels, loc="outside lower center", ncols=len(labels), frameon=False
    )
    for handle in legend.legend_handles:
        handle.set_linewidth(2)
    figure.savefig(path, dpi=80)


def days(traces: Mapping[str, Trace], path: Path) -> None:
    """The voltages over the day, side by side."""
    figure, axes = panels(1, len(traces), share=True)
    for ax, (label, trace) in zip(axes, traces.items(), strict=True):
        voltage(ax, trace.voltage_pu[SHOWN], label)
    hours(axes)
    save(figure, path)
