"""The studies' figures."""

from collections.abc import Mapping
from pathlib import Path

import circuit
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from trials import Trace

# The buses that the authors' code plots.
SHOWN = ["9.1", "19.1", "22.1", "31.1", "40.1", "46.1", "55.1"]
BAND_PU = circuit.LOW_PU, circuit.HIGH_PU
PHASE_COLOURS = {"a": "#0072b2", "b": "#e08a00", "c": "#009e73"}
RUN_COLOURS = "#222222", "#cc6677", "#ddaa33", "#44aa99"


def iterations(traces: Mapping[str, Trace], shown: str, least_cost: float, path: Path) -> None:
    """One run's q and voltage against iteration, and every run's cost."""
    figure, axes = _panels(1, 3, share=False)
    left, middle, right = axes[0]
    q_pu, voltage_pu = (t.reset_index() for t in (traces[shown].q_pu, traces[shown].voltage_pu))
    _by_bus(left, q_pu, (-circuit.Q_MAX_PU, circuit.Q_MAX_PU))
    _by_bus(middle, voltage_pu, BAND_PU)
    for (label, trace), colour in zip(traces.items(), RUN_COLOURS, strict=True):
        right.plot(trace.cost.to_numpy(), color=colour, linewidth=1.2, label=label)
    right.axhline(least_cost, color="#b2182b", linewidth=1, linestyle="--", label="SOCP optimum")
    right.legend(frameon=False, fontsize="small")
    left.set(title=shown, xlabel="Iteration", ylabel="q (Mvar)")
    middle.set(title=shown, xlabel="Iteration", ylabel="Voltage (pu)")
    right.set(xlabel="Iteration", ylabel="Cost")
    _save(figure, path)


def days(traces: Mapping[str, Trace], path: Path) -> None:
    """The voltages over the day, side by side."""
    figure, axes = _panels(1, len(traces), share=True)
    _voltage_row(axes[0], traces)
    _mark_hours(axes)
    _save(figure, path)


def days_with_q(traces: Mapping[str, Trace], q_max_pu: float, path: Path) -> None:
    """The voltages over the day, above the reactive power."""
    figure, axes = _panels(2, len(traces), share="row")
    _voltage_row(axes[0], traces)
    for ax, trace in zip(axes[1], traces.values(), strict=True):
        _by_bus(ax, trace.q_pu, (-q_max_pu, q_max_pu))
    axes[1, 0].set_ylabel("q (Mvar)")
    _mark_hours(axes)
    _save(figure, path)


def phases(traces: Mapping[str, Trace], path: Path) -> None:
    """The voltage of every controlled node over the day, with a row for each phase."""
    figure, axes = _panels(3, len(traces), share=True)
    for number, (row, phase) in enumerate(zip(axes, PHASE_COLOURS, strict=True), start=1):
        for ax, trace in zip(row, traces.values(), strict=True):
            voltage_pu = trace.voltage_pu.filter(like=f".{number}")
            ax.plot(voltage_pu, color=PHASE_COLOURS[phase], linewidth=0.6)
            _mark_limits(ax, BAND_PU)
        row[0].set_ylabel(f"Phase {phase} (pu)")
    for ax, label in zip(axes[0], traces, strict=True):
        ax.set_title(label)
    _mark_hours(axes)
    _save(figure, path)


def _panels(rows: int, columns: int, share: bool | str) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(12, 2.3 * rows + 1), dpi=90, layout="constrained")
    axes = figure.subplots(rows, columns, sharey=share, squeeze=False)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _voltage_row(row: np.ndarray, traces: Mapping[str, Trace]) -> None:
    for ax, (label, trace) in zip(row, traces.items(), strict=True):
        _by_bus(ax, trace.voltage_pu, BAND_PU)
        ax.set_title(label)
    row[0].set_ylabel("Voltage (pu)")


def _by_bus(ax: Axes, table: pd.DataFrame, limits: tuple[float, float]) -> None:
    for node in SHOWN:
        ax.plot(table[node], linewidth=0.8, label=f"bus {node.removesuffix('.1')}")
    _mark_limits(ax, limits)


def _mark_limits(ax: Axes, limits: tuple[float, float]) -> None:
    for limit in limits:
        ax.axhline(limit, color="black", linewidth=0.8, linestyle="--")


def _mark_hours(axes: np.ndarray) -> None:
    hours = np.arange(0, 25, 6)
    for ax in axes.flat:
        ax.set_xticks(3600 * hours, [f"{hour}:00" for hour in hours])
        ax.set_xlim(0, 24 * 3600)


def _save(figure: Figure, path: Path) -> None:
    """Add the first panel's buses as the legend. A palette makes the file a third of the size."""
    lines, labels = figure.axes[0].get_legend_handles_labels()
    if lines:
        legend = figure.legend(loc="outside lower center", handles=lines, ncols=len(labels))
        legend.set_frame_on(False)
        for line in legend.get_lines():
            line.set_linewidth(2)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(path)
