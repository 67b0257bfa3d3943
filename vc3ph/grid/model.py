"""A user's OpenDSS model, read, repaired and checked."""

from dataclasses import dataclass
from pathlib import Path

from vc3ph.errors import Finding
from vc3ph.grid.circuit import (
    Circuit,
    CommandError,
    circuit_of,
    explain,
    run_commands,
    set_bases,
    set_coordinates,
)
from vc3ph.grid.elements import conductor_voltages, each
from vc3ph.grid.engine import Engine
from vc3ph.grid.findings import Findings, refusal
from vc3ph.grid.network import Network, read_network
from vc3ph.grid.script.reader import read_script


@dataclass(frozen=True, eq=False)
class Model:
    name: str
    path: Path
    network: Network
    findings: tuple[Finding, ...]
    load_kw: float
    voltage_pu: dict[str, float]
    circuit: Circuit

    def build(self) -> Engine:
        engine = run_commands(self.circuit)[0]
        set_bases(engine, self.circuit.bases_kv)
        set_coordinates(engine, self.circuit.coordinates)
        return engine


def load_model(path: str | Path) -> Model:
    findings = Findings()
    script = read_script(Path(path), findings)
    circuit = circuit_of(script)
    try:
        engine, _ = run_commands(circuit)
    except CommandError as error:
        raise explain(error, script) from None
    engine.Text.Command("solve")
    if not engine.Solution.Converged():
        raise refusal("no-convergence", "the power flow does not converge", script.master)
    network = read_network(engine)
    pu = network.voltage_pu(conductor_voltages(engine)).tolist()
    voltage_pu = {node.name: value for node, value in zip(network.nodes, pu, strict=True)}
    load_kw = sum(float(engine.CktElement.TotalPowers()[0]) for _ in each(engine.Loads))
    return Model(
        engine.Circuit.Name(), Path(path), network, findings.folded(), load_kw, voltage_pu, circuit
    )
