"""Groups of signed Pauli words that are +1 on a state, and how to find them for an observable.

If S is +1 on a state, then P and P S have the same mean for every word P that commutes with S,
and every word that anticommutes with S has the mean zero. The states on which all words of the
group are +1 are its *sector*. All of this is linear algebra over GF(2) on the words' bits.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from pennylane.pauli import PauliSentence

from pennylane_ht.core.connectivity import Wire, sorted_wires
from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import PauliSum
from pennylane_ht.core.paulis import PauliTable, generators, pack_bits, unpack_bits
from pennylane_ht.states.sparse_state import parities


@dataclass(frozen=True, eq=False)
class Symmetries:
    """What is known to hold exactly on a state.

    Attributes:
        words: Independent generators of the group, in reduced row echelon form.
        signs: The value of each generator on the state.
        conserved: Sums of Z-words, such as N - n for the particle number, that send it to zero.
    """

    words: PauliTable
    signs: Array
    conserved: tuple[PauliSum, ...] = ()

    @classmethod
    def of(
        cls, words: PauliTable, signs: Array, conserved: tuple[PauliSum, ...] = ()
    ) -> "Symmetries":
        """The group that some signed words generate.

        Raises:
            ValueError: If no state has these values for all of the words.
        """
        words = words.on_wires(sorted_wires(words.support()))
        for first, second in np.argwhere(anticommutation(words, words))[:1]:
            raise ValueError(
                f"the symmetries {words.describe(first)} and {words.describe(second)} "
                "anticommute, so no state has a definite value for both"
            )
        reduced, values, pivots = _eliminated(words, np.array(signs, np.int64), words.wires)
        for index in np.flatnonzero(~pivots & (values < 0))[:1]:
            raise ValueError(
                f"the symmetries contradict each other: the earlier ones make "
                f"{words.describe(index)} {-int(signs[index]):+d}, not {int(signs[index]):+d}"
            )
        order = np.flatnonzero(pivots)[np.argsort(reduced.take(pivots).keys())]
        return cls(reduced.take(order), values[order], conserved)

    def __len__(self) -> int:
        return len(self.words)

    def __bool__(self) -> bool:
        return bool(len(self.words) or self.conserved)

    @cached_property
    def key(self) -> tuple[object, ...]:
        """Equal for equal symmetries."""
        sums = tuple(
            (part.wires, part.words.keys().tobytes(), part.coefficients.tobytes(), part.offset)
            for part in self.conserved
        )
        return self.words.wires, self.words.keys().tobytes(), self.signs.tobytes(), sums

    def sentences(self) -> list[PauliSentence]:
        """The generators with their signs."""
        pairs = zip(self.words.pauli_words(), self.signs.tolist(), strict=True)
        return [PauliSentence({word: float(sign)}) for word, sign in pairs]

    def within(self, wires: tuple[Wire, ...]) -> "Symmetries":
        """The symmetries that act on no other wires than these, laid out on them."""
        others = [wire for wire in self.words.wires if wire not in wires]
        words, signs, outside = _eliminated(self.words, self.signs, others)
        words, signs, _ = _eliminated(words.take(~outside).on_wires(wires), signs[~outside], wires)
        conserved = tuple(part for part in self.conserved if set(part.wires) <= set(wires))
        return replace(self, words=words, signs=signs, conserved=conserved)

    def vanishing(self, words: PauliTable) -> Array:
        """Which words anticommute with a symmetry, and so have the mean zero."""
        wires = sorted_wires(words.wires + self.words.wires)
        return anticommutation(words.on_wires(wires), self.words.on_wires(wires)).sum(axis=1) > 0

    def reduced(self, words: PauliTable) -> tuple[PauliTable, Array]:
        """For each word P, a word R and a sign such that P = sign x R in the sector.

        Words that differ by a symmetry get the same R. They must commute with the group, and be
        laid out on its wires.
        """
        bits, signs = _bits(words), np.ones(len(words), np.int64)
        for generator, sign in zip(_bits(self.words), self.signs, strict=True):
            _clear_pivot(bits, signs, generator, sign, generator)
        return _table(bits, words.wires), signs


def z2_symmetries(words: PauliTable) -> PauliTable:
    """Generators of all words on the same wires that commute with each of these words."""
    basis, count = words.take(generators(words)), len(words.wires)
    rows = np.concatenate([unpack_bits(basis.z, count), unpack_bits(basis.x, count)], axis=1)
    pivots = []
    for row in rows:
        pivots.append(int(np.argmax(row)))
        pivot_row = row.copy()
        rows[rows[:, pivots[-1]] > 0] ^= pivot_row
        row[:] = pivot_row
    free = np.setdiff1d(np.arange(2 * count), pivots)
    kernel = np.zeros((len(free), 2 * count), np.uint8)
    kernel[np.arange(len(free)), free] = 1
    kernel[:, pivots] = rows[:, free].T
    x, z = pack_bits(kernel[:, :count]), pack_bits(kernel[:, count:])
    return PauliTable.from_bits(x, z, words.wires)


def anticommutation(first: PauliTable, second: PauliTable) -> Array:
    """Whether each word of one table anticommutes with each of another on the same wires."""
    return parities(first.x, second.z) != parities(first.z, second.x)


def all_products(words: PauliTable) -> PauliTable:
    """The products of all subsets of some words, without signs. Bit i of a position is word i."""
    return _table(xor_span(_bits(words)), words.wires)


def xor_span(rows: Array) -> Array:
    """The XOR of each subset of some rows. Bit i of a position says whether row i is in it."""
    span = np.zeros((1, *rows.shape[1:]), rows.dtype)
    for row in rows:
        span = np.concatenate([span, span ^ row])
    return span


def _eliminated(
    words: PauliTable, signs: Array, wires: tuple[Wire, ...] | list[Wire]
) -> tuple[PauliTable, Array, Array]:
    """Gauss-Jordan elimination on the bits of some wires, and which words got a pivot."""
    chosen = pack_bits(np.array([wire in wires for wire in words.wires], np.uint8))
    bits, signs, pivots = _bits(words), signs.copy(), np.zeros(len(words), bool)
    for index in range(len(words)):
        word, sign = bits[index].copy(), signs[index]
        if (candidates := word & np.tile(chosen, 2)).any():
            _clear_pivot(bits, signs, word, sign, candidates)
            bits[index], signs[index], pivots[index] = word, sign, True
    return _table(bits, words.wires), signs, pivots


def _clear_pivot(bits: Array, signs: Array, word: Array, sign: int, candidates: Array) -> None:
    """Multiply by a signed word each row that holds the lowest bit of ``candidates``."""
    column, half = np.flatnonzero(candidates)[0], len(word) // 2
    lowest = candidates[column] & ~(candidates[column] - np.uint64(1))
    rows = np.flatnonzero(bits[:, column] & lowest)
    before, after = bits[rows], bits[rows] ^ word
    # A word is i^(its Ys) X^x Z^z, and each Z that passes an X gives a minus sign.
    quarter_turns = (
        _shared(before[:, :half], before[:, half:])
        + _shared(word[:half], word[half:])
        + 2 * _shared(before[:, half:], word[:half])
        - _shared(after[:, :half], after[:, half:])
    )
    bits[rows] = after
    signs[rows] *= sign * (1 - (quarter_turns & 2))


def _shared(first: Array, second: Array) -> Array:
    return np.bitwise_count(first & second).sum(axis=-1, dtype=np.int64)


def _bits(words: PauliTable) -> Array:
    return np.concatenate([words.x, words.z], axis=1)


def _table(bits: Array, wires: tuple[Wire, ...]) -> PauliTable:
    x, z = np.hsplit(bits, 2)
    return PauliTable.from_bits(x.copy(), z.copy(), wires)


NO_SYMMETRIES = Symmetries(PauliTable(), np.zeros(0, np.int64))
