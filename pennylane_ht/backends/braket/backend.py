"""A batch as one submission to Amazon Braket, or to its local simulator."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np
import pennylane as qml
from braket.aws import AwsDeviceType
from braket.circuits import Circuit, Instruction
from braket.circuits.serialization import (
    IRType,
    OpenQASMSerializationProperties,
    QubitReferenceType,
)
from braket.pennylane_plugin.translation import translate_operation
from braket.program_sets import ProgramSet
from braket.tracking import Tracker
from pennylane.exceptions import DeviceError
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.transforms.core import CompilePipeline

from pennylane_ht.backends.base import Folds
from pennylane_ht.backends.braket.lots import (
    ShotLimits,
    Task,
    multi_circuit_tasks,
    single_circuit_tasks,
)
from pennylane_ht.backends.braket.native_gates import identity_gates, to_native
from pennylane_ht.backends.queued import Ledger, QueuedBackend, SamplingRequest, open_ledger
from pennylane_ht.core.chips import read_chip
from pennylane_ht.core.connectivity import Connectivity, Wire
from pennylane_ht.core.jit import Array
from pennylane_ht.core.notices import warn
from pennylane_ht.core.placement import Chip, after_routing
from pennylane_ht.core.plugins import BraketAdapter

_PROGRAM_SET = "braket.ir.openqasm.program_set"
_LOCAL_REPEATS = 8  # The most lots for each circuit, on average. Each is one simulation.


class BraketBackend(QueuedBackend):
    """Writes the circuits on the qubits that the device is pinned to, in native gates if asked."""

    @property
    def adapter(self) -> BraketAdapter:
        """The device's current settings."""
        return BraketAdapter(self.device)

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

    def circuits(self, requests: Sequence[SamplingRequest]) -> list[Circuit]:
        """One circuit for each request, without result types, so that every qubit is sampled."""
        qubits, chip, device, adapter = (
            self.qubits(),
            self._pinned_chip(),
            self.device,
            self.adapter,
        )
        action = adapter.sdk_device.properties.action["braket.ir.openqasm.program"]
        contiguous = chip is None or action.requiresContiguousQubitIndices
        pairs = chip.pairs if chip is not None and adapter.verbatim else None
        edges = None if pairs is None else set(map(frozenset, pairs))
        known: dict[int, list[Instruction]] = {}
        circuits = []
        for request in requests:
            for gates in (request.preparation, request.readout):
                if id(gates) not in known:
                    known[id(gates)] = self._instructions(gates, qubits, edges)
            circuit = Circuit(known[id(request.preparation)] + known[id(request.readout)])
            for wire in device.wires if contiguous else request.wires:
                if qubits[wire] in circuit.qubits:
                    continue
                if adapter.verbatim:
                    gates = identity_gates(wire, device.capabilities.operations)
                    circuit.add(self._instructions(gates, qubits, None))
                else:
                    circuit.i(qubits[wire])
            if adapter.noise_model:
                circuit = adapter.noise_model.apply(circuit)
            circuits.append(Circuit().add_verbatim_box(circuit) if adapter.verbatim else circuit)
        return circuits

    def collect_samples(
        self,
        requests: Sequence[SamplingRequest],
        tasks: Sequence[Task],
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


class AwsBackend(BraketBackend):
    """Sends program sets where the device takes them, and otherwise a batch of tasks."""

    def run(self, requests: Sequence[SamplingRequest]) -> list[Array]:
        """Check every task against the device's limits, then submit them all in one call."""
        is_chip = self.adapter.sdk_device.type == AwsDeviceType.QPU
        if self.folds is not Folds.NONE and is_chip and not self.adapter.verbatim:
            warn(
                "Braket's compiler may cancel folded gates, so that the noise does not grow with "
                "the scale. Create the device with verbatim=True"
            )
        shots, exact = [r.shots for r in requests], [r.exact for r in requests]
        circuits, limits = self.circuits(requests), self._program_set_limits()
        specifications: list[Any]
        if limits is None:
            tasks = single_circuit_tasks(shots, exact, self.limits())
            specifications = [circuits[task.circuits[0]] for task in tasks]
        else:
            tasks = multi_circuit_tasks(shots, exact, limits)
            programs = [self._program(circuit) for circuit in circuits]
            specifications = [ProgramSet([programs[i] for i in t.circuits], t.lot) for t in tasks]
        with open_ledger(self.device.tracker) as ledger:
            return self.collect_samples(
                requests, tasks, self._submit(specifications, tasks, ledger)
            )

    def _program_set_limits(self) -> ShotLimits | None:
        action = self.adapter.sdk_device.properties.action.get(_PROGRAM_SET)
        # The SDK drops device parameters, such as IonQ's debiasing, from a program set.
        if action is None or self.adapter.run_options.get("device_parameters"):
            return None
        if not action.maximumExecutables or not action.maximumTotalShots:
            return None
        return replace(
            self.limits(),
            task_circuits=action.maximumExecutables,
            task_least=getattr(action, "minimumTotalShots", None) or 1,
            task_most=action.maximumTotalShots,
        )

    def _program(self, circuit: Circuit) -> Any:
        """The SDK ignores ``disable_qubit_rewiring`` in a program set, so name physical qubits."""
        options, style = self.adapter.run_options, None
        if options.get("disable_qubit_rewiring"):
            style = OpenQASMSerializationProperties(QubitReferenceType.PHYSICAL)
        return circuit.to_ir(IRType.OPENQASM, style, options.get("gate_definitions"))

    def _submit(
        self, specifications: list[Any], tasks: Sequence[Task], ledger: Ledger
    ) -> list[list[Any]]:
        adapter = self.adapter
        # A batch that fails while it is being created does not return its tasks, so track them.
        with Tracker() as created:
            try:
                batch = adapter.sdk_device.run_batch(
                    specifications,
                    shots=[task.lot * len(task.circuits) for task in tasks],
                    **adapter.batch_options,
                    **adapter.run_options,
                )
                outcomes = batch.results(max_retries=adapter.max_retries)
            finally:
                for arn in created.tracked_resources():
                    ledger.submitted(arn)
        results, missing = [], 0
        for job, task, outcome in zip(batch.tasks, tasks, outcomes, strict=True):
            ledger.submitted(job.id)
            results.append(_measured(outcome, isinstance(specifications[0], ProgramSet)))
            missing += len(task.circuits) - len(results[-1])
            if results[-1]:
                details = adapter.tracking_data(job) if self.device.tracker.active else {}
                ledger.completed(job.id, [task.lot] * len(results[-1]), **details)
        if missing:
            raise DeviceError(f"Braket returned no outcomes for {missing} of the circuits")
        return results


class LocalBraketBackend(BraketBackend):
    """Runs the circuits one by one, or in one batch on a device with ``parallel=True``."""

    def run(self, requests: Sequence[SamplingRequest]) -> list[Array]:
        """A local batch takes one number of shots, so its circuits are repeated in equal lots."""
        shots, exact = [r.shots for r in requests], [r.exact for r in requests]
        circuits, device, adapter = self.circuits(requests), self.device, self.adapter
        if device.parallel:
            limits = replace(self.limits(), task_circuits=_LOCAL_REPEATS * len(requests))
            tasks = multi_circuit_tasks(shots, exact, limits, one_lot=True)
        else:
            tasks = single_circuit_tasks(shots, exact, self.limits())
        results = []
        with open_ledger(device.tracker) as ledger:
            for task in tasks:
                batch = [circuits[index] for index in task.circuits]
                options = {"shots": task.lot, **adapter.run_options}
                if device.parallel:
                    options |= adapter.batch_options
                    results.append(adapter.sdk_device.run_batch(batch, **options).results())
                else:
                    results.append([adapter.sdk_device.run(batch[0], **options).result()])
                for result in results[-1]:
                    name = result.task_metadata.id
                    ledger.completed(name, [task.lot], braket_task_id=name)
        return self.collect_samples(requests, tasks, results)


def _measured(outcome: Any, is_program_set: bool) -> list[Any]:
    """The results of a task's circuits, without those that failed or were cancelled."""
    if outcome is None:
        return []
    entries = [program[0] for program in outcome] if is_program_set else [outcome]
    return [entry for entry in entries if getattr(entry, "measurements", None) is not None]
