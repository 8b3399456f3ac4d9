"""A design: circuits with shares and weights, and what they become for a given number of shots."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import sparse

from pennylane_ht.core.blas import one_blas_thread
from pennylane_ht.core.circuit import ReadoutCircuit
from pennylane_ht.core.jit import Array
from pennylane_ht.core.memo import Memo
from pennylane_ht.core.observable import PauliSum
from pennylane_ht.planning.coverage import Coverage, Matrix
from pennylane_ht.planning.fragments import (
    Fragment,
    Setting,
    measured_words,
    plain_model,
    setting_of,
    weighted_words,
)
from pennylane_ht.planning.problem import MAX_WEIGHTS, PlanningProblem, circuit_variances
from pennylane_ht.planning.shots import drawn_shots, whole_shots, with_floor
from pennylane_ht.planning.splitting.splitter import Splitter, distribute_weights
from pennylane_ht.planning.statistics import plan_statistics
from pennylane_ht.planning.term_classes import CONSTANT
from pennylane_ht.states.covariances import StateModel
from pennylane_ht.states.sparse_state import State

_REBALANCE_ROUNDS = 8  # The shares of the circuits that a small budget keeps are nearly right.
_REFIT_BEYOND = 0.1  # Weights are fitted again once rounding moves a share by this fraction.
_KEPT_BUDGETS = 16  # Enough for a usual shot vector.
_ROUNDING = 1e-12
_LOTS_A_CIRCUIT, _LOTS_AN_IDLE_CIRCUIT, _LEAST_LOTS = 5, 25, 200  # See benchmarks/providers.py.
_EXPLORATION = 0.05  # Of an even share of the draws, the least that a circuit gets.
_DRAW_ROUNDS = 20  # Of balancing. The cost of a draw is flat near its best probabilities.


@dataclass(frozen=True, eq=False)
class WholeShots:
    """The shots of each circuit of a design, and the weights and settings of those that get any."""

    counts: Array
    coverage: Coverage
    weights: Matrix
    settings: list[Setting]


@dataclass(frozen=True, eq=False)
class RandomCover:
    """Few circuits that read every word, each with its share of the draws.

    A budget too small to run them all draws some at random. Each result is divided by its
    probability of being drawn, as in importance sampling, so the mean over draws is right.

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
        shares = splitter.balance(cover, np.full(len(cover), 1 / len(cover)), _DRAW_ROUNDS).shares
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


@dataclass(frozen=True, eq=False)
class Design:
    """Circuits, shares and weights for a problem. The words of its coverage are the classes.

    Attributes:
        weights: For each observable and each entry of the coverage, in units of ``problem.scale``.
        labels: For each class, a circuit of the coverage that reads it: its group.
        pool: Every circuit met so far, with its gates on wires that are now idle.
        members: Where each circuit of the coverage stands in the pool.
        fitted_costs: Shots x variance of each observable, if the fit has found it.
    """

    problem: PlanningProblem
    coverage: Coverage
    shares: Array
    weights: Matrix
    labels: Array
    pool: tuple[ReadoutCircuit, ...]
    members: Array
    fitted_costs: Array | None = None

    @cached_property
    def cost(self) -> float:
        """Shots x variance under the covariances of the fit, averaged over the observables."""
        problem, costs = self.problem, self.fitted_costs
        if costs is None:
            costs = circuit_variances(problem, self.coverage, self.weights) @ (1 / self.shares)
        return float(costs.mean()) * problem.scale * problem.scale

    @property
    def terms(self) -> PauliSum:
        """The observable, or the list of them."""
        return self.problem.terms

    @property
    def least_shots(self) -> int:
        """The smallest budget that reads every word."""
        is_full = self.problem.options.allocation == "full"
        return 1 if is_full else max(1, len(self.coverage.fewest))

    @property
    def ample_lots(self) -> int:
        """So many equal lots of shots add a few percent to the variance at most."""
        count = _LOTS_A_CIRCUIT * self.least_shots
        # A circuit that is needed for a few small terms takes a whole lot too.
        idle = np.count_nonzero(self.shares[self.coverage.fewest] * count < 0.5)
        return max(count, _LEAST_LOTS, _LOTS_AN_IDLE_CIRCUIT * int(idle))

    def fragments(self) -> Iterator[Fragment]:
        """Each circuit's part of the observable. They add up to it within the sector."""
        problem, classes = self.problem, self.problem.classes
        largest, fixed = int(np.argmax(self.shares)), classes.signs * (classes.of_term == CONSTANT)
        for g, part in enumerate(measured_words(problem, self.coverage, self.weights, largest)):
            if g == largest and fixed.any():
                part = part.plus_identity(self.terms.matrix @ fixed / problem.scale)
            weights = part.weights * part.relative_signs * problem.scale
            kept = sparse.csr_array(weights) if problem.is_list else weights[0]
            yield Fragment(part.circuit, part.words, kept, float(self.shares[g]))

    def for_shots(self, shots: int | None) -> WholeShots:
        """What to run for at least ``least_shots``. For None, the fewest circuits get one each."""

        def rounded() -> WholeShots:
            splitter = cache(self._splitter)
            return self._weighted(self._counts(shots, splitter), splitter, analytic=shots is None)

        return self._budgets.get(shots, rounded)

    def for_counts(self, counts: Array) -> WholeShots:
        """The same for given shots of each circuit. Words that none of them reads are left out."""
        known = self._budgets.peek(int(counts.sum()))
        if known is not None and np.array_equal(known.counts, counts):
            return known
        return self._weighted(counts, self._splitter, analytic=False)

    def drawn(self, shots: int, rng: np.random.Generator) -> list[Setting]:
        """Settings for fewer than ``least_shots``, unbiased over draws and outcomes together."""
        cover, model = self._random_cover.coverage, plain_model(self.problem)
        counts, boosts = self._random_cover.draw(shots, rng.random())
        factors = cover.by_row(self._random_cover.fractions * cover.spread(boosts))
        settings = []
        for g in np.flatnonzero(counts):
            zeros = np.zeros((len(self.terms.offsets), cover.sizes[g]))
            part = weighted_words(model, cover.circuits[g], cover.rows[g], zeros, spread=False)
            arguments = self.problem, part, int(counts[g]), factors[g], zeros
            settings.append(setting_of(*arguments, with_constants=g == np.argmax(counts)))
        return settings

    @one_blas_thread()
    def variances(self, state: State | StateModel | None, shots: int | None) -> Array:
        """Each observable's variance in units of scale², or else shots times that in the limit."""
        problem = self.problem
        if shots is None:
            variances = plan_statistics(problem, state, self.coverage, self.weights)[1]
            return variances @ (1 / self.shares)
        if shots < self.least_shots:
            drawn = self._random_cover
            weights = distribute_weights(problem.coefficients, drawn.coverage, drawn.fractions)
            statistics = plan_statistics(problem, state, drawn.coverage, weights, spread=False)
            return drawn.variances(shots, *statistics)
        run = self.for_shots(shots)
        variances = plan_statistics(problem, state, run.coverage, run.weights)[1]
        return variances @ (1 / run.counts[run.counts > 0])

    @cached_property
    def _budgets(self) -> Memo[int | None, WholeShots]:
        return Memo(int(np.clip(MAX_WEIGHTS // (1 + self.weights.size), 2, _KEPT_BUDGETS)))

    @cached_property
    def _random_cover(self) -> RandomCover:
        return RandomCover.of(self.coverage, self._plain_splitter())

    def _plain_splitter(self) -> Splitter:
        return Splitter(self.problem.coefficients, plain_model(self.problem))

    def _splitter(self) -> Splitter:
        return self.problem.splitter(len(self.coverage.words))

    @one_blas_thread()
    def _counts(self, shots: int | None, splitter: Callable[[], Splitter]) -> Array:
        coverage, shares, options = self.coverage, self.shares, self.problem.options
        counts = np.zeros(len(coverage), np.int64)
        if shots is None or not len(coverage):
            counts[coverage.fewest] = 1
        elif options.allocation == "full":
            counts[:] = shots
        elif options.chooses_circuits and shots * shares.min() < 1 - _ROUNDING:
            used = affordable_circuits(coverage, shares, shots)
            kept, start = coverage.take(used), shares[used] / shares[used].sum()
            # A few rounds would only unsettle shares that were balanced for given precisions.
            if rounds := 0 if options.precision else splitter().affordable(kept, _REBALANCE_ROUNDS):
                start = splitter().balance(kept, start, rounds, floor=1 / shots).shares
            counts[used] = whole_shots(start, shots)
        else:
            used = np.arange(len(coverage)) if shots >= len(coverage) else coverage.fewest
            counts[used] = whole_shots(shares[used], shots)
        return counts

    @one_blas_thread()
    def _weighted(
        self, counts: Array, splitter: Callable[[], Splitter], analytic: bool
    ) -> WholeShots:
        problem, used = self.problem, np.flatnonzero(counts)
        coverage, shares = self.coverage.take(used), counts / max(counts.sum(), 1)
        fractions = self._plain_splitter().fractions(coverage, shares[used])
        weights = plain = distribute_weights(problem.coefficients, coverage, fractions)
        if not len(used):
            return WholeShots(counts, coverage, weights, [])
        has_choice = coverage.readers.max() > 1 or problem.identities is not None
        if problem.fits_weights and not analytic and has_choice:
            close = np.allclose(shares, self.shares, _REFIT_BEYOND, 0)
            weights = self.weights if close else splitter().weights(coverage, shares[used])
        largest, settings = int(np.argmax(counts[used])), []
        parts = measured_words(problem, coverage, weights, None if analytic else largest)
        rows = zip(parts, coverage.by_row(fractions), coverage.columns(plain), strict=True)
        for g, (part, own, linear) in enumerate(rows):
            extra = part.weights.copy()
            extra[:, : len(own)] -= linear
            shots = None if analytic else int(counts[used[g]])
            settings.append(
                setting_of(problem, part, shots, own, extra, with_constants=g == largest)
            )
        return WholeShots(counts, coverage, weights, settings)


def affordable_circuits(coverage: Coverage, shares: Array, shots: int) -> Array:
    """The circuits that earn a shot, and as few others as it takes to read every word."""
    needed = np.zeros(len(coverage), bool)
    needed[coverage.fewest] = True
    # A circuit in the cover costs a shot whatever its share, which leaves less for the others.
    spare = shots - np.count_nonzero(needed & (shots * shares < 1))
    poor = spare * shares < 1
    order = np.lexsort((shares, needed))
    used = coverage.pruned(order[poor[order]])
    return used if len(used) <= shots else coverage.fewest
