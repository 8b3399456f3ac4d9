"""How the guessed state moves in each direction, and the curvature of the energy that follows.

The simulation is exact, among the basis states that the gates and the observable can reach from
the start. Those span an invariant subspace. So the part of a tangent that lies outside it changes
no derivative of the energy, and is left out. The circuit's final Clifford acts on the observable.
"""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import PauliSum
from pennylane_ht.core.paulis import PauliTable, positions
from pennylane_ht.states.from_gates.generators import TrainedCircuit
from pennylane_ht.states.from_gates.simulation import runs_of
from pennylane_ht.states.sparse_state import Action, fingerprints, parities, phases

_MAX_STATES = 1 << 16
_MAX_NUMBERS = 1 << 23  # Basis states times directions or flips: 128 MiB for each such table.
_MAX_WORK = 1 << 29  # Amplitudes moved, or products of a word and a basis state: a few seconds.
_SLIGHT_MOVE = 1e-2  # The squared norm below which a tangent counts as none.
_NOISE = 1e-10  # A matrix element of this part of the largest coefficient is only rounding.


class _Run(NamedTuple):
    """Rotations that send the basis states ``sources`` to ``rows``, with their matrix elements.

    Attributes:
        elements: Those of the sum of angle x axis.
        rates: Their derivatives by the ``directions`` that turn the run.
    """

    rows: Array
    sources: Array
    elements: Array
    directions: Array
    rates: Array

    def after(self, step: Array) -> Array:
        """The elements after a step in all directions."""
        return self.elements + step[self.directions] @ self.rates

    def apply(self, vectors: Array, elements: Array) -> None:
        """Turn the columns of a matrix in place, by the angles that have these elements."""
        half = np.abs(elements[:, None]) / 2
        moved = -0.5j * elements[:, None] * np.sinc(half / np.pi) * vectors[self.sources]
        vectors[self.rows] = np.cos(half) * vectors[self.rows] + moved

    def moves(self, vector: Array) -> Array:
        """i G on a vector, as a (rows, directions) matrix."""
        return (-0.5j * self.rates * vector[self.sources]).T


class Tangents:
    """A circuit's state and its derivatives. All of them are guesses at those on the device.

    Attributes:
        mean: That of the energy, without its offset.
    """

    def __init__(
        self, trained: TrainedCircuit, terms: PauliSum, basis: Array, runs: list[_Run]
    ) -> None:
        self._energy, self._terms = Action(terms.words, terms.coefficients), terms
        self._keys, self._runs, self._count = fingerprints(basis), runs, trained.rates.shape[0]
        self._matrix = self._energy.matrix(basis, _NOISE * np.abs(terms.coefficients).max()).tocsr()
        self._start = np.zeros((len(basis), 1), complex)
        self._start[: len(trained.circuit.start), 0] = trained.circuit.start.amplitudes
        self._simulate()

    def _simulate(self) -> None:
        self._state = self.state_after(np.zeros(self._count))
        self.mean = np.vdot(self._state, image := self._matrix @ self._state).real
        self._residual = image - self.mean * self._state

    @classmethod
    def of(
        cls, trained: TrainedCircuit, observables: PauliSum, *, whole: bool
    ) -> "Tangents | None":
        """None for unknown gates, or past the limits on work.

        Only ``whole`` tangents give the curvature and other states. For a list of observables, the
        energy is an arbitrary combination of them.
        """
        circuit, rng = trained.circuit, np.random.default_rng(0)
        if not (circuit.is_known and trained.is_read.all() and observables.coefficients.any()):
            return None
        signs, words = circuit.images(observables.words)
        count = len(observables.offsets)
        coefficients = signs * (
            (rng.uniform(1, 2, count) if count > 1 else [1]) @ observables.matrix
        )
        runs = runs_of(circuit.axes)
        # An arbitrary sum of several operators connects whatever one of them does.
        turns = circuit.angles * np.repeat(rng.uniform(1, 2, len(runs)), [b - a for a, b in runs])
        for first, end in runs if whole else ():
            turns[first:end] += (
                rng.uniform(1, 2, trained.rates.shape[0]) @ trained.rates[:, first:end]
            )
        both = np.append(coefficients / (np.abs(coefficients).max() or 1), turns)
        x, z = np.concatenate([words.x, circuit.axes.x]), np.concatenate([words.z, circuit.axes.z])
        action = Action(PauliTable.from_bits(x, z, words.wires), both)
        most = min(
            _MAX_NUMBERS // max(trained.rates.shape[0], len(action.keys)), _MAX_WORK // len(x)
        )
        basis = _reachable(action, circuit.start.basis, min(most, _MAX_STATES))
        found = None if basis is None else _runs_among(trained, runs, basis)
        if basis is None or found is None:
            return None
        return cls(trained, PauliSum(words, coefficients), basis, found)

    @property
    def flips(self) -> Array:
        """For each term of the energy, its column in ``parts``."""
        return positions(self._energy.keys, fingerprints(self._terms.words.x))

    def moved(self, step: Array) -> "Tangents":
        """The same after a step in the directions."""
        other = copy.copy(self)
        for name in ("gradient", "curvature", "_tangents"):
            vars(other).pop(name, None)
        other._runs = [run._replace(elements=run.after(step)) for run in self._runs]
        other._simulate()
        return other

    def state_after(self, step: Array) -> Array:
        """The state after a step in the directions."""
        state = self._start.copy()
        for run in self._runs:
            run.apply(state, run.after(step))
        return state[:, 0]

    def rise(self, step: Array) -> float:
        """What the curvature adds to the energy along a step, beyond the first order."""
        state = self.state_after(step)
        return float(np.vdot(state, self._matrix @ state).real - self.mean - self.gradient @ step)

    @cached_property
    def gradient(self) -> Array:
        """The derivative of the energy in each direction."""
        return 2 * (self._residual.conj() @ self._tangents).real

    @cached_property
    def curvature(self) -> Array:
        """The Hessian of the energy along straight paths of the state.

        At a stationary point that is the usual one. Elsewhere it stays 0 in the directions in
        which redundant angles leave the state alone, where the usual one has either sign.
        """
        tangents = self._tangents
        gram = (tangents.conj().T @ tangents).real + _SLIGHT_MOVE * np.eye(self._count)
        across = self._residual - tangents @ np.linalg.solve(gram, self.gradient / 2)
        first = (tangents.conj().T @ (self._matrix @ tangents - self.mean * tangents)).real
        moves, second = self._sweep(across)
        second += np.outer(moves.conj().T @ self._state, across.conj() @ tangents).real
        return first + first.T + 2 * (second + second.T)

    def combination(self, is_exact: Array, ridge: float) -> tuple[Array, Array, Array]:
        """The tangents as combinations of what the bare generators and the exact ones do.

        Returns:
            The matrix of the combinations, the norm that each misses, and the error that this
            causes in each derivative.
        """
        tangents = self._tangents
        known = np.where(is_exact, tangents, self._without_phase(self._bare_moves(self._state)))
        gram = (known.conj().T @ known).real
        # The ridge keeps each combination near its own generator, where the guess matters least.
        gram[np.diag_indices_from(gram)] += ridge * np.maximum(gram.diagonal(), _NOISE)
        changes = np.linalg.solve(gram, (known.conj().T @ (tangents - known)).real)
        missed = known + known @ changes - tangents
        errors = 2 * (self._residual.conj() @ missed).real
        return np.eye(self._count) + changes.T, np.linalg.norm(missed, axis=0), errors

    def parts(self, state: Array) -> Array:
        """What the energy's terms with each flip add to the mean of each bare commutator."""
        entries, flips = self._entries
        cells = entries.data * state[entries.col], (flips, entries.row)
        images = sparse.csr_array(cells, shape=(len(self._energy.keys), len(state)))
        return 2 * (images.conj() @ self._bare_moves(state)).real.T

    @cached_property
    def _entries(self) -> tuple[sparse.coo_array, Array]:
        entries = self._matrix.tocoo()
        return entries, positions(
            self._energy.keys, self._keys[entries.row] ^ self._keys[entries.col]
        )

    @cached_property
    def _tangents(self) -> Array:
        return self._without_phase(self._sweep(self._residual)[0])

    def _sweep(self, vector: Array) -> tuple[Array, Array]:
        """The tangents, and half of the overlap of a vector with the second derivatives."""
        pair = np.column_stack([self._start, vector])
        for run in reversed(self._runs):
            run.apply(pair[:, 1:], -run.elements)
        tangents = np.zeros((len(pair), self._count), complex)
        second, end = np.zeros((self._count, self._count)), 0
        for run in self._runs:
            end = run.directions.max(initial=end - 1) + 1  # Later tangents are still zero.
            run.apply(pair, run.elements)
            run.apply(tangents[:, :end], run.elements)
            # Two directions that turn the same run meet once here, and once in the transpose.
            own, half = np.ix_(run.rows, run.directions), run.moves(pair[:, 0]) / 2
            tangents[own] += half
            second[run.directions] -= (run.moves(pair[:, 1]).conj().T @ tangents[run.rows]).real
            tangents[own] += half
        return tangents, second

    def _bare_moves(self, state: Array) -> Array:
        moves = np.zeros((len(state), self._count), complex)
        for run in self._runs:
            moves[np.ix_(run.rows, run.directions)] += run.moves(state)
        return moves

    def _without_phase(self, vectors: Array) -> Array:
        return vectors - np.outer(self._state, self._state.conj() @ vectors)


def _reachable(action: Action, start: Array, most: int) -> Array | None:
    """The start and then every basis state that an operator leads to, or None for too many."""
    basis, new = start, start
    while len(new) and len(basis) <= most:
        flips, sources = np.nonzero(np.abs(action.elements(new)) > _NOISE)
        keys, first = np.unique(action.keys[flips] ^ fingerprints(new)[sources], return_index=True)
        first = first[positions(fingerprints(basis), keys) < 0]
        new = action.flips[flips[first]] ^ new[sources[first]]
        basis = np.concatenate([basis, new])
    return basis if len(basis) <= most else None


def _runs_among(
    trained: TrainedCircuit, spans: Sequence[tuple[int, int]], basis: Array
) -> list[_Run] | None:
    circuit, keys, runs, size = trained.circuit, fingerprints(basis), [], 0
    factors, flips, order = phases(circuit.axes), fingerprints(circuit.axes.x), np.argsort(keys)
    for first, end in spans:
        own = trained.rates[:, first:end].toarray()
        directions = np.flatnonzero(own.any(axis=1))
        weights = np.vstack([circuit.angles[first:end], own[directions]]) * factors[first:end]
        elements = weights @ parities(circuit.axes.z[first:end], basis)
        sources = np.flatnonzero((np.abs(elements) > _NOISE).any(axis=0))
        wanted = keys[sources] ^ flips[first]
        rows = order[np.minimum(np.searchsorted(keys, wanted, sorter=order), len(keys) - 1)]
        rows, sources = (part[keys[rows] == wanted] for part in (rows, sources))
        runs.append(_Run(rows, sources, elements[0, sources], directions, elements[1:, sources]))
        size += len(rows) * len(elements)
        if size > 2 * _MAX_NUMBERS or size * len(own) > 2 * _MAX_WORK:
            return None
    return runs
