"""A circuit's state, known only through the means of the words that are carried back through it."""

from dataclasses import dataclass

import numpy as np

from pennylane_ht.core.circuit import ReadoutCircuit
from pennylane_ht.core.connectivity import Wire
from pennylane_ht.core.jit import Array
from pennylane_ht.core.paulis import PauliTable, unpack_bits
from pennylane_ht.states.from_gates.pauli_propagation import propagate, reach
from pennylane_ht.states.from_gates.rotation_circuit import RotationCircuit
from pennylane_ht.states.sparse_state import fingerprints, phases

_MAX_WORK = 1 << 24  # Terms times rotations in one pass: about half a second.
_MAX_TERMS = 1 << 17
_TERMS_A_WORD = 256  # Enough for a few layers of gates, and more would rarely repay its time.
_MAX_PAIRS = 1 << 13  # Of one circuit. The correlations of any further pairs are left out.
_MAX_REMEMBERED = 1 << 18
_PROBED_WORDS = 64


@dataclass(frozen=True, eq=False)
class PropagatedState:
    """The state of a circuit that starts from all zeros."""

    circuit: RotationCircuit

    @property
    def wires(self) -> tuple[Wire, ...]:
        """The circuit's wires."""
        return self.circuit.wires

    def moments(self, words: PauliTable) -> "PropagatedMoments":
        """Means and covariances of some words."""
        return PropagatedMoments(self, words)

    def probe(self, words: PauliTable) -> tuple[float, float]:
        """The weight that a typical word loses, and the work that all the words would take."""
        chosen = words.take(slice(None, None, -(-len(words) // _PROBED_WORDS)))
        images = self.circuit.images(chosen)[1]
        _, lost, work = self.means(images.x, images.z, phases(images))
        return float(lost.mean()), work * len(words) / len(chosen)

    def means(self, x: Array, z: Array, factors: Array) -> tuple[Array, Array, float]:
        """``propagate``, with a cap on its terms."""
        affordable = _MAX_WORK // max(len(self.circuit.angles), 1)
        return propagate(
            self.circuit, x, z, factors, min(affordable, _MAX_TERMS, _TERMS_A_WORD * len(x))
        )


class PropagatedMoments:
    """Words whose light cones do not meet are independent, so only the other pairs take work."""

    loss = 0.0

    def __init__(self, state: PropagatedState, words: PauliTable) -> None:
        self._state, self._known = state, dict[int, float]()
        signs, images = state.circuit.images(words)
        self._x, self._z, self._factors = images.x, images.z, signs * phases(images)
        self._keys = fingerprints(images.x) ^ fingerprints(images.z, salt=1)
        self._reach = unpack_bits(reach(state.circuit, images), len(state.wires)).astype(np.float32)
        self._means, _, work = state.means(self._x, self._z, self._factors)
        self.work = 10 * work

    def covariance(self, circuit: ReadoutCircuit, row: Array) -> Array:
        """The covariance matrix of some words that a circuit reads."""
        return self.mean_and_covariance(circuit, row)[1]

    def mean_and_covariance(self, circuit: ReadoutCircuit, row: Array) -> tuple[Array, Array]:
        """The means of some commuting words, and their covariance matrix."""
        shared = np.triu(self._reach[row] @ self._reach[row].T, 1)
        i, j = np.nonzero(shared)
        nearest = np.argsort(-shared[i, j], kind="stable")[:_MAX_PAIRS]
        i, j, means = i[nearest], j[nearest], self._means[row]
        matrix = np.diag(1 - means**2)
        matrix[i, j] = matrix[j, i] = self._products(row[i], row[j]) - means[i] * means[j]
        # Dropped terms can leave a matrix that no state has.
        values, vectors = np.linalg.eigh(matrix)
        return means, (vectors * np.maximum(values, 0)) @ vectors.T

    def _products(self, first: Array, second: Array) -> Array:
        """The mean of the product of each pair of words."""
        x, z = self._x[first] ^ self._x[second], self._z[first] ^ self._z[second]
        swaps = np.bitwise_count(self._z[first] & self._x[second]).sum(axis=1) & 1
        turns = np.array([1, 1j, -1, -1j])[np.bitwise_count(x & z).sum(axis=1) & 3]
        signs = (self._factors[first] * self._factors[second] * (1 - 2.0 * swaps) / turns).real
        keys = (self._keys[first] ^ self._keys[second]).tolist()
        if len(self._known) > _MAX_REMEMBERED:
            self._known.clear()
        missing = {key: place for place, key in enumerate(keys) if key not in self._known}
        if new := list(missing.values()):
            found = self._state.means(x[new], z[new], turns[new])[0]
            self._known.update(zip(missing, found.tolist(), strict=True))
        return signs * np.array([self._known[key] for key in keys])
