"""Groups of signed Pauli words that are +1 on a state, and the option ``symmetries=``.

If S is +1 on a state, then P and P S have the same mean for every word P that commutes with S,
and every word that anticommutes with S has the mean zero. The states on which all words of the
group are +1 are its *sector*. All of this is linear algebra over GF(2) on the words' bits.

The option names symmetries or asks to find them, and a reference fixes or checks their sector.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from pennylane.pauli import PauliSentence, PauliWord

from pennylane_ht.core.aliases import ObservableLike
from pennylane_ht.core.connectivity import Wire, sorted_wires
from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import PauliSum, as_pauli_sum
from pennylane_ht.core.paulis import PauliTable, generators, pack_bits, positions, unpack_bits
from pennylane_ht.states.sparse_state import Action, State, fingerprints, parities, phases

SymmetryLike: TypeAlias = str | ObservableLike | tuple[str | ObservableLike, float]
SymmetriesLike: TypeAlias = bool | SymmetryLike | Iterable[bool | SymmetryLike] | None
"""True, or signed Pauli words such as ``"-ZIZI"``, or pairs of an operator and its value."""

_ROUNDING = 1e-6  # An eigensolver leaves amplitudes up to this size outside the sector.
_LEAST_INSIDE = 0.75  # A reference with less probability in the sector is taken as a mistake.
_MAX_ENUMERATED = 8  # Generators with an X part whose 2^k products are all tried on a reference.
_MAX_LISTED_WIRES = 16  # Listing all basis states of these takes milliseconds.
_MAX_PROJECTED = 1 << 16  # Basis states kept, since each X-type symmetry can double their number.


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


def read_symmetries(given: Any) -> tuple[Symmetries, bool]:
    """The symmetries that the option names, and whether it asks to find more.

    Raises:
        TypeError: If an entry is not a signed Pauli word or an operator with its value.
        ValueError: If no state has all of the symmetries.
    """
    if isinstance(given, Symmetries):
        return given, False
    if isinstance(given, Mapping) and not isinstance(given, PauliWord | PauliSentence):
        entries: list[Any] = list(given.items())
    elif isinstance(given, list | tuple | set | frozenset) and not _is_pair(given):
        entries = list(given)
    else:
        entries = [] if given is None else [given]
    flags = [entry for entry in entries if isinstance(entry, bool | np.bool_)]
    sums = [
        _annihilator(entry, number)
        for number, entry in enumerate(entries)
        if not isinstance(entry, bool | np.bool_)
    ]
    singles = [part for part in sums if len(part) == 1]
    words = PauliTable([part.words.pauli_words()[0] for part in singles])
    signs = np.array([round(-part.offset / part.coefficients[0]) for part in singles], np.int64)
    conserved = tuple(part for part in sums if len(part) > 1)
    symmetries = Symmetries.of(words, signs, conserved)
    if conserved:
        _require_a_state([part for part in sums if len(part) and not part.words.x.any()])
    return symmetries, any(flags)


def _require_a_state(sums: list[PauliSum]) -> None:
    """Refuse sums of Z-words that vanish together on no basis state, if they have few wires."""
    wires = sorted_wires({wire for part in sums for wire in part.wires})
    if len(wires) > _MAX_LISTED_WIRES:
        return
    basis = np.arange(1 << len(wires), dtype=np.uint64)[:, None]
    if not np.all([_vanishes(part, wires, basis) for part in sums], axis=0).any():
        raise ValueError("no state has all of the values given for the conserved quantities")


def _vanishes(part: PauliSum, wires: tuple[Wire, ...], basis: Array) -> Array:
    """On which basis states a sum of Z-words is zero."""
    values = Action(part.words.on_wires(wires), part.coefficients).elements(basis)[0]
    return np.abs(values + part.offset) <= _ROUNDING * np.abs(part.coefficients).max()


def _is_pair(entry: Any) -> bool:
    is_two = isinstance(entry, tuple | list) and len(entry) == 2
    return is_two and isinstance(entry[1], Real) and not isinstance(entry[1], bool)


def _annihilator(entry: Any, number: int) -> PauliSum:
    """An operator minus its value, which sends the state to zero."""
    operator, value = entry if _is_pair(entry) else (entry, 1.0)
    if isinstance(operator, str):
        sign = -1.0 if operator.startswith("-") else 1.0
        operator = {operator[operator.startswith(("+", "-")) :]: sign}
    try:
        read = as_pauli_sum(operator)
    except (TypeError, ValueError) as error:
        raise type(error)(f"symmetry {number} is not a signed Pauli word: {error}") from None
    used = read.coefficients != 0
    part = PauliSum.from_terms(read.words.take(used), read.coefficients[used])
    part = replace(part, offset=read.offset - float(value))
    if len(part) > 1 and not _is_pair(entry):
        raise ValueError(
            f"symmetry {number} is a sum of {len(part)} words; list the words one by one, or give "
            "a conserved quantity with its value, as in (number_operator, 4)"
        )
    if part.words.x.any() and len(part) > 1:
        raise ValueError(f"symmetry {number} is a sum with X or Y; only sums of Z-words are used")
    bound, size = np.abs(part.coefficients).sum(), abs(part.offset)
    if not size <= bound * (1 + _ROUNDING) or (len(part) == 1 and size < bound * (1 - _ROUNDING)):
        raise ValueError(
            f"symmetry {number} cannot have the value {value:g}; a signed word is a Pauli word "
            "times +1 or -1 that is +1 on the state"
        )
    return part


def with_found_symmetries(named: Symmetries, words: PauliTable, state: State | None) -> Symmetries:
    """Add the words that commute with all of ``words`` and have a definite value on a state.

    Raises:
        ValueError: If there is no state, or it leaves the value of every such word open.
    """
    if state is None:
        raise ValueError(
            "symmetries=True needs a reference to fix the sign of each symmetry; "
            "pass reference=, or name the signed words, as in symmetries=['-ZIZI']"
        )
    found = _definite(words, state)
    if not found and not named and len(candidates := z2_symmetries(words)):
        raise ValueError(
            f"symmetries=True found symmetries such as {candidates.describe(0)}, but the "
            "reference has a definite value for none of them; name them with their signs"
        )
    signs = np.concatenate([named.signs, found.signs])
    return Symmetries.of(named.words.joined(found.words), signs, named.conserved)


def _definite(words: PauliTable, state: State) -> Symmetries:
    """The Z2 symmetries of some words of which a state is an eigenstate."""
    if not len(words):
        return NO_SYMMETRIES
    # A Z-word is definite if it commutes with each flip between two of the state's basis states.
    basis = state.basis[np.abs(state.amplitudes) > _ROUNDING * np.abs(state.amplitudes).max()]
    flips = PauliTable.from_bits(basis ^ basis[0], np.zeros_like(basis), state.wires)
    letters = flips.take(generators(flips)).letters()
    letters = letters[:, [state.wires.index(wire) for wire in words.wires]]
    letters = np.concatenate([letters, 2 * np.eye(len(words.wires), dtype=np.uint8)])
    diagonal = z2_symmetries(words.joined(PauliTable.from_letters(letters, words.wires)))
    signs = parities(diagonal.on_wires(state.wires).z, basis[:1])[:, 0]
    if len(basis) > 1:
        both = diagonal.joined(z2_symmetries(words.joined(diagonal)))
        others = both.take(generators(both)[len(diagonal) :])
        others = all_products(others) if len(others) <= _MAX_ENUMERATED else others
        means = _means(others, state)
        fixed = np.abs(means) > 1 - _ROUNDING
        diagonal = diagonal.joined(others.take(fixed))
        signs = np.concatenate([signs, np.sign(means[fixed])])
    return Symmetries.of(diagonal, signs)


def _means(words: PauliTable, state: State) -> Array:
    words, keys, means = words.on_wires(state.wires), fingerprints(state.basis), []
    for flip, z, phase in zip(fingerprints(words.x), words.z, phases(words), strict=True):
        partners = np.append(state.amplitudes, 0)[positions(keys, keys ^ flip)]
        image = phase * parities(z[None], state.basis)[0] * state.amplitudes
        means.append(np.vdot(partners, image).real)
    return np.array(means)


def in_sector(state: State, symmetries: Symmetries, *, is_bits: bool) -> State:
    """The part of a reference that lies in the sector.

    A bit string only has to overlap the sector, as it does for a symmetry such as XXXX.

    Raises:
        ValueError: If the reference contradicts a symmetry.
    """
    inside = symmetries.within(state.wires)
    for index, sign in enumerate(inside.signs.tolist()):
        word = inside.words.take([index])
        pair = PauliTable.from_letters(word.letters() * np.array([[0], [1]], np.uint8), word.wires)
        projector = Action(pair, np.array([0.5, 0.5 * sign]))
        _, image, (flips, sources) = projector.image(state.basis, state.amplitudes)
        name = f"{word.describe(0)} = {sign:+d}"
        state = _projected(
            state, projector.flips[flips] ^ state.basis[sources], image, name, is_bits
        )
        state = state.heaviest(_MAX_PROJECTED)[0] if is_bits else state
    for part in inside.conserved:
        holds = _vanishes(part, state.wires, state.basis)
        name = f"given for the sum that starts with {part.words.describe(0)}"
        state = _projected(state, state.basis, holds * state.amplitudes, name, is_bits)
    return state


def _projected(state: State, basis: Array, amplitudes: Array, name: str, is_bits: bool) -> State:
    norm = float(np.linalg.norm(amplitudes))
    if norm**2 < (_ROUNDING if is_bits else _LEAST_INSIDE):
        raise ValueError(
            f"the reference contradicts the symmetry {name}, which holds on it with the "
            f"probability {norm**2:.3g}"
        )
    present = amplitudes != 0
    return State(state.wires, basis[present], amplitudes[present].astype(complex) / norm)
