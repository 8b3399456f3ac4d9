"""A random choice of circuits, for budgets too small to run all that are needed.

Each circuit that is drawn has its result divided by its chance of being drawn, as in importance
sampling, so the mean over draws is right.
"""

from dataclasses import dataclass

import numpy as np

from pennylane_ht.core.jit import Array
from pennylane_ht.planning.coverage import Coverage
from pennylane_ht.planning.shots import drawn_shots, with_floor
from pennylane_ht.planning.splitting.splitter import Splitter

_EXPLORATION = 0.05  # Each circuit has at least this part of an even chance, to bound its boost.
_ROUNDS = 20  # Of balancing. The cost of a draw is flat near its best chances.


@dataclass(frozen=True, eq=False)
class RandomCover:
    """Few circuits that read every word, each with its share of the draws.

    Attributes:
        fractions: For each entry, its part of its word's coefficient before the boost.
    """

    coverage: Coverage
    shares: Array
    fractions: Array

    @classmethod
    def of(cls, coverage: Coverage, splitter: Splitter) -> "RandomCover":
        """Chances that follow the size of the terms, and not their variance on a reference.

        Leaving a circuit out changes the estimate by its mean, however small its variance is.
        """
        cover = coverage.take(coverage.fewest)
        shares = splitter.balance(cover, np.full(len(cover), 1 / len(cover)), _ROUNDS).shares
        shares = with_floor(shares, _EXPLORATION / len(cover))
        return cls(cover, shares, splitter.fractions(cover, shares))

    def draw(self, shots: int, start: float) -> tuple[Array, Array]:
        """Each circuit's shots, and the boost that makes up for the draws that miss it."""
        return drawn_shots(self.shares, shots, start), 1 / np.minimum(shots * self.shares, 1)

    def variances(self, shots: int, means: Array, variances: Array) -> Array:
        """The variance over draws and outcomes, from (observables, circuits) statistics."""
        cuts = np.unique(np.concatenate([[0, 1], np.cumsum(shots * self.shares) % 1]))
        total = np.zeros(len(means))
        for low, width in zip(cuts, np.diff(cuts), strict=False):
            counts, boosts = self.draw(shots, low + width / 2)
            run = counts > 0
            noise = variances[:, run] @ (boosts[run] ** 2 / counts[run])
            total += width * (noise + (means[:, run] @ boosts[run] - means.sum(axis=1)) ** 2)
        return total
