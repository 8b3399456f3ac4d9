"""Fermion-to-qubit mappings that lose no small term.

OpenFermion's own transforms drop every term below 1e-8. Here all three mappings are one formula,
on Python integers as bit masks: a ladder operator of mode j is X^flip Z^below (1 ± Z^own) / 2,
with + to create. ``flip`` marks the qubits that store mode j; the parity of the qubits in ``own``
is its occupation, and that of ``below`` is the parity of the modes before it.
"""

from collections.abc import Iterable, Sequence
from typing import Any

MAPPINGS = ("jordan_wigner", "bravyi_kitaev", "parity")

Ladder = tuple[int, bool]  # A mode, and whether the operator creates.
Masks = tuple[int, int]  # The qubits that hold X or Y, and those that hold Z or Y.

_POWERS_OF_MINUS_I = (1, -1j, -1, 1j)


def ladder_masks(mapping: str, modes: int) -> list[tuple[int, int, int]]:
    """``flip``, ``below`` and ``own`` for each mode."""
    # In each mapping, qubit q stores the parity of the modes from first[q] to q.
    first = [
        {"jordan_wigner": q, "bravyi_kitaev": q & (q + 1), "parity": 0}[mapping]
        for q in range(modes)
    ]
    below = [0]
    for q in range(modes):
        below.append(1 << q | below[first[q]])
    return [
        (sum(1 << q for q in range(j, modes) if first[q] <= j), below[j], below[j] ^ below[j + 1])
        for j in range(modes)
    ]


def pauli_expansion(
    product: Sequence[Ladder], masks: Sequence[tuple[int, int, int]]
) -> Iterable[tuple[Masks, Any]]:
    """The Pauli words of a product of ladder operators, with their exact weights."""
    x, weights = 0, {0: 1.0}  # The product so far is X^x times the sum of weights[z] Z^z.
    for mode, creates in product:
        flip, below, own = masks[mode]
        x ^= flip
        grown: dict[int, float] = {}
        for z, weight in weights.items():
            half = -weight / 2 if (z & flip).bit_count() & 1 else weight / 2
            z ^= below
            grown[z] = grown.get(z, 0.0) + half
            grown[z ^ own] = grown.get(z ^ own, 0.0) + (half if creates else -half)
        weights = grown
    return [
        ((x, z), weight * _POWERS_OF_MINUS_I[(x & z).bit_count() % 4])  # XZ = -iY
        for z, weight in weights.items()
        if weight
    ]


def word_of(masks: Masks) -> dict[int, str]:
    """The letter on each qubit where a word acts."""
    x, z = masks
    letters, left = {}, x | z
    while left:
        qubit = (left & -left).bit_length() - 1
        letters[qubit] = "IXZY"[(x >> qubit & 1) | (z >> qubit & 1) << 1]
        left &= left - 1
    return letters
