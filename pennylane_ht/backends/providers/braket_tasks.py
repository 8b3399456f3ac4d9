"""A batch as one submission to Amazon Braket, or to its local simulator."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from braket.aws import AwsDeviceType
from braket.circuits import Circuit
from braket.circuits.serialization import (
    IRType,
    OpenQASMSerializationProperties,
    QubitReferenceType,
)
from braket.program_sets import ProgramSet
from braket.tracking import Tracker
from pennylane.exceptions import DeviceError

from pennylane_ht.backends.base import Folds
from pennylane_ht.backends.providers.braket_circuits import BraketBackend
from pennylane_ht.backends.providers.ledger import Ledger, open_ledger
from pennylane_ht.backends.providers.lots import Bundle, ShotLimits, bundles, single_tasks
from pennylane_ht.backends.providers.queued import SamplingRequest
from pennylane_ht.core.jit import Array
from pennylane_ht.core.notices import warn

_PROGRAM_SET = "braket.ir.openqasm.program_set"
_LOCAL_REPEATS = 8  # Lots for each circuit, on average. Every lot is a simulation of its own.


class AwsBackend(BraketBackend):
    """Sends program sets where the device takes them, and otherwise a batch of tasks."""

    def run(self, requests: Sequence[SamplingRequest]) -> list[Array]:
        """Check every task against the device's limits, then submit them all in one call."""
        is_chip = self.device._device.type == AwsDeviceType.QPU
        if self.folds is not Folds.NONE and is_chip and not self.device._verbatim:
            warn(
                "Braket's compiler may cancel folded gates, so that the noise does not grow with "
                "the scale. Create the device with verbatim=True"
            )
        shots, exact = [r.shots for r in requests], [r.exact for r in requests]
        circuits, limits = self.circuits(requests), self._program_set_limits()
        specifications: list[Any]
        if limits is None:
            tasks = single_tasks(shots, exact, self.limits())
            specifications = [circuits[task.circuits[0]] for task in tasks]
        else:
            tasks = bundles(shots, exact, limits)
            programs = [self._program(circuit) for circuit in circuits]
            specifications = [ProgramSet([programs[i] for i in t.circuits], t.lot) for t in tasks]
        with open_ledger(self.device.tracker) as ledger:
            return self.gathered(requests, tasks, self._submit(specifications, tasks, ledger))

    def _program_set_limits(self) -> ShotLimits | None:
        action = self.device._device.properties.action.get(_PROGRAM_SET)
        # The SDK drops device parameters, such as IonQ's debiasing, from a program set.
        if action is None or self.device._run_kwargs.get("device_parameters"):
            return None
        if not action.maximumExecutables or not action.maximumTotalShots:
            return None
        return replace(
            self.limits(),
            bundle_circuits=action.maximumExecutables,
            bundle_least=getattr(action, "minimumTotalShots", None) or 1,
            bundle_most=action.maximumTotalShots,
        )

    def _program(self, circuit: Circuit) -> Any:
        """The SDK ignores ``disable_qubit_rewiring`` in a program set, so name physical qubits."""
        options, style = self.device._run_kwargs, None
        if options.get("disable_qubit_rewiring"):
            style = OpenQASMSerializationProperties(QubitReferenceType.PHYSICAL)
        return circuit.to_ir(IRType.OPENQASM, style, options.get("gate_definitions"))

    def _submit(
        self, specifications: list[Any], tasks: Sequence[Bundle], ledger: Ledger
    ) -> list[list[Any]]:
        device = self.device
        # A batch that fails while it is being created never hands over its tasks.
        with Tracker() as created:
            try:
                batch = device._device.run_batch(
                    specifications,
                    s3_destination_folder=device._s3_folder,
                    shots=[task.lot * len(task.circuits) for task in tasks],
                    max_parallel=device._max_parallel,
                    max_connections=device._max_connections,
                    poll_timeout_seconds=device._poll_timeout_seconds,
                    poll_interval_seconds=device._poll_interval_seconds,
                    **device._run_kwargs,
                )
                outcomes = batch.results(max_retries=device._max_retries)
            finally:
                for arn in created.tracked_resources():
                    ledger.submitted(arn)
        results, missing = [], 0
        for job, task, outcome in zip(batch.tasks, tasks, outcomes, strict=True):
            ledger.submitted(job.id)
            results.append(_measured(outcome, isinstance(specifications[0], ProgramSet)))
            missing += len(task.circuits) - len(results[-1])
            if results[-1]:
                details = device._tracking_data(job) if device.tracker.active else {}
                ledger.completed(job.id, [task.lot] * len(results[-1]), **details)
        if missing:
            raise DeviceError(f"Braket returned no outcomes for {missing} of the circuits")
        return results


class LocalBraketBackend(BraketBackend):
    """Runs the circuits in a row, or in one batch on a device with ``parallel=True``."""

    def run(self, requests: Sequence[SamplingRequest]) -> list[Array]:
        """A local batch takes one number of shots, so its circuits are repeated in equal lots."""
        shots, exact = [r.shots for r in requests], [r.exact for r in requests]
        circuits, device = self.circuits(requests), self.device
        if device.parallel:
            limits = replace(self.limits(), bundle_circuits=_LOCAL_REPEATS * len(requests))
            tasks = bundles(shots, exact, limits, one_lot=True)
        else:
            tasks = single_tasks(shots, exact, self.limits())
        results = []
        with open_ledger(device.tracker) as ledger:
            for task in tasks:
                batch = [circuits[index] for index in task.circuits]
                options = {"shots": task.lot, **device._run_kwargs}
                if device.parallel:
                    options["max_parallel"] = device._max_parallel
                    results.append(device._device.run_batch(batch, **options).results())
                else:
                    results.append([device._device.run(batch[0], **options).result()])
                for result in results[-1]:
                    name = result.task_metadata.id
                    ledger.completed(name, [task.lot], braket_task_id=name)
        return self.gathered(requests, tasks, results)


def _measured(outcome: Any, is_program_set: bool) -> list[Any]:
    """The results of a task's circuits, without those that failed or were cancelled."""
    if outcome is None:
        return []
    entries = [program[0] for program in outcome] if is_program_set else [outcome]
    return [entry for entry in entries if getattr(entry, "measurements", None) is not None]
