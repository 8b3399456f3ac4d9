"""Which words' means can depend on the parameters of a gate.

A word outside a gate's light cone has the same mean on all its shifted circuits. The coefficients
of a shift rule add up to zero, so that word cancels from the derivative and would add only noise.
"""

from collections.abc import Collection, Sequence

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pennylane_ht.core.jit import Array
from pennylane_ht.core.paulis import PauliTable, unpack_bits
from pennylane_ht.states.from_gates.gate_rotations import is_irreversible, wires_of
from pennylane_ht.states.from_gates.rotation_circuit import generic_circuit

_MAX_WORK = 1 << 29  # Pairs of rotations, times the machine words in a set of Pauli words.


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
