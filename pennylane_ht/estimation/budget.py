"""What to run for a given number of shots."""

from dataclasses import dataclass

import numpy as np

from pennylane_ht.circuit import ReadoutCircuit
from pennylane_ht.estimation.allocation import drawn_shots, whole_shots, with_floor
from pennylane_ht.estimation.coverage import Coverage
from pennylane_ht.estimation.splitting import Splitter
from pennylane_ht.jit import Array

_REBALANCE_ROUNDS = 6
_EXPLORATION = 0.05  # The part of a draw that is spread evenly, which bounds every weight.


@dataclass(frozen=True, eq=False)
class Setting:
    """One circuit to run, and what its outcomes add to an estimate.

    For any coefficients c, it adds ``(factors * c[indices] + constants) * signs`` times the
    means of the Z-words that ``supports`` marks.
    """

    circuit: ReadoutCircuit
    shots: int | None
    indices: Array
    factors: Array
    constants: Array
    signs: Array
    supports: Array


def spend(coverage: Coverage, shares: Array, shots: int, splitter: Splitter | None) -> Array:
    """Whole shots for each circuit, such that every word is read.

    With a ``splitter``, circuits that do not earn a whole shot are left out where others read
    their words, and the remaining shares are balanced again. Without one, the shares stand.
    """
    used = np.arange(len(coverage))
    if splitter is not None or shots < len(used):
        used = _affordable(coverage, shares, shots)
    kept = shares[used] / shares[used].sum()
    if splitter is not None and shots * shares.min() < 1:
        kept = splitter.balance(
            coverage.take(used), kept, _REBALANCE_ROUNDS, floor=1 / shots
        ).shares
    counts = np.zeros(len(coverage), np.int64)
    counts[used] = whole_shots(kept, shots)
    return counts


def _affordable(coverage: Coverage, shares: Array, shots: int) -> Array:
    """The circuits that earn a shot, and as few others as it takes to read every word."""
    needed = np.zeros(len(coverage), bool)
    needed[coverage.fewest] = True
    # A circuit in the cover costs a shot whatever its share, which leaves less for the others.
    spare = shots - np.count_nonzero(needed & (shots * shares < 1))
    poor = spare * shares < 1
    order = np.lexsort((shares, needed))
    used = coverage.pruned(order[poor[order]])
    return used if len(used) <= shots else coverage.fewest


@dataclass(frozen=True, eq=False)
class Lottery:
    """A random choice of circuits, for budgets too small to run all that are needed."""

    coverage: Coverage
    used: Array
    shares: Array

    @classmethod
    def of(cls, coverage: Coverage, coefficients: Array) -> "Lottery":
        """Chances by the size of the terms: a draw feels their means as well as their spread."""
        cover = coverage.take(coverage.fewest)
        even = np.full(len(cover), 1 / len(cover))
        shares = Splitter(coefficients).balance(cover, even, 20).shares
        return cls(cover, coverage.fewest, with_floor(shares, _EXPLORATION / len(cover)))

    def draw(self, shots: int, start: float) -> tuple[Array, Array]:
        """Each circuit's shots, and the factor that makes up for the draws that miss it."""
        return drawn_shots(self.shares, shots, start), 1 / np.minimum(shots * self.shares, 1)

    def variance(self, shots: int, means: Array, variances: Array) -> float:
        """The variance of an estimate over draws and outcomes, given those of each circuit."""
        cuts = np.unique(np.concatenate([[0, 1], np.cumsum(shots * self.shares) % 1]))
        total = 0.0
        for low, width in zip(cuts, np.diff(cuts), strict=False):
            counts, boosts = self.draw(shots, low + width / 2)
            run = counts > 0
            noise = (boosts**2 * variances)[run] @ (1 / counts[run])
            total += width * (noise + (boosts[run] @ means[run] - means.sum()) ** 2)
        return float(total)
