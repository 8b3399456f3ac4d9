"""What both of Braket's backends share: the circuits, their qubits, and the limits on shots."""

from collections.abc import Callable, Sequence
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

from pennylane_ht.backends.providers.lots import Bundle, ShotLimits
from pennylane_ht.backends.providers.native_gates import idle, native
from pennylane_ht.backends.providers.queued import QueuedBackend, SamplingRequest
from pennylane_ht.core.chips import read_chip
from pennylane_ht.core.connectivity import Connectivity, Wire
from pennylane_ht.core.jit import Array
from pennylane_ht.core.placement import Chip, after_routing


class BraketBackend(QueuedBackend):
    """Writes the circuits on the qubits that the device is pinned to, in native gates if asked."""

    def lot_size(self, shots: int) -> int:
        """The fewest shots that the device takes for a circuit."""
        least = self.limits().least
        if shots < least:
            raise DeviceError(f"the device takes at least {least} shots in a task, got {shots}")
        return least

    def connectivity_after(
        self, operations: Sequence[Operator], intended: Connectivity
    ) -> Connectivity:
        """The chip's own edges if the wires are pinned. Otherwise Braket compiles out of sight."""
        if (chip := self._pinned_chip()) is None:
            return intended
        return after_routing(chip, intended, self.qubits(), self.qubits())

    def limits(self) -> ShotLimits:
        """The shots of a task, which a reservation and IonQ's debiasing change."""
        properties, options = self.device._device.properties, self.device._run_kwargs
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
        return dict(self.device._wire_map if chip is None else chip.placement or ())

    def supported(self, operations: Sequence[Operator]) -> list[Operator]:
        """The plugin cannot decompose into most native sets, so verbatim circuits do it here."""
        if not self.device._verbatim:
            return super().supported(operations)
        names = set(self.device.capabilities.operations)
        kept = names | {"CNOT", "CZ", "GlobalPhase"}

        def is_simple(gate: Operator) -> bool:
            return gate.name in kept or (len(gate.wires) == 1 and gate.has_matrix)

        tape = QuantumScript(operations, shots=1)
        (tape,), _ = qml.devices.preprocess.validate_device_wires(tape, self.device.wires)
        (tape,), _ = qml.devices.preprocess.decompose(
            tape, is_simple, skip_initial_state_prep=False, name=self.device.name
        )
        return native(tape.operations, names)

    def preprocess_transforms(self, config: Any) -> CompilePipeline:
        """Native gates first, since the plugin's own decomposition would fail to find them."""
        pipeline = CompilePipeline()
        if self.device._verbatim:
            pipeline.add_transform(qml.transforms.broadcast_expand)
            pipeline.add_transform(_in_native_gates, self)
        return pipeline + super().preprocess_transforms(config)

    def circuits(self, requests: Sequence[SamplingRequest]) -> list[Circuit]:
        """One circuit for each request, without result types, so that every qubit is sampled."""
        qubits, chip, device = self.qubits(), self._pinned_chip(), self.device
        action = device._device.properties.action["braket.ir.openqasm.program"]
        gapless = chip is None or action.requiresContiguousQubitIndices
        edges = None if chip is None or not device._verbatim else _edges(chip)
        known: dict[int, list[Instruction]] = {}
        circuits = []
        for request in requests:
            for gates in (request.preparation, request.readout):
                if id(gates) not in known:
                    known[id(gates)] = self._instructions(gates, qubits, edges)
            circuit = Circuit(known[id(request.preparation)] + known[id(request.readout)])
            for wire in device.wires if gapless else request.wires:
                if qubits[wire] in circuit.qubits:
                    continue
                if device._verbatim:
                    gates = idle(wire, device.capabilities.operations)
                    circuit.add(self._instructions(gates, qubits, None))
                else:
                    circuit.i(qubits[wire])
            if device._noise_model:
                circuit = device._noise_model.apply(circuit)
            circuits.append(Circuit().add_verbatim_box(circuit) if device._verbatim else circuit)
        return circuits

    def gathered(
        self,
        requests: Sequence[SamplingRequest],
        tasks: Sequence[Bundle],
        results: Sequence[Sequence[Any]],
    ) -> list[Array]:
        """Each request's outcomes, from the results of each task's circuits."""
        qubits = self.qubits()
        parts: list[list[Array]] = [[] for _ in requests]
        for task, entries in zip(tasks, results, strict=True):
            for index, entry in zip(task.circuits, entries, strict=True):
                measured = list(entry.measured_qubits)
                columns = [measured.index(qubits[wire]) for wire in requests[index].wires]
                parts[index].append(np.asarray(entry.measurements, np.uint8)[:, columns])
        return [np.concatenate(part) for part in parts]

    def _instructions(
        self, gates: Sequence[Operator], qubits: dict[Wire, Any], edges: set[Any] | None
    ) -> list[Instruction]:
        instructions = []
        for gate in gates:
            targets = [qubits[wire] for wire in gate.wires]
            if edges is not None and len(targets) == 2 and frozenset(targets) not in edges:
                raise DeviceError(
                    f"the wires {gate.wires.tolist()} share a gate, but their qubits {targets} "
                    "have no edge, and a verbatim circuit is not routed. Nothing was submitted"
                )
            operator = translate_operation(gate, device=self.device._device)
            instructions.append(Instruction(operator, targets))
        return instructions

    def _pinned_chip(self) -> Chip | None:
        options = self.device._run_kwargs
        pinned = self.device._verbatim or options.get("disable_qubit_rewiring")
        return read_chip(self.device) if pinned else None


@qml.transform
def _in_native_gates(
    tape: QuantumScript, backend: BraketBackend
) -> tuple[list[QuantumScript], Callable[[Any], Any]]:
    return [tape.copy(operations=backend.supported(tape.operations))], itemgetter(0)


def _edges(chip: Chip) -> set[Any] | None:
    return None if chip.pairs is None else set(map(frozenset, chip.pairs))
