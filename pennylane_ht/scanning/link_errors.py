"""How well the difference of two Hamiltonians tells that of their minima.

Let the energy change by u if the first state meets the second Hamiltonian, and by v the other way
round. If both states are minima, the second lies above the first by something between -v and u.
The *gap* u + v is of second order in the step s between their angles. With gradients g and g',

    E' - E = (u - v) / 2 + (g + g').s / 2 + a remainder of third order.

The gradients are measured, and their noise is known. The remainder is never subtracted. It counts
as an error, whose size comes from the guessed states as far as those explain the measured gap.
The heights of the states above their minima are not subtracted either, and count as errors too.
"""

from collections.abc import Sequence

import numpy as np

from pennylane_ht.core.jit import Array
from pennylane_ht.estimation.estimate import Estimate
from pennylane_ht.scanning.meter import shared_covariance
from pennylane_ht.scanning.points import Link, ScanPoint, Solution
from pennylane_ht.scanning.pooling import ENERGY, TO_AFTER, TO_BEFORE, Chain, Pooling

_SHARED_HEIGHT = 0.75  # The correlation of the heights, which are all positive.
_OWN_REMAINDER = 0.3  # Of each remainder, for what the others do not tell of it.
_LEAST_REMAINDER = 0.02  # Of the gap.
_UNKNOWN_REMAINDER = 12**-0.5  # Of a gap, in which the difference may lie anywhere.
_CHANCE = 3  # The standard errors by which a value may miss the guessed one.
_NOISY_SLOPE = 0.1  # Of the energy that noise adds, for each radian.


def pooling_of(points: Sequence[ScanPoint], error: float) -> Pooling:
    """What is known of those among some points that have a solution."""
    solved = {point: point.solution for point in points if point.solution is not None}
    solutions, count = list(solved.values()), len(solved)
    pairs, steps = _steps(solved)
    estimates = [own.meter.estimate() for own in solutions]
    values = np.array([own.value for own in estimates])
    noise = np.array([own.covariance for own in estimates])
    seen = np.array([own.meter.seen_covariance for own in solutions])
    shots = np.array([max(own.shots, 1) for own in estimates], float)
    first, second = pairs.T
    gaps = values[first, TO_AFTER] + values[second, TO_BEFORE]
    gap_noise = noise[first, TO_AFTER, TO_AFTER] + noise[second, TO_BEFORE, TO_BEFORE]
    remainders = _remainders(_guessed(solutions, steps, pairs), gaps, np.sqrt(gap_noise))

    own_errors, biases = np.zeros_like(noise), np.zeros_like(values)
    for k, (point, solution) in enumerate(solved.items()):
        gradient, covariance = solution.residual.own
        values[k] += steps[k] @ gradient
        own_errors[k] = steps[k] @ covariance @ steps[k].T
        bias = _bias(solution, estimates[k], point.objective.units)
        biases[k] = np.linalg.norm(steps[k] * bias, axis=1)
    heights = np.array([own.remaining for own in solutions])
    own_errors[:, ENERGY, ENERGY] = (1 - _SHARED_HEIGHT) * heights**2
    # The steps start from noisy angles, so a part of each height enters both of its links.
    own_errors[:, 1:, 1:] += (2 * heights * np.minimum(heights / error, 1))[:, None, None] ** 2
    bias = (biases[first, TO_AFTER] + biases[second, TO_BEFORE]) / 2

    lasting = (chain := Chain(count, pairs)).covariance(own_errors)
    lasting[:count, :count] += _SHARED_HEIGHT * np.outer(heights, heights)
    lasting[count:, count:] += remainders + np.outer(bias, bias)
    lengths = np.linalg.norm(steps[first, TO_AFTER], axis=1)
    scale = shots[:, None, None]
    floor, shared = (noise - seen) * scale**2, np.zeros(())
    if any(own.mitigation for own in estimates):
        whole = shared_covariance([own.meter for own in solutions], 3)
        seen -= np.einsum("kikj->kij", whole.reshape(count, 3, count, 3))
        shared = chain.combination @ (chain.combination @ whole).T * shots.sum()
    pooling = Pooling(chain, values, seen * scale, floor, shots, lasting, shared)
    return pooling.allowing_for(_half_shared(lengths))


def _steps(solved: dict[ScanPoint, Solution]) -> tuple[Array, Array]:
    """The places of the points that share shots, and each point's steps to those."""
    places = {point: k for k, point in enumerate(solved) if solved[point].is_linked}
    steps, pairs = np.zeros((len(solved), 3, len(next(iter(solved.values())).x))), []

    def step(link: Link) -> Array:
        return link.fetched(solved[link.end].real_x) - solved[link.start].real_x

    for point, place in places.items():
        if (link := point.after) and link.change is not None and link.end in places:
            pairs.append([place, places[link.end]])
            steps[place, TO_AFTER], steps[place + 1, TO_BEFORE] = step(link), step(link.back)
    return np.array(pairs, int).reshape(-1, 2), steps


def _guessed(solutions: Sequence[Solution], steps: Array, pairs: Array) -> Array:
    """The gaps and the remainders on the guessed states, or NaN."""
    changes, halfway = np.full((2, len(solutions), 3), np.nan)
    for k, solution in enumerate(solutions):
        if (guesses := solution.guesses) is not None:
            changes[k], (energy, gradient) = [own.energy for own in guesses], guesses[ENERGY]
            halfway[k] = energy + (changes[k] + steps[k] @ gradient) / 2
    first, second = (pairs[:, 0], TO_AFTER), (pairs[:, 1], TO_BEFORE)
    return np.array([changes[first] + changes[second], halfway[second] - halfway[first]])


def _remainders(guessed: Array, gaps: Array, gap_errors: Array) -> Array:
    """Their covariance. Along a smooth path they have the same signs for long, and add up."""
    guessed_gaps, known = np.nan_to_num(guessed)
    beyond = (np.abs(gaps - guessed_gaps) - _CHANCE * gap_errors).clip(0)
    unknown = np.where(np.isnan(guessed[0]), np.hypot(gaps, gap_errors), beyond)
    own = (_OWN_REMAINDER * known) ** 2 + (_LEAST_REMAINDER * guessed_gaps) ** 2
    return np.outer(known, known) + np.diag(own) + _half_shared(_UNKNOWN_REMAINDER * unknown)


def _bias(solution: Solution, estimate: Estimate, units: Array) -> Array:
    """The size of each derivative's bias.

    Commutators are derivatives only of a pure state's energy. Noise makes them miss by a part of
    what it adds to the energy.
    """
    if solution.guesses is None:
        return solution.residual.bias
    value, error = (own[ENERGY] for own in estimate)
    added = max(abs(value - solution.guesses[ENERGY].energy) - _CHANCE * error, 0)
    return np.hypot(solution.residual.bias, _NOISY_SLOPE * added / units)


def _half_shared(errors: Array) -> Array:
    return (np.outer(errors, errors) + np.diag(errors**2)) / 2
