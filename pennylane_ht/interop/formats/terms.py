"""The terms of a Hamiltonian's file: reading each word, and adding the terms up.

A word may be spelled as ``XIZ``, ``[X0 Z2]``, ``X(0) @ Z(2)`` or ``((0, X), (2, Z))``. Every
reader gives its terms to a ``TermCollector``, which checks that they make one Hermitian operator.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from pennylane.pauli import PauliWord

from pennylane_ht.core.connectivity import MAX_QUBITS, Wire
from pennylane_ht.core.observable import PauliSum, not_real
from pennylane_ht.core.paulis import PauliTable
from pennylane_ht.interop.formats.text import (
    FLAGS,
    Place,
    PlacedError,
    describe_place,
    finite_number,
    quoted,
)

Factor = tuple[Wire, str]
Word = str | frozenset[Factor]  # A Pauli string, or the letters other than I with their wires.

IDENTITY: Word = frozenset()
FERMIONIC = (
    "a fermion operator must be mapped to qubits first, with "
    "ht.to_pauli_sentence(operator, mapping=...)"
)

# One letter with its wire, such as X0, X_0, X 0, X(0), X('a') or qml.PauliX(wires=[0]).
FACTOR = (
    r"(?:(?:qml\.|qp\.)?+(?:Pauli)?+(?:Identity|[IXYZ])"
    r"(?:[_ ]?\d{1,9}+(?!\d)|_\{\d{1,9}+\}|\((?:[^()\n]|\([^()\n]*+\))*+\)))"
)
_FACTOR = re.compile(FACTOR, FLAGS)
_PRODUCT = re.compile(rf"(?:{FACTOR}[\s@*]*+)*+", FLAGS)
_LETTER_AND_NUMBER = re.compile(r"[IXYZ] \d++", FLAGS)  # Alone, the number may be a coefficient.
_FACTOR_PARTS = re.compile(r"(?:qml\.|qp\.)?(?:Pauli)?([IXYZ])(?:dentity)?[_ ]?(.*)", FLAGS)
_PAIR = re.compile(
    r"""[\[(] *+(?:(\d{1,9}), *+['"]?([IXYZ])['"]?|['"]?([IXYZ])['"]?, *+(\d{1,9})) *+[\])]"""
    r"""|['"]?(\d{1,9})['"]?: *+['"]?([IXYZ])['"]?""",
    FLAGS,
)

MAX_LETTERS = 1 << 31  # Terms times qubits: what the largest file could hold as Pauli strings.

# Names of numbers that may or may not be part of the identity's coefficient already.
_ENERGY_SHIFT = re.compile(r"constant|offset|shift|repulsion|nuc|core|identity", re.IGNORECASE)

_NUMBERED_WORD = re.compile(r"(?:[XYZxyz][_(]?\d++\)?[ @*]*+)++")
_SHORTEST_TERM = len("1 X1\n")


def parse_word(text: str, place: Place) -> Word:
    """The word that a text must spell."""
    spelled = text.strip()
    if spelled[:1] + spelled[-1:] in ("[]", "()", "{}"):
        spelled = spelled[1:-1].strip()
    if spelled and not spelled.strip("IXYZixyz"):
        if len(spelled) > MAX_QUBITS:
            raise PlacedError(
                place, f"{len(spelled)} qubits are more than the limit of {MAX_QUBITS}"
            )
        return spelled.upper()
    if _PRODUCT.fullmatch(spelled):
        factors = factors_of(spelled, place)
    elif not _PAIR.sub("", spelled).strip(", "):  # The keys of OpenFermion's ``terms``.
        pairs = _PAIR.findall(spelled)
        factors = factors_of(" ".join(b + c + f + a + d + e for a, b, c, d, e, f in pairs), place)
    elif re.search(r"\d\^", spelled):
        raise PlacedError(place, FERMIONIC)
    else:
        raise PlacedError(place, f"{quoted(text)} is not a Pauli word such as XIZ or [X0 Z2]")
    return word_of(factors, text, place)


def is_word(text: str) -> bool:
    """Whether a cell spells a Pauli word, though perhaps one with a fault such as its length."""
    spelled = (text[1:-1] if text[:1] + text[-1:] in ("[]", "()", "{}") else text).strip()
    return bool(text.strip()) and (
        not spelled.strip("IXYZixyz")
        or (_PRODUCT.fullmatch(spelled) is not None and not _LETTER_AND_NUMBER.fullmatch(spelled))
        or not _PAIR.sub("", spelled).strip(", ")
    )


def word_of(factors: Sequence[Factor], text: str, place: Place) -> Word:
    """The word with these factors, which must be on distinct wires."""
    if len(dict(factors)) < len(factors):
        seen: set[Wire] = set()
        for wire, _ in factors:
            if wire in seen:
                raise PlacedError(place, f"{quoted(text)} has two letters on qubit {wire!r}")
            seen.add(wire)
    return frozenset(factor for factor in factors if factor[1] != "I")


def factors_of(product: str, place: Place) -> list[Factor]:
    """The letters and wires in a run of factors, in their order."""
    try:
        return [factor for text in _FACTOR.findall(product) if (factor := _factor(text))]
    except ValueError as error:
        raise PlacedError(place, error) from None


@lru_cache(maxsize=4 * MAX_QUBITS)  # A file repeats few factors, which then share their memory.
def _factor(text: str) -> Factor | None:
    parts = _FACTOR_PARTS.fullmatch(text)
    assert parts is not None
    letter, label = parts[1].upper(), parts[2]
    if not label.isdigit():
        label = label[1:-1].strip().removeprefix("wires=")
        if letter == "I" and re.fullmatch(r"(\[.*\])?", label):  # As in I() and I([0, 1]).
            return None
        label = label[1:-1].strip() if label[:1] + label[-1:] == "[]" else label
    wire = _wire(label)
    if wire is None:
        raise ValueError(f"{quoted(text)} is not a Pauli letter on one wire")
    if isinstance(wire, int) and wire >= MAX_QUBITS:
        raise ValueError(f"qubit {wire} is beyond the limit of {MAX_QUBITS} qubits")
    return wire, letter


def _wire(label: str) -> Wire | None:
    label = re.sub(r"\A(?:q|np\.int\d\d)(?=\()", "", label)  # Cirq prints q(0) and q(0, 1).
    if number := re.fullmatch(r"(-?\d{1,9})|\((-?\d{1,9})\)", label, re.ASCII):
        return int(number[1] or number[2])
    if text := re.fullmatch(r"""'([^'\\]*)'|"([^"\\]*)"|([^\W\d]\w*)""", label):
        return None if "\ufffd" in label else text[text.lastindex or 0]
    if label[:1] + label[-1:] == "()" and "," in label:
        parts = tuple(_wire(part.strip()) for part in label[1:-1].rstrip(", ").split(","))
        return None if None in parts else parts
    return None


@dataclass(frozen=True)
class HamiltonianFile:
    """What a file holds, and how it was understood."""

    terms: PauliSum
    n_qubits: int  # The length of the strings, or one more than the highest qubit number.
    first_letter_last: bool | None  # Whether strings were reversed; None if there are none.
    notes: tuple[str, ...]  # What the user should know about how the file was read.


class TermCollector:
    """The running sum of a file's terms.

    Args:
        qiskit_order: Whether the last letter of a string is qubit 0.
    """

    def __init__(self, qiskit_order: bool) -> None:
        self.qiskit_order = qiskit_order
        self.first_repeat: Place | None = None  # Where a word first comes again.
        self._totals: dict[Word, complex] = {}
        self._places: dict[Word, Place] = {}
        self._notes: list[str] = []

    def __len__(self) -> int:
        return len(self._totals)

    def add(self, word: Word, coefficient: complex, place: Place) -> None:
        """Add one term."""
        if self.first_repeat is None and word in self._totals:
            self.first_repeat = place
        self._totals[word] = self._totals.get(word, 0.0) + coefficient
        self._places.setdefault(word, place)

    def add_text(self, word: str, coefficient: str, place: Place) -> None:
        """Add one term whose word and coefficient are still text."""
        self.add(parse_word(word, place), finite_number(coefficient, place), place)

    def note(self, place: Place, text: str) -> None:
        """Tell the user of another way to read the file."""
        self._notes.append(f"{describe_place(place)}: {text}")

    def note_unread(self, description: str) -> None:
        """Note a number beside the terms that is not read, if it may belong to the energy."""
        if _ENERGY_SHIFT.search(description):
            self._notes.append(
                f"{quoted(description)} is not added to the Hamiltonian; add it yourself unless "
                "the identity's coefficient holds it already"
            )

    def result(self) -> HamiltonianFile:
        """The operator. Its words must all be written in one way."""
        values = np.array(list(self._totals.values()), complex)
        for index in not_real(values)[:1]:
            raise PlacedError(
                list(self._places.values())[index],
                f"the coefficient {values[index]} is not real, so the operator is not Hermitian",
            )
        numbered = any(word and not isinstance(word, str) for word in self._places)
        words, width = self._numbered_words() if numbered else self._strings()
        order = None if numbered or width < 2 else self.qiskit_order
        return HamiltonianFile(PauliSum.from_terms(words, values), width, order, (*self._notes,))

    def _numbered_words(self) -> tuple[PauliTable, int]:
        numbered = [word for word in self._places if word and not isinstance(word, str)]
        for word, place in self._places.items():
            if isinstance(word, str) and word.strip("I"):
                other = describe_place(self._places[numbered[0]])
                raise PlacedError(place, f"{quoted(word)} has no qubit numbers, unlike {other}")
        wires = {wire for wire, _ in frozenset().union(*numbered)}
        width = 1 + max((wire for wire in wires if isinstance(wire, int)), default=-1)
        _check_letter_count(len(self), max(width, len(wires)))
        words = (PauliWord({} if isinstance(word, str) else dict(word)) for word in self._places)
        return PauliTable(words), max(width, len(wires))

    def _strings(self) -> tuple[PauliTable, int]:
        strings = [word for word in self._places if isinstance(word, str)]
        # A lone I is the identity on any number of qubits.
        first = next((word for word in strings if word != "I"), strings[0] if strings else "")
        for word in strings:
            if len(word) != len(first) and word != "I":
                raise PlacedError(
                    self._places[word],
                    f"{quoted(word)} has {len(word)} letters, but the string on "
                    f"{describe_place(self._places[first])} has {len(first)}",
                )
        step, identity = -1 if self.qiskit_order else 1, "I" * len(first)
        spelled = (w[::step] if isinstance(w, str) and w != "I" else identity for w in self._places)
        return PauliTable(spelled), len(first)


def _check_letter_count(terms: int, qubits: int) -> None:
    """Refuse an operator whose table of letters would be over ``MAX_LETTERS``."""
    if terms * qubits > MAX_LETTERS:
        raise ValueError(
            f"{terms:,} terms on {qubits} qubits are over the limit of {MAX_LETTERS:,} letters"
        )


def check_size(text: str) -> None:
    """Refuse too many terms on too many qubits before any term is built."""
    fewest_qubits = MAX_LETTERS * _SHORTEST_TERM // (len(text) + 1)
    if fewest_qubits > MAX_QUBITS:
        return
    digits = max(1, len(str(fewest_qubits - 1)))
    if numbers := set(re.findall(rf"[XYZxyz][_(]?(\d{{{digits},4}})(?!\d)", text)):
        qubits = min(1 + max(map(int, numbers)), MAX_QUBITS)
        _check_letter_count(len(set(_NUMBERED_WORD.findall(text))), qubits)
