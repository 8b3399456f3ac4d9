"""The signs and the order of orbitals, which may change from one Hamiltonian to the next.

A change of signs is conjugation by a word of Zs, in every encoding. It changes the sign of a term
if it shares an odd number of qubits with the term's X part, or *flip*. Such a word passes through
an ansatz by changing the signs of some angles, so the user's Hamiltonians can stay as they are.
Under Jordan-Wigner, orbitals are reordered by SWAPs and CZs, which turn excitations into others.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, pairwise

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from pennylane_ht.core.connectivity import sorted_wires
from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import Observables, PauliSum
from pennylane_ht.core.paulis import PauliTable, Z
from pennylane_ht.scanning.ansatz import Ansatz
from pennylane_ht.states.from_gates.rotation_circuit import (
    RotationCircuit,
    as_integers,
    packed,
    rotation_circuit,
)
from pennylane_ht.states.sparse_state import parities, phases

_CLEARLY_CLOSER = 0.7  # Another order must leave at most this part of the difference.
_TIE = 1e-6  # Of the costs. Equal orbitals, such as the two spins of one, keep their order.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Alignment:
    """A Clifford T that carries states from one point to another, with the same for the angles.

    Attributes:
        clifford: None for the identity.
        matrix: T turns the state at x into that at ``zero + matrix @ (x - zero)``.
        reorders: Whether it reorders orbitals. The angles then hold only to first order.
    """

    matrix: sparse.csr_array
    zero: Array
    clifford: RotationCircuit | None = None
    reorders: bool = False
    is_reversed: bool = False

    @classmethod
    def none(cls, count: int) -> "Alignment":
        """The one that changes nothing."""
        return cls(sparse.eye_array(count, format="csr"), np.zeros(count))

    @classmethod
    def between(cls, first: PauliSum, second: PauliSum, ansatz: Ansatz) -> "Alignment":
        """The one that takes the first Hamiltonian closest to the second."""
        plain = cls.none(len(ansatz.x))._with_signs([], first, second, ansatz)
        if not (gates := _reordering_gates(first, second, ansatz)):
            return plain
        clifford = _clifford(gates, ansatz)
        reordered = cls(_moved_angles(clifford, ansatz), ansatz.zero, clifford, reorders=True)
        reordered = reordered._with_signs(gates, first, second, ansatz)
        old, new = (size(difference(second, own.of(first))) for own in (plain, reordered))
        return reordered if new < _CLEARLY_CLOSER * old else plain

    def reversed(self) -> "Alignment":
        """The way back."""
        matrix = np.linalg.pinv(self.matrix.toarray()) if self.reorders else self.matrix
        return replace(self, matrix=sparse.csr_array(matrix), is_reversed=not self.is_reversed)

    def angles(self, x: Array) -> Array:
        """Those of the carried state."""
        return self.zero + self.matrix @ (x - self.zero)

    def of(self, hamiltonian: PauliSum) -> PauliSum:
        """T H T', which has the same energy on the carried state."""
        if self.clifford is None:
            return hamiltonian
        carry = self.clifford.images if self.is_reversed else self.clifford.preimages
        signs, words = carry(hamiltonian.words.on_wires(self.clifford.wires))
        words = words.on_wires(sorted_wires(words.support()))
        return PauliSum(words, signs * hamiltonian.coefficients, hamiltonian.offset)

    def _with_signs(
        self, gates: list[Operator], first: PauliSum, second: PauliSum, ansatz: Ansatz
    ) -> "Alignment":
        """This one, which has these gates, and then the best word of Zs."""
        circuit, rates = ansatz.trained.circuit, ansatz.trained.rates.tocsr()
        axes, start = as_integers(circuit.axes.x), as_integers(circuit.start.basis)
        turned = np.split(rates.indices, rates.indptr[1:-1])
        # The word must keep the start and the fixed rotations, and treat shared angles alike.
        kept = {a ^ b for a, b in pairwise(start)} | {*np.array(axes, object)[ansatz.is_fixed]}
        kept |= {axes[a] ^ axes[b] for own in turned for a, b in pairwise(own)}

        both = Observables.stacked([self.of(first), second])
        flips, labels = np.unique(circuit.images(both.words)[1].x, axis=0, return_inverse=True)
        overlaps = np.bincount(labels.ravel(), both.matrix.toarray().prod(axis=0), len(flips))
        order = np.argsort(-np.abs(overlaps), kind="stable")[: np.count_nonzero(overlaps)]
        wanted = zip(as_integers(flips[order]), (overlaps[order] < 0).tolist(), strict=True)
        word = _greedy_solution([*((flip, False) for flip in kept), *wanted])
        if not word:
            return self
        signs = [-1.0 if len(own) and _is_odd(axes[own[0]] & word) else 1.0 for own in turned]
        (letters,) = circuit.preimages(packed([(0, 0, word)], circuit.wires))[1].pauli_words()
        gates = [*gates, *(getattr(qml, letter)([wire]) for wire, letter in letters.items())]
        matrix = sparse.csr_array(sparse.diags_array(signs) @ self.matrix)
        return replace(self, matrix=matrix, zero=ansatz.zero, clifford=_clifford(gates, ansatz))


def difference(first: PauliSum, second: PauliSum) -> PauliSum:
    """The first less the second, on the words of both."""
    both = Observables.stacked([first, second])
    return PauliSum(both.words, np.array([1, -1]) @ both.matrix, first.offset - second.offset)


def size(terms: PauliSum) -> float:
    """The norm of the coefficients."""
    return float(np.linalg.norm(terms.coefficients))


def _greedy_solution(equations: Iterable[tuple[int, bool]]) -> int:
    """Bits whose overlap with each row is odd or even as asked, unless earlier rows forbid it."""
    pivots: list[tuple[int, bool]] = []
    for row, is_odd in equations:
        for pivot, own in pivots:
            if row ^ pivot < row:
                row, is_odd = row ^ pivot, is_odd ^ own
        if row:
            pivots.append((row, is_odd))
    word = 0
    for row, is_odd in reversed(pivots):
        word ^= (_is_odd(word & row) != is_odd) << row.bit_length() - 1
    return word


def _reordering_gates(first: PauliSum, second: PauliSum, ansatz: Ansatz) -> list[Operator]:
    """Fermionic swaps that match the orbitals among the occupied, and among the empty."""
    circuit, wires = ansatz.trained.circuit, sorted_wires(first.wires + second.wires)
    if not (wires and circuit.frame.is_pauli and len(circuit.start) == 1) or ansatz.is_fixed.any():
        return []
    signs, words = circuit.images(PauliTable.from_letters(Z * np.eye(len(wires), dtype="B"), wires))
    spins = signs * parities(words.z, circuit.start.basis)[:, 0]
    costs = cdist(*(_orbital_features(own, wires) for own in (first, second)), "sqeuclidean")
    places = np.arange(len(wires))
    costs += _TIE * (costs.mean() or 1) * ((places[:, None] - places) / len(wires)) ** 2
    targets = linear_sum_assignment(np.where(spins[:, None] == spins, costs, np.inf))[1].tolist()
    crossings = [(a, b) for a, b in combinations(places.tolist(), 2) if targets[a] > targets[b]]
    gates: list[Operator] = [qml.CZ([wires[a], wires[b]]) for a, b in crossings]
    for a in range(len(wires)):
        while (b := targets[a]) != a:
            gates.append(qml.SWAP([wires[a], wires[b]]))
            targets[a], targets[b] = targets[b], b
    return gates


def _orbital_features(hamiltonian: PauliSum, wires: Sequence[object]) -> Array:
    """For each qubit, what neither signs nor the order change: its Z, its ZZs and its flips."""
    letters, values = hamiltonian.words.on_wires(wires).letters(), hamiltonian.coefficients
    acts, flips = (letters > 0).astype(float), (letters & 1).astype(float)
    length = acts.sum(axis=1) * ~flips.any(axis=1)
    pairs = np.sort((acts.T * values * (length == 2)) @ acts - np.diag([np.inf] * len(wires)))
    return np.column_stack(
        [values * (length == 1) @ acts, pairs[:, 1:], (values**2 @ flips) ** 0.5]
    )


def _moved_angles(clifford: RotationCircuit, ansatz: Ansatz) -> sparse.csr_array:
    """For each x, the combination whose generator does to the start what its carried one does."""
    circuit = ansatz.trained.circuit
    signs, axes = circuit.preimages(circuit.axes)
    carried_signs, carried = clifford.preimages(axes)
    frame_signs, carried = circuit.images(carried)
    both = circuit.axes.joined(carried).on_wires(circuit.wires)
    values = phases(both) * parities(both.z, circuit.start.basis)[:, 0] * both.x.any(axis=1)
    values[len(axes) :] *= signs * carried_signs * frame_signs
    flips = np.unique(both.x, axis=0, return_inverse=True)[1].ravel()
    moves = sparse.csc_array((values, (flips, np.arange(len(both)))))
    halves = moves[:, : len(axes)], moves[:, len(axes) :]
    own, wanted = ((half @ ansatz.trained.rates.T).toarray() for half in halves)
    own, wanted = (np.vstack([part.real, part.imag]) for part in (own, wanted))
    matrix = np.linalg.lstsq(own, wanted, _ROUNDING)[0]
    return sparse.csr_array(matrix * (np.abs(matrix) > _ROUNDING))


def _clifford(gates: Sequence[Operator], ansatz: Ansatz) -> RotationCircuit:
    clifford = rotation_circuit(gates, ansatz.trained.circuit.wires)
    assert clifford is not None
    return clifford


def _is_odd(bits: int) -> bool:
    return bool(bits.bit_count() & 1)
