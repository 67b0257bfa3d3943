"""Solve the power flow at nominal load, or say why there is no solution."""

import re

import numpy as np

from vc3ph.errors import InputError
from vc3ph.grid.circuit import (
    CONTROLS_UNSETTLED,
    MAX_CONTROL_ITERATIONS,
    MAX_ITERATIONS,
    CommandError,
    Effort,
)
from vc3ph.grid.elements import conductor_voltages, each
from vc3ph.grid.engine import Engine, EngineError
from vc3ph.grid.findings import listing, refusal
from vc3ph.grid.script.reader import Script
from vc3ph.inputs.limits import MAX_NODES

# The engine's 1e-4 bounds the last step, not the error, which reaches 2e-4 pu on a long feeder.
FINE_TOLERANCE = 1e-6


def solve_snapshot(engine: Engine, effort: Effort, script: Script) -> Effort:
    """Let the controls settle, then sharpen the voltages. Returns `effort` with this solve's."""
    if (nodes := engine.Circuit.NumNodes()) > MAX_NODES:
        problem = f"the model has {nodes:,} nodes, and the limit is {MAX_NODES:,}"
        raise refusal("limit", problem, script.master)
    if not any(source.PU() * source.BasekV() for source in each(engine.Vsources)):
        problem = "no source is in service; enable Vsource.source, with basekv and pu above 0"
        raise refusal("no-source", problem, script.defined["vsource.source"], "vsource.source")
    try:
        engine.Text.Command("solve")
    except EngineError as error:
        if error.args[0] == CONTROLS_UNSETTLED:
            raise _hunting(engine, script) from None
        raise CommandError(None, error.args[1]) from error
    if not _has_converged(engine):
        raise _divergence(engine, script)
    effort = effort.after(engine)
    _sharpen(engine)
    return effort


def _has_converged(engine: Engine) -> bool:
    return engine.Solution.Converged() and bool(np.isfinite(conductor_voltages(engine)).all())


def _sharpen(engine: Engine) -> None:
    solution, volts = engine.Solution, conductor_voltages(engine)
    converged_v = volts.copy()
    solution.Convergence(min(solution.Convergence(), FINE_TOLERANCE))
    solution.MaxIterations(100)
    solution.SolveNoControl()
    if not _has_converged(engine):  # Rounding noise on a floating star point can exceed it.
        volts[:] = converged_v


def _hunting(engine: Engine, script: Script) -> InputError:
    engine.Text.Command("_samplecontrols")
    queued = {name.strip().lower() for row in engine.CtrlQueue.Queue() for name in row.split(",")}
    controls = [
        element
        for element in script.defined
        if re.match(r"\w+control\.", element) and element.partition(".")[2] in queued
    ]
    problem = (
        f"the controls do not converge in {MAX_CONTROL_ITERATIONS} rounds: "
        f"{listing(controls) or 'one of them'} keeps switching; widen its band"
    )
    element = controls[0] if controls else None
    return refusal(
        "no-convergence", problem, script.defined.get(element or "", script.master), element
    )


def _divergence(engine: Engine, script: Script) -> InputError:
    problem = f"the power flow does not converge in {MAX_ITERATIONS} iterations"
    loads = {f"load.{load.Name()}": load.kW() for load in each(engine.Loads)}
    if not np.isfinite(conductor_voltages(engine)).all() or not loads:
        cure = "look for a kV, kVA or impedance of 0, or a part with no path to ground"
        return refusal("no-convergence", f"{problem}; {cure}", script.master)
    largest = max(loads, key=lambda name: abs(loads[name]))
    cure = (
        f"the loads ask for {sum(loads.values()):,.0f} kW, and {largest} alone for "
        f"{loads[largest]:,.0f} kW; check the units of loads and lengths, each generator's kV, "
        "and that nothing in wye stands on a three-wire bus"
    )
    return refusal("no-convergence", f"{problem}; {cure}", script.master, largest)
