"""What the providers' backends share: one submission for a batch, and a record of its cost.

A whole batch becomes one list of circuits to sample. The ledger reports the shots that its jobs
have spent to the device's tracker, and names those jobs in the error if the batch fails.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import pennylane as qml
from pennylane.exceptions import DeviceError
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.transforms.core import CompilePipeline

from pennylane_ht.backends.base import Backend, tally_of
from pennylane_ht.backends.rotated_tapes import RotatedTape, diagonalize
from pennylane_ht.core.connectivity import Wire
from pennylane_ht.core.jit import Array
from pennylane_ht.estimation.outcomes import Tally
from pennylane_ht.estimation.schedule import Experiment


@dataclass(frozen=True, eq=False)
class SamplingRequest:
    """One circuit to sample, in gates that the device takes.

    Attributes:
        preparation: The gates before the readout. Requests that share this list compile it once.
        exact: Whether it needs exactly ``shots``. Otherwise only averages are taken, and the
            shots may be rounded to the provider's limits.
    """

    preparation: Sequence[Operator]
    readout: Sequence[Operator]
    wires: tuple[Wire, ...]
    shots: int
    exact: bool = False


class QueuedBackend(Backend, ABC):
    """A backend at which every submission waits in a queue, so that a batch should make one."""

    @abstractmethod
    def run(self, requests: Sequence[SamplingRequest]) -> list[Array]:
        """For each request, a (shots, wires) array of outcomes."""

    def device_gates(self, operations: Sequence[Operator]) -> list[Operator]:
        """The gates as the device's own preprocessing leaves them."""
        with qml.QueuingManager.stop_recording():
            tape = QuantumScript(operations, [qml.sample(wires=self.device.wires)], shots=1)
            config = self.device.setup_execution_config(circuit=tape)
            for step in self.preprocess_transforms(config):
                # One measurement needs no splitting, and those steps refuse tuples as wire labels.
                if "split" not in step.tape_transform.__name__:
                    (tape,), _ = step(tape)
        return list(tape.operations)

    def requests(self, experiments: Sequence[Experiment]) -> list[SamplingRequest]:
        """One request for each readout."""
        requests = []
        gates: dict[Any, list[Operator]] = {}  # The tapes of a gradient share their readouts.
        for experiment in experiments:
            if missing := [wire for wire in experiment.wires if wire not in self.device.wires]:
                raise qml.exceptions.WireError(f"the device has no wire {missing[0]!r}")
            preparation = self.device_gates(experiment.operations)
            for readout in experiment.readouts:
                key = readout.circuit if readout.gates is None else readout
                if key not in gates:
                    gates[key] = self.device_gates(readout.operations())
                requests.append(
                    SamplingRequest(preparation, gates[key], experiment.wires, readout.shots)
                )
        return requests

    def sample(self, experiments: Sequence[Experiment]) -> list[list[Tally]]:
        """The outcomes of each readout of each experiment."""
        requests = self.requests(experiments)
        samples = iter(self.run(requests) if requests else ())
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
                exact = not own.only_averages
                requests.append(SamplingRequest(preparation, readout, own.wires, shots, exact))
        values = self.evaluate(requests, list(rotated.values())) if requests else []
        results = dict(zip(rotated, map(self.nest_results, values), strict=True))
        if others := [index for index in range(len(tapes)) if index not in rotated]:
            rest = super().execute([tapes[index] for index in others], config)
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

    def evaluate(
        self, requests: Sequence[SamplingRequest], rotated: Sequence[RotatedTape]
    ) -> list[tuple[Any, ...]]:
        """The results of each request's measurements."""
        return [own.from_bits(bits) for own, bits in zip(rotated, self.run(requests), strict=True)]

    def nest_results(self, values: tuple[Any, ...]) -> Any:
        """A tape's results, nested as the device's ``execute`` nests them."""
        return values[0] if len(values) == 1 else values


@qml.transform
def _expand_shot_vector(tape: QuantumScript) -> tuple[list[QuantumScript], Callable[[Any], Any]]:
    if not tape.shots.has_partitioned_shots:
        return [tape], itemgetter(0)
    return [tape.copy(shots=total) for total in tape.shots], tuple


class Ledger:
    """The jobs of one batch, and the shots that each has spent."""

    def __init__(self, tracker: Any) -> None:
        self._tracker = tracker
        self._submitted: list[str] = []
        self._spent: dict[str, int] = {}
        self._circuits = 0

    def submitted(self, job_id: str) -> None:
        """Note a job that the provider has accepted."""
        if job_id not in self._submitted:
            self._submitted.append(job_id)

    def completed(self, job_id: str, shots: Sequence[int], **details: Any) -> None:
        """Note the shots of each circuit that a job has run, and further entries to track."""
        self.submitted(job_id)
        self._spent[job_id] = sum(shots)
        self._circuits += len(shots)
        if self._tracker.active:
            for count in shots:
                self._tracker.update(executions=1, shots=int(count), **details)
                self._tracker.record()
                details = {}  # They describe the whole job, so they are tracked once.

    def close(self) -> None:
        """Report the batch to the tracker."""
        if self._tracker.active and self._submitted:
            self._tracker.update(batches=1, batch_len=self._circuits)
            self._tracker.record()

    def summary(self) -> str:
        """The jobs and their shots in a sentence or two, or nothing if there was no job."""
        if not self._submitted:
            return ""
        text = f"Spent so far: {sum(self._spent.values())} shots"
        if self._spent:
            text += ", in " + ", ".join(f"{job} ({n} shots)" for job, n in self._spent.items())
        if others := [job for job in self._submitted if job not in self._spent]:
            text += f". Submitted without a result, and perhaps billed: {', '.join(others)}"
        return text + "."


_OPEN: ContextVar[Ledger | None] = ContextVar("ledger", default=None)


@contextmanager
def open_ledger(tracker: Any) -> Iterator[Ledger]:
    """Record the jobs that are submitted in this block, and add their ids to any error.

    Inside another such block, it continues that block's ledger.
    """
    if (ledger := _OPEN.get()) is not None:
        yield ledger
        return
    ledger = Ledger(tracker)
    token = _OPEN.set(ledger)
    try:
        yield ledger
    except BaseException as error:
        if summary := ledger.summary():
            if isinstance(error, Exception):
                raise DeviceError(f"the batch failed midway ({error}). {summary}") from error
            error.add_note(summary)  # A KeyboardInterrupt must keep its type.
        raise
    finally:
        _OPEN.reset(token)
        ledger.close()
