"""The paper's algebraic solver, which finds a Clifford layer for one template at a time.

It solves Eq. (6), Gamma (A^xx R + A^xz S) = A^zx R + A^zz S, for the layer A, given the template
Gamma and the words' exponents R and S. ``null_space`` solves the linear equations, and
``quadrics`` then makes A invertible. The restricted solver tries s(n) random templates with the
cutoff c(n). The exhaustive solver tries them all, with no cutoff.

Source: Miller et al., arXiv:2203.03646, "Mathematical Results" and "Solver Overview".
"""

from pennylane_ht.core.circuit import ANTICOMMUTES, SENT_TO_X, SENT_TO_Z
from pennylane_ht.core.jit import Array, inlined, large_kernel, subkernel
from pennylane_ht.solvers.algebraic.null_space import (
    NullSpaces,
    copy_forms,
    load_template,
    new_null_spaces,
    shrink_null_space,
)
from pennylane_ht.solvers.algebraic.quadrics import solve_quadrics
from pennylane_ht.solvers.interface import CircuitProblem, Outcome, Solution
from pennylane_ht.solvers.templates import (
    DEFAULT_SUBGRAPHS,
    are_all_templates,
    templates_for,
)

DEFAULT_CUTOFF = 3  # The smaller of the paper's two choices for hydrogen chains.
_TEMPLATES_A_CALL = 256  # Between calls of the kernel, Ctrl-C gets through.


@inlined
def _layer_fits(spaces: NullSpaces, word: Array, first: int) -> bool:
    """Eq. (6) for the current layer, on one component."""
    for position in range(first, spaces.component_end[first]):
        qubit = spaces.qubit_at[position]
        parity = ANTICOMMUTES[word[qubit], SENT_TO_X[spaces.layers[0, qubit]]]
        for link in range(spaces.link_start[position], spaces.link_start[position + 1]):
            across = spaces.links[link]
            parity ^= ANTICOMMUTES[word[across], SENT_TO_Z[spaces.layers[0, across]]]
        if parity:
            return False
    return True


@subkernel
def insert_on_template(spaces: NullSpaces, word: Array) -> bool:
    """Add a word if a layer is found that reads it too. If not, nothing changes."""
    first = 0
    while first < len(word):
        end = spaces.component_end[first]
        spaces.shrunk[first] = not _layer_fits(spaces, word, first)
        if spaces.shrunk[first]:
            copy_forms(spaces.forms, 0, first, end)
            shrink_null_space(spaces, spaces.forms[1], word, first)
            if not solve_quadrics(spaces, first):
                return False
        first = end
    first = 0
    while first < len(word):
        end, acts = spaces.component_end[first], False
        for position in range(first, end):
            qubit = spaces.qubit_at[position]
            acts |= word[qubit] != 0
            if spaces.shrunk[first]:
                spaces.layers[0, qubit] = spaces.layers[1, qubit]
        if acts:
            spaces.shrunk[first] = shrink_null_space(spaces, spaces.forms[0], word, first)
        first = end
    return True


@large_kernel
def _first_fitting(spaces: NullSpaces, letters: Array, templates: Array) -> int:
    """The first template on which a layer is found, or -1. The layer is left in ``layers[1]``."""
    for index in range(len(templates)):
        load_template(spaces, templates[index])
        first, solved = 0, True
        while solved and first < letters.shape[1]:
            for word in range(len(letters)):
                shrink_null_space(spaces, spaces.forms[0], letters[word], first)
            copy_forms(spaces.forms, 0, first, spaces.component_end[first])
            solved = solve_quadrics(spaces, first)
            first = spaces.component_end[first]
        if solved:
            return index
    return -1


def solve_on_templates(problem: CircuitProblem, templates: Array, cutoff: int) -> Solution | None:
    """A circuit on the first of the templates for which the solver finds a layer."""
    spaces = new_null_spaces(problem.letters.shape[1], problem.pairs, cutoff)
    for start in range(0, len(templates), _TEMPLATES_A_CALL):
        index = _first_fitting(
            spaces, problem.letters, templates[start : start + _TEMPLATES_A_CALL]
        )
        if index >= 0:
            return Solution(spaces.layers[1].copy(), problem.pairs[templates[start + index] > 0])
    return None


def cutoff_for(problem: CircuitProblem, *, exhaustive: bool) -> int:
    """The problem's cutoff. By default, the exhaustive solver has one that restricts nothing."""
    if not exhaustive:
        return DEFAULT_CUTOFF if problem.cutoff is None else problem.cutoff
    largest = _largest_component(problem)
    return largest if problem.cutoff is None else min(problem.cutoff, largest)


def exhaustive_algebraic(problem: CircuitProblem) -> Outcome:
    """Try every template with no cutoff, sparsest first, so the circuit has the fewest CZs."""
    return _solve(problem, templates_for(problem, None), cutoff_for(problem, exhaustive=True))


def restricted_algebraic(problem: CircuitProblem) -> Outcome:
    """Try ``subgraphs`` random templates, branching on at most ``cutoff`` quadrics a component."""
    templates = templates_for(problem, DEFAULT_SUBGRAPHS)
    return _solve(problem, templates, cutoff_for(problem, exhaustive=False))


def _solve(problem: CircuitProblem, templates: Array, cutoff: int) -> Outcome:
    complete = are_all_templates(templates, problem) and cutoff >= _largest_component(problem)
    return Outcome(solve_on_templates(problem, templates, cutoff), complete)


def _largest_component(problem: CircuitProblem) -> int:
    """No template has a connected component of more qubits."""
    return min(problem.letters.shape[1], min(len(problem.pairs), problem.max_cz) + 1)
