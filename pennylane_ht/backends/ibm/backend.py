"""What all of PennyLane-Qiskit's devices share, and the backend for its local simulators."""

from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.exceptions import DeviceError
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.transforms.core import CompilePipeline

from pennylane_ht.backends.base import Folds
from pennylane_ht.backends.ibm.compiler import Compiler
from pennylane_ht.backends.ibm.folds import FoldCompiler, decompose_symmetrically
from pennylane_ht.backends.queued import QueuedBackend, SamplingRequest, open_ledger
from pennylane_ht.core.connectivity import Connectivity, Wire
from pennylane_ht.core.jit import Array
from pennylane_ht.core.notices import warn
from pennylane_ht.core.operators import value_of
from pennylane_ht.core.placement import Qubit, after_routing
from pennylane_ht.core.plugins import QiskitAdapter
from pennylane_ht.core.qiskit_chips import qiskit_chip
from pennylane_ht.states.from_gates.gate_angles import with_plain_numbers

_ANY_ANGLE = 0.7  # Stands in for an unknown angle. No decomposition treats it specially.


class QiskitBackend(QueuedBackend):
    """Tracks the qubit of each wire through Qiskit's layout and routing."""

    def __init__(self, device: Any) -> None:
        super().__init__(device)
        self.plugin = getattr(device, "target_device", device)
        self.compiler = Compiler(self.plugin)
        self.moves_wires = qiskit_chip(self.plugin).pairs is not None
        self._is_corrected = False
        self._planned_layouts: set[tuple[Qubit, ...]] = set()

    def keep_folds(self, folds: Folds) -> None:
        """Compile folded circuits apart, as Qiskit would cancel folds and reroute each scale."""
        super().keep_folds(folds)
        if folds is not Folds.NONE:
            self.compiler = FoldCompiler(self.plugin, optimises=folds is Folds.WHOLE)

    def preprocess_transforms(self, config: Any) -> CompilePipeline:
        """The device's steps, with a symmetric decomposition of folded circuits on either side.

        The device would decompose a gate and its inverse differently, and its steps may add gates
        on more than two wires.
        """
        own = super().preprocess_transforms(config)
        if self.folds is Folds.NONE:
            return own
        return CompilePipeline(_decompose_tape, own, _decompose_tape)

    def connectivity_after(
        self, operations: Sequence[Operator], intended: Connectivity
    ) -> Connectivity:
        """The edges and error rates of the wires, where routing has left them after some gates."""
        chip = qiskit_chip(self.plugin)
        initial: Mapping[Wire, Qubit] = dict(chip.placement or ())
        final = initial
        if self.moves_wires and (gates := self._routable(operations)) is not None:
            route = self.compiler.plan(gates, intended.edges)
            initial, final = route.initial, route.final
        self._planned_layouts.add(tuple(final.values()))
        return after_routing(chip, intended, initial, final)

    def note_correction(self, is_corrected: bool) -> None:
        """Record whether errors are corrected, which requires the planned layout."""
        self._is_corrected = is_corrected

    def split_readout(
        self, operations: Sequence[Operator]
    ) -> tuple[Sequence[Operator], list[Operator]]:
        """Find the preparation that a readout tape was tailored to, so as to keep its layout."""
        length = self.compiler.routed_prefix(operations)
        if self._is_corrected and self.moves_wires:
            layout = tuple(self.compiler.route(operations[:length]).final.values())
            if layout not in self._planned_layouts:
                warn(
                    "a later transform has changed the circuit, and routing now leaves the wires "
                    "on other qubits than those whose error rates are corrected. Use a "
                    "preparation that fits the device's edges, with initial_layout"
                )
        return operations[:length], list(operations[length:])

    @qml.QueuingManager.stop_recording()
    def _routable(self, operations: Sequence[Operator]) -> list[Operator] | None:
        """The gates as the device takes them, with one number for each traced or batched angle."""
        try:
            tape = QuantumScript(with_plain_numbers(operations, _value_or_placeholder))
            if tape.batch_size is not None:
                tape = qml.transforms.broadcast_expand(tape)[0][0]
            return self.device_gates(tape.operations)
        except (DeviceError, ValueError):
            return None  # A later transform may fix them. If not, running them raises the error.


@qml.transform
def _decompose_tape(tape: QuantumScript) -> tuple[list[QuantumScript], Callable[[Any], Any]]:
    with qml.QueuingManager.stop_recording():
        return [tape.copy(operations=list(decompose_symmetrically(tape.operations)))], itemgetter(0)


def _value_or_placeholder(value: Any) -> Any:
    known = value_of(value)
    return np.full(np.shape(value), _ANY_ANGLE) if known is None else known


class LegacyQiskitBackend(QiskitBackend):
    """Runs ``qiskit.aer`` and ``qiskit.basicsim``, compiling each preparation only once."""

    def run(self, requests: Sequence[SamplingRequest]) -> list[Array]:
        """Run one job for each number of shots, since these simulators take one in a call."""
        compiled = self.compiler.compile(requests, measure=True)
        by_shots: dict[int, list[int]] = {}
        for index, request in enumerate(requests):
            by_shots.setdefault(int(request.shots), []).append(index)
        samples = {}
        options = QiskitAdapter(self.plugin).run_options
        with open_ledger(self.device.tracker) as ledger:
            for shots, indices in by_shots.items():
                circuits = [compiled[index].circuit for index in indices]
                job = self.plugin.backend.run(circuits, shots=shots, **options)
                ledger.submitted(job.job_id())
                result = job.result()
                for position, index in enumerate(indices):
                    text = "".join(result.get_memory(position)).encode()
                    samples[index] = np.frombuffer(text, np.uint8).reshape(shots, -1)[:, ::-1] & 1
                ledger.completed(job.job_id(), [shots] * len(indices))
        return [samples[index] for index in range(len(requests))]
