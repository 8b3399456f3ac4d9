"""What the providers' backends share: a whole batch as one list of circuits, in equal lots."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operation, Operator, StatePrepBase
from pennylane.tape import QuantumScript
from pennylane.transforms.core import CompilePipeline

from pennylane_ht.backends.base import Backend, tally_of, transforms_on
from pennylane_ht.backends.dispatch import dispatch
from pennylane_ht.backends.jobs import Job, SamplingRequest
from pennylane_ht.backends.lots import ShotLimits, equal_lots, planned_lot
from pennylane_ht.backends.rotated_tapes import RotatedTape, diagonalize
from pennylane_ht.core.gate_kinds import gate_kind
from pennylane_ht.core.jit import Array
from pennylane_ht.core.memo import Memo
from pennylane_ht.estimation.outcomes import Tally
from pennylane_ht.estimation.schedule import Experiment, is_single_state

Entries = list[tuple[SamplingRequest, int]]
_KEPT_GATES = 8192  # More than the distinct gates in a gradient of a thousand angles.


class QueuedBackend(Backend, ABC):
    """A backend at which every submission waits in a queue, so that a batch should make one.

    Attributes:
        window: The most jobs to have in the queue at a time, or None for all.
        retries: How often a circuit that fails may run again.
        estimates: Whether the means of words are left to the provider, which mitigates them.
    """

    window: int | None = None
    retries = 0
    estimates = False

    def __init__(self, device: Any) -> None:
        super().__init__(device)
        self._decompositions = Memo[Hashable, list[Operator]](_KEPT_GATES)

    def limits(self) -> ShotLimits:
        """Those on the shots and circuits of a job. By default it only takes equal shots."""
        return ShotLimits(job_circuits=np.inf)

    @abstractmethod
    def jobs(self, requests: Sequence[SamplingRequest]) -> Sequence[Job]:
        """``SamplingJob``s for all requests, checked against every limit. Nothing is sent."""

    def planned_lot(self, shots: int, fewest: int, count: int) -> int:
        """The lot to plan for, if some ``count`` of lots would serve and the ``fewest`` must."""
        return max(planned_lot(shots, fewest, count, self.limits()), self.lot_size(shots))

    def circuits_in_a_job(self) -> float:
        """The most."""
        return self.limits().job_circuits

    def in_lots(
        self, requests: Sequence[SamplingRequest], limits: ShotLimits | None = None
    ) -> list[tuple[Entries, int]]:
        """For each job, its requests with their repeats, and its lot."""
        shots, exact = [r.shots for r in requests], [r.exact for r in requests]
        return [
            ([(requests[k], n) for k, n in zip(job.circuits, job.repeats, strict=True)], job.shots)
            for job in (equal_lots(shots, exact, limits or self.limits(), self.fees()))
        ]

    def run(self, requests: Sequence[SamplingRequest]) -> list[Array]:
        """For each request, its (shots, wires) bits, or the (lots, words) means of its supports."""
        parts: dict[SamplingRequest, list[Array]] = {request: [] for request in requests}
        jobs = self.jobs(requests) if requests else ()
        for (request, _), own in dispatch(self, jobs, window=self.window, retries=self.retries):
            parts[request].append(own)
        # A provider that rounds shots up must not change the shape of a sample.
        return [np.concatenate(own)[: r.shots if r.exact else None] for r, own in parts.items()]

    def device_gates(self, operations: Sequence[Operator]) -> list[Operator]:
        """The gates as the device's own preprocessing leaves them.

        The tapes of a gradient differ in one gate, so each is decomposed on its own, and once.
        """
        kinds = [*map(gate_kind, operations)]
        is_plain = is_single_state(operations) and all(
            isinstance(op, Operation) and kind.is_standard and not kind.is_ambiguous
            for op, kind in zip(operations, kinds, strict=True)
        )
        if not is_plain or any(isinstance(op, StatePrepBase) for op in operations[1:]):
            return self._preprocessed(operations)
        gates = []
        for op, kind in zip(operations, kinds, strict=True):
            values = [(a.dtype.str, a.shape, a.tobytes()) for a in map(np.asarray, op.data)]
            key = kind, op.wires.labels, *values
            gates += self._decompositions.get(key, lambda op=op: self._preprocessed([op]))  # type: ignore[misc]
        return gates

    @qml.QueuingManager.stop_recording()
    def _preprocessed(self, operations: Sequence[Operator]) -> list[Operator]:
        tape = QuantumScript(operations, [qml.sample(wires=self.device.wires)], shots=1)
        config = self.device.setup_execution_config(circuit=tape)
        added = [step.tape_transform for step in transforms_on(self.device)]
        for step in self.preprocess_transforms(config):
            # One measurement needs no splitting, and those steps refuse tuples as wire labels.
            if "split" not in step.tape_transform.__name__ and step.tape_transform not in added:
                (tape,), _ = step(tape)
        return list(tape.operations)

    def requests(self, experiments: Sequence[Experiment]) -> list[SamplingRequest]:
        """One request for each readout."""
        requests = []
        gates: dict[Any, list[Operator]] = {}  # The tapes of a gradient share their readouts.
        for e in experiments:
            if missing := [wire for wire in e.wires if wire not in self.device.wires]:
                raise qml.exceptions.WireError(f"the device has no wire {missing[0]!r}")
            preparation = self.device_gates(e.operations)
            for r in e.readouts:
                if (key := r.circuit if r.gates is None else id(r.gates)) not in gates:
                    gates[key] = self.device_gates(r.operations())
                own = SamplingRequest(preparation, gates[key], e.wires, r.shots, source=(e, r))
                requests.append(own)
        return requests

    @property
    def samples_directly(self) -> bool:
        """A transform that has been applied to the device must see whole tapes."""
        return not transforms_on(self.device)

    def sample(self, experiments: Sequence[Experiment]) -> list[list[Tally]]:
        """The outcomes of each readout of each experiment."""
        if not self.samples_directly:
            return super().sample(experiments)
        samples = iter(self.run(self.requests(experiments)))
        return [[tally_of(next(samples), len(e.wires), r) for r in e.readouts] for e in experiments]

    def preprocess_transforms(self, config: Any) -> CompilePipeline:
        """Make a tape of each entry of a shot vector first, since the plugins refuse vectors."""
        return CompilePipeline(_expand_shot_vector) + self.device.preprocess_transforms(config)

    def execute(self, tapes: Sequence[QuantumScript], config: Any) -> Sequence[Any]:
        """Run preprocessed tapes in one submission, except any that one sampling cannot serve."""
        rotated, requests = {}, []
        for index, tape in enumerate(tapes):
            shots = None if tape.shots.has_partitioned_shots else self.shots_of(tape)
            if shots and (own := diagonalize(tape, self.device.wires)) is not None:
                preparation, readout = self.split_readout(tape.operations)
                readout += self.device_gates(own.rotations) if own.rotations else []
                rotated[index] = own
                request = SamplingRequest(preparation, readout, own.wires, shots)
                supports = own.supports() if self.estimates else None
                requests.append(replace(request, exact=not own.only_averages, supports=supports))
        results = {
            index: self.nest_results(_results(own, request, found))
            for (index, own), request, found in zip(
                rotated.items(), requests, self.run(requests), strict=True
            )
        }
        if others := [index for index in range(len(tapes)) if index not in rotated]:
            rest = self.execute_as_jobs([tapes[index] for index in others], config)
            results.update(zip(others, rest, strict=True))
        return tuple(results[index] for index in range(len(tapes)))

    def shots_of(self, tape: QuantumScript) -> int | None:
        """The shots that the device would give a tape."""
        return tape.shots.total_shots

    def split_readout(
        self, operations: Sequence[Operator]
    ) -> tuple[Sequence[Operator], list[Operator]]:
        """A tape's gates as a preparation and a readout."""
        return operations, []

    def nest_results(self, values: tuple[Any, ...]) -> Any:
        """A tape's results, nested as the device's ``execute`` nests them."""
        return values[0] if len(values) == 1 else values


@qml.transform
def _expand_shot_vector(tape: QuantumScript) -> tuple[list[QuantumScript], Callable[[Any], Any]]:
    if not tape.shots.has_partitioned_shots:
        return [tape], itemgetter(0)
    return [tape.copy(shots=total) for total in tape.shots], tuple


def _results(tape: RotatedTape, request: SamplingRequest, found: Array) -> tuple[Any, ...]:
    return tape.from_bits(found) if request.supports is None else tape.from_means(found.mean(0))
