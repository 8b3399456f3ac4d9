"""The quadratic half of the algebraic solver: a point of the null space that is a Clifford layer.

Qubit i's matrix must be invertible: det = x z + w y = lambda^T Q_i lambda = 1 (Eqs. 7 and 11).
The solutions form a quadric. If Q_i has rank 1, the quadric is one affine space. If it has rank 2,
it is the union of the four affine spaces A, B, C and D (Eqs. 15 to 19). The solver intersects
these spaces by depth-first search. It branches on the first ``cutoff`` quadrics of rank 2, and
keeps only the space A of each further one.

Source: Miller et al., arXiv:2203.03646, "Restricting the Algebraic Solver".
"""

import numpy as np

from pennylane_ht.core.circuit import CLIFFORD_SENDING
from pennylane_ht.core.jit import ONE, ZERO, Array, inlined, subkernel
from pennylane_ht.solvers.algebraic.null_space import NullSpaces, copy_forms, impose

# An equation sets a sum of a qubit's four rows to 0, or to 1 if it has the flag _IS_ONE.
_X, _Z, _W, _Y, _IS_ONE = 1, 2, 4, 8, 16
_CASES = np.array(
    [
        [_X, _W | _IS_ONE, _Y | _IS_ONE, 0],  # The affine spaces A, B, C and D of a rank-2 quadric.
        [_W, _X | _IS_ONE, _Z | _IS_ONE, 0],
        [_X | _IS_ONE, _Z, _W | _IS_ONE, _Y | _IS_ONE],
        [_X | _IS_ONE, _Z | _IS_ONE, _W | _IS_ONE, _Y],
        [_W | _IS_ONE, _Y | _IS_ONE, 0, 0],  # Rank 1, as x = 0 or z = 0,
        [_X | _IS_ONE, _Z | _IS_ONE, 0, 0],  # as w = 0 or y = 0,
        [_X | _IS_ONE, _Z | _Y | _IS_ONE, 0, 0],  # as x = w,
        [_Z | _IS_ONE, _X | _W | _IS_ONE, 0, 0],  # or as z = y.
    ],
    np.int64,
)
_NO_XZ, _NO_WY, _X_IS_W, _Z_IS_Y = 4, 5, 6, 7  # These are the last four rows of _CASES.
_RANK_TWO, _EMPTY = -1, -2


@inlined
def _classify_quadric(forms: Array, position: int, width: int) -> int:
    """The row of ``_CASES`` that solves det = xz + wy = 1, or ``_RANK_TWO``, or ``_EMPTY``."""
    any_x = any_z = any_w = any_y = x_not_w = z_not_y = not_mirrored = ZERO
    for column in range(width):
        x, z = forms[4 * position, column], forms[4 * position + 1, column]
        w, y = forms[4 * position + 2, column], forms[4 * position + 3, column]
        any_x, any_z, any_w, any_y = any_x | x, any_z | z, any_w | w, any_y | y
        x_not_w, z_not_y = x_not_w | x ^ w, z_not_y | z ^ y
        not_mirrored |= (x ^ y) | (z ^ w)
    no_xz, no_wy = (any_x == ZERO) | (any_z == ZERO), (any_w == ZERO) | (any_y == ZERO)
    if (no_xz & no_wy) | (x_not_w | z_not_y == ZERO) | (not_mirrored == ZERO):
        return _EMPTY
    if no_xz | no_wy:
        return _NO_XZ if no_xz else _NO_WY
    if x_not_w == ZERO:
        return _X_IS_W
    return _Z_IS_Y if z_not_y == ZERO else _RANK_TWO


@subkernel
def _intersect(
    forms: Array, equation: Array, first: int, end: int, position: int, case: int
) -> bool:
    """Intersect with one affine space of a qubit. Returns whether anything is left."""
    for step in range(4):
        recipe = _CASES[case, step]
        if recipe == 0:
            break
        for column in range((4 * (end - first) + 64) >> 6):
            total = ZERO
            for entry in range(4):
                total ^= forms[4 * position + entry, column] * np.uint64(recipe >> entry & 1)
            equation[column] = total
        equation[0] ^= np.uint64(recipe >> 4)
        if impose(forms, equation, first, end) < 0:
            return False
    return True


@subkernel
def solve_quadrics(spaces: NullSpaces, first: int) -> bool:
    """Find a point of the null space in ``forms[1]`` at which every determinant is 1."""
    forms, end = spaces.forms, spaces.component_end[first]
    quadrics, branching, choices = spaces.cases[0], spaces.cases[1], spaces.cases[2]
    branches = 0
    for position in range(first, end):
        quadrics[position] = _classify_quadric(forms[1], position, (4 * (end - first) + 64) >> 6)
        if quadrics[position] == _EMPTY:
            return False
    for position in range(first, end):
        if quadrics[position] == _RANK_TWO and branches < spaces.cutoff:
            branching[branches] = position
            branches += 1
        # Past the cutoff, a rank-2 quadric keeps only its space A, which is case 0.
        elif not _intersect(
            forms[1], spaces.equation, first, end, position, max(quadrics[position], 0)
        ):
            return False
    depth = choices[0] = 0
    while depth < branches:
        if choices[depth] == 4:
            if depth == 0:
                return False
            depth -= 1
            continue
        copy_forms(forms, depth + 1, first, end)
        case = choices[depth]
        choices[depth] += 1
        if _intersect(forms[depth + 2], spaces.equation, first, end, branching[depth], case):
            depth += 1
            choices[depth] = 0
    point = forms[branches + 1]  # At lambda = 0, each entry is its constant.
    for position in range(first, end):
        to_x = (point[4 * position + 1, 0] & ONE) | (point[4 * position + 3, 0] & ONE) << ONE
        to_z = (point[4 * position + 2, 0] & ONE) | (point[4 * position, 0] & ONE) << ONE
        spaces.layers[1, spaces.qubit_at[position]] = CLIFFORD_SENDING[to_x, to_z]
    return True
