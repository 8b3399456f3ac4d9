"""Learning the covariances of a plan's circuits from their own outcomes.

After n shots with the sample covariance K_seen, a circuit's covariance is taken to be

    (n K_seen + w K_prior) / (n + w).

The prior keeps a few shots from being mistaken for certainty. Weights that are fitted to these
covariances must multiply later shots only, or the estimate would be biased.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pennylane_ht.core.blas import one_blas_thread
from pennylane_ht.core.jit import Array
from pennylane_ht.core.noise import cz_damping
from pennylane_ht.core.sandbox import Mutable
from pennylane_ht.estimation.correction import outcome_values
from pennylane_ht.estimation.outcomes import Tally, word_values
from pennylane_ht.planning.covariance_model import CovarianceModel
from pennylane_ht.planning.design import Design
from pennylane_ht.planning.fit import circuit_covariances, fit
from pennylane_ht.planning.fragments import weighted_words

# The shots that the maximally mixed state counts as. With far fewer, rare outcomes are overlooked.
_PRIOR_SHOTS = 10.0
MOST_PRIOR_TRUST = 0.9  # In a state, which counts would otherwise take very long to overrule.
MAX_COVARIANCES = 1 << 27  # Numbers in the matrices of one plan, which take 1 GiB.


def prior_shots(trust: float) -> float:
    """The w of a prior that puts ``trust`` in some state, and the rest in the mixed state."""
    return _PRIOR_SHOTS / (1 - trust)


@dataclass(eq=False)
class SeenCovariances(Mutable):
    """For each circuit of a design, n and the matrix n K_seen."""

    shots: Array
    sums: list[Array]

    @classmethod
    def empty(cls, design: Design) -> "SeenCovariances":
        """Nothing seen yet.

        Raises:
            ValueError: If the matrices would be too large.
        """
        sizes = design.coverage.sizes
        if sizes @ sizes > MAX_COVARIANCES:
            raise ValueError(
                f"learning from counts would take {sizes @ sizes:,} covariances, more than the "
                f"limit of {MAX_COVARIANCES:,}"
            )
        return cls(np.zeros(len(sizes)), [np.zeros((size, size)) for size in sizes])

    @one_blas_thread()
    def add(self, design: Design, tallies: Iterable[tuple[int, Tally]]) -> None:
        """Take in the outcomes of some circuits, each with its place in the design."""
        model, self.shots = design.problem.model(), self.shots.copy()  # A sandbox may share it.
        for index, tally in tallies:
            if (shots := float(tally.counts.sum())) > 1:
                seen = observed_covariance(design, index, tally, model)
                self.sums[index] = self.sums[index] + shots * seen
                self.shots[index] += shots - 1  # One shot goes into the mean.

    def fade(self, factor: float) -> None:
        """Count every shot so far as this fraction of one."""
        self.shots, self.sums = factor * self.shots, [factor * part for part in self.sums]

    def blended(self, priors: Sequence[Array], weights: Array) -> list[Array]:
        """The covariances, given each circuit's prior and the shots that it counts as."""
        parts = zip(self.sums, self.shots, priors, weights, strict=True)
        return [(total + w * prior) / (n + w) for total, n, prior, w in parts]


def observed_covariance(design: Design, index: int, tally: Tally, model: CovarianceModel) -> Array:
    """The covariance of one circuit's row among its outcomes, corrected for the design's noise."""
    circuit, row = design.coverage.circuits[index], design.coverage.rows[index]
    noise, wires, eigenvalues = design.problem.options.noise, design.terms.wires, None
    part = weighted_words(model, circuit, row, np.eye(len(row)))
    mixing = part.weights * part.signs * part.relative_signs
    if noise is not None:
        mixing = mixing / cz_damping(noise, circuit, wires, part.supports)
        eigenvalues = outcome_values(noise, wires)
    first, second = np.zeros(len(row)), np.zeros((len(row), len(row)))
    for counts, words in word_values(tally, part.supports, eigenvalues):
        values, probabilities = words @ mixing.T, counts / tally.counts.sum()
        first += probabilities @ values
        second += values.T * probabilities @ values
    return second - np.outer(first, first)


def refitted(design: Design, tallies: Sequence[Tally]) -> Design:
    """A design fitted to the outcomes of each of its circuits, and to those of earlier refits."""
    problem = design.problem
    seen = SeenCovariances.empty(design)
    seen.add(design, enumerate(tallies))
    if not seen.shots.any():
        return design
    trust = min(problem.trust, MOST_PRIOR_TRUST)
    priors, earlier = circuit_covariances(design, problem.state, trust), np.zeros(len(tallies))
    if (measured := problem.measured) is not None:
        shots = dict(zip(measured.circuits, measured.shots, strict=True))
        for g, circuit in enumerate(design.coverage.circuits):
            if (known := measured.of(circuit, design.coverage.rows[g])) is not None:
                priors[g], earlier[g] = known, shots[circuit]
    covariances = seen.blended(priors, earlier + prior_shots(trust))
    return fit(design, problem.on_covariances(design.coverage, covariances, earlier + seen.shots))
