"""Coefficient splitting for lists too large to give every observable a weight on every word.

Words with the same X part, or *flip*, are by far the most strongly correlated on states near a
basis state. If all other covariances are left out, the sum of p_g K_g^-1 falls into one small block
for each flip. One inversion of each block serves all observables, and an observable gets weights
only on the flips that it has, so the weights stay sparse.
"""

import numpy as np
from scipy import sparse

from pennylane_ht.core.jit import Array
from pennylane_ht.planning.covariance_model import MAX_BLOCK, CovarianceModel, inverse
from pennylane_ht.planning.coverage import Coverage, Matrix
from pennylane_ht.planning.splitting.block_matrices import BlockDiagonal, Blocks, cut_classes
from pennylane_ht.planning.splitting.splitter import Split, Splitter, distribute_weights
from pennylane_ht.states.sparse_state import fingerprints

_MAX_STORED = 1 << 25  # Numbers in the inverses of all blocks; past it, flips are cut into parts.


class FlipSplitter(Splitter):
    """Minimises the cost under a model's covariances among words with the same flip."""

    def __init__(
        self, coefficients: Matrix, model: CovarianceModel, errors: Array | None = None
    ) -> None:
        super().__init__(sparse.csr_array(coefficients), model, errors)
        flips = np.unique(fingerprints(model.classes.words.x), return_inverse=True)[1]
        sizes, longest = np.bincount(flips), MAX_BLOCK
        while longest > 1 and sizes @ np.minimum(sizes, longest) > _MAX_STORED:
            longest //= 2
        self._labels = cut_classes(flips, longest)
        self._inverter = BlockDiagonal(self._labels)
        self._coverage: Coverage | None = None

    def _prepare(self, coverage: Coverage) -> None:
        """Invert the covariance of each flip within each circuit."""
        if coverage is self._coverage:
            return
        circuits = coverage.spread(np.arange(len(coverage)))
        self._entries = np.lexsort((self._labels[coverage.words], circuits))
        words = coverage.words[self._entries]
        labels = self._labels[words]
        starts = np.flatnonzero(np.diff(labels, prepend=-1) | np.diff(circuits, prepend=-1))
        data = []
        for g, circuit in enumerate(coverage.circuits):
            # Whole blocks go to the model together, since a call costs more than a small block.
            start, end = coverage.starts[g : g + 2]
            while start < end:
                last = starts[np.searchsorted(starts, start + MAX_BLOCK, "right") - 1]
                own = slice(start, end if end - start <= MAX_BLOCK else last)
                same = labels[own, None] == labels[own]
                data.append(inverse(self.model.covariance(circuit, words[own]) * same)[same])
                start = own.stop
        self._blocks = Blocks(np.split(words, starts[1:]), np.concatenate(data))
        self._owners, self._coverage = circuits[starts], coverage
        self._inverses = self._blocks.as_sparse(self._entries)

    def _rates(self, coverage: Coverage, shares: Array) -> tuple[Matrix, Matrix]:
        """For each observable and entry, the multiplier y and the weight K^-1 y per share."""
        self._prepare(coverage)
        self._inverter.invert(self._blocks, shares[self._owners])
        read = sparse.csr_array(self.coefficients * (coverage.readers > 0))
        multipliers = self._inverter.solve_sparse(read)
        by_entry = sparse.csr_array(
            distribute_weights(multipliers, coverage, np.ones(len(coverage.words)))
        )
        return by_entry, by_entry @ self._inverses

    def split(self, coverage: Coverage, shares: Array, guess: Array | None = None) -> Split:
        """The best weights for given shares. The multipliers are too many to hand back."""
        multipliers, rates = self._rates(coverage, shares)
        products = multipliers * rates
        values = np.maximum(coverage.circuit_sums(self.importance @ products), 0)
        costs = np.maximum(products @ coverage.spread(shares), 0)
        return Split(coverage, shares, np.zeros((0, coverage.word_count)), values, costs)

    def split_work(self, coverage: Coverage) -> float:
        """Roughly the steps of ``split``."""
        return float(np.sum(np.bincount(self._labels) ** 3.0)) / 2 + 1e3 * len(coverage.words)

    def weights(self, coverage: Coverage, shares: Array, guess: Array | None = None) -> Matrix:
        """The best (observables, entries) weights. Those of a word add up to its coefficient."""
        weights = sparse.csc_array(self._rates(coverage, shares)[1] * coverage.spread(shares))
        left = self.coefficients - coverage.word_totals(weights)
        return weights + distribute_weights(left, coverage, self.fractions(coverage, shares))
