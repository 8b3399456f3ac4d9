"""Parameter shift for the variance of a sum, whose square PennyLane takes for a constant.

d Var(H) = d <H H> - 2 <H> d <H>. The mean comes from a run of its own, so the product is unbiased.
"""

from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any

import pennylane as qml
from pennylane.measurements import ExpectationMP, MeasurementProcess, VarianceMP
from pennylane.tape import QuantumScript

from pennylane_ht.tapes.reading.frozen_sum import FrozenSum
from pennylane_ht.tapes.reading.other_measurements import by_copy, trainable_gates
from pennylane_ht.tapes.reading.request import Request, Rows, mark_as_readout, plus_multiple

Combine = Callable[[Sequence[Any]], Any]
Rule = Callable[[QuantumScript], tuple[Sequence[QuantumScript], Combine]]


def is_variance_of_sum(measurement: MeasurementProcess) -> bool:
    """Whether it is the variance of an observable that is made of others."""
    return type(measurement) is VarianceMP and getattr(measurement.obs, "arithmetic_depth", 0) > 0


@qml.QueuingManager.stop_recording()
def shift_variances(
    tape: QuantumScript, request: Request | None, rule: Rule
) -> tuple[list[QuantumScript], Combine]:
    """Apply a rule for means to a tape with variances, of which ``request`` may tailor some."""
    rows = request.rows if request else [()] * len(tape.measurements)
    parts = [_as_means(m, own, request) for m, own in zip(tape.measurements, rows, strict=True)]
    pairs = list(zip(tape.measurements, parts, strict=True))
    means = [own[0] for m, own in pairs if type(m) is VarianceMP and len(own) == 2]
    unshifted = QuantumScript(tape.operations, means, tape.shots, trainable_gates(tape))
    every = [mean for own in parts for mean in own]
    tapes, combine = rule(QuantumScript(tape.operations, every, tape.shots, trainable_gates(tape)))

    def derivatives(slopes: Sequence[Any], values: Any) -> Any:
        rest, known, row = iter(slopes), iter(values if len(means) > 1 else [values]), []
        for measurement, own in pairs:
            first, *second = islice(rest, len(own))
            if second and type(measurement) is VarianceMP:
                row.append(_real(plus_multiple(second[0], -2 * next(known), first)))
            else:
                row.append(plus_multiple(first, 1j, second[0]) if second else first)
        return tuple(row) if len(row) > 1 else row[0]

    def postprocess(results: Sequence[Any]) -> Any:
        copies = tape.shots.num_copies
        slopes, values = by_copy(combine(results[:-1]), copies), by_copy(results[-1], copies)
        found = tuple(map(derivatives, slopes, values))
        return found if copies > 1 else found[0]

    return [*tapes, unshifted], postprocess


def _real(slopes: Any) -> Any:
    """A device may return the mean of a square as a complex number."""
    return tuple(map(_real, slopes)) if isinstance(slopes, tuple) else qml.math.real(slopes)


def _as_means(
    measurement: MeasurementProcess, rows: Rows, request: Request | None
) -> list[MeasurementProcess]:
    if request and rows:
        return [ExpectationMP(FrozenSum(request.observables, r, measurement.wires)) for r in rows]
    if not is_variance_of_sum(measurement):
        return [measurement]
    operator = measurement.obs
    pair = [ExpectationMP(operator), ExpectationMP(qml.prod(operator, operator))]
    mark_as_readout(pair)  # They are left to the device, as the variance is.
    return pair
