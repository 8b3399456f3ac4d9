"""Which neighbours belong together, as their gates and coefficients show before any shot."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from pennylane_ht.core.connectivity import sorted_wires
from pennylane_ht.core.observable import PauliSum
from pennylane_ht.scanning.alignment import Alignment, difference, size
from pennylane_ht.scanning.ansatz import Ansatz
from pennylane_ht.scanning.points import Link, ScanPoint

_CLOSE = 0.5  # The largest difference of close terms, as a part of their size.


def link_points(points: Sequence[ScanPoint]) -> None:
    """Give each point its ansatz, and the links to its neighbours."""
    sums = [point.objective.observable for point in points]
    wires = sorted_wires({wire for own in sums if own is not None for wire in own.wires})
    points[0].ansatz = Ansatz.of(points[0].objective, wires)
    for first, second in pairwise(points):
        has_same_gates = first.objective.has_gates_of(second.objective)
        second.ansatz = first.ansatz if has_same_gates else Ansatz.of(second.objective, wires)
        _link(first, second, has_same_gates)


def chain_length(point: ScanPoint) -> int:
    """The points that share shots with one, directly or through others, and itself."""
    count = 1
    for way in ("before", "after"):
        link = getattr(point, way)
        while link is not None and link.change is not None:
            count, link = count + 1, getattr(link.end, way)
    return count


def _link(first: ScanPoint, second: ScanPoint, has_same_gates: bool) -> None:
    old, new = first.objective.observable, second.objective.observable
    forth, is_smooth, rise, fall = Alignment.none(len(first.objective.start)), True, None, None
    if old is not None and new is not None and first.ansatz is not None:
        forth = Alignment.between(old, new, first.ansatz)
    back = forth.reversed()
    if old is not None and new is not None:
        carried = forth.of(old)
        # Rotated orbitals show in the terms that flip qubits, which the others outweigh.
        is_smooth = _are_close(carried, new) and _are_close(_flipping(carried), _flipping(new))
        # A wire that only the neighbour has may be one that the device lacks.
        spare = (set(old.wires) ^ set(new.wires)) - set(first.objective.first.tape.wires)
        if has_same_gates and is_smooth and not spare:
            rise, fall = difference(back.of(new), old), difference(carried, new)
    first.after = Link(first, second, forth, is_smooth, rise)
    second.before = Link(second, first, back, is_smooth, fall)


def _are_close(first: PauliSum, second: PauliSum) -> bool:
    return size(difference(first, second)) <= _CLOSE * max(size(first), size(second))


def _flipping(terms: PauliSum) -> PauliSum:
    return terms.take(np.any(terms.words.x, axis=1))
