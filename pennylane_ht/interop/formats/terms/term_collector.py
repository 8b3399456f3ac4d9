"""Adds up the terms that a reader finds, and checks that they make one Hermitian operator."""

import re
from dataclasses import dataclass

import numpy as np
from pennylane.pauli import PauliWord

from pennylane_ht.core.observable import PauliSum, not_real
from pennylane_ht.core.paulis import PauliTable
from pennylane_ht.interop.formats.numerals import finite_number
from pennylane_ht.interop.formats.plain_text import Place, PlacedError, describe_place, quoted
from pennylane_ht.interop.formats.terms.spellings import Word, parse_word

MAX_LETTERS = 1 << 31  # Terms times qubits: what the largest file could hold as Pauli strings.

# Names of numbers that may or may not be part of the identity's coefficient already.
_ENERGY_SHIFT = re.compile(r"constant|offset|shift|repulsion|nuc|core|identity", re.IGNORECASE)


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

    def note(self, place: Place, doubt: str) -> None:
        """Tell the user of another way to read the file."""
        self._notes.append(f"{describe_place(place)}: {doubt}")

    def pass_over(self, description: str) -> None:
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
        check_letter_count(len(self), max(width, len(wires)))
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


def check_letter_count(terms: int, qubits: int) -> None:
    """Refuse an operator whose table of letters would be over ``MAX_LETTERS``."""
    if terms * qubits > MAX_LETTERS:
        raise ValueError(
            f"{terms:,} terms on {qubits} qubits are over the limit of {MAX_LETTERS:,} letters"
        )
