"""A line of qubits on one of IBM's fake backends, with exact outcome chances from Aer.

Each circuit is compiled to the chip's own gates and simulated once, as a density matrix, with the
relaxation and depolarising errors that Aer derives from the chip's recorded calibration. Any number
of shots is then one multinomial draw. The recorded chances of each qubit's two readout errors are
applied to the outcome chances.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import pairwise, product
from types import SimpleNamespace

import networkx as nx
import numpy as np
from pennylane.operation import Operator
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2, Options
from qiskit.transpiler import Target, generate_preset_pass_manager
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_aer.noise.device import basic_device_gate_errors
from qiskit_ibm_runtime import fake_provider

import pennylane_ht as ht
from pennylane_ht.backends.base import Backend
from pennylane_ht.core.jit import Array
from pennylane_ht.estimation.outcomes import Tally
from pennylane_ht.estimation.schedule import Experiment, Readout


class FakeChip(Backend):
    """Wires 0, 1, ... on the line of qubits whose recorded errors add up to the least."""

    def __init__(self, name: str, width: int, seed: int = 0) -> None:
        super().__init__(getattr(fake_provider, name)())
        self.layout = _best_line(ht.device_connectivity(self.device), width)
        self.connectivity = ht.device_connectivity(self.device, layout=self.layout)
        self.rng = np.random.default_rng(seed)
        self.bits = np.array(list(product([0, 1], repeat=width)), np.uint8)
        flips = (self.connectivity.readout_errors[wire] for wire in range(width))
        self._confusion = reduce(np.kron, [[[1 - u, d], [u, 1 - d]] for u, d in flips])
        self._compiler = generate_preset_pass_manager(
            1, self.device, initial_layout=self.layout, seed_transpiler=0
        )
        model = NoiseModel(basis_gates=list(self.device.operation_names))
        for gate, qubits, error in basic_device_gate_errors(target=self.device.target):
            if set(qubits) <= set(self.layout):
                model.add_quantum_error(error, gate, [self.layout.index(q) for q in qubits])
        self._simulator = AerSimulator(
            method="density_matrix", noise_model=model, max_parallel_threads=1, fusion_enable=False
        )

    def chances(self, preparation: Sequence[Operator], readouts: Sequence[Readout]) -> Array:
        """For each readout, the chance of each row of ``bits``, with its flips undone."""
        rows = []
        for readout in readouts:
            read = self.chances_of(self._compiled(preparation, readout.operations()))
            flips = 0 if readout.flips is None else int("".join(map(str, readout.flips)), 2)
            rows.append(read[np.arange(len(read)) ^ flips])
        return np.array(rows)

    def chances_of(self, circuit: QuantumCircuit) -> Array:
        """The chance of each row of ``bits``, after the chip's own gates on the line's qubits."""
        gates = QuantumCircuit(circuit.qubits)
        for step in circuit:
            if step.name != "measure":
                gates.append(step)
        gates.save_probabilities(range(len(self.layout))[::-1])
        chances = self._simulator.run(gates, shots=1).result().data()["probabilities"]
        read = np.maximum(self._confusion @ chances, 0)
        return read / read.sum()

    def sample(self, experiments: Sequence[Experiment]) -> list[list[Tally]]:
        """The outcomes of each readout of each experiment."""
        return [
            [
                Tally(self.bits, self.rng.multinomial(readout.shots, chances))
                for readout, chances in zip(
                    e.readouts, self.chances(e.operations, e.readouts), strict=True
                )
            ]
            for e in experiments
        ]

    def _compiled(self, *parts: Sequence[Operator]) -> QuantumCircuit:
        width = len(self.layout)
        circuit = QuantumCircuit(width)
        for gates in parts:
            for gate in gates:
                name = "h" if gate.name == "Hadamard" else gate.name.removeprefix("Pauli").lower()
                getattr(circuit, name)(*map(float, gate.parameters), *gate.wires)
            circuit.barrier()
        wide, narrow = self._compiler.run(circuit), QuantumCircuit(width)
        for step in wide.data:
            qubits = [self.layout.index(wide.find_bit(qubit).index) for qubit in step.qubits]
            narrow.append(step.operation, qubits)
        return narrow


class FakeLine(BackendV2):
    """The same line as a Qiskit backend of its own, for ``qiskit.remote``.

    It simulates a circuit once, however often it is repeated. A whole fake backend would do so for
    each lot, and take ten seconds to build its noise for each job.
    """

    def __init__(self, name: str, width: int, seed: int = 0) -> None:
        super().__init__(name=name)
        self._chip = chip = FakeChip(name, width, seed)
        self._target, whole = Target(num_qubits=width), chip.device.target
        for gate in {"cx", "cz", "ecr", "rz", "sx", "x", "measure"}.intersection(whole):
            own = {
                tuple(map(chip.layout.index, qubits)): properties
                for qubits, properties in whole[gate].items()
                if set(qubits) <= set(chip.layout)
            }
            self._target.add_instruction(whole.operation_from_name(gate), own)
        self._known: dict[tuple[object, ...], Array] = {}

    def __deepcopy__(self, memo: object) -> "FakeLine":
        return self  # The Sampler copies its backend, and a copy would repeat the same shots.

    @property
    def target(self) -> Target:
        """The gates of the line, with their recorded errors."""
        return self._target

    @property
    def max_circuits(self) -> None:
        """There is no limit."""

    @classmethod
    def _default_options(cls) -> Options:
        return Options()

    def run(self, circuits: list[QuantumCircuit], shots: int, **options: object) -> SimpleNamespace:
        """As much of a job as the Sampler reads."""
        results = []
        for circuit in circuits:
            index = {
                bit: k for own in (circuit.qubits, circuit.clbits) for k, bit in enumerate(own)
            }
            steps = tuple(
                (s.name, *s.params, *map(index.__getitem__, (*s.qubits, *s.clbits)))
                for s in circuit
            )
            if steps not in self._known:
                self._known[steps] = self._chip.chances_of(circuit)
            rows = self._chip.rng.choice(len(self._chip.bits), shots, p=self._known[steps])
            measured = np.array([step[1:] for step in steps if step[0] == "measure"])
            numbers = self._chip.bits[:, measured[:, 0]] @ (1 << measured[:, 1])
            memory = np.array([*map(hex, numbers)])[rows].tolist()
            results.append(SimpleNamespace(data=SimpleNamespace(memory=memory)))
        return SimpleNamespace(result=lambda: SimpleNamespace(results=results))


def _best_line(chip: ht.Connectivity, width: int) -> list[int]:
    graph = nx.Graph(chip.edges)
    lines = [[qubit] for qubit in graph]
    for _ in range(width - 1):
        lines = [[*line, qubit] for line in lines for qubit in graph[line[-1]] if qubit not in line]

    def errors(line: list[int]) -> float:
        gates = sum(chip.errors[min(edge), max(edge)] for edge in pairwise(line))
        return gates + sum(sum(chip.readout_errors[qubit]) / 2 for qubit in line)

    return min(lines, key=errors)
