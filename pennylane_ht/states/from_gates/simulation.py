"""Two approximate simulations of a circuit of Pauli rotations, each with a cap on its work.

*Sparse simulation* keeps only the largest amplitudes. Consecutive rotations whose axes commute and
flip the same qubits act together. Their sum H = sum of angle_k P_k sends a basis state b to h(b)
times one other, so

    exp(-i H / 2) |b> = cos(|h| / 2) |b> - i sin(|h| / 2) h / |h| |b XOR flip>.

*Pauli propagation* gives the mean of a word by carrying it backwards to the circuit's start.
A rotation about P leaves a word Q alone if they commute, and otherwise turns it into
cos(angle) Q + i sin(angle) P Q. On all zeros, the mean is the sum of the Z-words' coefficients.
The work does not grow with the qubits, only with the gates in each word's light cone.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pennylane_ht.core.circuit import ReadoutCircuit
from pennylane_ht.core.connectivity import Wire
from pennylane_ht.core.jit import Array
from pennylane_ht.core.paulis import PauliTable, pack_bits, unpack_bits
from pennylane_ht.states.covariances import Moments
from pennylane_ht.states.from_gates.rotation_circuit import RotationCircuit, sign_of
from pennylane_ht.states.sparse_state import State, fingerprints, parities, phases

_NEGLIGIBLE_AMPLITUDE = 1e-7  # Smaller amplitudes change no covariance that matters.
_AMPLITUDES_PER_STEP = 500  # What one step costs beyond its amplitudes, in units of one amplitude.

_NEGLIGIBLE_COEFFICIENT = (
    1e-4  # Smaller coefficients are dropped even while there is room for them.
)
_TERMS_PER_STEP = 1000  # What one rotation costs beyond its terms, in units of one term.

_MAX_WORK = 1 << 24  # Terms times rotations in one pass: about half a second.
_MAX_TERMS = 1 << 17
_TERMS_PER_WORD = 256  # Enough for a few layers of gates, and more would rarely repay its time.
_MAX_PAIRS = 1 << 13  # Of one circuit. The correlations of any further pairs are left out.
_MAX_REMEMBERED = 1 << 18
_PROBED_WORDS = 64


def simulate(
    circuit: RotationCircuit, most: int, most_loss: float, most_work: float
) -> tuple[State, float, float] | None:
    """The final state, the probability that was dropped, and the work done, in amplitudes moved.

    The circuit's Clifford must be a Pauli word. The result is None once the loss or the work
    passes its limit.

    Args:
        circuit: A circuit with known angles.
        most: How many amplitudes to keep after each step.
        most_loss: The limit on the dropped probability.
        most_work: The limit on the work.
    """
    axes = circuit.axes
    start, loss = circuit.start.heaviest(most)
    basis, amplitudes, work = start.basis, start.amplitudes, 0.0
    all_keys = fingerprints(np.concatenate([axes.x, basis]))
    flip_keys, keys = all_keys[: len(axes)], all_keys[len(axes) :]
    factors = circuit.angles * phases(axes)
    for first, last in runs_of(axes):
        work += _AMPLITUDES_PER_STEP + len(basis)
        if work > most_work or loss > most_loss:
            return None
        if not factors[first:last].any():
            continue
        h = factors[first:last] @ parities(axes.z[first:last], basis)
        half = np.abs(h) / 2
        moved = -0.5j * h * np.sinc(half / np.pi) * amplitudes
        if not flip_keys[first]:
            amplitudes = np.cos(half) * amplitudes + moved
            continue
        # The keys stay sorted, so a search finds each partner.
        if first == 0 or (keys[1:] < keys[:-1]).any():
            order = np.argsort(keys)
            keys, basis, amplitudes, half, moved = (
                part[order] for part in (keys, basis, amplitudes, half, moved)
            )
        partners = keys ^ flip_keys[first]
        places = np.minimum(np.searchsorted(keys, partners), len(keys) - 1)
        present = keys[places] == partners
        amplitudes = np.cos(half) * amplitudes + np.where(present, moved[places], 0)
        new = ~present & (np.abs(moved) > _NEGLIGIBLE_AMPLITUDE)
        keys = np.concatenate([keys, partners[new]])
        basis = np.concatenate([basis, basis[new] ^ axes.x[first]])
        amplitudes = np.concatenate([amplitudes, moved[new]])
        sizes = np.abs(amplitudes)
        kept = np.flatnonzero(sizes > _NEGLIGIBLE_AMPLITUDE)
        if len(kept) > most:
            kept = np.sort(np.argsort(-sizes, kind="stable")[:most])
            loss = 1 - (1 - loss) * float(sizes[kept] @ sizes[kept] / (sizes @ sizes))
        if len(kept) < len(keys):
            keys, basis, amplitudes = keys[kept], basis[kept], amplitudes[kept]
    if loss > most_loss:
        return None
    return _after_pauli(circuit, basis, amplitudes / np.linalg.norm(amplitudes)), loss, work


def runs_of(axes: PauliTable) -> list[tuple[int, int]]:
    """The first and the end of each run of axes that commute and flip the same qubits."""
    kinds = fingerprints(axes.x) ^ (phases(axes).imag != 0).astype(np.uint64)
    edges = [0, *(1 + np.flatnonzero(kinds[1:] != kinds[:-1])).tolist(), len(axes)]
    return list(pairwise(edges if len(axes) else []))


def _after_pauli(circuit: RotationCircuit, basis: Array, amplitudes: Array) -> State:
    """Apply the final Pauli word. It flips the qubits whose Z it negates, and likewise for X."""
    flip, phase = (
        pack_bits(np.array([[sign_of(image) < 0 for image in images]], bool))
        for images in (circuit.frame.of_z, circuit.frame.of_x)
    )
    return State(circuit.wires, basis ^ flip, amplitudes * parities(phase, basis)[0])


def reach(circuit: RotationCircuit, words: PauliTable) -> Array:
    """For each word, packed bits on all the qubits that it may spread to on its way back."""
    spread = words.x | words.z
    for support in (circuit.axes.x | circuit.axes.z)[::-1]:
        spread[(spread & support).any(axis=1)] |= support
    return spread


class OwnedTerms(NamedTuple):
    """Operators ``values`` X ** x Z ** z, which add up to one sum for each of their ``owners``."""

    x: Array
    z: Array
    values: Array
    owners: Array
    keys: Array

    @classmethod
    def of(cls, x: Array, z: Array, values: Array, owners: Array) -> "OwnedTerms":
        """With a key for each word and owner."""
        keys = _word_keys(x, z) ^ fingerprints(owners.astype(np.uint64)[:, None], salt=2)
        return cls(x, z, values.astype(complex), owners, keys)

    def take(self, kept: Any) -> "OwnedTerms":
        """The terms at some indices, or under a mask."""
        return OwnedTerms(*(part[kept] for part in self))

    def joined(self, other: "OwnedTerms") -> "OwnedTerms":
        """These terms, then the others."""
        return OwnedTerms(*map(np.concatenate, zip(self, other, strict=True)))

    def turned(self, axis: "OwnedTerms", angle: float) -> "OwnedTerms":
        """R' Q R for a rotation R about one word. No two terms may have the same key."""
        hit = np.flatnonzero(_odd(self.x & axis.z ^ self.z & axis.x))
        if not len(hit):
            return self
        hit, values = hit[np.argsort(self.keys[hit])], self.values.copy()
        moved = 1j * np.sin(angle) * axis.values * (1 - 2.0 * _odd(self.x[hit] & axis.z))
        moved *= values[hit]
        own, partners = self.keys[hit], self.keys[hit] ^ axis.keys
        places = np.minimum(np.searchsorted(own, partners), len(hit) - 1)
        present = own[places] == partners
        values[hit] = np.cos(angle) * values[hit] + np.where(present, moved[places], 0)
        new = hit[~present]
        x, z = self.x[new] ^ axis.x, self.z[new] ^ axis.z
        added = OwnedTerms(x, z, moved[~present], self.owners[new], partners[~present])
        return self._replace(values=values).joined(added)


def axes_of(circuit: RotationCircuit) -> OwnedTerms:
    """The axes of the rotations. The owner 0 adds nothing to their keys."""
    axes = circuit.axes
    return OwnedTerms.of(axes.x, axes.z, phases(axes), np.zeros(len(axes), np.int64))


def _word_keys(x: Array, z: Array) -> Array:
    return fingerprints(x) ^ fingerprints(z, salt=1)


def propagate(
    circuit: RotationCircuit, x: Array, z: Array, factors: Array, most: int
) -> tuple[Array, Array, float]:
    """The means of the operators ``factors`` X ** x Z ** z on R_m ... R_1 applied to all zeros.

    Args:
        circuit: Rotations by known angles. Its Clifford is left to the caller.
        x: Packed X exponents.
        z: Packed Z exponents.
        factors: Powers of i that make the operators Hermitian.
        most: How many terms to keep for all operators together.

    Returns:
        The means, the squared coefficients that each operator lost, and the work in terms moved.
    """
    axes, count = axes_of(circuit), len(x)
    terms, lost, work = OwnedTerms.of(x, z, factors, np.arange(count)), np.zeros(count), 0.0
    # A term counts only if earlier rotations can still cancel its X part.
    flippable = np.bitwise_or.accumulate(np.concatenate([0 * x[:1], axes.x]), axis=0)
    for k in reversed(np.flatnonzero(circuit.angles)):
        work += _TERMS_PER_STEP + len(terms.keys)
        before, terms = terms, terms.turned(axes.take(k), circuit.angles[k])
        if terms is before:
            continue
        sizes = np.where((terms.x & ~flippable[k]).any(axis=1), 0, np.abs(terms.values))
        least = _NEGLIGIBLE_COEFFICIENT
        if np.count_nonzero(sizes > least) > most:
            least = np.partition(sizes, len(sizes) - most - 1)[len(sizes) - most - 1]
        kept = sizes > least
        lost += np.bincount(terms.owners[~kept], sizes[~kept] ** 2, count)
        terms = terms.take(kept)
    diagonal = terms.take(~terms.x.any(axis=1))
    means = np.bincount(diagonal.owners, diagonal.values.real, count)
    return np.clip(means, -1, 1), lost, work


def _odd(bits: Array) -> Array:
    return np.bitwise_count(np.bitwise_xor.reduce(bits, axis=1)) & 1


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
            self.circuit, x, z, factors, min(affordable, _MAX_TERMS, _TERMS_PER_WORD * len(x))
        )


class PropagatedMoments(Moments):
    """Words whose light cones do not meet are independent, so only the other pairs take work."""

    loss = 0.0

    def __init__(self, state: PropagatedState, words: PauliTable) -> None:
        self._state, self._known = state, dict[int, float]()
        signs, images = state.circuit.images(words)
        self._x, self._z, self._factors = images.x, images.z, signs * phases(images)
        self._keys = _word_keys(images.x, images.z)
        self._reach = unpack_bits(reach(state.circuit, images), len(state.wires)).astype(np.float32)
        self._means, _, work = state.means(self._x, self._z, self._factors)
        self.work = 10 * work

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
        phase_factors = np.array([1, 1j, -1, -1j])[np.bitwise_count(x & z).sum(axis=1) & 3]
        factors = self._factors[first] * self._factors[second] * (1 - 2.0 * swaps)
        signs = (factors / phase_factors).real
        keys = (self._keys[first] ^ self._keys[second]).tolist()
        if len(self._known) > _MAX_REMEMBERED:
            self._known.clear()
        missing = {key: place for place, key in enumerate(keys) if key not in self._known}
        if new := list(missing.values()):
            found = self._state.means(x[new], z[new], phase_factors[new])[0]
            self._known.update(zip(missing, found.tolist(), strict=True))
        return signs * np.array([self._known[key] for key in keys])
