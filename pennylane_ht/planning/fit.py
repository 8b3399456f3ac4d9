"""Shares and weights for fixed circuits, on another state or on measured covariances."""

from dataclasses import replace

import numpy as np

from pennylane_ht.core.blas import one_blas_thread
from pennylane_ht.core.jit import Array
from pennylane_ht.planning.covariance_model import CovarianceModel
from pennylane_ht.planning.design import Design, affordable_circuits
from pennylane_ht.planning.problem import PlanningProblem, circuit_variances
from pennylane_ht.planning.shots import as_shares, named_shares, warm_start_shares, whole_shots
from pennylane_ht.planning.splitting.splitter import Splitter
from pennylane_ht.states.covariances import StateModel
from pennylane_ht.states.sparse_state import State

# Rounds of balancing. Those with covariances take far longer, and start from better shares.
_ROUNDS_WITHOUT_STATE, _ROUNDS_WITH_STATE = 60, 24
_PRECISION_SLOWDOWN = 2  # The importances of the observables must settle as well as the shares.


@one_blas_thread()
def fit(
    design: Design, problem: PlanningProblem, *, shots: int | None = None, rounds: int | None = None
) -> Design:
    """Fit a design's circuits to another problem on the same words, noise and symmetries.

    Args:
        design: The circuits, and the shares to start from.
        problem: From ``on_state`` or ``on_covariances`` of the design's own problem.
        shots: A budget of at least ``least_shots``. The circuits that earn none of it are then
            left out, and each covariance is inverted only once for the shares and their rounding.
        rounds: Fewer rounds of balancing than the default, where no precision has to settle.
    """
    if not len(design.coverage):
        return replace(design, problem=problem)
    start = warm_start_shares(design.shares, problem.sizes, design.labels)
    splitter = problem.splitter(len(design.coverage.words))
    return balanced(replace(design, problem=problem, shares=start), splitter, shots, rounds)


def balanced(
    design: Design,
    splitter: Splitter,
    shots: int | None = None,
    rounds: int | None = None,
    multipliers: Array | None = None,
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
        used = affordable_circuits(coverage, shares, shots)
        if len(used) < len(coverage):
            coverage, shares = coverage.take(used), shares[used] / shares[used].sum()
            split = splitter.balance(coverage, shares, 1, floor=1 / shots, guess=split.multipliers)
            labels, members = coverage.first_readers(), design.members[used]
            design = replace(design, coverage=coverage, labels=labels, members=members)
        shares = whole_shots(split.shares, shots) / shots
    weights = splitter.weights(coverage, shares, split.multipliers)
    return replace(design, shares=shares, weights=weights, fitted_costs=split.costs)


@one_blas_thread()
def circuit_covariances(
    design: Design, state: State | StateModel | None, trust: float
) -> list[Array]:
    """For each circuit, the covariance of its row on a state, blended as ``trust`` says."""
    problem, coverage = design.problem, design.coverage
    model = CovarianceModel(problem.classes, problem.options.noise, state, trust)
    return [model.covariance(*pair) for pair in zip(coverage.circuits, coverage.rows, strict=True)]
