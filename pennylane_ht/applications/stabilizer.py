"""Stabilizer states, prepared by running a readout circuit backwards.

If U turns each stabilizer S_k into s_k Z_k, then U^dagger |b> is stabilized by every S_k when the
bits b give each Z-word Z_k the value s_k. Those bits solve a linear system modulo 2.

Source: Miller et al., arXiv:2203.03646, Supplementary Material.
"""

from collections.abc import Iterable
from typing import Unpack

import numpy as np
import pennylane as qml

from pennylane_ht.core.aliases import ConnectivityLike, ObservableLike, WordLike
from pennylane_ht.core.circuit import signed_supports
from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import plain_number, terms_of
from pennylane_ht.core.options import SolverKeywords, require_known
from pennylane_ht.core.paulis import PauliTable
from pennylane_ht.solvers.diagonalization import diagonalize


def prepare_stabilizer_state(
    stabilizers: Iterable[str | ObservableLike],
    connectivity: ConnectivityLike = "line",
    **search: Unpack[SolverKeywords],
) -> list[qml.operation.Operator]:
    """Take |0...0> to a state on which each stabilizer is +1, with one block of CZs on edges.

    A code's generators give one of its code states; add logical operators to choose which.
    Inside a QNode the gates are queued.

    Args:
        stabilizers: Commuting Pauli words with signs: strings such as ``"-XXI"``, ``PauliWord``
            objects, or observables of one term such as ``-qml.X(0) @ qml.X(1)``. They need not be
            independent.
        connectivity: As for ``diagonalize``.
        **search: The solver options of ``diagonalize``.

    Returns:
        The gates in order.

    Raises:
        ValueError: If the stabilizers do not commute, their signs contradict each other, or no
            such circuit exists on the connectivity.
        UndecidedError: If the solver found no circuit, and could not rule one out.

    Example:
        >>> @qml.qnode(qml.device("default.qubit"))
        ... def singlet():
        ...     ht.prepare_stabilizer_state(["-XX", "-ZZ"])
        ...     return qml.probs(wires=[0, 1])
        >>> singlet().round(6).tolist()
        [0.0, 0.5, 0.5, 0.0]
    """
    if isinstance(stabilizers, str):
        raise TypeError(f"expected a list of stabilizers, got the single string {stabilizers!r}")
    require_known(search, SolverKeywords.__annotations__)
    signed = [_sign_and_word(stabilizer) for stabilizer in stabilizers]
    words = PauliTable([word for _, word in signed])
    circuit = diagonalize(words, connectivity, strict=True, **search)
    if circuit is None:
        raise ValueError(
            "no hardware-tailored circuit prepares this state: it is not a graph state on the "
            "allowed edges, up to one-qubit Cliffords"
        )
    signs, supports = signed_supports(circuit, words)
    flips = _bits_with_parities(supports, signs != [sign for sign, _ in signed], words)
    gates = [qml.X(wires=[words.wires[qubit]]) for qubit in np.flatnonzero(flips)]
    return gates + [qml.adjoint(gate, lazy=False) for gate in reversed(circuit.operations())]


def _sign_and_word(stabilizer: str | ObservableLike) -> tuple[int, WordLike]:
    if isinstance(stabilizer, str):
        # Stim prints the identity as "_".
        text = stabilizer[stabilizer.startswith(("+", "-")) :].replace("_", "I")
        return -1 if stabilizer.startswith("-") else 1, text
    if isinstance(stabilizer, qml.operation.Operator):
        qml.QueuingManager.remove(stabilizer)
    try:
        terms = list(terms_of(stabilizer).items())
    except TypeError:
        terms = []
    if len(terms) != 1 or plain_number(terms[0][1]) not in (1, -1):
        raise ValueError(f"a stabilizer must be a Pauli word times +1 or -1, got {stabilizer!r}")
    ((word, factor),) = terms
    return 1 if factor == 1 else -1, word


def _bits_with_parities(supports: Array, parities: Array, words: PauliTable) -> Array:
    """Solve ``supports @ bits = parities`` modulo 2, by Gauss-Jordan elimination."""
    rows, pivots = np.column_stack([supports, parities]), {}
    for index, row in enumerate(rows):
        if row[:-1].any():
            pivots[index] = np.argmax(row)
            others = rows[:, pivots[index]] & (np.arange(len(rows)) != index)
            rows[others] ^= row
        elif row[-1]:
            raise ValueError(
                f"the signs contradict each other: stabilizer {index}, {words.describe(index)}, "
                "is minus a product of those before it, so no state has them all"
            )
    bits = np.zeros(supports.shape[1], bool)
    bits[list(pivots.values())] = rows[list(pivots), -1]
    return bits
