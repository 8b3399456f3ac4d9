"""What holds for every value of a circuit's parameters: its symmetries, and its light cones.

In the normal form C R_m ... R_1 |start>, a Z-word S that is constant on the start and commutes
with every axis keeps its value through all the rotations, whatever their angles. So C S C' has that
value on the final state. Such words are the null space, over GF(2), of the axes' X parts.

A word outside a gate's light cone has the same mean on all its shifted circuits. The coefficients
of a shift rule add up to zero, so that word cancels from the derivative and would add only noise.
"""

from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pennylane_ht.core.connectivity import Wire
from pennylane_ht.core.jit import Array
from pennylane_ht.core.paulis import PauliTable, unpack_bits
from pennylane_ht.states.from_gates.gate_rotations import PauliRotation, is_irreversible, wires_of
from pennylane_ht.states.from_gates.rotation_circuit import as_integers, generic_circuit, packed

_MAX_WORK = 1 << 29  # Pairs of rotations, times the machine words in a set of Pauli words.


def proven_symmetries(
    operations: Sequence[Operator | list[PauliRotation]],
    wires: Sequence[Wire],
    free: Collection[int] = (),
) -> tuple[PauliTable, Array]:
    """Independent words on ``wires`` and their signs, such that each signed word is +1.

    There are none for a circuit with channels or mid-circuit measurements.

    Args:
        operations: The gates or their rotations, applied to all zeros.
        wires: Where the words may act.
        free: The places of the gates whose parameters may be shifted.
    """
    circuit = generic_circuit(operations, free, wires)
    if circuit is None:
        return packed([], wires), np.zeros(0)
    frame, basis, width = circuit.frame, circuit.start.basis, len(wires)
    beyond = [image[1] for image in frame.of_x[width:] + frame.of_z[width:]]
    turned, spread = (np.unique(rows, axis=0) for rows in (circuit.axes.x, basis ^ basis[0]))
    flips = [*as_integers(turned), *as_integers(spread), *beyond]
    kept = _null_space(flips, len(circuit.wires))
    signs, words = circuit.preimages(packed([(0, 0, s) for s in kept], circuit.wires))
    first = as_integers(basis[:1])[0]
    values = [1 - 2 * ((s & first).bit_count() & 1) for s in kept]
    return words.on_wires(wires), signs * values


def _null_space(rows: Iterable[int], width: int) -> list[int]:
    """A basis of the bit strings that share an even number of bits with every row."""
    basis = [1 << q for q in range(width)]
    for row in rows:
        odd = [vector for vector in basis if (vector & row).bit_count() & 1]
        if odd:
            even = [vector for vector in basis if not (vector & row).bit_count() & 1]
            basis = even + [vector ^ odd[0] for vector in odd[1:]]
    return basis


def light_cones(
    operations: Sequence[Operator], free: Collection[int], words: PauliTable, *, noiseless: bool
) -> dict[int, Array]:
    """For each ``free`` gate, a mask that holds every word whose mean may depend on it.

    The masks hold for all values of the free gates' parameters. Unless the device is
    ``noiseless``, they also hold whatever noise each gate has on its own wires.
    """
    if any(map(is_irreversible, operations)):
        return {index: np.ones(len(words), bool) for index in free}
    cones = _by_wires(operations, free, words)
    if noiseless:
        for index, cone in _by_commutation(operations, free, words).items():
            cones[index] = cones[index] & cone
    return {index: unpack_bits(cone, len(words)).astype(bool) for index, cone in cones.items()}


def _by_wires(
    operations: Sequence[Operator], free: Collection[int], words: PauliTable
) -> dict[int, Array]:
    """Going backwards, a word that touches a gate may spread to all that gate's wires."""
    acts = words.planes[:, 0] | words.planes[:, 1]
    touching = dict(zip(words.wires, acts, strict=True))
    nothing, cones = np.zeros(words.planes.shape[2], np.uint64), {}
    for index in reversed(range(len(operations))):
        op = operations[index]
        wires = wires_of(op)
        if not wires and not isinstance(op, qml.GlobalPhase | qml.Snapshot | qml.Barrier):
            wires = [*touching, *(wire for other in operations for wire in other.wires)]
        reached = np.bitwise_or.reduce([nothing, *(touching.get(wire, nothing) for wire in wires)])
        touching.update(dict.fromkeys(wires, reached))
        if index in free:
            cones[index] = reached
    return cones


def _by_commutation(
    operations: Sequence[Operator], free: Collection[int], words: PauliTable
) -> dict[int, Array]:
    """A rotation affects a word only through a chain of later axes, each anticommuting with the
    one before, of which the last anticommutes with the word.
    """
    circuit = generic_circuit(operations, free, words.wires)
    if circuit is None or not circuit.is_known:
        return {}
    axes, images = circuit.axes, circuit.images(words)[1]
    cones = np.zeros((len(axes), images.planes.shape[2]), np.uint64)
    if len(axes) * cones.size > _MAX_WORK:
        return {}
    letters = axes.letters()
    for k in reversed(range(len(axes))):
        qubits = np.flatnonzero(letters[k])
        later, cone = (
            np.bitwise_xor.reduce(table.planes[qubits, letters[k, qubits] - 1])
            for table in (axes, images)
        )
        chained = k + np.flatnonzero(unpack_bits(later, len(axes))[k:])
        cones[k] = cone | np.bitwise_or.reduce(cones[chained])
    return {
        index: np.bitwise_or.reduce(cones[circuit.span(index)])
        for index in free
        if not isinstance(operations[index], qml.operation.StatePrepBase)
    }
