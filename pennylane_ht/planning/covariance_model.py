"""The covariance that the planner expects of a circuit's estimates, with noise and symmetries.

Under noise, a circuit that reads a symmetry S sees errors: its outcomes fall into *syndromes* e,
one for each choice of values of the symmetries that it reads. Reading a class through all of its
words P S is the same as giving the class one weight a_e for each syndrome. With C_e the covariance
of the uncorrected words within a syndrome, times its probability, and D_e the part of each word's
mean that survives in it, the variance is the sum of a_e' C_e a_e, and the class's total weight is
the sum of D_e a_e. At the least variance the classes act as words with the covariance

    K = (sum over e of D_e C_e^-1 D_e)^-1.

With one syndrome this is the plain corrected covariance. ``docs/planning-method.md`` derives it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import hadamard, lapack

from pennylane_ht.core.circuit import ReadoutCircuit
from pennylane_ht.core.jit import Array
from pennylane_ht.core.noise import Noise
from pennylane_ht.planning.coverage import Coverage
from pennylane_ht.planning.damping import CircuitDamping, DeviceNoise
from pennylane_ht.planning.term_classes import CONSTANT, TermClasses
from pennylane_ht.states.covariances import (
    DenseMoments,
    Moments,
    SparseMoments,
    StateModel,
    moments_of,
)
from pennylane_ht.states.sparse_state import State
from pennylane_ht.states.symmetries import xor_span

MAX_BLOCK = 768  # Longer rows are cut into parts, whose covariance with each other is ignored.
_LEAST_RIDGE = 1e-6  # Keeps a covariance invertible on a state that is an eigenstate of a word.
_LEAST_PROBABILITY = 1e-9  # The same for a syndrome that the noise never causes.
_MAX_CHECKS = 5  # Each symmetry that is used to see errors doubles the words of a fragment.
_MAX_PRODUCTS = 1 << 21  # Syndromes x pairs of classes, which bounds the work for one circuit.


@dataclass(frozen=True, eq=False)
class MeasuredCovariances:
    """Covariances that stand in for a state, on the rows of some circuits, and their shots."""

    circuits: tuple[ReadoutCircuit, ...]
    rows: list[Array]
    covariances: list[Array]
    shots: Array

    @cached_property
    def _positions(self) -> dict[ReadoutCircuit, int]:
        return {circuit: index for index, circuit in enumerate(self.circuits)}

    def of(self, circuit: ReadoutCircuit, row: Array) -> Array | None:
        """The covariance of some classes, if it is known."""
        if (index := self._positions.get(circuit)) is None:
            return None
        own = self.rows[index]
        order = np.argsort(own)
        places = order[np.minimum(np.searchsorted(own[order], row), len(own) - 1)]
        known = np.array_equal(own[places], row)
        return self.covariances[index][places[:, None], places] if known else None

    def on(self, coverage: Coverage) -> "MeasuredCovariances | None":
        """The same in the order of a coverage, or None if one of its rows is not known."""
        found = [self.of(*pair) for pair in zip(coverage.circuits, coverage.rows, strict=True)]
        matrices = [matrix for matrix in found if matrix is not None]
        if len(matrices) < len(found):
            return None
        shots = self.shots[[self._positions[circuit] for circuit in coverage.circuits]]
        return MeasuredCovariances(coverage.circuits, coverage.rows, matrices, shots)


class _Syndromes(NamedTuple):
    """For each syndrome C_e, the diagonal of D_e and the words' means; for each word, d_s."""

    covariances: Array
    surviving: Array
    means: Array
    damping: Array
    supports: Array


class CovarianceModel:
    """``trust`` times the covariance on a state, plus the rest times that of a mixed state."""

    def __init__(
        self,
        classes: TermClasses,
        noise: Noise | None,
        state: State | StateModel | None,
        trust: float,
        measured: MeasuredCovariances | None = None,
    ) -> None:
        self.classes, self._measured = classes, measured
        self._state, self._trust = state if trust > 0 else None, trust
        self._device = None if noise is None else DeviceNoise(noise, classes.words.wires)
        self.is_noisy = noise is not None
        self.uses_syndromes = self.is_noisy and self._state is not None and len(classes.group) > 0

    @cached_property
    def moments(self) -> Moments | None:
        """The means and covariances of the classes on the state, without noise."""
        if self._state is None:
            return None
        if not isinstance(self._state, State):
            return self._state.moments(self.classes.words)
        z_words = None if self.classes.is_trivial else self.classes.z_words
        return moments_of(self._state, self.classes.words, z_words)

    @property
    def _ridge(self) -> float:
        assert self.moments is not None
        return max(1 - self._trust * (1 - self.moments.loss), _LEAST_RIDGE)

    def precisions(self, circuit: ReadoutCircuit, row: Array) -> Array:
        """One over the variance of each class on the maximally mixed state."""
        if self._device is None:
            return np.ones(len(row))
        sites = CircuitDamping(self._device, circuit, self._device.readout_factors(None))
        return sites.corrected(sites.traces(self.supports(circuit, row)[0])) ** 2

    def supports(self, circuit: ReadoutCircuit, row: Array) -> tuple[Array, Array]:
        """The Z-word through which each class is mainly read, and the checks for errors."""
        supports, checks = self.classes.supports(circuit, row)
        if self._device is None or not len(checks):
            return supports, checks[:0]
        checks = checks[np.argsort(checks.sum(axis=1), kind="stable")[:_MAX_CHECKS]]
        sites = CircuitDamping(self._device, circuit, self._device.readout_factors(None))
        damping = sites.corrected(xor_span(sites.traces(checks))[:, None] ^ sites.traces(supports))
        return supports ^ xor_span(checks)[damping.argmax(axis=0)], checks

    def covariance(self, circuit: ReadoutCircuit, row: Array) -> Array:
        """The covariance K of the estimates of some classes from one shot of a circuit."""
        known = None if self._measured is None else self._measured.of(circuit, row)
        if known is not None:
            return known
        if self.moments is None:
            return np.diag(1 / self.precisions(circuit, row))
        if self._device is None:
            matrix = self.moments.covariance(circuit, row) * (1 - self._ridge)
            matrix.flat[:: len(row) + 1] += self._ridge
            return matrix
        split = self._syndromes(circuit, row, *self.classes.supports(circuit, row))
        if len(split.means) == 1:
            return split.covariances[0] / np.outer(split.surviving, split.surviving)
        return inverse(_information(split)[0])

    def distributed(
        self, circuit: ReadoutCircuit, row: Array, weights: Array
    ) -> tuple[Array, Array, Array]:
        """Spread the (observables, row) weights of classes over words with the least variance.

        Returns:
            The Z-words, their classes and their weights. The first stand for the row, in order.
        """
        supports, checks = self.supports(circuit, row)
        if not self.uses_syndromes or not len(checks) or len(row) > MAX_BLOCK:
            return supports, row, weights
        split = self._syndromes(circuit, row, supports, checks)
        information, gains = _information(split)
        by_syndrome = gains @ (inverse(information) @ weights.T)
        # A constant for each syndrome cancels the differences between their means.
        constants = -(1 - self._ridge) * np.einsum("sk,sko->so", split.means, by_syndrome)
        by_syndrome = np.concatenate([constants[:, None], by_syndrome], axis=1)
        count = len(by_syndrome)
        by_word = np.tensordot(hadamard(count) / count, by_syndrome, 1) * split.damping[..., None]
        # The first word of each class makes up its total, so that rounding causes no bias.
        by_word[0] = np.insert(weights.T, 0, 0, axis=0) - by_word[1:].sum(axis=0)
        classes = np.tile(np.insert(row, 0, CONSTANT), count)
        order = np.roll(np.arange(len(classes)), -1)
        flat = split.supports.reshape(len(classes), -1), by_word.reshape(len(classes), -1)
        return flat[0][order], classes[order], flat[1][order].T

    def _syndromes(
        self, circuit: ReadoutCircuit, row: Array, supports: Array, checks: Array
    ) -> _Syndromes:
        assert self._device is not None and self.moments is not None
        most = min(_MAX_CHECKS, max(_MAX_PRODUCTS // len(row) ** 2, 1).bit_length() - 1)
        checks = checks[np.argsort(checks.sum(axis=1), kind="stable")[:most]]
        sites = CircuitDamping(self._device, circuit, self._readout_factors(circuit))
        supports = np.concatenate([np.zeros_like(supports[:1]), supports])  # The identity is first.
        traces = sites.traces(np.concatenate([supports, checks]))
        words = xor_span(traces[len(supports) :])[:, None] ^ traces[: len(supports)]
        count, size = words.shape[:2]
        products = sites.of_products(words.reshape(count * size, *words.shape[2:]), words[0])
        damping, walsh = sites.corrected(words), hadamard(count, float) / count
        kept = (walsh @ products.reshape(count, -1)).reshape(count, size, size)
        means, covariance = self.moments.mean_and_covariance(circuit, row)
        probabilities = np.maximum(kept[:, :1, 0], 0) + _LEAST_PROBABILITY
        first = kept[:, 0, 1:] * means
        within = kept[:, 1:, 1:] * (covariance + np.outer(means, means))
        within -= first[:, :, None] * (first / probabilities)[:, None]
        within *= 1 - self._ridge
        within.reshape(count, -1)[:, ::size] += self._ridge * probabilities
        all_supports = xor_span(checks)[:, None] ^ supports
        return _Syndromes(
            within, walsh @ damping[:, 1:], first / probabilities, damping, all_supports
        )

    def _readout_factors(self, circuit: ReadoutCircuit) -> Array:
        assert self._device is not None
        means = None
        if self._device.is_asymmetric and isinstance(self.moments, SparseMoments | DenseMoments):
            means = (1 - self._ridge) * self.moments.qubit_means(circuit, self.classes.words.wires)
        return self._device.readout_factors(means)


def _information(split: _Syndromes) -> tuple[Array, Array]:
    """K^-1, and C_e^-1 D_e for each syndrome."""
    gains = np.array([inverse(matrix) for matrix in split.covariances]) * split.surviving[:, None]
    return np.einsum("sk,skl->kl", split.surviving, gains), gains


def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor of a covariance. Its diagonal is raised if that is needed."""
    factor, failed = lapack.dpotrf(matrix, lower=1)
    if failed:
        values, vectors = np.linalg.eigh(matrix)
        floor = _LEAST_RIDGE * (np.abs(values).max() or 1.0)
        factor = np.linalg.cholesky(vectors * np.maximum(values, floor) @ vectors.T)
    return factor


def inverse(matrix: Array) -> Array:
    """The inverse of a covariance."""
    lower = lapack.dpotri(cholesky(matrix), lower=1, overwrite_c=1)[0]
    full = lower + lower.T
    full.flat[:: len(full) + 1] /= 2
    return full
