"""What all of PennyLane-Qiskit's devices share, and the backend for its local simulators."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from itertools import count, islice
from operator import itemgetter
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.exceptions import DeviceError
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.transforms.core import CompilePipeline

from pennylane_ht.backends.base import Folds
from pennylane_ht.backends.fingerprints import plain
from pennylane_ht.backends.ibm.compiler import Compiled, Compiler, structure_key
from pennylane_ht.backends.ibm.costs import Piece
from pennylane_ht.backends.ibm.folds import FoldCompiler, decompose_symmetrically
from pennylane_ht.backends.jobs import SamplingJob, SamplingRequest
from pennylane_ht.backends.journal import recorded_layout
from pennylane_ht.backends.lots import ShotLimits
from pennylane_ht.backends.queued import Entries, QueuedBackend
from pennylane_ht.core.connectivity import Connectivity, Wire
from pennylane_ht.core.jit import Array
from pennylane_ht.core.notices import warn
from pennylane_ht.core.operators import value_of
from pennylane_ht.core.placement import Qubit, after_routing, is_a
from pennylane_ht.core.plugins import QiskitAdapter
from pennylane_ht.core.qiskit_chips import backend_chip, qiskit_chip
from pennylane_ht.states.from_gates.gate_angles import with_plain_numbers

_ANY_ANGLE = 0.7  # Stands in for an unknown angle. No decomposition treats it specially.
# Aer seeds a job's circuits this far apart, and a noisy shot with that seed plus its number. Larger
# lots of one circuit would therefore share shots.
_AER_SEED_STRIDE = 2113


class QiskitBackend(QueuedBackend):
    """Tracks the qubit of each wire through Qiskit's layout and routing."""

    def __init__(self, device: Any) -> None:
        super().__init__(device)
        self.plugin = getattr(device, "target_device", device)
        self.compiler = Compiler(self.plugin, self.recorded_layout)
        self.moves_wires = qiskit_chip(self.plugin).pairs is not None
        self._is_corrected = False
        self._planned_layouts: set[tuple[Qubit, ...]] = set()

    @property
    def name(self) -> str:
        """That of Qiskit's backend."""
        return str(self.plugin.backend.name)

    @property
    def service(self) -> Any:
        """IBM's, or None if the backend simulates in this process."""
        service = getattr(self.plugin.backend, "service", None)
        return None if is_a(service, "qiskit_ibm_runtime", "QiskitRuntimeLocalService") else service

    def settings(self) -> Any:
        """The backend with any simulated noise, and the options for compiling and for running."""
        adapter, backend = QiskitAdapter(self.plugin), self.plugin.backend
        options = [adapter.transpile_options, adapter.run_options, self.plugin.compile_backend]
        if self.service is None:  # A fake backend takes its noise from its target.
            noise, chip = getattr(backend.options, "noise_model", None), backend_chip(backend)
            options += [noise, chip.errors, chip.readout_errors]
        return self.name, self.folds.name, plain(options + [True] * self.compiler.keeps_angles)

    def limits(self) -> ShotLimits:
        """On a simulator, the repeats of a circuit must stay independent."""
        most = _AER_SEED_STRIDE if self.service is None else np.inf
        return replace(super().limits(), most_repeated=most)

    def recorded_layout(self, key: Any, find: Callable[[], list[int]]) -> list[int] | None:
        """With a journal, the qubits that were first found. A later calibration may find others."""
        return recorded_layout(self.journal, (self.name, key), find) if self.journal else None

    def keep_folds(self, folds: Folds) -> None:
        """Compile folded circuits apart, as Qiskit would cancel folds and reroute each scale."""
        super().keep_folds(folds)
        if folds is not Folds.NONE:
            self.compiler = FoldCompiler(
                self.plugin, self.recorded_layout, optimises=folds is Folds.WHOLE
            )

    def keep_angles(self) -> None:
        """Qiskit would remove the gates of a reference whose angles it knows."""
        self.compiler.keeps_angles = True

    def require_same_gates(
        self, circuit: Sequence[Operator], reference: Sequence[Operator]
    ) -> None:
        """Both must come down to one symbolic circuit."""
        own, other = self._routable(circuit), self._routable(reference)
        if own is not None and other is not None and structure_key(own) != structure_key(other):
            raise ValueError(
                "mitigate=True found no usable reference: the device's gates for this circuit "
                "depend on its angles. Apply qml.transforms.decompose before tailor_measurements"
            )

    def fidelity(self, operations: Sequence[Operator], rate: float) -> float:
        """That of the routed gates, if the backend has error rates of its own."""
        gates = self._routable(operations) if rate and self.moves_wires else None
        route = None if gates is None else self.compiler.route(gates)
        own = 1.0 if route is None else Piece(route.circuit, self.plugin.backend.target).fidelity
        return own if own < 1 else super().fidelity(operations, rate)

    def preprocess_transforms(self, config: Any) -> CompilePipeline:
        """The device's steps, with a symmetric decomposition of folded circuits on either side.

        The device would decompose a gate and its inverse differently, and its steps may add gates
        on more than two wires.
        """
        own = super().preprocess_transforms(config)
        if self.compiler.keeps_angles:
            own += CompilePipeline(_with_euler_angles)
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


@qml.transform
@qml.QueuingManager.stop_recording()
def _with_euler_angles(tape: QuantumScript) -> tuple[list[QuantumScript], Callable[[Any], Any]]:
    """PennyLane decomposes controlled rotations into matrices, which cannot stay symbols."""
    gates: list[Operator] = []
    for op in tape.operations:
        if type(op) is qml.QubitUnitary and len(op.wires) == 1 and op.batch_size is None:
            angles = qml.math.decomposition.zyz_rotation_angles(op.matrix())
            kinds = qml.RZ, qml.RY, qml.RZ
            gates += [kind(float(a), op.wires) for kind, a in zip(kinds, angles, strict=True)]
        else:
            gates.append(op)
    return [tape.copy(operations=gates)], itemgetter(0)


def _value_or_placeholder(value: Any) -> Any:
    known = value_of(value)
    return np.full(np.shape(value), _ANY_ANGLE) if known is None else known


class QiskitJob(SamplingJob):
    """Requests that have been compiled."""

    def __init__(
        self,
        entries: Entries,
        lot: int,
        backend: QiskitBackend,
        compiled: Mapping[SamplingRequest, Compiled],
    ) -> None:
        super().__init__(entries, lot)
        self.backend, self.compiled = backend, compiled

    def qubits(self, request: SamplingRequest) -> Sequence[int]:
        """Where a request's wires are measured."""
        return self.compiled[request].template.qubits

    def errors(self, request: SamplingRequest) -> tuple[float, Array]:
        """The chance that no gate of a request fails, and each wire's two chances of a flip."""
        template = self.compiled[request].template
        flips = [self._flips.get(qubit, (0, 0)) for qubit in template.qubits]
        return template.head.fidelity * template.tail.fidelity, np.array(flips)

    @cached_property
    def _flips(self) -> dict[Qubit, tuple[float, float]]:
        return dict(backend_chip(self.backend.plugin.backend).readout_errors)


class LegacyQiskitBackend(QiskitBackend):
    """Runs ``qiskit.aer`` and ``qiskit.basicsim``, which take one number of shots in a call."""

    def jobs(self, requests: Sequence[SamplingRequest]) -> list[QiskitJob]:
        """One for each size of lot."""
        compiled = self.compiler.compile(requests)
        return [_SimulatorJob(*own, self, compiled) for own in self.in_lots(requests)]


class _SimulatorJob(QiskitJob):
    def send(self, token: str | None) -> None:
        circuits, plugin, whole = [], self.backend.plugin, cache(self.backend.compiler.circuit)
        for request, repeats in self.entries:
            template, row = self.compiled[request]
            circuits += [whole(template, True).assign_parameters(template.table[row])] * repeats
        self._job = plugin.backend.run(
            circuits, shots=self.lot, **QiskitAdapter(plugin).run_options
        )
        self.id = self._job.job_id()

    def wait(self) -> list[Any]:
        result, places, outcomes = self._job.result(), count(), []
        for request, repeats in self.entries:
            text = "".join(shot for k in islice(places, repeats) for shot in result.get_memory(k))
            bits = np.frombuffer(text.encode(), np.uint8).reshape(-1, len(request.wires))
            outcomes.append(bits[:, ::-1] & 1)
        return outcomes
