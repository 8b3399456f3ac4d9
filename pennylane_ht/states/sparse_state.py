"""States as lists of basis states with amplitudes, and what Pauli words do to them."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from pennylane_ht.core.connectivity import Wire
from pennylane_ht.core.jit import Array
from pennylane_ht.core.paulis import PauliTable, pack_bits, unpack_bits

_CHUNK = 1 << 20  # Matrix elements made at a time, to bound scratch memory.


@dataclass(frozen=True, eq=False)
class State:
    """A normalised state. Bit q of ``basis[k]``, packed as in a ``PauliTable``, is ``wires[q]``."""

    wires: tuple[Wire, ...]
    basis: Array
    amplitudes: Array

    def __len__(self) -> int:
        return len(self.amplitudes)

    def strings(self) -> list[str]:
        """Each basis state as text, one digit for each of ``wires``."""
        digits = unpack_bits(self.basis, len(self.wires)) + np.uint8(ord("0"))
        return [row.tobytes().decode() for row in digits]

    def heaviest(self, count: int) -> tuple["State", float]:
        """The state cut down to ``count`` basis states, and the probability that this loses."""
        if len(self) <= count:
            return self, 0.0
        kept = np.argsort(-np.abs(self.amplitudes), kind="stable")[:count]
        norm = float(np.linalg.norm(self.amplitudes[kept]))
        return State(self.wires, self.basis[kept], self.amplitudes[kept] / norm), 1 - norm**2

    def vector(self) -> Array:
        """All amplitudes, indexed so that bit q is ``wires[q]``."""
        vector = np.zeros(1 << len(self.wires), complex)
        vector[self.basis[:, 0]] = self.amplitudes
        return vector


def basis_of_strings(strings: list[str], width: int) -> Array:
    """Pack strings of ``width`` binary digits."""
    digits = np.frombuffer("".join(strings).encode(), np.uint8) - np.uint8(ord("0"))
    return pack_bits(digits.reshape(len(strings), width))


def fingerprints(bits: Array, salt: int = 0) -> Array:
    """A 64-bit key for each row of packed bits, such that XORing rows XORs their keys.

    Two different rows share a key with a chance of 2**-64, whatever the number of qubits.
    """
    octets = np.ascontiguousarray(bits).view(np.uint8)
    tables, keys = _key_tables(octets.shape[1], salt), np.zeros(len(bits), np.uint64)
    for column in np.flatnonzero(np.bitwise_or.reduce(octets, axis=0)):
        keys ^= tables[column, octets[:, column]]
    return keys


@lru_cache(maxsize=8)
def _key_tables(columns: int, salt: int) -> Array:
    """For each column of octets, the XOR of a random key for each bit that is set."""
    singles = np.random.default_rng(salt).integers(0, 1 << 64, (columns, 1, 8), np.uint64)
    members = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1).astype(np.uint64)
    return np.bitwise_xor.reduce(members * singles, axis=2)


def parities(first: Array, second: Array) -> Array:
    """(-1) to the number of bits shared by each row of ``first`` and each row of ``second``."""
    shared = first[:, None, 0] & second[:, 0]
    for column in range(1, first.shape[1]):
        shared ^= first[:, None, column] & second[:, column]
    return 1 - 2 * (np.bitwise_count(shared) & 1).view(np.int8)


def phases(words: PauliTable) -> Array:
    """The power of i by which each word differs from its X part times its Z part."""
    return np.array([1, 1j, -1, -1j])[np.bitwise_count(words.x & words.z).sum(axis=1) % 4]


class Action:
    """What a sum of Pauli words does to basis states.

    Words with the same X part, or *flip*, send a basis state to the same other one.
    """

    def __init__(self, words: PauliTable, coefficients: Array) -> None:
        self.keys, first, labels = np.unique(
            fingerprints(words.x), return_index=True, return_inverse=True
        )
        self.flips, self._z = words.x[first], words.z
        factors = coefficients * phases(words)
        entries = factors if factors.imag.any() else factors.real
        self._sums = sparse.csr_array((entries, (labels, np.arange(len(words)))))

    def elements(self, basis: Array) -> Array:
        """The matrix element for each flip (rows) applied to each basis state (columns)."""
        step = max(1, _CHUNK // len(self._z))
        parts = (basis[start : start + step] for start in range(0, len(basis), step))
        return np.concatenate([self._sums @ parities(self._z, part) for part in parts], axis=1)

    def image(self, basis: Array, amplitudes: Array) -> tuple[Array, Array, Array]:
        """The sum applied to a state: sorted keys, amplitudes, and each one's (flip, source)."""
        elements = self.elements(basis)
        flips, sources = np.nonzero(elements)
        keys, first, labels = np.unique(
            self.keys[flips] ^ fingerprints(basis)[sources], return_index=True, return_inverse=True
        )
        totals = np.zeros(len(keys), np.result_type(elements, amplitudes))
        np.add.at(totals, labels, elements[flips, sources] * amplitudes[sources])
        return keys, totals, np.stack([flips[first], sources[first]])


def positions(keys: Array, wanted: Array) -> Array:
    """Where each wanted key stands among distinct keys, or -1."""
    if not len(keys):
        return np.full(wanted.shape, -1)
    order = np.argsort(keys)
    nearest = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
    return np.where(keys[nearest] == wanted, nearest, -1)
