"""A correlated state from one bit string, by selected configuration interaction.

Only the qubit Hamiltonian is used, so this works in any fermion-to-qubit encoding. Each step
adds the basis states b with the largest |<b|H|state>| / |E_b - E|, and takes the lowest eigenvector
of H among all that it holds.
"""

import numpy as np
from scipy import sparse

from pennylane_ht.core.jit import Array
from pennylane_ht.core.paulis import PauliTable, positions
from pennylane_ht.states.sparse_state import Action, State, fingerprints

MAX_BASIS_STATES = 2048  # Covariances use the largest half, and more would not change those.
_EXPANSIONS = 3  # Each reaches two more excitations; states beyond six hardly count.
_KRYLOV = 60  # Lanczos steps. ARPACK would restart at random, and could leave the symmetry sector.
_CONVERGED = 1e-7  # A Krylov vector this short is rounding, and would leave the sector too.
_OVERLAP = 1e-3  # A state with a smaller amplitude on the guess is of another symmetry.
_WORK = 1 << 28  # The most products of a word and a basis state in one step.
_SCRATCH = 1 << 22  # The most matrix elements held at a time.
_NOISE = 1e-9  # Couplings this small, beside a largest coefficient of 1, are rounding errors.


def correlated_state(start: State, words: PauliTable, coefficients: Array) -> State:
    """The lowest state found by repeatedly adding the basis states that matter most to ``start``.

    The first expansion of a Hartree-Fock state gives its single and double excitations.
    """
    if not coefficients.any():
        return start
    words = words.on_wires(start.wires)
    coefficients = coefficients / np.abs(coefficients).max()
    action, z_only = Action(words, coefficients), ~words.x.any(axis=1)
    diagonal = Action(words.take(z_only), coefficients[z_only]) if z_only.any() else None
    limit = int(np.clip(_WORK // len(words), 16, MAX_BASIS_STATES))
    start = start.heaviest(limit)[0]
    basis, amplitudes = start.basis, np.real_if_close(start.amplitudes)
    energy = _energies(diagonal, basis) @ np.abs(amplitudes) ** 2
    for _ in range(_EXPANSIONS):
        outside, couplings = _neighbours(action, basis, amplitudes, 8 * limit)
        if not len(outside):
            break
        # The amplitude that each would get if it alone were mixed in.
        gaps = np.abs(_energies(diagonal, outside) - energy)
        sizes = np.concatenate([np.abs(amplitudes), np.sin(np.arctan2(2 * couplings, gaps) / 2)])
        sizes[0] = np.inf  # The given bit string always stays.
        kept = np.argsort(-sizes, kind="stable")[:limit]
        guess = np.concatenate([amplitudes, np.zeros(len(outside))])[kept]
        basis = np.concatenate([basis, outside])[kept]
        energy, amplitudes = _lowest(action.matrix(basis, _NOISE), guess)
    present = np.abs(amplitudes) > _NOISE
    return State(start.wires, basis[present], amplitudes[present].astype(complex))


def _energies(diagonal: Action | None, basis: Array) -> Array:
    return np.zeros(len(basis)) if diagonal is None else diagonal.elements(basis)[0]


def _neighbours(action: Action, basis: Array, amplitudes: Array, most: int) -> tuple[Array, Array]:
    """The basis states outside that couple most strongly to a state, and how strongly."""
    heavy = np.argsort(-np.abs(amplitudes), kind="stable")[: 1 + _SCRATCH // 4 // len(action.keys)]
    keys, image, (flips, sources) = action.image(basis[heavy], amplitudes[heavy])
    couplings = np.where(positions(fingerprints(basis), keys) < 0, np.abs(image), 0)
    best = np.argsort(-couplings, kind="stable")[:most]
    best = best[couplings[best] > _NOISE]
    return action.flips[flips[best]] ^ basis[heavy[sources[best]]], couplings[best]


def _lowest(matrix: sparse.csc_array, guess: Array) -> tuple[float, Array]:
    """The lowest state that overlaps the guess, which keeps its symmetries, such as its spin."""
    vectors = np.zeros((min(len(guess), _KRYLOV), len(guess)), np.result_type(matrix, guess))
    vector, count = guess, 0
    while count < len(vectors) and (norm := np.linalg.norm(vector)) > _CONVERGED:
        vectors[count] = vector / norm
        vector, count = matrix @ vectors[count], count + 1
        for _ in range(2):
            vector = vector - (vectors[:count].conj() @ vector) @ vectors[:count]
    span = vectors[:count].T
    energies, states = np.linalg.eigh(span.conj().T @ (matrix @ span))
    lowest = np.argmax(np.abs(states[0]) > _OVERLAP)
    return float(energies[lowest]), span @ states[:, lowest]
