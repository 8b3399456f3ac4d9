"""Fermionic operators as products of ladder operators, mapped to qubits with no small term lost.

OpenFermion's own transforms drop every term below 1e-8. Here all three mappings are one formula,
on Python integers as bit masks: a ladder operator of mode j is X^flip Z^below (1 ± Z^own) / 2,
with + to create. ``flip`` marks the qubits that store mode j; the parity of the qubits in ``own``
is its occupation, and that of ``below`` is the parity of the modes before it.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Number
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.fermi import FermiSentence, FermiWord
from pennylane.pauli import PauliWord

from pennylane_ht.core.connectivity import check_qubit_count
from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import plain_number
from pennylane_ht.core.options import whole_number
from pennylane_ht.core.placement import is_a

MAPPINGS = ("jordan_wigner", "bravyi_kitaev", "parity")

Ladder = tuple[int, bool]  # A mode, and whether the operator creates.
Masks = tuple[int, int]  # The qubits that hold X or Y, and those that hold Z or Y.

_POWERS_OF_MINUS_I = (1, -1j, -1, 1j)

Products = list[tuple[Sequence[Ladder], Any]]

_ABBREVIATIONS = {"jw": "jordan_wigner", "bk": "bravyi_kitaev"}
_ROUNDING = 1e-14  # Relative to the largest term.
_CANCELLED = 1e-6  # What is left of a sum, relative to its own parts.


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


def mapping_name(mapping: Any) -> str:
    """One of ``MAPPINGS``, from any usual way to spell it."""
    name = str(mapping).lower().replace("-", "_").replace(" ", "_")
    name = _ABBREVIATIONS.get(name, name)
    if name not in MAPPINGS:
        raise ValueError(f"fermions need a mapping from {MAPPINGS}, got {mapping!r}")
    return name


def read_fermions(operator: Any) -> tuple[Products, int, float] | None:
    """Ladder products, the number of modes, and the size below which a term is only rounding."""
    if is_a(operator, "openfermion", "MolecularData"):
        return _from_tensors(_molecular_tensors(operator))
    if is_a(operator, "openfermion", "InteractionOperator"):
        return _from_tensors(operator.n_body_tensors)
    products: Products
    if is_a(operator, "openfermion", "FermionOperator"):
        products = list(operator.terms.items())
    elif isinstance(operator, FermiWord | FermiSentence):
        words = operator if isinstance(operator, FermiSentence) else {operator: 1.0}
        products = [
            ([(mode, sign == "+") for (_, mode), sign in sorted(word.items())], value)
            for word, value in words.items()
        ]
    else:
        return None
    return products, 1 + max((m for product, _ in products for m, _ in product), default=-1), 0.0


def _molecular_tensors(molecule: Any) -> dict[tuple[int, ...], Any]:
    """As ``get_molecular_hamiltonian``, spins alternating, but without its cut at 1e-8."""
    one_body, two_body = molecule.one_body_integrals, molecule.two_body_integrals
    if one_body is None or two_body is None or molecule.nuclear_repulsion is None:
        raise ValueError(
            f"the molecule {molecule.name} has no integrals; compute or load them first"
        )
    spin = np.eye(2)
    return {
        (): molecule.nuclear_repulsion,
        (1, 0): np.kron(one_body, spin),
        (1, 1, 0, 0): np.kron(two_body / 2, np.einsum("ps,qr->pqrs", spin, spin)),
    }


def _from_tensors(tensors: Mapping[tuple[int, ...], Array]) -> tuple[Products, int, float]:
    products: Products = [((), np.asarray(tensors[()]).item())] if () in tensors else []
    arrays = {actions: np.asarray(tensor) for actions, tensor in tensors.items() if actions}
    modes = max(len(tensor) for tensor in arrays.values())
    for actions, tensor in arrays.items():
        if actions == (1, 1, 0, 0):  # Anticommutation folds four entries into one.
            tensor = tensor - tensor.transpose(1, 0, 2, 3)
            tensor = tensor - tensor.transpose(0, 1, 3, 2)
            ascending = np.triu(np.ones((modes, modes), bool), 1)
            tensor = np.where(ascending[:, :, None, None] & ascending, tensor, 0)
        entries = zip(np.argwhere(tensor).tolist(), tensor[tensor != 0].tolist(), strict=True)
        products += [(tuple(zip(at, map(bool, actions), strict=True)), c) for at, c in entries]
    # Integrals that symmetry forbids come out of a solver as rounding, not as zeros.
    largest = max(float(np.abs(t[np.isfinite(t)]).max(initial=0)) for t in arrays.values())
    return products, modes, _ROUNDING * largest


def encoded(
    products: Products, modes: int, noise: float, mapping: str, n_qubits: int | None
) -> Mapping[Any, Any]:
    """The Pauli words and coefficients. Those no larger than ``noise`` are only rounding."""
    if n_qubits is not None:
        modes = whole_number(n_qubits, "n_qubits", modes)
    check_qubit_count(modes)
    masks = ladder_masks(mapping, modes)
    totals: dict[Masks, Any] = {}
    sizes: dict[Masks, float] = {}
    trainable: dict[Masks, Any] = {}
    for product, value in products:
        if not isinstance(value, Number) and not hasattr(value, "shape"):
            raise ValueError(f"a fermionic coefficient must be a number, got {value!r}")
        tracked = is_tensor(value)
        real = tracked and "complex" not in qml.math.get_dtype_name(value)
        number = plain_number(value) if tracked else value
        for word, weight in pauli_expansion(product, masks):
            # A purely imaginary part has to cancel, so it is checked but needs no gradient.
            if tracked and not (real and weight.imag):
                trainable[word] = trainable.get(word, 0.0) + value * weight
            elif number is not None:
                part = complex(number) * weight
                totals[word] = totals.get(word, 0.0) + part
                sizes[word] = sizes.get(word, 0.0) + abs(part)
    # A lone small term stays. One goes only if it is tiny, and its parts all but cancelled.
    tiny = _ROUNDING * max(sizes.values(), default=0.0)
    kept = {
        word: total
        for word, total in totals.items()
        if not abs(total) <= max(noise, min(tiny, _CANCELLED * sizes[word])) < math.inf
    }
    kept |= {word: value + kept.get(word, 0.0) for word, value in trainable.items()}
    return {PauliWord(word_of(word)): value for word, value in kept.items()}


def is_tensor(value: Any) -> bool:
    """Whether a framework may be tracking this coefficient."""
    return not isinstance(value, Number) and qml.math.get_interface(value) != "numpy"
