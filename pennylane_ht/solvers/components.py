"""The outer loop of the brute-force and numerical solvers: one template, split by component.

Row i of Eq. (6) involves only qubit i and its neighbours in the template, so each connected
component can be solved alone. Here a word is a Python integer with two bits for each qubit, which
hold its letter code.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache

import networkx as nx
import numpy as np

from pennylane_ht.core.circuit import HADAMARD, MEASURING, SENT_TO_X, SENT_TO_Z
from pennylane_ht.core.jit import Array
from pennylane_ht.solvers.problem import CircuitProblem, Solution

# Takes independent commuting words and a connected template; gives a layer or None.
LayerSolver = Callable[[Array, Array], Array | None]
Basis = tuple[int, ...]

_REMEMBERED_ANSWERS = 1 << 17  # This keeps the caches to some tens of megabytes.


def as_integers(letters: Array) -> list[int]:
    """Each row of letter codes as an integer."""
    return [sum(code << 2 * qubit for qubit, code in enumerate(row)) for row in letters.tolist()]


def as_letters(words: Sequence[int], qubits: Sequence[int]) -> Array:
    """The letter codes of integer words on some qubits."""
    codes = [[word >> 2 * qubit & 3 for qubit in qubits] for word in words]
    return np.array(codes, np.uint8).reshape(len(words), len(qubits))


def commutes_with_all(word: int, others: Iterable[int]) -> bool:
    """Whether a word commutes with each of some others."""
    x_bits = (4 ** word.bit_length() - 1) // 3
    swapped = (word & x_bits) << 1 | word >> 1 & x_bits
    return not any((swapped & other).bit_count() & 1 for other in others)


def with_word(basis: Basis, word: int) -> Basis:
    """The reduced echelon basis with one more word; the same object if it is in the span."""
    for row in basis:
        word = min(word, word ^ row)
    if not word:
        return basis
    return tuple(sorted([word, *(min(row, row ^ word) for row in basis)]))


def stabilizers(qubits: Sequence[int], layer: Array, pairs: Array) -> list[int]:
    """The words that a circuit turns into single Zs. It reads whatever commutes with them all."""
    generators = [int(SENT_TO_X[c]) << 2 * qubit for qubit, c in zip(qubits, layer, strict=True)]
    for pair in pairs.tolist():
        for own, other in (pair, pair[::-1]):
            generators[own] |= int(SENT_TO_Z[layer[other]]) << 2 * qubits[other]
    return generators


def largest_component(problem: CircuitProblem) -> int:
    """The most qubits that one component of a template can have."""
    sizes = map(len, nx.connected_components(nx.Graph(problem.pairs.tolist())))
    return min(max(sizes, default=1), problem.max_cz + 1)


class Component:
    """A connected part of a template, with ``pairs`` numbered by position in ``qubits``."""

    def __init__(self, qubits: Sequence[int], edges: Iterable[tuple[int, int]]) -> None:
        self.qubits = list(qubits)
        self.mask = sum(3 << 2 * qubit for qubit in qubits)
        self.pairs = np.searchsorted(qubits, np.array(list(edges), np.int64).reshape(-1, 2))


class ComponentSolver:
    """Splits templates and solves their parts. Templates share parts, so answers are kept."""

    def __init__(self, qubits: int, solve_layer: LayerSolver) -> None:
        self.qubits, self._solve_layer = qubits, solve_layer
        self._component = lru_cache(_REMEMBERED_ANSWERS)(Component)
        self.solve = lru_cache(_REMEMBERED_ANSWERS)(self._solve)

    def split(self, pairs: Array) -> list[Component]:
        """The components of a template, smallest first, lone qubits included."""
        edges = [(a, b) for a, b in pairs.tolist()]
        joined = nx.utils.UnionFind(range(self.qubits))
        for edge in edges:
            joined.union(*edge)
        return [
            self._component(tuple(sorted(part)), tuple(e for e in edges if e[0] in part))
            for part in sorted(joined.to_sets(), key=len)
        ]

    def _solve(self, part: Component, basis: Basis) -> tuple[Array, list[int]] | None:
        letters = as_letters(basis, part.qubits)
        if len(part.qubits) == 1:
            layer: Array | None = MEASURING[letters[0]]
        else:
            layer = self._solve_layer(letters, part.pairs)
        return None if layer is None else (layer, stabilizers(part.qubits, layer, part.pairs))


class TemplateSet:
    """A growing set of words for which one template has a layer."""

    def __init__(self, solver: ComponentSolver, pairs: Array) -> None:
        self._solver, self._pairs, self._parts = solver, pairs, solver.split(pairs)
        self._bases: dict[Component, Basis] = dict.fromkeys(self._parts, ())
        self._answers: dict[Component, tuple[Array, list[int]]] = {}

    def add(self, *words: int) -> bool:
        """Take in the words if a layer still exists; otherwise change nothing."""
        grown = {}
        for part, basis in self._bases.items():
            for word in words:
                if (larger := with_word(basis, word & part.mask)) is not basis:
                    if not commutes_with_all(word & part.mask, basis):
                        return False
                    grown[part] = basis = larger
        answers = {}
        for part, basis in grown.items():
            known = self._answers.get(part)
            if known is None or not all(commutes_with_all(word, known[1]) for word in words):
                if (answer := self._solver.solve(part, basis)) is None:
                    return False
                answers[part] = answer
        self._bases |= grown
        self._answers |= answers
        return True

    def solution(self) -> Solution:
        """The circuit, without its CZs on components where no word acts."""
        layer = np.full(self._solver.qubits, HADAMARD, np.uint8)
        used = np.zeros(len(layer), bool)
        for part, (cliffords, _) in self._answers.items():
            layer[part.qubits], used[part.qubits] = cliffords, True
        return Solution(layer, self._pairs[used[self._pairs[:, 0]]])


def first_solution(
    problem: CircuitProblem, templates: Array, solve_layer: LayerSolver
) -> Solution | None:
    """The circuit on the first of the templates that has one."""
    solver = ComponentSolver(problem.letters.shape[1], solve_layer)
    basis = independent_words(problem.letters)
    for template in templates:
        words = TemplateSet(solver, problem.pairs[template != 0])
        if words.add(*basis):
            return words.solution()
    return None


def independent_words(letters: Array) -> Basis:
    """A basis of the words' span. Eq. (6) is linear in the words, so it stands for them all."""
    basis: Basis = ()
    for word in as_integers(letters):
        basis = with_word(basis, word)
    return basis
