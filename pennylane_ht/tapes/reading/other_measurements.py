"""The tape for the measurements that are not tailored, which takes the full number of shots."""

from collections.abc import Sequence
from typing import Any

import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.tape import QuantumScript

from pennylane_ht.tapes.reading.request import Request
from pennylane_ht.tapes.readouts.z_measurements import is_sequence, unexpected_results


class OtherMeasurements:
    """Its ``tapes`` are one tape, or none if the request leaves nothing to the device."""

    def __init__(self, request: Request) -> None:
        self.tapes: list[QuantumScript] = []
        if request.others:
            tape, self._places = _tape_of(request.tape, request.others)
            self.tapes.append(tape)

    def results(self, results: Sequence[Any]) -> list[list[Any]]:
        """For each entry of a shot vector, the result of each of the other measurements."""
        return [
            [own[place] if len(tape.measurements) > 1 else own for place in self._places]
            for tape, result in zip(self.tapes, results, strict=True)
            for own in by_copy(result, tape.shots.num_copies)
        ]


def by_copy(result: Any, copies: int) -> Sequence[Any]:
    """A tape's result as one entry for each entry of its shot vector."""
    if copies > 1 and not (is_sequence(result) and len(result) == copies):
        raise unexpected_results(f"{copies} results for a shot vector", f"{result!r:.60}")
    return result if copies > 1 else [result]


def trainable_gates(tape: QuantumScript) -> list[int]:
    """The trainable parameters among the gates', which keep their indices on every new tape."""
    count = sum(len(op.data) for op in tape.operations)
    return [index for index in tape.trainable_params if index < count]


def with_true_trainables(tape: QuantumScript) -> QuantumScript:
    """Mark what the framework trains on a new tape, where PennyLane would mark every number."""
    tape.trainable_params = qml.math.get_trainable_indices(tape.get_parameters(False))
    return tape


@qml.QueuingManager.stop_recording()
def _tape_of(tape: QuantumScript, others: list[int]) -> tuple[QuantumScript, list[int]]:
    """A tape for the measurements that are left alone, and where each stands on it."""
    # With no wires of its own, a measurement spans all the tape's, so none of them may vanish.
    spans_all = any(not tape.measurements[index].wires for index in others)
    present = set(tape.op_wires if spans_all else tape.wires)
    old = new = sum(len(op.data) for op in tape.operations)
    wanted, trainable = set(tape.trainable_params), trainable_gates(tape)
    measurements: list[MeasurementProcess] = []
    places = []
    for index, measurement in enumerate(tape.measurements):
        size = 0 if measurement.obs is None else len(measurement.obs.data)
        if index in others:
            places.append(len(measurements))
            measurements.append(measurement)
            trainable += [new + k for k in range(size) if old + k in wanted]
            new += size
        else:
            measurements += [qml.probs(wires=[w]) for w in measurement.wires if w not in present]
        present.update(measurement.wires)
        old += size
    if not tape.shots and any(measurement.mv is not None for measurement in measurements):
        # Tree traversal mishandles the statistics of a mid-circuit measurement unless at least
        # two other measurements stand beside them, as they may have on the user's tape.
        measurements += [qml.expval(qml.Z(wires=tape.wires[:1])) for _ in range(2)]
    return QuantumScript(tape.operations, measurements, tape.shots, trainable), places
