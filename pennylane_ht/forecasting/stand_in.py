"""Simulated outcomes, so that a function which is being forecast goes on as it would."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_ht.backends.jobs import SamplingRequest
from pennylane_ht.backends.simulators.backend import SimulatorBackend, default_qubit_state
from pennylane_ht.core.jit import Array
from pennylane_ht.core.memo import Memo

_KEPT_AMPLITUDES = 1 << 22


class SimulatedDevice:
    """An ideal simulation. A gate that fails leaves random bits, and the readout flips some more.

    Attributes:
        most_qubits: Larger circuits are not simulated, and get outcomes that mean nothing.
        widest_skipped: The qubits of the largest such circuit so far, or 0.
    """

    def __init__(self, seed: int, noise_scale: float, most_qubits: int) -> None:
        self.rng, self._scale = np.random.default_rng(seed), noise_scale
        self.most_qubits, self.widest_skipped = most_qubits, 0
        self._ideal = SimulatorBackend(
            qml.device("default.qubit", seed=self.rng), default_qubit_state
        )
        self._samplers: dict[int, Memo[Any, Any]] = {}

    def bits(self, request: SamplingRequest, shots: int, fidelity: float, flips: Array) -> Array:
        """A request's (shots, wires) outcomes, with the errors of its gates and its readout."""
        bits, rng = self._ideal_bits(request, shots), self.rng
        if fidelity < 1:
            failed = rng.random(shots) > fidelity**self._scale
            bits[failed] = rng.integers(2, size=(failed.sum(), bits.shape[1]))
        if flips.any():
            bits ^= rng.random(bits.shape) < flips[np.arange(len(flips)), bits]
        return bits

    def results(self, tapes: Sequence[QuantumScript]) -> Sequence[Any]:
        """Those of ordinary tapes. Only channels among their gates add noise."""
        is_mixed = any(isinstance(op, qml.operation.Channel) for t in tapes for op in t.operations)
        name = "default.mixed" if is_mixed else "default.qubit"
        if not self._simulates(max(len(tape.wires) for tape in tapes) * (1 + is_mixed)):
            name = "null.qubit"
        device = qml.device(name) if name == "null.qubit" else qml.device(name, seed=self.rng)
        config = device.setup_execution_config(circuit=tapes[0])
        supported, postprocess = device.preprocess_transforms(config)(tuple(tapes))
        return postprocess(device.execute(supported, config))

    @qml.QueuingManager.stop_recording()
    def _ideal_bits(self, request: SamplingRequest, shots: int) -> Array:
        if request.source is None:
            sample = qml.sample(wires=qml.wires.Wires(list(request.wires)))
            tape = QuantumScript([*request.preparation, *request.readout], [sample], shots)
            return np.reshape(self.results([tape])[0], (shots, -1)).astype(np.uint8)
        experiment, readout = request.source
        if (sampler := self._sampler(experiment)) is None:
            return np.zeros((shots, len(request.wires)), np.uint8) ^ _flips_of(readout)
        outcomes = np.repeat(*sampler.draw(readout.circuit, shots, self.rng))
        return (outcomes[:, None] >> sampler.bits & 1).astype(np.uint8) ^ _flips_of(readout)

    def _sampler(self, experiment: Any) -> Any:
        for kept in self._samplers.values():
            if (known := kept.peek(experiment)) is not None:
                return known
        gates, wires = experiment.operations, experiment.wires
        width = len({*wires, *(wire for gate in gates for wire in gate.wires)})
        if not self._simulates(width):
            return None
        if any(isinstance(gate, qml.operation.Channel) for gate in gates):
            gates = [gate for gate in gates if not isinstance(gate, qml.operation.Channel)]
        kept = self._samplers.setdefault(width, Memo(max(min(_KEPT_AMPLITUDES >> width, 1024), 1)))
        return kept.get(experiment, lambda: next(self._ideal.samplers(gates, wires)))

    def _simulates(self, qubits: int) -> bool:
        if qubits > self.most_qubits:
            self.widest_skipped = max(self.widest_skipped, qubits)
        return qubits <= self.most_qubits


def _flips_of(readout: Any) -> Array:
    return np.asarray(0 if readout.flips is None else readout.flips, np.uint8)
