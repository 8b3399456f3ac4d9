"""Sharing the shots of a gradient among its shifted tapes.

A derivative is a sum of c_i E_i over shifted tapes. With n_i shots and the standard deviation s_i
for one shot, the variances of all derivatives add up to the sum of (c_i s_i)² / n_i. For a given
total that is least where n_i is proportional to |c_i| s_i.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from pennylane_ht.core.jit import Array
from pennylane_ht.measuring.fits import Fit, FitGroup
from pennylane_ht.planning.design import Design
from pennylane_ht.planning.shots import whole_shots


def lots_without_states(
    designs: Sequence[Design | None],
    whole: Design,
    coefficients: Array,
    lots: int,
    spends_all: bool,
) -> Array:
    """The lots of each tape, from the designs of their light cones alone.

    Args:
        designs: For each tape, the design of its terms, or None if it has none.
        whole: The design of all terms.
        coefficients: Each tape's |c_i|.
        lots: What the QNode's shots come to.
        spends_all: Whether the tapes take that many on average.
    """
    deviations = np.array([0.0 if design is None else design.cost**0.5 for design in designs])
    # The shots that dropped terms would have taken are saved, not spent on the others.
    allowances = np.minimum(np.ceil(lots * deviations / (whole.cost**0.5 or 1.0) - 1e-6), lots)
    least = [1 if design is None else design.least_shots for design in designs]
    budget = gradient_budget(coefficients * deviations, allowances, lots)
    budget = lots * len(designs) if spends_all else budget
    return whole_shots(coefficients * deviations, budget, np.minimum(least, lots))


def lots_for_fits(
    groups: Sequence[FitGroup], fits: Mapping[int, Fit], floors: Mapping[int, int], lots: Array
) -> Array:
    """Share the lots of the tapes that have ``floors`` again, by what their fits expect."""
    sizes, shared, lots = np.zeros(len(lots)), list(floors), lots.copy()
    for group in groups:
        for task, size in zip(group.tasks, group.sizes.tolist(), strict=True):
            sizes[task] = size * (fits[task].deviation if task in fits else group.design.cost**0.5)
    if sizes[shared].any():
        total = int(lots[shared].sum())
        lots[shared] = whole_shots(sizes[shared], total, np.array([*floors.values()]))
    return lots


def gradient_budget(sizes: Array, allowances: Array, shots: int) -> int:
    """The shots for all shifted tapes.

    It is the sum of the allowances. Where sharing gains enough to pay for the forward pass, the
    whole gradient stays within ``shots`` for each shifted tape.

    Args:
        sizes: For each tape, |c_i| s_i.
        allowances: The part of the QNode's shots that each tape's terms would get on their own.
        shots: The QNode's shots.
    """
    even = float(np.sum(sizes**2 / np.maximum(allowances, 1)))
    total, without_one = int(allowances.sum()), (len(sizes) - 1) * shots
    return min(total, without_one) if 0 < sizes.sum() ** 2 <= even * without_one else total
