"""Shares and weights for fixed circuits, on another state or on measured covariances."""

from dataclasses import replace

import numpy as np

from pennylane_ht.core.blas import one_blas_thread
from pennylane_ht.core.jit import Array
from pennylane_ht.planning.covariance_model import CovarianceModel
from pennylane_ht.planning.design import Design, affordable_circuits
from pennylane_ht.planning.problem import PlanningProblem, circuit_variances
from pennylane_ht.planning.shots import as_shares, named_shares, warm_start_shares, whole_shots
from pennylane_ht.planning.splitting.splitter import Split, Splitter
from pennylane_ht.states.covariances import StateModel
from pennylane_ht.states.sparse_state import State

# Rounds of balancing. Those with covariances take far longer, and start from better shares.
_ROUNDS_WITHOUT_STATE, _ROUNDS_WITH_STATE = 60, 24
# Under a fee: the most steps, the part of the spare circuits that leaves in each, and its rounds.
_FEE_STEPS, _LEAVING_PART, _FEE_ROUNDS = 24, 0.3, 3
_PRECISION_SLOWDOWN = 2  # The importances of the observables must settle as well as the shares.


@one_blas_thread()
def fit(
    design: Design,
    problem: PlanningProblem,
    *,
    shots: int | None = None,
    rounds: int | None = None,
    fee: float = 0.0,
) -> Design:
    """Fit a design's circuits to another problem on the same words, noise and symmetries.

    Args:
        design: The circuits, and the shares to start from.
        problem: From ``on_state`` or ``on_covariances`` of the design's own problem.
        shots: A budget of at least ``least_shots``. The circuits that earn none of it are then
            left out, and each covariance is inverted only once for the shares and their rounding.
        rounds: Fewer rounds of balancing than the default, where no precision has to settle.
        fee: What each circuit adds to the bill, counted in those shots.
    """
    if not len(design.coverage):
        return replace(design, problem=problem)
    start = warm_start_shares(design.shares, problem.sizes, design.labels)
    splitter = problem.splitter(len(design.coverage.words))
    return balanced(
        replace(design, problem=problem, shares=start), splitter, shots, rounds, fee=fee
    )


def balanced(
    design: Design,
    splitter: Splitter,
    shots: int | None = None,
    rounds: int | None = None,
    multipliers: Array | None = None,
    fee: float = 0.0,
) -> Design:
    """Settle a design's shares by its allocation, and replace its weights by the best for them."""
    problem, coverage, shares = design.problem, design.coverage, design.shares
    options = problem.options
    if options.allocation != "optimal":
        shares = named_shares(options.allocation, problem.sizes, design.labels, len(coverage))
        weights = splitter.weights(coverage, shares)
        return replace(design, shares=shares, weights=weights, fitted_costs=None)
    if rounds is None or options.precision:
        rounds = _ROUNDS_WITH_STATE if problem.fits_weights else _ROUNDS_WITHOUT_STATE
    rounds = splitter.affordable(coverage, rounds) * (
        _PRECISION_SLOWDOWN if options.precision else 1
    )
    if not options.overlap:
        weights = splitter.weights(coverage, shares)
        variances = circuit_variances(problem, coverage, weights)
        for _ in range(rounds if options.precision else 1):
            shares = as_shares(np.sqrt(splitter.importance @ variances))
            splitter.update_importance(variances @ (1 / shares))
        costs = variances @ (1 / shares)
        return replace(design, shares=shares, weights=weights, fitted_costs=costs)
    split = splitter.balance(coverage, shares, rounds, guess=multipliers)
    shares = split.shares
    if shots is not None and not options.precision:
        if fee:
            used, split = _worth_their_fee(splitter, split, fee / shots)
            coverage, shares, members = split.coverage, split.shares, design.members[used]
            design = replace(
                design, coverage=coverage, labels=coverage.first_readers(), members=members
            )
        used = affordable_circuits(coverage, shares, shots)
        if len(used) < len(coverage):
            coverage, shares = coverage.take(used), shares[used] / shares[used].sum()
            split = splitter.balance(coverage, shares, 1, floor=1 / shots, guess=split.multipliers)
            labels, members = coverage.first_readers(), design.members[used]
            design = replace(design, coverage=coverage, labels=labels, members=members)
        shares = whole_shots(split.shares, shots) / shots
    weights = splitter.weights(coverage, shares, split.multipliers)
    return replace(design, shares=shares, weights=weights, fitted_costs=split.costs)


def _worth_their_fee(splitter: Splitter, split: Split, fee: float) -> tuple[Array, Split]:
    """The circuits that make the bill for the same error least, if each costs a part of the shots.

    At a fixed error the shots go as the cost. So that bill is least where fee x circuits plus the
    logarithm of the cost is. The least used circuits leave a few at a time.
    """
    places = np.arange(len(split.coverage))
    trials = [(places, split)]
    for _ in range(_FEE_STEPS):
        # Those outside a smallest cover go first, or the last step could not reach that cover.
        coverage, is_needed = split.coverage, np.isin(places, trials[0][1].coverage.fewest)
        least = len(coverage) - int(np.ceil(_LEAVING_PART * max((~is_needed).sum(), 1)))
        kept = coverage.pruned(np.lexsort((split.shares, is_needed)), least)
        if len(kept) == len(coverage):
            break
        start, guess = as_shares(split.shares[kept]), split.multipliers
        split = splitter.balance(coverage.take(kept), start, _FEE_ROUNDS, guess=guess)
        trials.append((places := places[kept], split))
    return min(trials, key=lambda own: fee * len(own[0]) + np.log(max(own[1].cost, 1e-300)))


@one_blas_thread()
def circuit_covariances(
    design: Design, state: State | StateModel | None, trust: float
) -> list[Array]:
    """For each circuit, the covariance of its row on a state, blended as ``trust`` says."""
    problem, coverage = design.problem, design.coverage
    model = CovarianceModel(problem.classes, problem.options.noise, state, trust)
    return [model.covariance(*pair) for pair in zip(coverage.circuits, coverage.rows, strict=True)]
