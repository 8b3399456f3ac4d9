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
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pennylane_ht.core.jit import Array
from pennylane_ht.estimation.estimate import Estimate
from pennylane_ht.scanning.points import Link, ScanPoint
from pennylane_ht.scanning.pooling import ENERGY, TO_AFTER, TO_BEFORE, Pooling

_SHARED_HEIGHT = 0.75  # The correlation of the heights, which are all positive.
_OWN_REMAINDER = 0.3  # Of each remainder, for what the others do not tell of it.
_LEAST_REMAINDER = 0.02  # Of the gap.
_UNKNOWN_REMAINDER = 12**-0.5  # Of a gap, in which the difference may lie anywhere.
_CHANCE = 3  # The standard errors by which a value may miss the guessed one.
_NOISY_SLOPE = 0.1  # For each radian.


class Guess(NamedTuple):
    """A link on the guessed states."""

    gap: float
    remainder: float


def pooling_of(points: Sequence[ScanPoint], error: float) -> Pooling:
    """What is known of some measured points, with the errors of their links."""
    places = {point: place for place, point in enumerate(points)}
    links = [p.after for p in points if p.after and p.after.change is not None]
    links = [link for link in links if link.end in places]
    pairs = np.array([[places[link.start], places[link.end]] for link in links], int).reshape(-1, 2)
    estimates, seen = zip(*(p.meter.estimate() for p in points if p.meter), strict=True)
    solutions = [point.solution for point in points if point.solution is not None]
    values = np.array([own.value for own in estimates])
    noise = np.array([own.covariance for own in estimates])
    shots = np.array([max(own.shots, 1) for own in estimates], float)

    steps = np.zeros((len(points), 3, len(solutions[0].x)))
    for link, (first, second) in zip(links, pairs, strict=True):
        steps[first, TO_AFTER] = link.step_from(solutions[first].real_x)
        steps[second, TO_BEFORE] = link.back.step_from(solutions[second].real_x)
    first, second = pairs.T
    gaps = values[first, TO_AFTER] + values[second, TO_BEFORE]
    gap_noise = noise[first, TO_AFTER, TO_AFTER] + noise[second, TO_BEFORE, TO_BEFORE]
    of_links = _remainders([_guessed(link) for link in links], gaps, gap_noise**0.5)

    heights = np.array([own.remaining for own in solutions])
    own_errors, biases = np.zeros_like(noise), np.zeros_like(values)
    for place, (solution, step) in enumerate(zip(solutions, steps, strict=True)):
        values[place] += step @ solution.residual.own.mean
        own_errors[place] = step @ solution.residual.own.covariance @ step.T
        biases[place] = np.linalg.norm(step * _bias(points[place], estimates[place]), axis=1)
    # A height that the steps have known of, but not removed, is part of both links.
    own_errors[:, 1:, 1:] += (2 * heights * np.minimum(heights / error, 1))[:, None, None] ** 2
    own_errors[:, ENERGY, ENERGY] = (1 - _SHARED_HEIGHT) * heights**2
    bias = (biases[first, TO_AFTER] + biases[second, TO_BEFORE]) / 2

    counts = shots[:, None, None]
    pooling = Pooling(values, counts * seen, (noise - seen) * counts**2, shots, pairs, np.zeros(0))
    lasting = pooling.spread_over(own_errors)
    lasting[: len(points), : len(points)] += _SHARED_HEIGHT * np.outer(heights, heights)
    lasting[len(points) :, len(points) :] += of_links + np.outer(bias, bias)
    lengths = np.linalg.norm(steps[first, TO_AFTER], axis=1)
    return replace(pooling, lasting=lasting).allowing_for(
        np.outer(lengths, lengths) + np.diag(lengths**2)
    )


def _bias(point: ScanPoint, estimate: Estimate) -> Array:
    """The size of each derivative's bias.

    Commutators are derivatives only of a pure state's energy. Noise makes them miss by a part of
    what it adds to the energy.
    """
    assert point.solution is not None and point.objective is not None
    residual, units = point.solution.residual, point.objective.units
    if residual.offset is None or (guess := point.guess(point.solution.real_x)) is None:
        return residual.bias
    value, error = (own[ENERGY] for own in estimate)
    added = max(abs(value - guess[0]) - _CHANCE * error, 0)
    return np.hypot(residual.bias, _NOISY_SLOPE * added / units)


def _guessed(link: Link) -> Guess | None:
    """None unless the shots have borne out the guess at both ends."""
    ends = []
    for way in (link, link.back):
        point, solution = way.start, way.start.solution
        if solution is None or solution.residual.offset is None or way.change is None:
            return None
        own, change = point.guess(solution.real_x), point.guess(solution.real_x, way.change)
        if own is None or (change is None and way.change.coefficients.any()):
            return None
        value = way.change.offset if change is None else change[0]
        ends.append((value, own[0] + (value + own[1] @ way.step_from(solution.real_x)) / 2))
    # Each end has its energy halfway to the other, and those differ by the remainder.
    (first, first_middle), (second, second_middle) = ends
    return Guess(first + second, second_middle - first_middle)


def _remainders(guesses: Sequence[Guess | None], gaps: Array, gap_errors: Array) -> Array:
    """Their covariance. Along a smooth path they have the same signs for long, and add up."""
    is_guessed = np.array([guess is not None for guess in guesses], bool)
    guessed_gaps, known = np.array([guess or (0, 0) for guess in guesses], float).reshape(-1, 2).T
    beyond = (np.abs(gaps - guessed_gaps) - _CHANCE * gap_errors).clip(0)
    unknown = _UNKNOWN_REMAINDER * np.where(is_guessed, beyond, np.hypot(gaps, gap_errors))
    own = (_OWN_REMAINDER * known) ** 2 + (_LEAST_REMAINDER * guessed_gaps) ** 2 + unknown**2 / 2
    return np.outer(known, known) + np.outer(unknown, unknown) / 2 + np.diag(own)
