"""The symmetries that a tape is planned with: those that were named, and those proven for it."""

from collections.abc import Collection, Sequence

import numpy as np
from pennylane.tape import QuantumScript

from pennylane_ht.core.connectivity import Wire
from pennylane_ht.states.from_gates.invariants import proven_symmetries
from pennylane_ht.states.symmetries import Symmetries
from pennylane_ht.tapes.options.tailoring import Tailoring


def trained_gates(tape: QuantumScript) -> set[int]:
    """The places of the gates with a parameter that PennyLane may shift."""
    owners = [index for index, op in enumerate(tape.operations) for _ in op.data]
    return {owners[parameter] for parameter in tape.trainable_params if parameter < len(owners)}


def symmetries_of(
    tape: QuantumScript,
    wires: Sequence[Wire],
    tailoring: Tailoring,
    free: Collection[int] | None = None,
) -> Symmetries:
    """Symmetries on some wires that hold for all values of the ``free`` gates' parameters.

    By default the free gates are those that PennyLane may shift.

    Raises:
        ValueError: If a named symmetry contradicts one that is proven.
    """
    named = tailoring.plan_options.symmetries
    if not tailoring.proves_symmetries:
        return named
    if free is None:
        # With JAX, a later gradient transform picks its parameters only after the split.
        free = range(len(tape.operations)) if tailoring.is_rerun else trained_gates(tape)
    words, signs = proven_symmetries(tape.operations, wires, free)
    return Symmetries.of(words.joined(named.words), np.append(signs, named.signs), named.conserved)
