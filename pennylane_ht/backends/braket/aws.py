"""Amazon Braket's service: program sets where a device takes them, and else a task a circuit."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

from braket.aws import AwsDevice, AwsDeviceType, AwsQuantumTask, AwsSession
from braket.circuits import Circuit, Instruction
from braket.circuits.serialization import (
    IRType,
    OpenQASMSerializationProperties,
    QubitReferenceType,
)
from braket.program_sets import ProgramSet
from braket.tracking import pricing
from pennylane.exceptions import DeviceError
from pennylane.operation import Operator

from pennylane_ht.backends.base import Folds
from pennylane_ht.backends.braket.backend import BraketBackend, BraketJob
from pennylane_ht.backends.jobs import Failure, Job, SamplingRequest, StillQueuedError
from pennylane_ht.backends.lots import ShotLimits
from pennylane_ht.backends.prices import Prices
from pennylane_ht.backends.queued import Entries
from pennylane_ht.core.notices import warn

_PROGRAM_SET = "braket.ir.openqasm.program_set"
# From "Amazon Braket Quotas". Neither the SDK nor a device's description holds them.
MAX_PAYLOAD = 5_000_000
MAX_IONQ_GATES = 2000
_UNITS = {
    "shot": ("shot", 1),
    "task": ("job", 1),
    "minute": ("second", 60),
    "hour": ("second", 3600),
}


class AwsBackend(BraketBackend):
    """Checks every task against the device's limits before it creates the first."""

    @property
    def window(self) -> int | None:  # type: ignore[override]
        """As in the SDK's batches, except that a QPU's queue takes all tasks unless told not to."""
        return self.adapter.max_parallel or (
            None if self._is_chip else AwsDevice.DEFAULT_MAX_PARALLEL
        )

    @property
    def retries(self) -> int:  # type: ignore[override]
        """The device's ``max_retries``."""
        return self.adapter.max_retries

    @property
    def _is_chip(self) -> bool:
        return self.adapter.sdk_device.type == AwsDeviceType.QPU

    @property
    def _is_reserved(self) -> bool:
        return bool(self.adapter.run_options.get("reservation_arn"))

    def limits(self) -> ShotLimits:
        """With those of a program set, if the device takes one."""
        action = self.adapter.sdk_device.properties.action.get(_PROGRAM_SET)
        # The SDK drops device parameters, such as IonQ's debiasing, from a program set.
        if action is None or self.adapter.run_options.get("device_parameters"):
            return super().limits()
        if not action.maximumExecutables or not action.maximumTotalShots:
            return super().limits()
        return replace(
            super().limits(),
            job_circuits=action.maximumExecutables,
            job_least=getattr(action, "minimumTotalShots", None) or 1,
            job_most=action.maximumTotalShots,
        )

    def own_prices(self, asks_for_list: bool) -> Prices:
        """A device states one price. A task's fee is only in the list that the SDK fetches."""
        if self._is_reserved:  # A reservation is paid by the hour, whatever runs in it.
            return Prices()
        machine, prices = self.adapter.sdk_device, {}
        if (cost := machine.properties.service.deviceCost) is not None and cost.unit in _UNITS:
            name, count = _UNITS[cost.unit]
            prices[name] = cost.price / count
        if asks_for_list and self._is_chip and "job" not in prices:
            prices["job"] = _listed_fee(machine.arn)
        return Prices(**prices)

    def unknown_prices(self, prices: Prices) -> list[str]:
        """The fee for a task, which a chip charges and does not state."""
        return ["job"] * (self._is_chip and not self._is_reserved and prices.job is None)

    def require_same_gates(
        self, circuit: Sequence[Operator], reference: Sequence[Operator]
    ) -> None:
        """Only a verbatim circuit reaches a chip as it is."""
        if self._is_chip and not self.adapter.verbatim:
            raise ValueError(
                "mitigate=True needs a Braket device with verbatim=True, since Braket's compiler "
                "would remove the reference's gates. Nothing was submitted"
            )

    def jobs(self, requests: Sequence[SamplingRequest]) -> list["_Task"]:
        """The tasks, within the limits on shots, gates and bytes."""
        if self.folds is not Folds.NONE and self._is_chip and not self.adapter.verbatim:
            warn(
                "Braket's compiler may cancel folded gates, so that the noise does not grow with "
                "the scale. Create the device with verbatim=True"
            )
        adapter, pieces, limits = self.adapter, self.pieces(requests), self.limits()
        # A circuit is no larger than its pieces are as circuits of their own.
        distinct = {id(piece): piece for own in pieces.values() for piece in own}
        sizes = {key: self._size(piece) if piece else 0 for key, piece in distinct.items()}
        size = max(sum(sizes[id(piece)] for piece in own) for own in pieces.values())
        self._require_within_limits(size, max(sum(map(len, own)) for own in pieces.values()))
        limits = replace(limits, job_circuits=min(limits.job_circuits, MAX_PAYLOAD // size))
        session = adapter.sdk_device.aws_session
        shared = cache(partial(AwsSession.copy_session, session, None, adapter.max_connections))
        return [_Task(*own, self, pieces, shared) for own in self.in_lots(requests, limits)]

    def _size(self, piece: list[Instruction]) -> int:
        program = self.program(self.circuit([piece]))
        # As JSON inside JSON, each line break takes three bytes.
        return len(program.json()) + program.source.count("\n") + 100

    def _require_within_limits(self, payload: int, gates: int) -> None:
        found = [("bytes", payload, MAX_PAYLOAD)]
        maker = f"{self.name} {type(self.adapter.sdk_device.properties).__name__}"
        if "ionq" in maker.lower() and not self._is_reserved:
            found.append(("gates", gates, MAX_IONQ_GATES))
        for name, size, most in found:
            if size > most:
                raise DeviceError(
                    f"a circuit has {size:,} {name}, but Braket takes {most:,} on this device. "
                    "Nothing was submitted"
                )

    def program(self, circuit: Circuit) -> Any:
        """The SDK ignores ``disable_qubit_rewiring`` in a program set, so name physical qubits."""
        options, style = self.adapter.run_options, None
        if options.get("disable_qubit_rewiring"):
            style = OpenQASMSerializationProperties(QubitReferenceType.PHYSICAL)
        return circuit.to_ir(IRType.OPENQASM, style, options.get("gate_definitions"))


class _Task(BraketJob):
    """One quantum task: a program set if it has several entries."""

    backend: AwsBackend

    def __init__(
        self, entries: Entries, lot: int, backend: AwsBackend, pieces: Any, session: Any
    ) -> None:
        super().__init__(entries, lot, backend, pieces)
        self._session = session  # A function, so that a replay or a forecast needs no session.

    def send(self, token: str | None) -> None:
        adapter, session = self.backend.adapter, copy.copy(self._session())
        if token is not None:  # Braket answers a token that it has seen with the earlier task.
            session.create_quantum_task = partial(session.create_quantum_task, clientToken=token)
        is_set = len(self.entries) > 1
        programs = self.circuits(self.backend.program) if is_set else self.circuits()
        self._task = adapter.sdk_device_on(session).run(
            ProgramSet(programs, self.lot) if is_set else programs[0],
            adapter.s3_folder,
            sum(self.shots),
            **adapter.polling,
            **adapter.run_options,
        )
        self.id = self._task.id

    def resume(self, known_id: str | None, token: str) -> bool:
        if known_id is not None:
            self.id = known_id
            self._task = AwsQuantumTask(known_id, self._session(), **self.backend.adapter.polling)
        return known_id is not None

    def cancel(self) -> None:
        self._task.cancel()

    def wait(self) -> list[Any]:
        result = self._task.result()
        if result is None and (state := self._task.state()) not in AwsQuantumTask.TERMINAL_STATES:
            raise StillQueuedError(
                f"the task {self.id} is still {state} after poll_timeout_seconds"
            )
        result = self._task.result() if result is None else result  # It may have just ended.
        if result is None:
            reason = self._task.metadata().get("failureReason") or f"the task is {state}"
            return [Failure(reason, state == "FAILED")] * len(self.entries)
        found = [program[0] for program in result] if len(self.entries) > 1 else [result]
        return [self._outcome(r, own) for (r, _), own in zip(self.entries, found, strict=True)]

    def _outcome(self, request: SamplingRequest, result: Any) -> Any:
        if (failure := getattr(result, "failureMetadata", None)) is not None:
            return Failure(failure.failureReason, failure.retryable)
        if (shots := getattr(result, "measurements", None)) is None or not len(shots):
            return Failure("Braket returned no outcomes")
        return self.bits(request, result)

    def again(self, failed: Sequence[int]) -> list[Job]:
        entries = [self.entries[index] for index in failed]
        is_too_small = len(entries) * self.lot < self.backend.limits().job_least
        parts = [[entry] for entry in entries] if is_too_small else [entries]
        return [_Task(own, self.lot, self.backend, self.pieces, self._session) for own in parts]

    def spent(self, outcomes: Sequence[Any]) -> tuple[Sequence[int], dict[str, Any]]:
        shots = [self.lot for outcome in outcomes if not isinstance(outcome, Failure)]
        is_tracked = shots and self.backend.device.tracker.active
        return shots, self.backend.adapter.tracking_data(self._task) if is_tracked else {}


def _listed_fee(arn: str) -> float:
    region, name = arn.split(":")[3], arn.rpartition("/")[2].lower()
    rows = pricing.price_search(**{"Region Code": region, "Product Family": "Quantum Task"})
    fees = {float(row["PricePerUnit"]) for row in rows if row["DeviceName"].lower() == name}
    if len(fees) != 1:
        raise ValueError(
            f"Amazon's price list has no one fee for {arn}; give it as prices={{'job': ...}}"
        )
    return fees.pop()
