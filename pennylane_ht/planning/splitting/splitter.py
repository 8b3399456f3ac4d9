"""Coefficient splitting: sharing each coefficient among the circuits that read its word.

With share p_g and weights a_g on the words of circuit g, shots x variance is the sum of
a_g' K_g a_g / p_g, where K_g is the covariance of those words. The weights of each word must add
up to its coefficient. With a Lagrange multiplier y_t for each of these constraints, the best
weights are a_g = p_g K_g^-1 y, where (sum of p_g K_g^-1) y = c.

The *marginal value* of a circuit, y' K_g^-1 y, is the rate at which more of its shots cut the cost.
At the best shares, all circuits in use have the same one. Several observables each have their own
multipliers and weights, and their marginal values add up.

Alternating between weights and shares is the iterative coefficient splitting of Yen, Ganeshram and
Izmaylov, npj Quantum Information 9, 14 (2023), which the paper's outlook proposes to combine with
hardware-tailored circuits.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pennylane_ht.core.circuit import ReadoutCircuit
from pennylane_ht.core.jit import Array
from pennylane_ht.planning.covariance_model import CovarianceModel
from pennylane_ht.planning.coverage import Coverage, Matrix
from pennylane_ht.planning.shots import as_shares, with_floor

_LIST_WORK = 3e9  # Steps of roughly a nanosecond. The first few rounds gain the most.
_LEAST_IMPORTANCE = 1e-12  # Of the largest, so that an observable which has slack can come back.


@dataclass(frozen=True, eq=False)
class Split:
    """Shares of the shots, and what the best weights for them achieve.

    Attributes:
        multipliers: The Lagrange multipliers, with a row for each right-hand side.
        values: The marginal value of each circuit.
        costs: Shots x variance of each observable.
    """

    coverage: Coverage
    shares: Array
    multipliers: Array
    values: Array
    costs: Array

    @property
    def cost(self) -> float:
        """Shots x variance, summed over the observables by their importance."""
        return float(self.shares @ self.values)


class Splitter:
    """Splits coefficients of size about 1 for the maximally mixed state, where K is diagonal.

    Args:
        coefficients: An (observables, words) matrix.
        model: The source of the covariances.
        errors: The standard error wanted for each observable. The largest ratio of a variance to
            its squared error is then minimised, in place of the sum of the variances.
    """

    flips: Array | None = None  # Where words are correlated, a label that such words share.

    def __init__(
        self, coefficients: Matrix, model: CovarianceModel, errors: Array | None = None
    ) -> None:
        self.coefficients, self.model = coefficients, model
        self._tolerances = None if errors is None else (errors / errors.min()) ** 2
        self.importance = (
            np.ones(coefficients.shape[0]) if errors is None else errors.min() / errors
        )
        self._squares = coefficients * coefficients
        self._known: dict[tuple[ReadoutCircuit, bytes], Array] = {}
        self._latest: tuple[Coverage, Array] | None = None

    def for_search(self, coverage: Coverage, seed: int) -> "Splitter":
        """A splitter with the present importances built in, and so with a fixed objective."""
        if len(self.importance) == 1:
            return self
        return Splitter(np.sqrt(self.importance @ self._squares)[None], self.model)

    def precisions(self, coverage: Coverage) -> Array:
        """One over the variance of each entry on the maximally mixed state."""
        if not self.model.is_noisy or not len(coverage):
            return np.ones(len(coverage.words))
        if self._latest is None or self._latest[0] is not coverage:
            pairs = list(zip(coverage.circuits, coverage.rows, strict=True))
            keys = [(circuit, row.tobytes()) for circuit, row in pairs]
            parts = [
                self._known[key] if key in self._known else self.model.precisions(*pair)
                for key, pair in zip(keys, pairs, strict=True)
            ]
            self._known = dict(zip(keys, parts, strict=True))
            self._latest = coverage, np.concatenate(parts)
        return self._latest[1]

    def fractions(self, coverage: Coverage, shares: Array) -> Array:
        """For each entry, its part of its word's coefficient if words are uncorrelated."""
        own = coverage.spread(shares) * self.precisions(coverage)
        return own / coverage.word_sums(own)[coverage.words]

    def split(self, coverage: Coverage, shares: Array, guess: Array | None = None) -> Split:
        """The best weights for given shares. ``guess`` may hold nearly the right multipliers."""
        precisions = self.precisions(coverage)
        reach = coverage.word_sums(coverage.spread(shares) * precisions)
        reach = np.where(reach > 0, reach, 1)
        multipliers = np.sqrt(self.importance @ self._squares) / reach
        values = coverage.circuit_sums(precisions * multipliers[coverage.words] ** 2)
        return Split(coverage, shares, multipliers[None], values, self._squares @ (1 / reach))

    def value(self, circuit: ReadoutCircuit, row: Array, multipliers: Array) -> float:
        """The marginal value of a circuit that is not in use yet."""
        return float(self.model.precisions(circuit, row) @ multipliers[0, row] ** 2)

    def value_work(self, coverage: Coverage) -> float:
        """Roughly the steps of ``value``, for a circuit like those of a coverage."""
        return 0.0

    def split_work(self, coverage: Coverage) -> float:
        """Roughly the steps of ``split``."""
        return 20.0 * len(coverage.words)

    def affordable(self, coverage: Coverage, rounds: int) -> int:
        """Some rounds of balancing, or fewer for a list on which they would take too long."""
        if len(self.importance) == 1:
            return rounds
        return int(min(rounds, max(_LIST_WORK / self.split_work(coverage), rounds / 6)))

    def update_importance(self, costs: Array) -> None:
        """Raise the importance of the observables that are furthest from their precision."""
        if self._tolerances is not None and costs.any():
            raised = self.importance * costs / self._tolerances
            self.importance = np.maximum(raised / raised.max(), _LEAST_IMPORTANCE)

    def balance(
        self,
        coverage: Coverage,
        shares: Array,
        rounds: int,
        *,
        floor: float = 0.0,
        guess: Array | None = None,
    ) -> Split:
        """Improve shares and weights in turn, keeping every share above ``floor``."""
        split = self.split(coverage, with_floor(shares, floor), guess)
        for _ in range(rounds):
            self.update_importance(split.costs)
            shares = with_floor(as_shares(split.shares * np.sqrt(split.values)), floor)
            split = self.split(coverage, shares, split.multipliers)
        return split

    def weights(self, coverage: Coverage, shares: Array, guess: Array | None = None) -> Matrix:
        """The best (observables, entries) weights. Those of a word add up to its coefficient."""
        return distribute_weights(self.coefficients, coverage, self.fractions(coverage, shares))


def distribute_weights(coefficients: Matrix, coverage: Coverage, fractions: Array) -> Matrix:
    """Give each entry a fraction of its word's coefficient, for each observable."""
    if isinstance(coefficients, np.ndarray):
        return coefficients[:, coverage.words] * fractions
    entries = fractions, coverage.words, np.arange(len(fractions) + 1)
    spreading = sparse.csc_array(entries, shape=(coverage.word_count, len(fractions)))
    return sparse.csc_array(coefficients @ spreading)
