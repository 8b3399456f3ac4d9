"""Where a point's descent starts: on the line through the last minima, at the last, or afresh."""

import numpy as np

from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import Observables
from pennylane_ht.scanning.points import Link, ScanPoint

_POINTS_IN_LINE = 3  # More would average out more noise, but miss more of the path's bend.
_STRAIGHT = 0.7  # The least cosine between two steps of the coefficients along one line.
_LONGEST_REACH = 2  # Of the line's own length.
_SIGNIFICANCE = 4  # A squared change must be this multiple of its variance to count.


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
    starts = [last] if ways else [_extrapolated(link, x0), last]
    if link.end.solution.residual.offset is not None:
        guesses = [point.guess(x) for x in (*starts, x0)]
        if energies := [guess[0] for guess in guesses if guess is not None]:
            return [*starts, x0][int(np.argmin(energies))]
    return starts[0] if all(way.is_smooth for way in (link, *ways)) else x0


def _extrapolated(link: Link, x0: Array) -> Array:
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
    if len(ways) == 1 or min(np.abs(places)) > _LONGEST_REACH * np.ptp(places):
        return link.neighbours_x
    minima = np.zeros((0, len(x0)))
    for way in reversed(ways):
        assert way.end.solution is not None
        earlier = [way.end.solution.x, *minima]
        minima = np.array([way.back.alignment.angles(x) for x in earlier])
    noise = abs(link.back.alignment.matrix) @ link.end.solution.residual.scatter
    centred = np.array(places) - np.mean(places)
    squares = centred @ centred
    slopes = _significant(centred @ minima / squares, noise / squares)
    # An angle that a symmetry keeps at its start would otherwise gather noise from point to point.
    return x0 + _significant(minima.mean(axis=0) - x0, noise / len(ways)) - np.mean(places) * slopes


def _ratio_of_steps(after: Link, before: Link) -> float | None:
    """The step back from a point over its step on, or None unless they lie along one line."""
    if after.change is None or before.change is None or not (after.is_smooth and before.is_smooth):
        return None
    rows = Observables.stacked([after.change, before.change]).matrix
    (on, both), (_, back) = (rows @ rows.T).toarray()
    is_straight = both**2 > _STRAIGHT**2 * on * back
    return float(np.sign(both) * np.sqrt(back / on)) if is_straight else None


def _significant(values: Array, variances: Array) -> Array:
    return values * (values**2 > _SIGNIFICANCE * variances)
