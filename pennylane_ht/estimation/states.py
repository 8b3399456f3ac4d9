"""Quantum states as lists of basis states with amplitudes."""

from dataclasses import dataclass

import numpy as np

from pennylane_ht.jit import Array
from pennylane_ht.paulis import pack_bits, unpack_bits
from pennylane_ht.wires import Wire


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
