"""Where a point's descent starts, and what the points before it say of the gradient there."""

import numpy as np

from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import Observables
from pennylane_ht.optimisation.evidence import Belief, Prior
from pennylane_ht.scanning.points import Link, ScanPoint, Solution

_POINTS_IN_LINE = 3  # More would average out more noise, but miss more of the path's bend.
_STRAIGHT = 0.7  # The least cosine between two steps of the coefficients along one line.
_LONGEST_REACH = 2  # Of the line's own length.
_SIGNIFICANCE = 4  # A squared slope must be this multiple of its variance to count.
_FORESEEN = 2  # An extrapolation repeats part of the last error, so its own counts for more.
_UNFORESEEN = 0.1  # Of what the Hamiltonian's change does to the gradient.


def start_of(point: ScanPoint) -> Array:
    """On the line through the last minima, at the last of them, or afresh at x0.

    A guess that the shots have borne out chooses among these. Otherwise the coefficients do.
    """
    x0, link, links = point.objective.start, point.before, []
    while link is not None and link.end.solution is None:
        links.append(link)
        link = link.end.before
    if link is None or (last := link.end.solution) is None:
        return x0
    x = link.fetched(last.x)
    for nearer in reversed(links):
        x = nearer.fetched(x)
    starts = [x, x0] if links else [x + _extrapolation(link, last), x, x0]
    if last.guesses is not None and all(guesses := [point.guess(start) for start in starts]):
        return starts[int(np.argmin([guess.energy for guess in guesses if guess]))]
    return starts[0] if all(own.is_smooth for own in (link, *links)) else x0


def prior_at(point: ScanPoint, x: Array) -> Prior | None:
    """What the last point's shots say of the gradient at x, where the guess has been borne out.

    The gradient is taken to be what was left there. What the guess expects to change on the way
    counts only as an error. So the shots add up for angles that stay put, as by a symmetry.
    """
    link = point.before
    if link is None or link.change is None or link.alignment.reorders:
        return None
    last = link.end.solution
    if last is None or last.guesses is None or not (last.is_checked and last.is_as_guessed):
        return None
    at_last, at_start = point.guess(link.fetched(last.x)), point.guess(x)
    if at_last is None or at_start is None:
        return None
    signs, known = link.alignment.matrix.diagonal(), last.residual.with_prior
    unmoved, moved = (g.gradient - signs * last.guesses[0].gradient for g in (at_last, at_start))
    doubt = _FORESEEN * moved**2 + _UNFORESEEN**2 * (unmoved**2 + np.mean(unmoved**2))
    mean, covariance = known.gradient.scaled(signs)
    return known._replace(gradient=Belief(mean, covariance + np.diag(doubt)))


def _extrapolation(link: Link, last: Solution) -> Array:
    """The step from the last minimum, in units of which the coefficients place the earlier ones."""
    links, solutions, places, step = [link], [last], [0.0], 1.0
    while len(links) < _POINTS_IN_LINE and (earlier := links[-1].end.before):
        ratio = _ratio_of_steps(links[-1].back, earlier)
        if ratio is None or earlier.end.solution is None:
            break
        step *= ratio
        links.append(earlier)
        solutions.append(earlier.end.solution)
        places.append(places[-1] - step)
    if _LONGEST_REACH * np.ptp(places) < 1:
        return 0 * last.x
    minima: list[Array] = []
    for own, solution in zip(reversed(links), reversed(solutions), strict=True):
        minima = [own.fetched(x) for x in (solution.x, *minima)]
    centred = np.array(places) - np.mean(places)
    slopes = centred @ np.array(minima) / (centred @ centred)
    noise = abs(link.back.alignment.matrix) @ last.residual.scatter / (centred @ centred)
    # An angle that a symmetry holds still would otherwise gather noise from point to point.
    return slopes * (slopes**2 > _SIGNIFICANCE * noise)


def _ratio_of_steps(after: Link, before: Link) -> float | None:
    """The step to a point over the step from it, or None unless they lie along one line."""
    if after.change is None or before.change is None:
        return None
    rows = Observables.stacked([after.change, before.change]).matrix
    (on, both), (_, back) = (rows @ rows.T).toarray()
    is_straight = both**2 > _STRAIGHT**2 * on * back
    return float(-np.sign(both) * np.sqrt(back / on)) if is_straight else None
