"""Means and covariances of commuting Pauli words on a state.

The covariance of two words is <P Q> - <P> <Q>. A state with few basis states gives these means as
sums over pairs of them. A dense state is run through the circuit, after which one Walsh-Hadamard
transform of the outcomes' probabilities gives the mean of every Z-word.
"""

import copy
from collections.abc import Callable
from functools import reduce
from typing import Protocol, TypeAlias

import numpy as np

from pennylane_ht.core.circuit import (
    NAMES,
    SENT_TO_X,
    SENT_TO_Z,
    ReadoutCircuit,
    arrays_of,
    signed_supports,
)
from pennylane_ht.core.connectivity import Wire
from pennylane_ht.core.jit import ZERO, Array, kernel, popcount
from pennylane_ht.core.paulis import PauliTable
from pennylane_ht.states.sparse_state import State, fingerprints

SPARSE_SIZE = 1024  # Basis states kept; the table of their pairs grows with its square.
MAX_DENSE_QUBITS = 20  # Beyond this, running one circuit on a state vector takes too long.
_TOLERATED_LOSS = 2e-3  # The probability that truncation may drop: about the default 1 - trust.
_CACHE_BITS = 21  # The cache of the means of products holds at most 2^21 of them, in 32 MiB.
_GATES = {"I": np.eye(2), "H": np.array([[1, 1], [1, -1]]) / np.sqrt(2), "S": np.diag([1, 1j])}
_CLIFFORDS = np.array([reduce(np.matmul, [_GATES[gate] for gate in name]) for name in NAMES])
WALSH = np.array([[1.0, 1.0], [1.0, -1.0]])

# For a circuit and a row, the signs and the supports of the Z-words that stand for its words.
ZWords: TypeAlias = Callable[[ReadoutCircuit, Array], tuple[Array, Array]]


class Moments(Protocol):
    """Covariances on a state that differs from the given one by the probability ``loss``."""

    loss: float
    work: float  # Roughly the steps that one circuit takes, beyond one for each pair of words.

    def covariance(self, circuit: ReadoutCircuit, row: Array) -> Array:
        """The covariance matrix of some words that a circuit reads."""
        return self.mean_and_covariance(circuit, row)[1]

    def mean_and_covariance(self, circuit: ReadoutCircuit, row: Array) -> tuple[Array, Array]:
        """The means and the covariance matrix of some words that a circuit reads."""


class StateModel(Protocol):
    """A state that is known only through the moments of Pauli words."""

    @property
    def wires(self) -> tuple[Wire, ...]:
        """The wires that it describes."""

    def moments(self, words: PauliTable) -> Moments:
        """The moments of some words."""


def moments_of(state: State, words: PauliTable, z_words: ZWords | None = None) -> Moments:
    """Sparse moments, unless they would drop too much of a state that fits in a dense vector."""
    truncated, loss = state.heaviest(SPARSE_SIZE)
    if loss > _TOLERATED_LOSS and len(state.wires) <= MAX_DENSE_QUBITS:
        return DenseMoments(state, words, z_words)
    return SparseMoments(truncated, words, loss)


class SparseMoments(Moments):
    """Sums over the pairs of basis states that a product of two words connects."""

    work = 0.0

    def __init__(self, state: State, words: PauliTable, loss: float = 0.0) -> None:
        self.loss, self._wires = loss, state.wires
        self._words, self._pairs = _keyed(words.on_wires(state.wires)), _pair_table(state)
        cache = np.zeros((1 << min(2 * (len(words) + 1).bit_length(), _CACHE_BITS), 2), np.uint64)
        self._cache = cache, cache.view(float)
        self._cache[1][0, 1] = 1  # The identity has the key 0.

    def qubit_means(self, circuit: ReadoutCircuit, wires: tuple[Wire, ...]) -> Array:
        """The mean of Z on each of some wires after a circuit."""
        layer, pairs = arrays_of(circuit, wires)
        letters = np.diag(SENT_TO_X[layer])
        letters[pairs, pairs[:, ::-1]] = SENT_TO_Z[layer][pairs[:, ::-1]]
        words, other = PauliTable.from_letters(letters, wires), copy.copy(self)
        other._words = _keyed(words.on_wires(self._wires))
        means = other.mean_and_covariance(circuit, np.arange(len(wires)))[0]
        return signed_supports(circuit, words)[0] * means

    def statistics(
        self, circuit: ReadoutCircuit, row: Array, weights: Array
    ) -> tuple[float, float]:
        """The mean and the variance of a weighted sum of words that a circuit reads."""
        means, covariance = self.mean_and_covariance(circuit, row)
        return float(means @ weights), max(float(weights @ covariance @ weights), 0.0)

    def mean_and_covariance(self, circuit: ReadoutCircuit, row: Array) -> tuple[Array, Array]:
        """The means and the covariance matrix of some words that commute."""
        row = np.append(row, len(self._words[0]) - 1)
        second = np.empty((len(row), len(row)))
        _second_moments(row, *self._words, *self._pairs, *self._cache, second)
        return second[-1, :-1], second[:-1, :-1] - second[-1, :-1] * second[:-1, -1:]


def _keyed(words: PauliTable) -> tuple[Array, Array, Array, Array, Array]:
    """Words with their keys. The identity comes last, so that second moments include the means."""
    x, z = (np.concatenate([b, np.zeros((1, b.shape[1]), b.dtype)]) for b in (words.x, words.z))
    flip_keys = fingerprints(x)
    y_counts = np.bitwise_count(x & z).sum(axis=1, dtype=np.int64)
    return x, z, y_counts, flip_keys, flip_keys ^ fingerprints(z, salt=1)


def _pair_table(state: State) -> tuple[Array, Array, Array, Array, Array]:
    """All pairs of basis states, sorted into buckets by the key of the flip between them."""
    first, second = np.triu_indices(len(state))
    basis_keys = fingerprints(state.basis)
    keys = basis_keys[first] ^ basis_keys[second]
    buckets = (keys & np.uint64((1 << len(keys).bit_length()) - 1)).astype(np.int64)
    order = np.argsort(buckets, kind="stable")
    first, second = first[order], second[order]
    products = state.amplitudes[second].conj() * state.amplitudes[first] * (1 + (first != second))
    starts = np.cumsum(np.bincount(buckets + 1, minlength=(1 << len(keys).bit_length()) + 1))
    parts = np.stack([products.real, -products.imag])
    return starts, keys[order], first, parts, np.ascontiguousarray(state.basis)


@kernel
def _second_moments(
    row: Array,
    x: Array,
    z: Array,
    y_counts: Array,
    flip_keys: Array,
    word_keys: Array,
    bucket_starts: Array,
    pair_keys: Array,
    pair_sources: Array,
    pair_products: Array,
    basis: Array,
    cached_keys: Array,
    cached_means: Array,
    out: Array,
) -> None:
    for i in range(len(row)):
        out[i, i] = 1.0
        for j in range(i):
            s, t = row[i], row[j]
            # The product of the two words is a sign times a word with this many Ys.
            ys, swaps = 0, 0
            for column in range(x.shape[1]):
                ys += popcount((x[s, column] ^ x[t, column]) & (z[s, column] ^ z[t, column]))
                swaps += popcount(z[s, column] & x[t, column])
            key = word_keys[s] ^ word_keys[t]
            slot = np.int64(key) & (len(cached_keys) - 1)
            if cached_keys[slot, 0] != key:
                flip = flip_keys[s] ^ flip_keys[t]
                bucket = np.int64(flip) & (len(bucket_starts) - 2)
                total = 0.0
                for pair in range(bucket_starts[bucket], bucket_starts[bucket + 1]):
                    if pair_keys[pair] == flip:
                        shared = ZERO
                        for column in range(x.shape[1]):
                            shared ^= (z[s, column] ^ z[t, column]) & basis[
                                pair_sources[pair], column
                            ]
                        total += pair_products[ys & 1, pair] * (1 - 2 * (popcount(shared) & 1))
                cached_keys[slot, 0] = key
                cached_means[slot, 1] = total * (1 - (ys & 2))
            quarter_turns = y_counts[s] + y_counts[t] + 2 * swaps - ys
            out[i, j] = out[j, i] = cached_means[slot, 1] * (1 - (quarter_turns & 2))


class DenseMoments(Moments):
    """Runs each circuit on the whole state vector."""

    loss = 0.0

    def __init__(self, state: State, words: PauliTable, z_words: ZWords | None = None) -> None:
        self._vector, self._words, self._wires = state.vector(), words, state.wires
        self._given_z_words = z_words
        self.work = float(len(self._vector))

    def probabilities(self, circuit: ReadoutCircuit) -> Array:
        """The probability of each outcome, indexed like the vector."""
        layer, pairs = arrays_of(circuit, self._wires)
        vector = on_each_qubit(_CLIFFORDS[layer], self._vector)
        for low, high in np.sort(pairs).tolist():
            vector.reshape(-1, 2, 1 << (high - low - 1), 2, 1 << low)[:, 1, :, 1] *= -1
        return np.abs(on_each_qubit([_GATES["H"]] * len(layer), vector)) ** 2

    def masks(self, wires: tuple[Wire, ...]) -> Array:
        """The index of Z on each of some wires, among the means of all Z-words."""
        return np.array([1 << self._wires.index(wire) for wire in wires], np.int64)

    def z_means(self, circuit: ReadoutCircuit) -> Array:
        """The mean of every Z-word after a circuit."""
        return self._walsh(self.probabilities(circuit))

    def qubit_means(self, circuit: ReadoutCircuit, wires: tuple[Wire, ...]) -> Array:
        """The mean of Z on each of some wires after a circuit."""
        return self.z_means(circuit)[self.masks(wires)]

    def _z_words(self, circuit: ReadoutCircuit, row: Array) -> tuple[Array, Array]:
        if self._given_z_words is None:
            signs, supports = signed_supports(circuit, self._words.take(row))
        else:
            signs, supports = self._given_z_words(circuit, row)
        return signs, supports @ self.masks(self._words.wires)

    def _walsh(self, vector: Array) -> Array:
        return on_each_qubit([WALSH] * len(self._wires), vector)

    def mean_and_covariance(self, circuit: ReadoutCircuit, row: Array) -> tuple[Array, Array]:
        """The means and the covariance matrix of some words that a circuit reads."""
        signs, masks = self._z_words(circuit, row)
        means = self.z_means(circuit)
        plain = means[masks[:, None] ^ masks] - np.outer(means[masks], means[masks])
        return signs * means[masks], plain * np.outer(signs, signs)

    def statistics(
        self, circuit: ReadoutCircuit, row: Array, weights: Array
    ) -> tuple[float, float]:
        """The mean and the variance of a weighted sum of words that a circuit reads."""
        signs, masks = self._z_words(circuit, row)
        spectrum = np.zeros(len(self._vector))
        spectrum[masks] = signs * weights
        outcomes, probabilities = self._walsh(spectrum), self.probabilities(circuit)
        mean = probabilities @ outcomes
        return float(mean), float(probabilities @ (outcomes - mean) ** 2)


def on_each_qubit(matrices: Array | list[Array], vector: Array) -> Array:
    """Apply ``matrices[q]`` to bit q of the index, a few qubits at a time."""
    for start in range(0, len(matrices), 4):
        block = reduce(np.kron, matrices[start : start + 4][::-1])
        vector = (block @ vector.reshape(-1, len(block)).T).ravel()
    return vector
