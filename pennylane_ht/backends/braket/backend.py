"""What all of PennyLane-Braket's devices share, and the backend for its local simulator."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from operator import itemgetter
from typing import Any

import numpy as np
import pennylane as qml
from braket.circuits import Circuit, Instruction
from braket.pennylane_plugin.translation import translate_operation
from pennylane.exceptions import DeviceError
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.transforms.core import CompilePipeline

from pennylane_ht.backends.braket.native_gates import identity_gates, to_native
from pennylane_ht.backends.fingerprints import plain
from pennylane_ht.backends.jobs import SamplingJob, SamplingRequest
from pennylane_ht.backends.lots import ShotLimits
from pennylane_ht.backends.queued import Entries, QueuedBackend
from pennylane_ht.core.chips import read_chip
from pennylane_ht.core.connectivity import Connectivity, Wire
from pennylane_ht.core.jit import Array
from pennylane_ht.core.placement import Chip, after_routing
from pennylane_ht.core.plugins import BraketAdapter

Pieces = list[list[Instruction]]


class BraketBackend(QueuedBackend):
    """Writes the circuits on the qubits that the device is pinned to, in native gates if asked."""

    @property
    def adapter(self) -> BraketAdapter:
        """The device's current settings."""
        return BraketAdapter(self.device)

    @property
    def name(self) -> str:
        """The ARN, or the name of a local simulator."""
        machine = self.adapter.sdk_device
        return str(getattr(machine, "arn", machine.name))

    def settings(self) -> Any:
        """The machine, and the options for running on it."""
        adapter = self.adapter
        return self.name, plain([adapter.verbatim, adapter.run_options, adapter.noise_model])

    def lot_size(self, shots: int) -> int:
        """The fewest shots that the device takes for a circuit."""
        least = self.limits().least
        if shots < least:
            raise DeviceError(f"the device takes at least {least} shots in a task, got {shots}")
        return least

    def connectivity_after(
        self, operations: Sequence[Operator], intended: Connectivity
    ) -> Connectivity:
        """The chip's own edges if the wires are pinned. Otherwise Braket's layout is unknown."""
        if (chip := self._pinned_chip()) is None:
            return intended
        return after_routing(chip, intended, self.qubits(), self.qubits())

    def limits(self) -> ShotLimits:
        """The range of shots in a task, which a reservation and IonQ's debiasing change."""
        properties, options = self.adapter.sdk_device.properties, self.adapter.run_options
        least, most = properties.service.shotsRange
        if options.get("reservation_arn"):
            reserved = getattr(properties.service, "reservationShotsRange", None)
            least, most = reserved or (least, most)
        parameters = options.get("device_parameters") or {}
        schemes = getattr(getattr(properties, "provider", None), "errorMitigation", None) or {}
        if dict(parameters).get("errorMitigation"):
            least = max([least, *(scheme.minimumShots for scheme in schemes.values())])
        return ShotLimits(max(least, 1), most)

    def qubits(self) -> dict[Wire, Any]:
        """The qubit that each wire is written on."""
        chip = self._pinned_chip()
        return dict(self.adapter.wire_map if chip is None else chip.placement or ())

    def device_gates(self, operations: Sequence[Operator]) -> list[Operator]:
        """Write verbatim circuits in native gates, which the plugin cannot do for most chips."""
        if not self.adapter.verbatim:
            return super().device_gates(operations)
        names = set(self.device.capabilities.operations)
        kept = names | {"CNOT", "CZ", "GlobalPhase"}

        def is_simple(gate: Operator) -> bool:
            return gate.name in kept or (len(gate.wires) == 1 and gate.has_matrix)

        tape = QuantumScript(operations, shots=1)
        (tape,), _ = qml.devices.preprocess.validate_device_wires(tape, self.device.wires)
        (tape,), _ = qml.devices.preprocess.decompose(
            tape, is_simple, skip_initial_state_prep=False, name=self.device.name
        )
        return to_native(tape.operations, names)

    def preprocess_transforms(self, config: Any) -> CompilePipeline:
        """The device's steps, after the rewriting of verbatim circuits in native gates."""
        pipeline = CompilePipeline()
        if self.adapter.verbatim:
            pipeline.add_transform(qml.transforms.broadcast_expand)
            pipeline.add_transform(_in_native_gates, self)
        return pipeline + super().preprocess_transforms(config)

    def pieces(self, requests: Sequence[SamplingRequest]) -> dict[SamplingRequest, Pieces]:
        """For each request, the instructions of its preparation, its readout and its idle wires.

        Requests share them, since a gradient's whole circuits would not fit into memory.
        """
        qubits, chip, adapter = self.qubits(), self._pinned_chip(), self.adapter
        action = adapter.sdk_device.properties.action["braket.ir.openqasm.program"]
        contiguous = chip is None or action.requiresContiguousQubitIndices
        pairs = chip.pairs if chip is not None and adapter.verbatim else None
        edges = None if pairs is None else set(map(frozenset, pairs))
        lists = {id(own): own for r in requests for own in (r.preparation, r.readout)}
        gates = {id(gate): gate for own in lists.values() for gate in own}
        single = dict(zip(gates, self._instructions(gates.values(), qubits, edges), strict=True))
        known = {key: [single[id(gate)] for gate in own] for key, own in lists.items()}
        used = {key: {w for gate in own for w in gate.wires.labels} for key, own in lists.items()}
        idle = cache(lambda wire: self._instructions(self._idle_gates(wire), qubits, None))
        pieces = {}
        for request in requests:
            keys = id(request.preparation), id(request.readout)
            wires = self.device.wires if contiguous else request.wires
            unused = (wire for wire in wires if not any(wire in used[key] for key in keys))
            pieces[request] = [*map(known.__getitem__, keys), *map(idle, unused)]
        return pieces

    def circuit(self, pieces: Pieces) -> Circuit:
        """It has no result types, so that every qubit is sampled."""
        circuit, adapter = Circuit([own for piece in pieces for own in piece]), self.adapter
        if adapter.noise_model:
            circuit = adapter.noise_model.apply(circuit)
        return Circuit().add_verbatim_box(circuit) if adapter.verbatim else circuit

    @qml.QueuingManager.stop_recording()
    def _idle_gates(self, wire: Wire) -> list[Operator]:
        """Gates without effect, since Braket measures only the qubits that have a gate."""
        names = self.device.capabilities.operations
        if self.adapter.verbatim:
            return identity_gates(wire, names)
        return (
            [qml.Identity([wire])]
            if "Identity" in names
            else self.device_gates([qml.RZ(0.0, [wire])])
        )

    def _instructions(
        self, gates: Iterable[Operator], qubits: dict[Wire, Any], edges: set[Any] | None
    ) -> list[Instruction]:
        instructions, sdk_device = [], self.adapter.sdk_device
        for gate in gates:
            targets = [qubits[wire] for wire in gate.wires]
            if edges is not None and len(targets) == 2 and frozenset(targets) not in edges:
                raise DeviceError(
                    f"the wires {gate.wires.tolist()} share a gate, but their qubits {targets} "
                    "have no edge, and a verbatim circuit is not routed. Nothing was submitted"
                )
            operator = translate_operation(gate, device=sdk_device)
            instructions.append(Instruction(operator, targets))
        return instructions

    def _pinned_chip(self) -> Chip | None:
        return read_chip(self.device) if self.adapter.is_pinned else None


@qml.transform
def _in_native_gates(
    tape: QuantumScript, backend: BraketBackend
) -> tuple[list[QuantumScript], Callable[[Any], Any]]:
    return [tape.copy(operations=backend.device_gates(tape.operations))], itemgetter(0)


class BraketJob(SamplingJob):
    """Circuits in Braket's form. Each repeat is an entry of its own, since it may fail alone."""

    def __init__(
        self,
        entries: Entries,
        lot: int,
        backend: BraketBackend,
        pieces: Mapping[SamplingRequest, Pieces],
    ) -> None:
        super().__init__([(r, 1) for r, repeats in entries for _ in range(repeats)], lot)
        self.backend, self.pieces = backend, pieces

    def circuits(self, write: Callable[[Circuit], Any] = lambda circuit: circuit) -> list[Any]:
        """That of each entry, in some form."""
        whole = cache(lambda request: write(self.backend.circuit(self.pieces[request])))
        return [whole(request) for request, _ in self.entries]

    def qubits(self, request: SamplingRequest) -> list[Any]:
        """Where a request's wires are measured."""
        return [self._qubit_of[wire] for wire in request.wires]

    def bits(self, request: SamplingRequest, result: Any) -> Array:
        """The outcomes of a request's wires, from the result of its circuit."""
        columns = [*map(list(result.measured_qubits).index, self.qubits(request))]
        return np.asarray(result.measurements, np.uint8)[:, columns]

    def errors(self, request: SamplingRequest) -> tuple[float, Array]:
        """Each two-qubit gate counts with the median rate, since Braket may still route it."""
        rate, flips = self._rates
        gates = (*request.preparation, *request.readout) if rate else ()
        count = sum(len(gate.wires) > 1 for gate in gates)
        return (1 - rate) ** count, np.array([flips.get(q, (0, 0)) for q in self.qubits(request)])

    @cached_property
    def _qubit_of(self) -> dict[Wire, Any]:
        return self.backend.qubits()

    @cached_property
    def _rates(self) -> tuple[float, dict[Any, Any]]:
        chip = read_chip(self.backend.adapter.sdk_device) or Chip((), None)
        return float(np.median([rate for _, rate in chip.errors] or [0])), dict(chip.readout_errors)


class LocalBraketBackend(BraketBackend):
    """Runs the circuits one by one, or in one batch on a device with ``parallel=True``."""

    def limits(self) -> ShotLimits:
        """A local batch takes one number of shots."""
        return replace(super().limits(), job_circuits=np.inf if self.device.parallel else 1)

    def jobs(self, requests: Sequence[SamplingRequest]) -> list[BraketJob]:
        """One for each batch or circuit."""
        pieces = self.pieces(requests)
        return [_LocalJob(*own, self, pieces) for own in self.in_lots(requests)]


class _LocalJob(BraketJob):
    def wait(self) -> list[Any]:
        adapter = self.backend.adapter
        batch, options = self.circuits(), dict(adapter.run_options)
        if self.backend.device.parallel:
            options["max_parallel"] = adapter.max_parallel
            results = adapter.sdk_device.run_batch(batch, shots=self.lot, **options).results()
        else:
            results = [adapter.sdk_device.run(batch[0], shots=self.lot, **options).result()]
        self.id = results[0].task_metadata.id
        return [self.bits(r, own) for (r, _), own in zip(self.entries, results, strict=True)]

    def spent(self, outcomes: Sequence[Any]) -> tuple[Sequence[int], dict[str, Any]]:
        return self.shots, {"braket_task_id": self.id}
