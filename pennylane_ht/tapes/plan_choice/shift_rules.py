"""PennyLane's parameter-shift rule, with each shifted tape marked with its part in the gradient.

The device sees only a batch of tapes. The marks tell it each tape's coefficient in the rule, and
which terms cancel between the shifts, so that it can plan the batch as one gradient.
"""

from collections import Counter
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import ExecutionConfig
from pennylane.gradients import param_shift
from pennylane.measurements import ExpectationMP
from pennylane.tape import QuantumScript
from pennylane.transforms.core import BoundTransform, CompilePipeline, Transform

from pennylane_ht.core.jit import Array
from pennylane_ht.states.from_gates.gate_rotations import is_irreversible
from pennylane_ht.states.from_gates.invariants import light_cones
from pennylane_ht.tapes.derivatives.variance_rule import (
    Combine,
    is_variance_of_sum,
    shift_variances,
)
from pennylane_ht.tapes.options.tailoring import Tailoring
from pennylane_ht.tapes.plan_choice.fitting_request import fitting_request
from pennylane_ht.tapes.plan_choice.tape_symmetries import symmetries_of, trained_gates
from pennylane_ht.tapes.reading.frozen_sum import FrozenSum, Shift, shift_of

_CANCELS = 1e-10  # A rule's coefficients add up to zero within this part of their sizes.


def with_marked_shifts(config: ExecutionConfig, tailoring: Tailoring) -> ExecutionConfig:
    """A configuration in which ``marked_param_shift`` stands in for ``param_shift``."""
    if config.gradient_method is not param_shift:
        return config
    keywords = {**config.gradient_keyword_arguments, "tailoring": tailoring}
    return replace(config, gradient_method=marked_param_shift, gradient_keyword_arguments=keywords)


def with_marked_step(pipeline: CompilePipeline, tailoring: Tailoring) -> CompilePipeline:
    """The same for a pipeline that ends in ``param_shift``, as that of ``param_shift(qnode)``."""
    last = pipeline[-1]
    if last.tape_transform is not param_shift.tape_transform:
        return pipeline
    marked, keywords = copy(pipeline), {**last.kwargs, "tailoring": tailoring}
    marked._compile_pipeline[-1] = BoundTransform(marked_param_shift, last.args, keywords)
    return marked


def _expanded(tape: QuantumScript, *args: Any, tailoring: Tailoring, **keywords: Any) -> Any:
    return param_shift.expand_transform(tape, *args, **keywords)


def _shifted(
    tape: QuantumScript, *args: Any, tailoring: Tailoring, **keywords: Any
) -> tuple[Sequence[QuantumScript], Combine]:
    if any(map(is_variance_of_sum, tape.measurements)):
        rule = partial(_shifted_means, args, {**keywords, "f0": None}, tailoring)
        return shift_variances(tape, fitting_request(tape, tailoring), rule)
    return _shifted_means(args, keywords, tailoring, tape)


def _shifted_means(
    args: Sequence[Any], keywords: dict[str, Any], tailoring: Tailoring, tape: QuantumScript
) -> tuple[Sequence[QuantumScript], Combine]:
    tapes, combine = param_shift.tape_transform(tape, *args, **keywords)
    if not tailoring.plans_gradients:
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
    cones = light_cones(tape.operations, free, words, noiseless=tailoring.is_noiseless)
    if earlier is None:
        earlier = Shift(
            0, 1.0, np.ones(len(words), bool), symmetries_of(tape, words.wires, tailoring, free)
        )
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


def _coefficients(tape: QuantumScript, gates: list[int], combine: Combine) -> Array | None:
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
    if (np.abs(rows.sum(axis=0)) > _CANCELS * np.abs(rows).sum(axis=0)).any():
        return None
    by_gate = np.array([np.bincount(owners, np.abs(row), len(tape.operations)) for row in rows])
    return by_gate[ordinals, gates]


def _derivatives(tape: QuantumScript, combine: Combine, values: Array) -> Array:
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
