"""What the providers' backends share: a whole batch becomes one list of circuits to sample."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.transforms.core import CompilePipeline

from pennylane_ht.backends.backend import Backend, tally_of
from pennylane_ht.backends.providers.rotated_tapes import RotatedTape, rotated
from pennylane_ht.core.connectivity import Wire
from pennylane_ht.core.jit import Array
from pennylane_ht.estimation.error_bars import Tally
from pennylane_ht.tapes.readouts.experiments import Experiment


@dataclass(frozen=True, eq=False)
class SamplingRequest:
    """One circuit to sample, in gates that the device takes.

    Attributes:
        preparation: The first gates. Requests that share this list have it compiled once.
        exact: Whether it needs just these shots. Otherwise only averages are taken, and the shots
            may be rounded to the provider's limits.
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

    def supported(self, operations: Sequence[Operator]) -> list[Operator]:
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
            preparation = self.supported(experiment.operations)
            for readout in experiment.readouts:
                key = readout.circuit if readout.gates is None else readout
                if key not in gates:
                    gates[key] = self.supported(readout.operations())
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
        """The plugins refuse shot vectors, so each entry becomes a tape of its own first."""
        return CompilePipeline(_one_total_each) + self.device.preprocess_transforms(config)

    def execute(self, tapes: Sequence[QuantumScript], config: Any) -> Sequence[Any]:
        """Run preprocessed tapes in one submission. The device runs those that need no samples."""
        forms, requests = {}, []
        for index, tape in enumerate(tapes):
            shots = None if tape.shots.has_partitioned_shots else self.shots_of(tape)
            if shots and (form := rotated(tape, self.device.wires)) is not None:
                preparation, readout = self.split(tape.operations)
                readout += self.supported(form.rotations) if form.rotations else []
                exact, forms[index] = not form.only_averages, form
                requests.append(SamplingRequest(preparation, readout, form.wires, shots, exact))
        values = self.evaluate(requests, list(forms.values())) if requests else []
        results = dict(zip(forms, map(self.shaped, values), strict=True))
        if others := [index for index in range(len(tapes)) if index not in forms]:
            rest = super().execute([tapes[index] for index in others], config)
            results.update(zip(others, rest, strict=True))
        return tuple(results[index] for index in range(len(tapes)))

    def shots_of(self, tape: QuantumScript) -> int | None:
        """The shots that the device would give a tape."""
        return tape.shots.total_shots

    def split(self, operations: Sequence[Operator]) -> tuple[Sequence[Operator], list[Operator]]:
        """A tape's gates as a preparation and a readout."""
        return operations, []

    def evaluate(
        self, requests: Sequence[SamplingRequest], forms: Sequence[RotatedTape]
    ) -> list[tuple[Any, ...]]:
        """The results of each request's measurements."""
        return [form.from_bits(bits) for form, bits in zip(forms, self.run(requests), strict=True)]

    def shaped(self, values: tuple[Any, ...]) -> Any:
        """A tape's results, nested as the device's ``execute`` nests them."""
        return values[0] if len(values) == 1 else values


@qml.transform
def _one_total_each(tape: QuantumScript) -> tuple[list[QuantumScript], Callable[[Any], Any]]:
    if not tape.shots.has_partitioned_shots:
        return [tape], itemgetter(0)
    return [tape.copy(shots=total) for total in tape.shots], tuple
