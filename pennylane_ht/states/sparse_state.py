"""States as lists of basis states with amplitudes, and what Pauli words do to them.

A ``Reference`` is such a state as a user gives it, before it is known which wire each bit is on.
"""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import pennylane as qml
from numpy.typing import ArrayLike
from scipy import sparse

from pennylane_ht.core.connectivity import Wire, check_qubit_count, plain_wire
from pennylane_ht.core.jit import Array
from pennylane_ht.core.paulis import PauliTable, pack_bits, positions, unpack_bits

_CHUNK = 1 << 20  # Matrix elements made at a time, to bound scratch memory.

ReferenceLike: TypeAlias = (
    str
    | ArrayLike
    | Mapping[str, complex]
    | Mapping[tuple[int, ...], complex]
    | sparse.sparray
    | sparse.spmatrix
    | qml.BasisState
    | qml.StatePrep
)
"""Bits, a state vector, a mapping from bit string to amplitude, or an operation for one."""

MAX_AMPLITUDES = 1 << 26  # A vector of this length takes 1 GiB.
_NEGLIGIBLE = 1e-13  # Relative size of the rounding noise that simulators leave in a state.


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

    def fidelity(self, other: "State") -> float:
        """The squared overlap with another state, or 0 if that is on other wires."""
        if other.wires != self.wires:
            return 0.0
        found = positions(fingerprints(self.basis), fingerprints(other.basis))
        overlap = np.vdot(self.amplitudes[found[found >= 0]], other.amplitudes[found >= 0])
        return float(abs(overlap) ** 2)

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

    Two different rows share a key with a probability of 2**-64, whatever the number of qubits.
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

    def matrix(self, basis: Array, noise: float) -> sparse.csc_array:
        """The sum among some basis states, without the elements up to the size of ``noise``."""
        keys, step, parts = fingerprints(basis), 1 + 4 * _CHUNK // len(self.keys), []
        for start in range(0, len(basis), step):
            elements = self.elements(basis[start : start + step])
            flips, columns = np.nonzero(np.abs(elements) > noise)
            rows = positions(keys, self.keys[flips] ^ keys[start + columns])
            inside = rows >= 0
            entries = elements[flips, columns][inside], (rows[inside], columns[inside])
            parts.append(sparse.csc_array(entries, shape=(len(basis), elements.shape[1])))
        return sparse.hstack(parts, format="csc")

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


@dataclass(frozen=True, eq=False)
class Reference:
    """A user's state, checked and copied, as bits, amplitudes or both, on positions 0, 1, ...

    A list such as ``[0, 1]`` is both a bit string and a state vector until the wires are known.
    """

    bits: State | None
    amplitudes: State | None
    wires: tuple[Wire, ...] | None = None

    @cached_property
    def digest(self) -> str:
        """Equal for equal references."""
        digest = hashlib.sha256(repr(self.wires).encode())
        for state in (self.bits, self.amplitudes):
            digest.update(repr(state and (len(state), len(state.wires))).encode())
            if state is not None:
                digest.update(state.basis.tobytes() + state.amplitudes.tobytes())
        return digest.hexdigest()

    def placed(
        self, wires: tuple[Wire, ...], name: str, wider: Iterable[Sequence[Wire]] = ()
    ) -> "Reference":
        """The interpretation that fits an observable's wires, or else one of the ``wider`` lists.

        Raises:
            ValueError: If none fits.
        """
        if self.wires is not None:
            for wire in (wire for wire in wires if wire not in self.wires):
                raise ValueError(f"the {name} lacks wire {wire!r}, on which the observable acts")
            return self
        own = [wires, *_numbered(wires)]
        others = [tuple(register) for register in wider if set(register) >= set(wires)]
        for registers in (own, others):
            widths = {len(register): register for register in reversed(registers)}
            if self.bits is not None and len(self.bits.wires) in widths:
                return Reference(self.bits, None, widths[len(self.bits.wires)])
            if self.amplitudes is not None and len(self.amplitudes.wires) in widths:
                return Reference(None, self.amplitudes, widths[len(self.amplitudes.wires)])
        given = len(self.state.wires)
        expected = " or ".join(str(width) for width in sorted({len(r) for r in own + others}))
        raise ValueError(
            f"the {name} is a state of {given} qubits, but the observable needs {expected}; "
            "name its wires with qml.BasisState(bits, wires) or qml.StatePrep(vector, wires)"
        )

    @property
    def state(self) -> State:
        """The bits or else the amplitudes, on the wires if they are known."""
        state = self.bits or self.amplitudes
        assert state is not None
        return state if self.wires is None else replace(state, wires=self.wires)


def read_reference(given: Any, name: str) -> Reference:
    """Read bits, a state vector, sparse amplitudes, or an operation that prepares one of them."""
    if isinstance(given, Reference):
        return given
    if isinstance(given, qml.BasisState | qml.StatePrep):
        read = read_reference(given.parameters[0], name)
        wires = tuple(map(plain_wire, given.wires))
        return read.placed(wires, name)
    if isinstance(given, str):
        return Reference(_from_mapping({given: 1.0}, name), None)
    if isinstance(given, Mapping):
        return Reference(None, _from_mapping(given, name))
    if sparse.issparse(given):
        if max(given.shape) != np.prod(given.shape, dtype=object):
            raise ValueError(f"a sparse {name} must be one row or column, got shape {given.shape}")
        entries = sparse.coo_array(given, copy=True)
        entries.sum_duplicates()
        indices = entries.coords[int(np.argmax(given.shape))]
        return Reference(None, _from_indices(indices, entries.data, max(given.shape), name))
    return _from_array(_numbers(given, name), name)


def _numbered(wires: tuple[Wire, ...]) -> list[tuple[Wire, ...]]:
    """Wires 0 to the highest, if all are such numbers."""
    numbers = [wire for wire in wires if isinstance(wire, int) and 0 <= wire < 1 << 16]
    return [tuple(range(max(numbers) + 1))] if 0 < len(numbers) == len(wires) else []


def _numbers(given: Any, name: str) -> Array:
    try:
        values = np.asarray(given if isinstance(given, list | tuple) else qml.math.toarray(given))
    except (TypeError, ValueError, ImportError, RuntimeError):
        values = np.array(None)
    if values.dtype.kind not in "biufc" or not values.ndim:
        raise TypeError(
            f"the {name} must be a bit string, a state vector or a mapping from bit string to "
            f"amplitude, made of known numbers, got {given!r:.80}"
        )
    if values.size > MAX_AMPLITUDES:
        raise ValueError(
            f"the {name} has {values.size:,} entries, more than the limit of {MAX_AMPLITUDES:,}; "
            "pass its largest amplitudes as a mapping from bit string to amplitude"
        )
    return values


def _from_array(values: Array, name: str) -> Reference:
    if not values.size or max(values.shape) != values.size:
        raise ValueError(f"the {name} must be a bit string or a vector, got shape {values.shape}")
    values = values.ravel()
    bits = amplitudes = None
    binary = bool(((values == 0) | (values == 1)).all())
    is_vector = values.size.bit_count() == 1 and (not binary or np.count_nonzero(values) == 1)
    if is_vector or not binary:
        indices = np.flatnonzero(values)
        amplitudes = _from_indices(indices, values[indices], values.size, name)
    if binary and not (is_vector and (values.dtype.kind == "c" or values.size > 4096)):
        check_qubit_count(values.size)
        bits = _normalised(pack_bits(values[None] != 0), np.ones(1), values.size, name)
    return Reference(bits, amplitudes)


def _from_indices(indices: Array, values: Array, size: int, name: str) -> State:
    if int(size).bit_count() != 1:
        raise ValueError(
            f"the {name} has {size} entries: a bit string holds only 0 and 1, "
            "and the length of a state vector is a power of two"
        )
    width = int(size).bit_length() - 1
    indices, basis = indices.astype(np.uint64), np.zeros(len(indices), np.uint64)
    for position in range(width):  # In PennyLane the first wire is the highest bit.
        basis |= (indices >> (width - 1 - position) & 1) << position
    return _normalised(basis[:, None], values, width, name)


def _from_mapping(given: Mapping[Any, Any], name: str) -> State:
    strings = [bit_string(key, f"the {name}") for key in given]
    width = len(strings[0]) if strings else 0
    check_qubit_count(width)
    for text in (text for text in strings if len(text) != width):
        raise ValueError(f"the {name} holds {strings[0]!r} and {text!r}, which differ in length")
    if len(set(strings)) < len(strings):
        raise ValueError(f"the {name} lists a basis state twice")
    values = _numbers(list(given.values()), name)
    if values.ndim > 1:
        raise ValueError(f"the {name} must hold one amplitude for each bit string")
    return _normalised(basis_of_strings(strings, width), values, width, name)


def bit_string(key: Any, owner: str) -> str:
    """Text or a tuple of bits, as text."""
    is_bits = isinstance(key, tuple) and all(isinstance(b, Integral) and b in (0, 1) for b in key)
    text = "".join(str(int(bit)) for bit in key) if is_bits else key
    if not isinstance(text, str) or text.strip("01"):
        raise ValueError(f"{owner} holds {key!r:.80}, which is not a bit string such as '0110'")
    return str(text)


def _normalised(basis: Array, values: Array, width: int, name: str) -> State:
    values = values.astype(complex)
    largest = np.abs(values).max(initial=0)
    if not 0 < largest < np.inf:
        raise ValueError(f"the amplitudes of the {name} must be finite and not all zero")
    kept = np.abs(values) > _NEGLIGIBLE * largest
    values = values[kept] / largest
    return State(tuple(range(width)), basis[kept], values / np.linalg.norm(values))
