"""The signed Pauli words that a circuit's state provably has the eigenvalue +1 for.

In the normal form C R_m ... R_1 |start>, a Z-word S that is constant on the start and commutes
with every axis keeps its value through all the rotations, whatever their angles. So C S C' has that
value on the final state. Such words are the null space, over GF(2), of the axes' X parts.
"""

from collections.abc import Collection, Iterable, Sequence

import numpy as np
from pennylane.operation import Operator

from pennylane_ht.core.connectivity import Wire
from pennylane_ht.core.jit import Array
from pennylane_ht.core.paulis import PauliTable
from pennylane_ht.states.from_gates.clifford_frame import packed
from pennylane_ht.states.from_gates.rotation_circuit import generic_circuit


def proven_symmetries(
    operations: Sequence[Operator], wires: Sequence[Wire], free: Collection[int] = ()
) -> tuple[PauliTable, Array]:
    """Independent words on ``wires`` and their signs, such that each signed word is +1.

    There are none for a circuit with channels or mid-circuit measurements.

    Args:
        operations: The gates, applied to all zeros.
        wires: Where the words may act.
        free: The places of the gates whose parameters may be shifted.
    """
    circuit = generic_circuit(operations, free, wires)
    if circuit is None:
        return packed([], wires), np.zeros(0)
    frame, basis, width = circuit.frame, circuit.start.basis, len(wires)
    beyond = [image[1] for image in frame.of_x[width:] + frame.of_z[width:]]
    flips = [*_integers(circuit.axes.x), *_integers(basis ^ basis[0]), *beyond]
    kept = _null_space(flips, len(circuit.wires))
    # C S C' has an X part on a qubit if S anticommutes with the image of Z there, and vice versa.
    words = packed(
        [(0, _clashes(s, frame.of_z[:width]), _clashes(s, frame.of_x[:width])) for s in kept], wires
    )
    first = _integers(basis[:1])[0]
    values = [1 - 2 * ((s & first).bit_count() & 1) for s in kept]
    return words, circuit.images(words)[0] * values


def _clashes(z_word: int, images: Sequence[tuple[int, int, int]]) -> int:
    return sum(((z_word & image[1]).bit_count() & 1) << q for q, image in enumerate(images))


def _integers(rows: Array) -> list[int]:
    return [int.from_bytes(row.tobytes(), "little") for row in np.unique(rows, axis=0)]


def _null_space(rows: Iterable[int], width: int) -> list[int]:
    """A basis of the bit strings that share an even number of bits with every row."""
    basis = [1 << q for q in range(width)]
    for row in rows:
        odd = [vector for vector in basis if (vector & row).bit_count() & 1]
        if odd:
            even = [vector for vector in basis if not (vector & row).bit_count() & 1]
            basis = even + [vector ^ odd[0] for vector in odd[1:]]
    return basis
