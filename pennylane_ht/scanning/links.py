"""Which neighbours belong together, as their gates and coefficients show before any shot."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from pennylane_ht.core.connectivity import sorted_wires
from pennylane_ht.core.observable import PauliSum
from pennylane_ht.scanning.alignment import Alignment, difference, size
from pennylane_ht.scanning.ansatz import Ansatz
from pennylane_ht.scanning.points import Link, ScanPoint

_RELATED = 0.5  # The largest difference of related terms, as a part of their size.


def link_points(points: Sequence[ScanPoint]) -> None:
    """Give each point that has an objective its ansatz, and the ways to its neighbours."""
    read = [(point, point.objective) for point in points if point.objective is not None]
    sums = [point.hamiltonian for point in points if point.hamiltonian is not None]
    wires = sorted_wires({wire for own in sums for wire in own.wires})
    read[0][0].ansatz = Ansatz.of(read[0][1], wires)
    for (first, old), (second, new) in pairwise(read):
        is_same = old.has_gates_of(new)
        second.ansatz = first.ansatz if is_same else Ansatz.of(new, wires)
        _link(first, second, Alignment.none(len(new.start)), is_same)


def _link(first: ScanPoint, second: ScanPoint, forth: Alignment, has_same_gates: bool) -> None:
    old, new, is_smooth, rise, fall = first.hamiltonian, second.hamiltonian, True, None, None
    if old is not None and new is not None:
        forth = forth if first.ansatz is None else Alignment.between(old, new, first.ansatz)
        carried = forth.of(old)
        # Rotated orbitals show in the terms that flip qubits, which the others outweigh.
        is_smooth = _are_related(carried, new) and _are_related(_flipping(carried), _flipping(new))
        if has_same_gates and is_smooth:
            rise, fall = difference(forth.reversed().of(new), old), difference(carried, new)
    first.after = Link(first, second, forth, rise, is_smooth)
    second.before = Link(second, first, forth.reversed(), fall, is_smooth)


def chain_length(point: ScanPoint) -> int:
    """The points that share shots with one, directly or through others, and itself."""
    count = 1
    for way in ("before", "after"):
        link = getattr(point, way)
        while link is not None and link.change is not None:
            count, link = count + 1, getattr(link.end, way)
    return count


def _are_related(first: PauliSum, second: PauliSum) -> bool:
    return size(difference(first, second)) <= _RELATED * max(size(first), size(second))


def _flipping(terms: PauliSum) -> PauliSum:
    return terms.take(np.any(terms.words.x, axis=1))
