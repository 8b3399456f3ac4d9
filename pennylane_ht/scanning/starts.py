"""Where a point's descent starts: on the line through the last minima, at the last, or afresh."""

import numpy as np

from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import Observables
from pennylane_ht.optimisation.evidence import Belief, Prior
from pennylane_ht.scanning.points import Link, ScanPoint

_POINTS_IN_LINE = 3  # More would average out more noise, but miss more of the path's bend.
_STRAIGHT = 0.7  # The least cosine between two steps of the coefficients along one line.
_LONGEST_REACH = 2  # Of the line's own length.
_SIGNIFICANCE = 4  # A squared change must be this multiple of its variance to count.
_FORESEEN = 2  # An extrapolation repeats part of the last error, so its own counts for more.
_UNFORESEEN = 0.1  # Of what the Hamiltonian's change does to the gradient.


def start_of(point: ScanPoint, x0: Array) -> Array:
    """The best angles to start from. A guess that the shots have borne out may choose them."""
    link, ways = point.before, []
    while link is not None and link.end.solution is None:
        ways.append(link.back)
        link = link.end.before
    if link is None or link.end.solution is None:
        return x0
    last = link.neighbours_x
    for way in reversed(ways):
        last = way.alignment.angles(last)
    starts = [last] if ways else [_extrapolated(link), last]
    if link.end.solution.residual.offset is not None:
        guesses = [point.guess(x) for x in (*starts, x0)]
        if energies := [guess[0] for guess in guesses if guess is not None]:
            return [*starts, x0][int(np.argmin(energies))]
    return starts[0] if all(way.is_smooth for way in (link, *ways)) else x0


def prior_at(point: ScanPoint, x: Array) -> Prior | None:
    """What the last point's shots say of the gradient at x, where the guess has been borne out.

    The gradient is taken to be what was left there. What the guess expects to change on the way
    counts only as an error. So the shots add up for angles that stay put, as by a symmetry.
    """
    link = point.before
    if link is None or link.change is None or link.alignment.reorders:
        return None
    last = link.end.solution
    if last is None or not (last.is_checked and last.is_as_guessed):
        return None
    guesses = link.end.guess(last.x), point.guess(link.neighbours_x), point.guess(x)
    if len(gradients := [guess[1] for guess in guesses if guess is not None]) < len(guesses):
        return None
    signs = link.alignment.matrix.diagonal()
    unmoved, moved = np.array(gradients[1:]) - signs * gradients[0]
    mean, covariance = last.residual.with_prior.gradient.scaled(signs)
    unforeseen = _UNFORESEEN**2 * (unmoved**2 + np.mean(unmoved**2))
    gradient = Belief(mean, covariance + np.diag(_FORESEEN * moved**2 + unforeseen))
    return last.residual.with_prior._replace(gradient=gradient)


def _extrapolated(link: Link) -> Array:
    """The line through the minima before a link's start. The coefficients give the distances."""
    assert link.end.solution is not None
    ways, places, direction = [link], [1.0], -1.0
    while len(ways) < _POINTS_IN_LINE and (way := ways[-1].end.before) and way.end.solution:
        ratio = _ratio_of_steps(ways[-1].back, way)
        if ratio is None:
            break
        direction *= -ratio
        ways.append(way)
        places.append(places[-1] - direction)
    if len(ways) == 1 or _LONGEST_REACH * np.ptp(places) < 1:
        return link.neighbours_x
    minima = np.zeros(0)
    for way in reversed(ways):
        assert way.end.solution is not None
        earlier = [way.end.solution.x, *minima]
        minima = np.array([way.back.alignment.angles(x) for x in earlier])
    centred = np.array(places) - np.mean(places)
    noise = abs(link.back.alignment.matrix) @ link.end.solution.residual.scatter
    slopes = centred @ minima / (centred @ centred)
    # An angle that a symmetry holds still would otherwise gather noise from point to point.
    return minima[0] - slopes * (slopes**2 * (centred @ centred) > _SIGNIFICANCE * noise)


def _ratio_of_steps(after: Link, before: Link) -> float | None:
    """The step back from a point over its step on, or None unless they lie along one line."""
    if after.change is None or before.change is None or not (after.is_smooth and before.is_smooth):
        return None
    rows = Observables.stacked([after.change, before.change]).matrix
    (on, both), (_, back) = (rows @ rows.T).toarray()
    is_straight = both**2 > _STRAIGHT**2 * on * back
    return float(np.sign(both) * np.sqrt(back / on)) if is_straight else None
