"""``scan``: a whole surface, as users call it."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pennylane as qml
from numpy.typing import ArrayLike
from tqdm import tqdm

from pennylane_ht.core.blas import one_blas_thread
from pennylane_ht.core.jit import Array
from pennylane_ht.core.notices import warn
from pennylane_ht.core.observable import plain_number
from pennylane_ht.grouping.tasks import progress_bar
from pennylane_ht.measuring.ansatz_noise import warn_of_residue
from pennylane_ht.measuring.precision import checked_targets
from pennylane_ht.optimisation.run import BUDGET_ENDED, INTERRUPTED, Minimum, Step
from pennylane_ht.scanning.descents import Descents
from pennylane_ht.scanning.energies import measure_energies
from pennylane_ht.scanning.file import MAX_POINTS
from pennylane_ht.scanning.link_errors import pooling_of
from pennylane_ht.scanning.links import link_points
from pennylane_ht.scanning.points import ScanPoint, cause_of, read_points
from pennylane_ht.scanning.pooling import ENERGY
from pennylane_ht.scanning.surface import Surface

_NAMED_CAUSES, _NAMED_POINTS = 3, 8  # In the warning. The result has them all.


def scan(
    qnode: qml.QNode,
    x0: Any,
    points: Iterable[Any],
    *,
    error: float = 1.6e-3,
    positions: ArrayLike | None = None,
    progress: bool | None = None,
) -> Surface:
    """Minimise ``qnode(x, point)`` at each of some points, and measure the curve of the minima.

    Each point starts from the angles of those before it, after the signs and the order of their
    orbitals have been aligned. Its shots also measure the differences to its neighbours, and all
    are pooled into one curve. So the points should follow a path, in small steps. Others still
    get right results, but save less. The minima are local ones, of this ansatz.

    If a point fails or the budget ends, a warning names the cause, and the result keeps all that
    was found. Ctrl-C returns such a result too.

    Args:
        qnode: A QNode that returns one ``qml.expval`` of a Pauli sum. **Its shots are the most
            that the whole scan may spend.** The options of its ``tailor_measurements`` apply.
        x0: Where the first point starts, as for ``minimize``.
        points: Up to 1,000 Hamiltonians, bond lengths or whatever else the QNode takes.
        error: The aim for each standard error, which covers the angles and the pooling too.
        positions: A number for each point, such as its bond length, for the table, the plot and
            the curve's minimum. By default the points themselves if they are numbers, or else
            0, 1, 2 and so on.
        progress: Whether to show a bar. By default, long runs do in a terminal or a notebook.

    Raises:
        TypeError: As ``minimize`` does, or if ``points`` is no list.
        ValueError: As ``minimize`` does, for no points or too many, or for bad ``positions``.
            No shot has then been spent.

    Example:
        >>> @ht.tailor_measurements(connectivity="line")
        ... @qml.set_shots(1_000_000)
        ... @qml.qnode(qml.device("default.qubit", seed=0))
        ... def energy(angle, field):
        ...     qml.RY(angle, 0)
        ...     return qml.expval(field * qml.X(0) + 0.4 * qml.Z(0))
        >>> surface = ht.scan(energy, 0.0, [0.1, 0.2, 0.3])
        >>> surface.energies.round(2), surface.converged
        (array([-0.41, -0.45, -0.5 ]), True)
    """
    (error,) = checked_targets(error, 1).tolist()
    given = _listed(points)
    places = _positions(given, positions)
    with qml.QueuingManager.stop_recording(), one_blas_thread():
        with progress_bar("Reading the points", progress) as bar:
            read = read_points(qnode, x0, given)
            link_points(usable := [point for point in read if not isinstance(point, str)])
            descents = Descents(usable, error)
            cause = _spend(descents, bar)
        if descents.fault is not None and not descents.spent:
            raise descents.fault
        surface = _surface(read, descents, places, cause)
    _warn_of_causes(surface)
    reports = zip((own.mitigation for own in surface.minima), surface.standard_errors, strict=True)
    if mitigated := [(report, bar) for report, bar in reports if report]:
        worst = max(mitigated, key=lambda pair: pair[0].likely_bias)
        warn_of_residue(usable[0].objective.engine, *worst)
    return surface


def _spend(descents: Descents, bar: tqdm) -> str:
    """Take all the shots. Name the cause, in case they end too soon."""
    count = len(descents.points)

    def report(done: int) -> None:
        bar.set_description(f"Point {done + 1} of {count} after {descents.spent:,} shots", False)
        bar.update(100 * done / (count + 1) - bar.n)

    try:
        descents.run(report)
        bar.set_description("Measuring the energies")
        return measure_energies(descents)
    except KeyboardInterrupt:
        return INTERRUPTED
    except Exception as fault:
        descents.fault = descents.fault or fault
        return cause_of(fault)


def _listed(points: Iterable[Any]) -> list[Any]:
    # One Hamiltonian can be iterated too, and its terms would pass for points.
    is_single = isinstance(points, str | bytes | Mapping | set | qml.operation.Operator)
    if is_single or hasattr(points, "terms") or not np.iterable(points):
        raise TypeError(
            f"points must be a list with one entry for each point, got {type(points).__name__}"
        )
    listed = list(islice(points, MAX_POINTS + 1))
    if not 0 < len(listed) <= MAX_POINTS:
        count = "more" if listed else "none"
        raise ValueError(f"a scan takes from 1 to {MAX_POINTS:,} points, got {count}")
    return listed


def _positions(points: Sequence[Any], given: ArrayLike | None) -> Array:
    if given is None:
        found = _numbers(points)
        return np.arange(len(points), dtype=float) if found is None else found
    found = _numbers(list(given)) if np.iterable(given) else None
    if found is None or len(found) != len(points):
        raise ValueError(
            f"positions must hold a finite number for each of the {len(points)} points, "
            f"got {given!r:.80}"
        )
    return found


def _numbers(values: Sequence[Any]) -> Array | None:
    if not all(isinstance(v, int | float) or getattr(v, "shape", None) == () for v in values):
        return None
    found = np.array([plain_number(value) for value in values], complex)
    return found.real if np.isfinite(found).all() and not found.imag.any() else None


def _surface(
    read: Sequence[ScanPoint | str], descents: Descents, positions: Array, cause: str
) -> Surface:
    objective, error = descents.points[0].objective, descents.error
    points = [ScanPoint(objective, cause=p) if isinstance(p, str) else p for p in read]
    energies, covariance = np.full(len(points), np.nan), np.diag(np.full(len(points), np.inf))
    if places := [place for place, point in enumerate(points) if point.solution]:
        pooling = pooling_of(points, error)
        energies[places], covariance[np.ix_(places, places)] = pooling.energies, pooling.covariance
    causes, minima = [], []
    for point, variance in zip(points, covariance.diagonal(), strict=True):
        found = point.solution
        is_low = found is not None and found.is_checked and found.remaining <= error
        is_converged = is_low and bool(np.sqrt(variance) <= error)
        own = cause if is_low or point.cause == BUDGET_ENDED else point.cause
        causes.append("" if is_converged else own)
        minima.append(_minimum(point, is_converged))
    return Surface(positions, energies, covariance, tuple(minima), tuple(causes))


def _minimum(point: ScanPoint, is_converged: bool) -> Minimum:
    shaped, history, found = point.objective.shaped, tuple(point.history), point.solution
    report = None
    if found is not None:
        estimate = found.meter.estimate()
        energy, bar = (float(values[ENERGY]) for values in estimate)
        report = estimate.mitigation and estimate.mitigation.of_row(ENERGY)
        x, remaining = shaped(found.x), found.remaining
    else:
        last = (
            history[-1] if history else Step(shaped(np.nan * point.objective.start), 0, np.inf, 0)
        )
        energy, bar, x, remaining = np.nan, np.inf, last.x, last.remaining
    return Minimum(x, energy, bar, remaining, point.shots, is_converged, history, report)


def _warn_of_causes(surface: Surface) -> None:
    places = defaultdict(list)
    for place, cause in enumerate(surface.causes):
        if cause:
            places[cause].append(str(place))
    parts = [
        f"point{'s' * (len(own) > 1)} {', '.join(own[:_NAMED_POINTS])}"
        f"{' and others' * (len(own) > _NAMED_POINTS)}, as {cause}"
        for cause, own in islice(places.items(), _NAMED_CAUSES)
    ]
    if parts:
        warn(
            f"scan: {sum(map(len, places.values()))} of {len(surface.causes)} points have not "
            f"converged after {surface.shots:,} shots: {'; '.join(parts)}"
        )
