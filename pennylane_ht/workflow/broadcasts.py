"""A broadcast tape as one tape for each entry of its batch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_ht.states.from_gates.gate_angles import with_leaves
from pennylane_ht.workflow.observables import TrainedSum
from pennylane_ht.workflow.request import Postprocessing


def batch_of_coefficients(tape: QuantumScript) -> int:
    """How many values ``jax.vmap`` has given to trained coefficients, or 0."""
    sums = (m.obs for m in tape.measurements if isinstance(m.obs, TrainedSum))
    return max((len(value) for op in sums for value in op.data if np.ndim(value)), default=0)


@qml.QueuingManager.stop_recording()
def one_for_each_entry(
    tape: QuantumScript, count: int
) -> tuple[list[QuantumScript], Postprocessing]:
    """Like ``broadcast_expand``, but the trained coefficients may be broadcast too."""
    states = qml.transforms.broadcast_expand(tape)[0] if tape.batch_size else [tape] * count
    start = sum(len(op.data) for op in tape.operations)
    values = tape.get_parameters(trainable_only=False)[start:]
    places = range(start, start + len(values))
    tapes = [
        without_batch_sizes(own).bind_new_parameters(
            [v[k] if np.ndim(v) else v for v in values], places
        )
        for k, own in enumerate(states)
    ]
    return tapes, _stacked


def _stacked(results: Sequence[Any]) -> Any:
    if isinstance(results[0], tuple):
        return tuple(map(_stacked, zip(*results, strict=True)))
    return np.stack(results)


@qml.QueuingManager.stop_recording()
def without_batch_sizes(tape: QuantumScript) -> QuantumScript:
    """PennyLane copies gates such as ``MultiRZ`` with the size of the batch that they came from."""
    if tape.batch_size is None:
        return tape
    gates = [with_leaves(op, lambda leaf: leaf) if op.batch_size else op for op in tape.operations]
    return tape.copy(operations=gates)
