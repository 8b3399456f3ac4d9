"""A mitigated estimate as ordinary tapes, whose results are combined in the user's framework."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pennylane_ht.core.operators import value_of
from pennylane_ht.estimation.mitigation import LEAST_SURVIVAL, Corrected, Correction
from pennylane_ht.estimation.schedule import Schedule, Weights
from pennylane_ht.planning.coverage import Matrix, as_dense
from pennylane_ht.states.from_gates.reference_circuit import has_angles, off_quarter_turns
from pennylane_ht.workflow.observables import TracedObservables
from pennylane_ht.workflow.readout_tapes import WordTapes, weighted_values
from pennylane_ht.workflow.z_measurements import like

NOT_LINEAR = (
    "mitigate=True divides by measured values, so a gradient transform cannot act on its tapes; "
    "differentiate the QNode itself instead"
)


class MitigatedTapes:
    """The readouts after the circuit, the same after the reference, and those for the factors.

    Args:
        tapes_for: Makes the readout tapes of a schedule.
        review: Sees the correction, wherever its numbers are known.

    Attributes:
        shots: Those of each tape.
    """

    def __init__(
        self,
        tape: QuantumScript,
        schedule: Schedule,
        correction: Correction,
        tapes_for: Callable[[Schedule], WordTapes],
        review: Callable[[Schedule, Corrected], None],
    ) -> None:
        run = correction.run
        self._schedule, self._correction, self._review = schedule, correction, review
        self._own, self._survival = tapes_for(schedule), tapes_for(run.survival)
        circuit = off_quarter_turns(tape.operations, correction.zeroed)
        reference = _traced_like(tape, run.gates)
        runs = (self._own, circuit), (self._own, reference), (self._survival, reference)
        self.tapes = [replace(last, preparation=gates) for own, gates in runs for last in own.tapes]
        schedules = schedule, correction.repeated(schedule), run.survival
        self.shots = [count for own in schedules for count in own.shots.tolist()]

    def values(
        self, results: Sequence[Any], observables: TracedObservables, batch_size: int | None
    ) -> list[Any]:
        """Each observable's value, from one result for each tape."""
        count, correction, projection = (
            len(self._own.tapes),
            self._correction,
            self._correction.projection,
        )
        readers = self._own, self._own, self._survival
        parts = results[:count], results[count : 2 * count], results[2 * count :]
        means = [reader.means(part) for reader, part in zip(readers, parts, strict=True)]
        if any(isinstance(own, tuple) or qml.math.ndim(own) != 1 for own in means):
            raise ValueError(NOT_LINEAR)
        known = [value_of(own) for own in means]
        if all(own is not None for own in known):
            words = [r.weights.of_words(own) for r, own in zip(readers, known, strict=True)]
            self._review(self._schedule, Corrected(correction, *words))

        weights, change = self._own.weights, means[0] - means[1]
        factors = _times(self._survival.weights.linear(correction.factors)[:-1], means[2])
        if any(own is None for own in known):  # Under jit nothing can be raised, so NaN must tell.
            factors = factors + qml.math.where(factors >= LEAST_SURVIVAL, 0.0, np.nan)
        signals = _times(weights.linear(projection.signals)[:-1], change)
        classes = like(projection.ideal, signals) + signals / factors
        places, scales, constants = projection.to_terms
        terms = classes[places] * like(scales, classes) + like(constants, classes)
        terms = qml.math.concatenate([terms, 1 + 0 * terms[:1]])
        values = weighted_values(Weights.of_identity(len(places) + 1), terms, observables)
        if not weights.suit(len(values)):
            return values
        extra = _times(weights.constants * weights.signs, change) / qml.math.mean(factors)
        return [value + extra[row] for row, value in enumerate(values)]


@qml.QueuingManager.stop_recording()
def _traced_like(tape: QuantumScript, gates: Sequence[Operator]) -> list[Operator]:
    """Under ``jax.jit``, PennyLane cannot differentiate a batch unless each tape has a tracer."""
    values = [value for op in tape.operations for value in op.data if qml.math.is_abstract(value)]
    if not values:
        return list(gates)
    zero = 0 * sum(qml.math.real(qml.math.sum(value)) for value in values)
    place = next(k for k, op in enumerate(gates) if has_angles(op))
    first, *rest = gates[place].data
    traced = qml.ops.functions.bind_new_parameters(gates[place], [first + zero, *rest])
    return [*gates[:place], traced, *gates[place + 1 :]]


def _times(matrix: Matrix, vector: Any) -> Any:
    if type(vector) is np.ndarray:
        return matrix @ vector
    return qml.math.tensordot(like(as_dense(matrix), vector), vector, axes=[[1], [0]])
