"""A Clifford circuit as its action on Pauli words, built up from quarter turns."""

from collections.abc import Iterable, Sequence

import numpy as np

from pennylane_ht.core.connectivity import Wire
from pennylane_ht.core.paulis import PauliTable
from pennylane_ht.states.from_gates.gate_rotations import Letters

Pauli = tuple[int, int, int]  # (k, x, z) is i ** k X ** x Z ** z, with a bit for each qubit.


def _product(first: Pauli, second: Pauli) -> Pauli:
    turns = first[0] + second[0] + 2 * (first[2] & second[1]).bit_count()
    return turns & 3, first[1] ^ second[1], first[2] ^ second[2]


def sign_of(word: Pauli) -> int:
    """Whether a Hermitian operator is plus or minus the word that its bits spell."""
    return 1 - ((word[0] - (word[1] & word[2]).bit_count()) & 2)


def packed(words: Sequence[Pauli], wires: Sequence[Wire]) -> PauliTable:
    """Pack words, without their signs."""
    size = 8 * max(1, -(-len(wires) // 64))
    x, z = (
        np.frombuffer(bytearray().join(w[k].to_bytes(size, "little") for w in words), np.uint64)
        for k in (1, 2)
    )
    return PauliTable.from_bits(x.reshape(-1, size // 8), z.reshape(-1, size // 8), wires)


class CliffordFrame:
    """A Clifford C, as the images C' X_q C and C' Z_q C."""

    def __init__(self, wires: Sequence[Wire]) -> None:
        self.places = {wire: q for q, wire in enumerate(wires)}
        self.of_x: list[Pauli] = [(0, 1 << q, 0) for q in range(len(wires))]
        self.of_z: list[Pauli] = [(0, 0, 1 << q) for q in range(len(wires))]

    def image(self, letters: Iterable[tuple[Wire, str]]) -> Pauli:
        """C' P C for a word P."""
        word = (0, 0, 0)
        for wire, letter in letters:
            q = self.places[wire]
            if letter != "Z":
                word = _product((word[0] + (letter == "Y"), *word[1:]), self.of_x[q])
            if letter != "X":
                word = _product(word, self.of_z[q])
        return word

    def turn(self, letters: Letters, quarters: int) -> None:
        """Append a rotation about P by quarter turns. Each sends an anticommuting Q to i P Q."""
        quarters &= 3
        if not quarters:
            return
        turns, x, z = self.image(letters)
        factor = (2, 0, 0) if quarters == 2 else (turns + quarters, x, z)
        for wire, letter in letters:
            q = self.places[wire]
            if letter != "X":
                self.of_x[q] = _product(factor, self.of_x[q])
            if letter != "Z":
                self.of_z[q] = _product(factor, self.of_z[q])

    @property
    def is_pauli(self) -> bool:
        """Whether C changes only the signs of words."""
        pairs = enumerate(zip(self.of_x, self.of_z, strict=True))
        return all(x[1:] == (1 << q, 0) and z[1:] == (0, 1 << q) for q, (x, z) in pairs)
