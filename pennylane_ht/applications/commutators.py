"""The observables whose means are the gradients of ADAPT-VQE's operator pool.

Appending exp(i t G) to a circuit changes the energy at t = 0 at the rate <i [H, G]>. For Pauli
words P and Q, i [P, Q] is zero if they commute, and otherwise 2 i P Q, which is a signed word.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from scipy import sparse

from pennylane_ht.core.connectivity import sorted_wires
from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import Observables, PauliSum, as_pauli_sum, plain_number
from pennylane_ht.core.paulis import PauliTable
from pennylane_ht.states.from_gates.rotation_circuit import CliffordFrame, rotation_circuit

MAX_PRODUCTS = 50_000_000  # Pairs of words. Their sorted products take a few gigabytes.
_CHUNK = 1 << 22  # Pairs tested at a time.
_CANCELLED = 1e-12  # What is left of a sum, relative to its parts, and is only rounding.
_PROBE = 0.1  # An angle at which no part of a gate is a Clifford by chance.


def read_pool(pool: Iterable[Any]) -> Observables:
    """The generator G of each entry: a gate exp(i t G) at t = 0, or G itself."""
    if isinstance(pool, Operator | str | dict) or not isinstance(pool, Iterable):
        raise TypeError(f"pool must be a list of gates or generators, got {type(pool).__name__}")
    generators = []
    for position, entry in enumerate(pool):
        try:
            is_gate = isinstance(entry, qml.operation.Operation) and bool(entry.data)
            generators.append(_generator(entry) if is_gate else as_pauli_sum(entry))
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"entry {position} of the pool: {error}") from None
    if not generators:
        raise ValueError("the pool is empty")
    return Observables.of(generators)


@qml.QueuingManager.stop_recording()
def _generator(gate: Operator) -> PauliSum:
    if len(gate.data) != 1 or (angle := plain_number(gate.data[0])) is None:
        raise ValueError(f"{gate.name} must have one angle as its only parameter")
    if angle != 0:
        raise ValueError(f"gradients are taken at the angle 0, but {gate.name} has {angle}")
    if isinstance(gate, qml.ops.Evolution):  # Its terms need not commute.
        return as_pauli_sum(gate.generator())
    # Templates such as FermionicDoubleExcitation name no generator, so read it off their gates.
    once, twice = (
        rotation_circuit([qml.ops.functions.bind_new_parameters(gate, [probe])])
        for probe in (_PROBE, 2 * _PROBE)
    )
    if once and twice and np.array_equal(once.axes.keys(), twice.axes.keys()):
        identity = vars(CliffordFrame(once.wires))
        is_linear = np.allclose(twice.angles, 2 * once.angles, rtol=1e-12, atol=0)
        if is_linear and vars(once.frame) == identity:
            return PauliSum.from_terms(once.axes, once.angles / (-2 * _PROBE))
    if not gate.has_generator:
        raise ValueError(f"{gate.name} has no generator, or is not the identity at the angle 0")
    return as_pauli_sum(gate.generator())


def commutators(hamiltonian: PauliSum, generators: Observables) -> Observables:
    """i [H, G] for each generator G."""
    entries = generators.matrix.tocoo()
    if entries.nnz * len(hamiltonian) > MAX_PRODUCTS:
        raise ValueError(
            f"the pool's {entries.nnz:,} terms and the Hamiltonian's {len(hamiltonian):,} make "
            f"more than {MAX_PRODUCTS:,} products; measure the pool in parts"
        )
    wires = sorted_wires(hamiltonian.wires + generators.wires)
    left, right = hamiltonian.words.on_wires(wires), generators.words.on_wires(wires)
    right = right.take(entries.col)
    h, g = _anticommuting_pairs(left, right)
    products = PauliTable.from_bits(left.x[h] ^ right.x[g], left.z[h] ^ right.z[g], wires)
    # A word is i^y X^x Z^z for its y letters Y, and moving Z^z past X^x gives a sign.
    phases = 1 + _count(left.x & left.z)[h] + _count(right.x & right.z)[g]
    phases += 2 * _count(left.z[h] & right.x[g]) - _count(products.x & products.z)
    values = 2 * (1 - (phases & 2)) * hamiltonian.coefficients[h] * entries.data[g]

    _, first, labels = np.unique(products.keys(), return_index=True, return_inverse=True)
    cells, cell_of = np.unique(
        entries.row[g].astype(int) * len(first) + labels, return_inverse=True
    )
    totals, sizes = (np.bincount(cell_of, part, len(cells)) for part in (values, np.abs(values)))
    kept = np.abs(totals) > _CANCELLED * sizes
    rows, labels = np.divmod(cells[kept], max(len(first), 1))
    used, columns = np.unique(labels, return_inverse=True)
    words = products.take(first[used])
    matrix = sparse.csr_array((totals[kept], (rows, columns)), (entries.shape[0], len(used)))
    return Observables.from_matrix(words.on_wires(words.support()), matrix)


def _anticommuting_pairs(left: PauliTable, right: PauliTable) -> Array:
    """The positions in both tables, as two rows."""
    pairs, step = [np.zeros((2, 0), np.int64)], 1 + _CHUNK // max(left.x.size, 1)
    for start in range(0, len(right), step):
        x, z = right.x[start : start + step], right.z[start : start + step]
        h, g = np.nonzero(_count((left.x[:, None] & z) ^ (left.z[:, None] & x)) & 1)
        pairs.append(np.stack([h, g + start]))
    return np.concatenate(pairs, axis=1)


def _count(bits: Array) -> Array:
    return np.bitwise_count(bits).sum(axis=-1, dtype=np.int64)
