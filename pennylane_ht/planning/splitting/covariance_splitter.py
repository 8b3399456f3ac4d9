"""Coefficient splitting for correlated words, whose covariances K_g are dense matrices.

The multipliers solve (sum of p_g K_g^-1) y = c. For few observables, conjugate gradients find them
without forming that matrix. For many, one Cholesky factorisation serves every right-hand side.
An identity that holds on the state enters like a circuit that measures it with no variance.
"""

import numpy as np
from scipy.linalg import cho_solve, lapack

from pennylane_ht.core.circuit import ReadoutCircuit
from pennylane_ht.core.jit import Array
from pennylane_ht.planning.covariance_model import MAX_BLOCK, CovarianceModel, cholesky, inverse
from pennylane_ht.planning.coverage import Coverage, Matrix, as_dense
from pennylane_ht.planning.identities import Identities
from pennylane_ht.planning.splitting.block_matrices import (
    BlockDiagonal,
    Blocks,
    conjugate_gradients,
    cut_classes,
)
from pennylane_ht.planning.splitting.splitter import Split, Splitter, distribute_weights
from pennylane_ht.states.sparse_state import fingerprints

_MAX_STORED = 1 << 25  # Numbers in all inverse covariances; past it, the parts get shorter.
_MAX_RELATED = 192  # Words in one block of the preconditioner, which is inverted at each split.
# Steps of conjugate gradients: from a good guess, from none, and for the weights that are kept.
_STEPS, _FIRST_STEPS, _FINAL_STEPS = 8, 60, 200
MAX_FACTORED = 4096  # Words of the largest matrix that is factorised: 128 MiB and about a second.
FEW_OBSERVABLES = 8  # The search for circuits sees at most this many random combinations of a list.
_IDENTITY_PRECISION = 1e4  # Beyond any circuit's, which is at most its share over the distrust.


class CovarianceSplitter(Splitter):
    """Minimises the cost under a model's covariances. Each observable may use every word."""

    def __init__(
        self,
        coefficients: Matrix,
        model: CovarianceModel,
        errors: Array | None = None,
        identities: Identities | None = None,
    ) -> None:
        super().__init__(coefficients, model, errors)
        # Words with the same flip are the most strongly correlated, so they are kept together.
        self.flips = np.unique(fingerprints(model.classes.words.x), return_inverse=True)[1]
        self._sides, self._identities = as_dense(coefficients), identities
        self._related = cut_classes(
            self.flips, _MAX_RELATED if identities is None else MAX_FACTORED
        )
        self._preconditioner = BlockDiagonal(self._related)
        self._longest = MAX_BLOCK
        self._inverses: dict[tuple[int, bytes], list[Array]] = {}
        self._coverage: Coverage | None = None

    def _parts(self, row: Array) -> list[Array]:
        """Positions in a row, sorted by flip and cut to length."""
        order = np.argsort(self._related[row], kind="stable")
        return [order[start : start + self._longest] for start in range(0, len(row), self._longest)]

    def for_search(self, coverage: Coverage, seed: int) -> Splitter:
        """A splitter with the present importances built in, and so with a fixed objective."""
        if len(self.importance) == 1:
            return self
        sides = np.sqrt(self.importance)[:, None] * self._sides
        if len(sides) > FEW_OBSERVABLES and not self._factorises(coverage, _STEPS, FEW_OBSERVABLES):
            # With random signs, the mean of a quadratic form is its sum over the observables.
            signs = np.random.default_rng(seed).choice([-1.0, 1.0], (FEW_OBSERVABLES, len(sides)))
            sides = signs @ sides
        return CovarianceSplitter(sides, self.model, identities=self._identities)

    def _prepare(self, coverage: Coverage) -> None:
        """Lay out the inverse covariances of a coverage, reusing those of the last one."""
        if coverage is self._coverage:
            return
        while self._longest > 8 and (
            coverage.sizes @ np.minimum(coverage.sizes, self._longest) > _MAX_STORED
        ):
            self._longest //= 2
            self._inverses = {}
        parts = [self._parts(row) for row in coverage.rows]
        self._owners = np.repeat(np.arange(len(coverage)), [len(own) for own in parts])
        entries = [coverage.starts[g] + part for g, own in enumerate(parts) for part in own]
        self._entries, rows = np.concatenate(entries), [coverage.words[own] for own in entries]
        # An identity may move weight only onto words that some circuit reads.
        usable = self._identities if coverage.readers.all() else None
        exact = [] if usable is None else usable.blocks
        self._blocks = Blocks(rows + [words for words, _ in exact])
        stores, inverses = self._blocks.matrices(), {}
        for circuit, row, own in zip(coverage.circuits, coverage.rows, parts, strict=True):
            key = id(circuit), row.tobytes()  # The last coverage keeps its circuits alive.
            inverses[key] = [next(stores) for _ in own]
            fresh = (inverse(self.model.covariance(circuit, row[part])) for part in own)
            matrices = self._inverses.get(key) or fresh
            for store, matrix in zip(inverses[key], matrices, strict=True):
                store[:] = matrix
        for store, (_, projector) in zip(stores, exact, strict=True):
            store[:] = projector
        self._inverses, self._coverage, self._usable = inverses, coverage, usable

    def _factorises(self, coverage: Coverage, steps: int, sides: int) -> bool:
        """Whether one factorisation is less work than iterating on some right-hand sides."""
        iterating = steps / _STEPS * self._iterating_work(coverage, sides)
        is_small = len(self._sides) > 1 and coverage.word_count <= MAX_FACTORED
        return is_small and self._factorising_work(coverage) < iterating

    def _multipliers(
        self, coverage: Coverage, shares: Array, guess: Array | None, steps: int
    ) -> Array:
        self._prepare(coverage)
        blocks, size = self._blocks, self._sides.shape[1]
        factors = np.full(len(blocks.sizes), _IDENTITY_PRECISION)
        factors[: len(self._owners)] = shares[self._owners]
        sides = self._sides * (coverage.readers > 0)
        if self._factorises(coverage, steps, len(sides)):
            return cho_solve((cholesky(blocks.total(factors, size)), True), sides.T).T
        self._preconditioner.invert(blocks, factors)
        if guess is not None:
            guess = guess * sides.any(axis=1, keepdims=True)
        operators = blocks.sum_times(factors, size), self._preconditioner.solve
        return conjugate_gradients(*operators, sides, guess, steps)

    def split(self, coverage: Coverage, shares: Array, guess: Array | None = None) -> Split:
        """Nearly the best weights for given shares. ``guess`` may hold nearly the multipliers."""
        steps = _FIRST_STEPS if guess is None else _STEPS
        multipliers = self._multipliers(coverage, shares, guess, steps)
        forms = np.maximum(self._blocks.quadratic_forms(multipliers)[:, : len(self._owners)], 0)
        values = np.bincount(self._owners, self.importance @ forms, len(coverage))
        return Split(coverage, shares, multipliers, values, forms @ shares[self._owners])

    def value(self, circuit: ReadoutCircuit, row: Array, multipliers: Array) -> float:
        """The marginal value of a circuit that is not in use yet."""
        total = 0.0
        for words in (row[part] for part in self._parts(row)):
            factor = cholesky(self.model.covariance(circuit, words))
            total += np.sum(lapack.dtrtrs(factor, multipliers[:, words].T, lower=1)[0] ** 2)
        return float(total)

    def value_work(self, coverage: Coverage) -> float:
        """Roughly the steps of ``value``, for a circuit like those of a coverage."""
        per_circuit = 0.0 if self.model.moments is None else self.model.moments.work
        return 50 * per_circuit + (50 + len(self._sides) / 8) * _pairs(coverage) / len(coverage)

    def split_work(self, coverage: Coverage) -> float:
        """Roughly the steps of ``split``."""
        if self._factorises(coverage, _STEPS, len(self._sides)):
            return self._factorising_work(coverage)
        return self._iterating_work(coverage, len(self._sides))

    def _iterating_work(self, coverage: Coverage, sides: int) -> float:
        # Further sides share the reading of the blocks from memory, which takes most of the time.
        one = 2 * _STEPS * min(_pairs(coverage), _MAX_STORED) + 1e3 * coverage.word_count
        return one * (1 + (sides - 1) / 6)

    def _factorising_work(self, coverage: Coverage) -> float:
        # BLAS does some ten multiplications in a step.
        words, sides, pairs = coverage.word_count, len(self._sides), _pairs(coverage)
        return (words**3 / 6 + sides * (words**2 + pairs)) / 10 + 4 * (pairs + words**2)

    def weights(self, coverage: Coverage, shares: Array, guess: Array | None = None) -> Matrix:
        """The best (observables, entries) weights. Those of a word add up to its coefficient."""
        multipliers = self._multipliers(coverage, shares, guess, _FINAL_STEPS)
        weights = self._blocks.products(multipliers)[:, np.argsort(self._entries)]
        weights *= coverage.spread(shares)
        # Whatever the solver left over is handed out, so no fault in it can cause a bias.
        left = self._sides - coverage.word_totals(weights)
        if self._usable is not None:
            left = self._usable.remainder(left)
        weights += distribute_weights(left, coverage, self.fractions(coverage, shares))
        return weights


def _pairs(coverage: Coverage) -> float:
    return float(coverage.sizes @ np.minimum(coverage.sizes, MAX_BLOCK))
