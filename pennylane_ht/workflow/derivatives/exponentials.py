"""The exponential of a Pauli sum as Pauli rotations, whose derivatives need only two shifts each.

For commuting words, U = exp(-i A) is a product of rotations. Otherwise A is cut into its value A0,
which nothing differentiates, and D = A - A0, which is zero but carries the derivative. Since

    dU = integral from 0 to 1 of exp(-i (1 - s) A0) (-i dA) exp(-i s A0) ds,

rotations by the terms of D go between pieces of exp(-i A0), at the nodes of a quadrature rule. If
only a common factor is trained, D commutes with A0, and one node is exact.
"""

import math
from itertools import combinations
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.pauli import PauliWord

from pennylane_ht.core.notices import warn_tailored
from pennylane_ht.core.operators import TermReader, Terms, value_of

_SPARE_NODES = 4  # Beyond one for each radian of A, these bring the quadrature's error below 1e-8.
_ABSTRACT_NODES = 16  # Under jit the size of A is not known.
_ROUNDING = 1e-6  # Of an imaginary part. It allows for single precision.


class FixedExponential(qml.operation.Operation):
    """exp(-i A) for the values of some words, by which nothing is differentiated.

    Under jit PennyLane would decompose a ``QubitUnitary`` in its place, on which XLA aborts.
    """

    num_params, ndim_params, grad_method = 1, (1,), "A"

    def __init__(self, values: Any, texts: tuple[str, ...], wires: Any) -> None:
        super().__init__(values, wires=wires)
        self.hyperparameters["texts"] = texts

    @staticmethod
    def compute_matrix(values: Any, texts: tuple[str, ...]) -> Any:
        """The unitary."""
        return qml.math.expm(-1j * _matrix(values, texts))

    def decomposition(self) -> list[Operator]:
        """The same as a gate that devices know."""
        return [qml.QubitUnitary(self.matrix(), self.wires)]


def _matrix(values: Any, texts: tuple[str, ...]) -> Any:
    words = (PauliWord(dict(enumerate(text))).to_mat(range(len(text))) for text in texts)
    return sum(value * word for value, word in zip(values, words, strict=True))


def exponent_of(generator: Operator, factor: Any) -> Terms:
    """The terms of A, for the gate exp(-i A) = exp(``factor`` ``generator``).

    Raises:
        ValueError: If that gate is not unitary.
        NotPauliSumError: If the generator is no Pauli sum.
    """
    # A fresh copy, since pauli_rep is stale after an update in place. Unlike the reader, it keeps
    # the tensors by which a gradient transform tells what is trainable.
    terms = qml.ops.functions.bind_new_parameters(generator, generator.data).pauli_rep
    if terms is None:
        terms = TermReader().read(generator, in_sum=True)
    exponent = {word: 1j * factor * value for word, value in terms.items()}
    for known in map(value_of, exponent.values()):
        if known is not None and (abs(known.imag) > _ROUNDING * (1 + abs(known))).any():
            raise ValueError("the exponential is not unitary")
    return {word: qml.math.real(value) for word, value in exponent.items()}


def commute(terms: Terms) -> bool:
    """Whether every two words do."""
    return all(first.commutes_with(second) for first, second in combinations(terms, 2))


def rotations_of(exponent: Terms) -> list[Operator]:
    """exp(-i c P) for each term in turn."""
    return [_rotation(word, value) for word, value in exponent.items()]


def gates_around_value(exponent: Terms, *, is_scaled: bool, order: int) -> list[Operator]:
    """Gates with the value and the derivatives of an exponential whose words do not commute.

    Args:
        exponent: The terms of A.
        is_scaled: Whether only a common factor of the terms is trained.
        order: The highest order of derivative that may be taken.
    """
    wires = list(dict.fromkeys(wire for word in exponent for wire in word))
    known = {word: value_of(value) for word, value in exponent.items()}
    is_abstract = any(value is None for value in known.values())
    fixed = {w: qml.math.detach(v) if is_abstract else known[w].item() for w, v in exponent.items()}
    values = qml.math.stack([*fixed.values()])
    texts = tuple("".join(word[wire] for wire in wires) for word in exponent)

    def piece(length: float) -> Operator:
        gate = FixedExponential(length * values, texts, wires)
        return gate if is_abstract else gate.decomposition()[0]

    def step(weight: float) -> list[Operator]:
        rest = {word: (value - fixed[word]) * weight / order for word, value in exponent.items()}
        # Forwards and back again, a product is right to second order.
        return rotations_of(rest) + (rotations_of(rest)[::-1] if order > 1 else [])

    if order > 1 + is_scaled:
        warn_tailored(
            f"derivatives of order {2 + is_scaled} by an exponential whose terms do not commute "
            "are only approximate. Use qml.TrotterProduct for exact ones"
        )
    order = min(order, 2)
    if is_scaled:
        return [piece(1), *step(1)]
    if is_abstract:
        count = _ABSTRACT_NODES
        warn_tailored(
            "under jit, derivatives by the coefficients of an exponential whose terms do not "
            f"commute are right only while it turns by at most {count - _SPARE_NODES} radians"
        )
    else:
        count = math.ceil(np.ptp(np.linalg.eigvalsh(_matrix(values, texts))) / 2) + _SPARE_NODES
    nodes, weights = np.polynomial.legendre.leggauss(count)
    *lengths, last = np.diff([-1, *nodes, 1]) / 2
    pairs = zip(lengths, weights / 2, strict=True)
    return [gate for s, weight in pairs for gate in (piece(s), *step(weight))] + [piece(last)]


def _rotation(word: PauliWord, value: Any) -> Operator:
    if not word:
        return qml.GlobalPhase(value)
    return qml.PauliRot(2 * value, "".join(word.values()), wires=list(word))
