"""The paper's brute-force solvers, which try Clifford layers on templates until Eq. (6) holds.

A device with n qubits and e edges has 6^n layers and 2^e templates. The exhaustive solver tries
them all. The restricted one tries s(n) random templates, with 6^c(n) random layers on each
connected component.

Source: Miller et al., arXiv:2203.03646, "Framework for HT Diagonalization Circuits".
"""

from functools import lru_cache, partial

import numpy as np

from pennylane_ht.core.circuit import ANTICOMMUTES, SENT_TO_X, SENT_TO_Z
from pennylane_ht.core.jit import Array
from pennylane_ht.solvers.components import LayerSolver, first_solution, largest_component
from pennylane_ht.solvers.problem import (
    DEFAULT_SUBGRAPHS,
    CircuitProblem,
    Outcome,
    are_all_templates,
    count_templates,
    templates_for,
)

MAX_CONNECTED_QUBITS = 9  # All 6^9 layers are checked in one array, of ten million entries.
MAX_CHOICES = 10**11  # More layers and templates would take hours.
MAX_CUTOFF = 7  # The 6^cutoff random layers are held in memory.
DEFAULT_CUTOFF = 4  # This gives 1,296 layers, about as many as there are templates.


def brute_force(problem: CircuitProblem) -> Outcome:
    """Try all layers on all templates, sparsest first, so the circuit has the fewest CZs."""
    return _solve(problem, *exhaustive_search(problem), problem.cutoff)


def restricted_brute_force(problem: CircuitProblem) -> Outcome:
    """Try ``subgraphs`` random templates, with 6^cutoff random layers on each component."""
    return _solve(problem, *restricted_search(problem), _restricted_cutoff(problem))


def exhaustive_search(problem: CircuitProblem) -> tuple[Array, LayerSolver]:
    """The templates of ``brute_force``, and its solver for one component."""
    qubits, cutoff = largest_component(problem), problem.cutoff
    # Where the random layers would be too many to hold, trying every layer may still be possible.
    if cutoff is not None and (min(cutoff, qubits) <= MAX_CUTOFF or qubits > MAX_CONNECTED_QUBITS):
        return templates_for(problem, None), _random_layer_solver(problem, cutoff)
    total = count_templates(len(problem.pairs), problem.max_cz)
    choices = 6**qubits * min(total, problem.subgraphs or total)
    if qubits > MAX_CONNECTED_QUBITS or choices > MAX_CHOICES:
        raise ValueError(
            f"brute force on {qubits} connected qubits and {len(problem.pairs)} edges is beyond "
            f"the limit of {MAX_CONNECTED_QUBITS} qubits and {MAX_CHOICES:.0e} circuits; "
            "set max_cz, or use solver='auto'"
        )
    return templates_for(problem, None), try_every_layer


def restricted_search(problem: CircuitProblem) -> tuple[Array, LayerSolver]:
    """The templates of ``restricted_brute_force``, and its solver for one component."""
    solve_layer = _random_layer_solver(problem, _restricted_cutoff(problem))
    return templates_for(problem, DEFAULT_SUBGRAPHS), solve_layer


def _restricted_cutoff(problem: CircuitProblem) -> int:
    return DEFAULT_CUTOFF if problem.cutoff is None else problem.cutoff


def _random_layer_solver(problem: CircuitProblem, cutoff: int) -> LayerSolver:
    cutoff = min(cutoff, largest_component(problem))
    if cutoff > MAX_CUTOFF:
        raise ValueError(
            f"cutoff={problem.cutoff} is beyond the limit of {MAX_CUTOFF} for restricted brute "
            "force, which tries 6^cutoff layers"
        )
    return partial(_try_random_layers, cutoff=cutoff, seed=problem.seed)


def _solve(
    problem: CircuitProblem, templates: Array, solve_layer: LayerSolver, cutoff: int | None
) -> Outcome:
    solution = first_solution(problem, templates, solve_layer)
    all_layers = cutoff is None or max(cutoff, 1) >= largest_component(problem)
    return Outcome(
        solution, solution is not None or (all_layers and are_all_templates(templates, problem))
    )


def try_every_layer(letters: Array, pairs: Array) -> Array | None:
    """The first layer that solves Eq. (6), from an array with one axis for each qubit."""
    qubits = letters.shape[1]
    bits = 1 << np.arange(len(letters))

    def clashes(qubit: int, sent: Array) -> Array:
        """For each Clifford on a qubit, one bit a word: does it anticommute with ``sent``?"""
        return (bits @ ANTICOMMUTES[letters[:, qubit]][:, sent]).reshape(6, *[1] * qubit)

    parities = [clashes(qubit, SENT_TO_X) for qubit in range(qubits)]
    for pair in pairs.tolist():
        for own, other in (pair, pair[::-1]):
            parities[own] = parities[own] ^ clashes(other, SENT_TO_Z)
    fits = np.array(True)
    for parity in parities:
        fits = fits & (parity == 0)
        if not fits.any():
            return None
    return np.array(np.unravel_index(fits.argmax(), fits.shape)[::-1], np.uint8)


def _try_random_layers(letters: Array, pairs: Array, cutoff: int, seed: int) -> Array | None:
    """One of 6^cutoff random layers that solves Eq. (6). Small components get every layer."""
    if letters.shape[1] <= cutoff:
        return try_every_layer(letters, pairs)
    layers = _random_layers(letters.shape[1], cutoff, seed)
    for qubit in range(letters.shape[1]):
        parity = ANTICOMMUTES[SENT_TO_X[layers[:, [qubit]]], letters[:, qubit]]
        for other in pairs[:, ::-1][pairs == qubit]:
            parity ^= ANTICOMMUTES[SENT_TO_Z[layers[:, [other]]], letters[:, other]]
        layers = layers[~parity.any(axis=1)]
        if not len(layers):
            return None
    return layers[0]


@lru_cache(8)
def _random_layers(qubits: int, cutoff: int, seed: int) -> Array:
    return np.random.default_rng([seed, qubits]).integers(6, size=(6**cutoff, qubits), dtype="u1")
