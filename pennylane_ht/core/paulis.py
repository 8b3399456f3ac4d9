"""Pauli words packed into bits."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
from pennylane.operation import Operator
from pennylane.pauli import PauliWord

from pennylane_ht.core.connectivity import Wire, check_qubit_count, sorted_wires
from pennylane_ht.core.jit import Array
from pennylane_ht.core.operators import NotPauliSumError, TermReader

# A letter's code has the X exponent in bit 0 and the Z exponent in bit 1.
LETTERS = "IXZY"
X, Z, Y = 1, 2, 3

_INVALID = 255
_CODES = np.full(256, _INVALID, np.uint8)
_CODES[list(LETTERS.encode())] = range(4)
_CHUNK = 1 << 16  # Words unpacked at a time, to bound scratch memory. A multiple of 64.


def pack_bits(bits: Array) -> Array:
    """Pack the last axis into 64-bit words, lowest bit first. There is always at least one."""
    packed = np.packbits(bits, axis=-1, bitorder="little")
    padded = np.zeros((*bits.shape[:-1], 8 * max(1, -(-bits.shape[-1] // 64))), np.uint8)
    padded[..., : packed.shape[-1]] = packed
    return padded.view(np.uint64)


def unpack_bits(words: Array, count: int) -> Array:
    """The first ``count`` bits along the last axis, as bytes: the inverse of ``pack_bits``."""
    octets = np.ascontiguousarray(words).view(np.uint8)
    return np.unpackbits(octets, axis=-1, count=count, bitorder="little")


def positions(keys: Array, wanted: Array) -> Array:
    """Where each wanted key stands among distinct keys, or -1."""
    if not len(keys):
        return np.full(wanted.shape, -1)
    order = np.argsort(keys)
    nearest = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
    return np.where(keys[nearest] == wanted, nearest, -1)


class PauliTable:
    """A list of Pauli words, packed once so that many questions about them are fast.

    Args:
        words: ``PauliWord`` objects, operators that are one Pauli word, or strings such as
            ``"XIZ"``, whose first letter is wire 0.

    Raises:
        ValueError: If an entry is not a Pauli word.

    Example:
        >>> table = ht.PauliTable(["XXI", "IZZ"])
        >>> len(table), table.wires
        (2, (0, 1, 2))
    """

    wires: tuple[Wire, ...]
    x: Array  # (words, ceil(wires / 64)); bit q of a row belongs to wires[q]
    z: Array

    def __init__(self, words: Iterable[Any] = ()) -> None:
        if isinstance(words, str):
            raise TypeError(f"expected a list of Pauli words, got the single string {words!r}")
        listed = list(words)
        if listed and all(isinstance(word, str) for word in listed):
            letters = letters_of_strings(listed)
            wires: tuple[Wire, ...] = tuple(range(letters.shape[1]))
        else:
            letters, wires = _letters_of_words([_as_word(word) for word in listed])
        self.wires, self.x, self.z = wires, pack_bits(letters & 1), pack_bits(letters >> 1)

    @classmethod
    def from_bits(cls, x: Array, z: Array, wires: Sequence[Wire]) -> "PauliTable":
        """Wrap packed X and Z exponents."""
        table = cls.__new__(cls)
        table.wires, table.x, table.z = tuple(wires), x, z
        return table

    @classmethod
    def from_letters(cls, letters: Array, wires: Sequence[Wire]) -> "PauliTable":
        """Pack a (words, wires) array of letter codes."""
        return cls.from_bits(pack_bits(letters & 1), pack_bits(letters >> 1), wires)

    def __len__(self) -> int:
        return len(self.x)

    def __repr__(self) -> str:
        return f"<PauliTable: {len(self)} words on {len(self.wires)} wires>"

    def letters(self) -> Array:
        """The (words, wires) array of letter codes."""
        return unpack_bits(self.x, len(self.wires)) | unpack_bits(self.z, len(self.wires)) << 1

    def strings(self) -> list[str]:
        """Each word as text, one letter for each of ``wires``."""
        return [row.tobytes().decode() for row in np.frombuffer(b"IXZY", np.uint8)[self.letters()]]

    def pauli_words(self) -> list[PauliWord]:
        """Each word as a PennyLane ``PauliWord``."""
        return [
            PauliWord(
                {w: letter for w, letter in zip(self.wires, text, strict=True) if letter != "I"}
            )
            for text in self.strings()
        ]

    def describe(self, index: int) -> str:
        """Spell one word for a message, as in ``X(0) @ Z('a')``."""
        word = self.take([index]).pauli_words()[0]
        return " @ ".join(f"{word[wire]}({wire!r})" for wire in sorted_wires(word)) or "I"

    def take(self, selection: Any) -> "PauliTable":
        """The words at some indices, or under a Boolean mask."""
        return PauliTable.from_bits(self.x[selection], self.z[selection], self.wires)

    def support(self) -> tuple[Wire, ...]:
        """The wires on which some word acts."""
        active = unpack_bits(np.bitwise_or.reduce(self.x | self.z, axis=0), len(self.wires))
        return tuple(wire for wire, acts in zip(self.wires, active, strict=True) if acts)

    def on_wires(self, wires: Sequence[Wire]) -> "PauliTable":
        """The same words laid out on other wires, which must include their support."""
        if tuple(wires) == self.wires:
            return self
        columns = {wire: column for column, wire in enumerate(wires)}
        old, letters = self.letters(), np.zeros((len(self), len(wires)), np.uint8)
        for column, wire in enumerate(self.wires):
            if wire in columns:
                letters[:, columns[wire]] = old[:, column]
            elif old[:, column].any():
                raise ValueError(f"a word acts on wire {wire!r}, which is not among {list(wires)}")
        return PauliTable.from_letters(letters, wires)

    def joined(self, other: "PauliTable") -> "PauliTable":
        """These words, then the other table's."""
        wires = sorted_wires(self.wires + other.wires)
        first, second = self.on_wires(wires), other.on_wires(wires)
        x, z = np.concatenate([first.x, second.x]), np.concatenate([first.z, second.z])
        return PauliTable.from_bits(x, z, wires)

    def keys(self) -> Array:
        """One sortable key a word, comparable between tables with equal ``wires``."""
        rows = np.ascontiguousarray(np.concatenate([self.x, self.z], axis=1))
        return rows.view(f"V{8 * rows.shape[1]}").ravel()

    def find(self, other: "PauliTable") -> Array:
        """Where each of the other table's words stands in this one, or -1."""
        wires = self.wires if other.wires == self.wires else sorted_wires(self.wires + other.wires)
        return positions(self.on_wires(wires).keys(), other.on_wires(wires).keys())

    @cached_property
    def planes(self) -> Array:
        """Bit t of ``planes[q, code - 1]``: does word t anticommute with that letter on qubit q?

        This transposed form answers a question about 64 words in one machine operation.
        """
        planes = np.zeros((len(self.wires), 3, max(1, -(-len(self) // 64))), np.uint64)
        for start in range(0, len(self), _CHUNK):
            blocks = slice(start // 64, (start + _CHUNK) // 64)
            for code, bits in ((X, self.z), (Z, self.x)):
                rows = unpack_bits(bits[start : start + _CHUNK], len(self.wires))
                planes[:, code - 1, blocks] = pack_bits(np.ascontiguousarray(rows.T))
        planes[:, Y - 1] = planes[:, X - 1] ^ planes[:, Z - 1]
        return planes


def as_table(words: Any) -> PauliTable:
    """Pack words unless they are packed already."""
    return words if isinstance(words, PauliTable) else PauliTable(words)


def generators(words: PauliTable) -> list[int]:
    """The positions of the words that are not products of earlier ones."""
    rows, found = np.concatenate([words.x, words.z], axis=1), []
    while len(left := np.flatnonzero(rows.any(axis=1))):
        pivot = rows[left[0]].copy()
        column = np.flatnonzero(pivot)[0]
        lowest = pivot[column] & ~(pivot[column] - np.uint64(1))
        rows[(rows[:, column] & lowest) > 0] ^= pivot
        found.append(int(left[0]))
    return found


def letters_of_strings(strings: Sequence[str]) -> Array:
    """The letter codes of equally long Pauli strings."""
    width = len(strings[0]) if strings else 0
    check_qubit_count(width)
    for text in strings:
        if len(text) != width:
            raise ValueError(
                f"Pauli string {text!r} has {len(text)} letters, but {strings[0]!r} has {width}"
            )
    octets = np.frombuffer("".join(strings).encode("ascii", "replace"), np.uint8)
    letters = _CODES[octets].reshape(len(strings), width)
    if letters.max(initial=0) == _INVALID:
        text = strings[int(np.argmax(letters.max(axis=1)))]
        raise ValueError(f"Pauli string {text!r} has a letter other than I, X, Y and Z")
    return letters


def _as_word(word: Any) -> Mapping[Wire, str]:
    if isinstance(word, PauliWord):
        return word
    if isinstance(word, str):
        letters_of_strings([word])
        return {wire: letter for wire, letter in enumerate(word) if letter != "I"}
    try:
        sentence = TermReader().read(word) if isinstance(word, Operator) else word.pauli_rep
    except (NotPauliSumError, AttributeError):
        sentence = None
    if sentence is None or len(sentence) != 1:
        raise ValueError(f"{word!r} is not a single Pauli word")
    ((only, factor),) = sentence.items()
    if factor != 1:
        raise ValueError(f"{word!r} has the factor {factor}; pass the bare Pauli word")
    return only


def _letters_of_words(words: Sequence[Mapping[Wire, str]]) -> tuple[Array, tuple[Wire, ...]]:
    wires = sorted_wires(set(chain.from_iterable(words)))
    check_qubit_count(len(wires))
    column_of = {wire: column for column, wire in enumerate(wires)}
    columns = np.fromiter(map(column_of.__getitem__, chain.from_iterable(words)), np.int32)
    text = "".join(chain.from_iterable(word.values() for word in words))
    codes = _CODES[np.frombuffer(text.encode("ascii", "replace"), np.uint8)]
    if len(codes) != len(columns) or codes.max(initial=0) == _INVALID:
        bad = next(word for word in words if not set(word.values()) <= set(LETTERS))
        raise ValueError(f"the word {dict(bad)} has a letter other than I, X, Y and Z")
    letters = np.zeros((len(words), len(wires)), np.uint8)
    rows = np.repeat(np.arange(len(words), dtype=np.int32), [len(word) for word in words])
    letters[rows, columns] = codes
    return letters, wires
