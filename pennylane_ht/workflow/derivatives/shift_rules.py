"""PennyLane's parameter-shift rule, with each shifted tape marked with its part in the gradient.

The device sees only a batch of tapes. The marks tell it each tape's coefficient in the rule, and
which terms cancel between the shifts, so that it can plan the batch as one gradient.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import ExecutionConfig
from pennylane.gradients import param_shift
from pennylane.measurements import ExpectationMP, MeasurementProcess, VarianceMP
from pennylane.tape import QuantumScript
from pennylane.transforms.core import BoundTransform, CompilePipeline, Transform

from pennylane_ht.core.internals import steps_of
from pennylane_ht.core.jit import Array
from pennylane_ht.measuring.batch import Shift, symmetries_for, trained_gates
from pennylane_ht.measuring.derivatives.shifts import keeps_constants
from pennylane_ht.states.from_gates.gate_rotations import is_irreversible
from pennylane_ht.states.from_gates.invariants import light_cones
from pennylane_ht.workflow.observables import FrozenSum, shift_of
from pennylane_ht.workflow.request import (
    Postprocessing,
    Request,
    Rows,
    as_result,
    by_copy,
    mark_as_readout,
    plus_multiple,
    trainable_gates,
)
from pennylane_ht.workflow.tailoring import Tailoring

_Rule = Callable[[QuantumScript], tuple[Sequence[QuantumScript], Postprocessing]]


def with_marked_shifts(config: ExecutionConfig, tailoring: Tailoring) -> ExecutionConfig:
    """A configuration in which ``marked_param_shift`` stands in for ``param_shift``."""
    if config.gradient_method is not param_shift:
        return config
    keywords = {**config.gradient_keyword_arguments, "tailoring": tailoring}
    return replace(config, gradient_method=marked_param_shift, gradient_keyword_arguments=keywords)


def mark_last_step(pipeline: CompilePipeline, tailoring: Tailoring) -> None:
    """The same for a pipeline that ends in ``param_shift``, as that of ``param_shift(qnode)``."""
    last = pipeline[-1]
    if last.tape_transform is param_shift.tape_transform:
        keywords = {**last.kwargs, "tailoring": tailoring}
        steps_of(pipeline)[-1] = BoundTransform(marked_param_shift, last.args, keywords)


def _expanded(tape: QuantumScript, *args: Any, tailoring: Tailoring, **keywords: Any) -> Any:
    return param_shift.expand_transform(tape, *args, **keywords)


def _shifted(
    tape: QuantumScript, *args: Any, tailoring: Tailoring, **keywords: Any
) -> tuple[Sequence[QuantumScript], Postprocessing]:
    if any(map(_is_variance_of_sum, tape.measurements)):
        rule = partial(_shifted_means, args, {**keywords, "f0": None}, tailoring)
        return _shift_variances(tape, tailoring.read(tape), rule)
    return _shifted_means(args, keywords, tailoring, tape)


def _shifted_means(
    args: Sequence[Any], keywords: dict[str, Any], tailoring: Tailoring, tape: QuantumScript
) -> tuple[Sequence[QuantumScript], Postprocessing]:
    tapes, combine = param_shift.tape_transform(tape, *args, **keywords)
    if tailoring.options.allocation != "optimal":
        return tapes, combine
    sums = [m.obs for m in tape.measurements if type(m) is ExpectationMP]
    frozen = [op for op in sums if isinstance(op, FrozenSum)]
    is_plain = len(frozen) == len(tape.measurements) and not any(
        map(is_irreversible, tape.operations)
    )
    # Given results of the unshifted tape would hold the terms that the shifted ones leave out.
    is_whole = not args and keywords.get("f0") is None and not any(t.batch_size for t in tapes)
    if not (tapes and tape.shots and is_plain and is_whole and len(frozen[0].observables.words)):
        return tapes, combine
    places = [_only_change(tape, shifted) for shifted in tapes]
    if any(op.observables is not frozen[0].observables for op in frozen) or None in places:
        return tapes, combine
    gates = [place for place in places if place is not None]
    coefficients = _coefficients(tape, gates, combine)
    if coefficients is None:
        return tapes, combine
    words, earlier = frozen[0].observables.words, shift_of(tape)
    free = {*trained_gates(tape), *gates}
    cones = light_cones(
        tape.operations, free, words, noiseless=tailoring.engine.surroundings.is_noiseless
    )
    if earlier is None:
        symmetries = symmetries_for(tape.operations, words.wires, free, tailoring.options)
        earlier = Shift(0, 1.0, np.ones(len(words), bool), symmetries)
    shifts = [
        Shift(gate, earlier.coefficient * c, earlier.cone & cones[gate], earlier.symmetries)
        for gate, c in zip(gates, coefficients.tolist(), strict=True)
    ]
    return [_marked(t, frozen, shift) for t, shift in zip(tapes, shifts, strict=True)], combine


marked_param_shift = Transform(
    _shifted,
    expand_transform=_expanded,
    classical_cotransform=param_shift.classical_cotransform,
    final_transform=True,
)


def _only_change(tape: QuantumScript, shifted: QuantumScript) -> int | None:
    """The place of the one gate in which two tapes differ."""
    if len(shifted.operations) != len(tape.operations):
        return None
    pairs = enumerate(zip(tape.operations, shifted.operations, strict=True))
    places = [index for index, (old, new) in pairs if old is not new]
    return places[0] if len(places) == 1 else None


def _coefficients(tape: QuantumScript, gates: list[int], combine: Postprocessing) -> Array | None:
    """Each tape's coefficient, or None unless those of every derivative add up to zero.

    They are read off the rule's own sum, by giving it the result 1 for one tape of each gate. So
    they are right for any recipe, shifts or fallback.
    """
    seen: Counter[int] = Counter()
    ordinals = np.zeros(len(gates), int)
    for number, gate in enumerate(gates):
        ordinals[number], seen[gate] = seen[gate], seen[gate] + 1
    owners = np.array([tape.par_info[p]["op_idx"] for p in tape.trainable_params])
    rows = np.array([_derivatives(tape, combine, ordinals == k) for k in range(max(seen.values()))])
    if keeps_constants(rows):
        return None
    by_gate = np.array([np.bincount(owners, np.abs(row), len(tape.operations)) for row in rows])
    return by_gate[ordinals, gates]


def _derivatives(tape: QuantumScript, combine: Postprocessing, values: Array) -> Array:
    """The derivatives of the first measurement, if each tape gave one of these values for all."""
    count, copies = len(tape.measurements), tape.shots.num_copies
    results: list[Any] = [np.array(value, float) for value in values]
    for size in (count, copies):
        results = [(result,) * size if size > 1 else result for result in results]
    found = combine(results)
    for size in (copies, count):
        found = found[0] if size > 1 else found
    return np.array(found, float).reshape(len(tape.trainable_params))


@qml.QueuingManager.stop_recording()
def _marked(tape: QuantumScript, sums: Sequence[FrozenSum], shift: Shift) -> QuantumScript:
    marked = [ExpectationMP(FrozenSum(op.observables, op.index, op.wires, shift)) for op in sums]
    return QuantumScript(tape.operations, marked, tape.shots)


def _is_variance_of_sum(measurement: MeasurementProcess) -> bool:
    """Whether it is the variance of an observable that is made of others."""
    return type(measurement) is VarianceMP and getattr(measurement.obs, "arithmetic_depth", 0) > 0


@qml.QueuingManager.stop_recording()
def _shift_variances(
    tape: QuantumScript, request: Request | None, rule: _Rule
) -> tuple[list[QuantumScript], Postprocessing]:
    """Apply a rule for means to a tape with variances, of which ``request`` may tailor some.

    PennyLane takes the square of a sum for a constant. Here d Var(H) = d <H H> - 2 <H> d <H>, where
    the mean comes from a run of its own, so that the product is unbiased.
    """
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
        return as_result(row)

    def postprocess(results: Sequence[Any]) -> Any:
        copies = tape.shots.num_copies
        slopes, values = by_copy(combine(results[:-1]), copies), by_copy(results[-1], copies)
        return as_result([*map(derivatives, slopes, values)])

    return [*tapes, unshifted], postprocess


def _real(slopes: Any) -> Any:
    """A device may return the mean of a square as a complex number."""
    return tuple(map(_real, slopes)) if isinstance(slopes, tuple) else qml.math.real(slopes)


def _as_means(
    measurement: MeasurementProcess, rows: Rows, request: Request | None
) -> list[MeasurementProcess]:
    if request and rows:
        return [ExpectationMP(FrozenSum(request.observables, r, measurement.wires)) for r in rows]
    if not _is_variance_of_sum(measurement):
        return [measurement]
    operator = measurement.obs
    pair = [ExpectationMP(operator), ExpectationMP(qml.prod(operator, operator))]
    mark_as_readout(pair)  # They are left to the device, as the variance is.
    return pair
