"""What every solver is asked, what it answers, and the templates that it tries.

A solver looks for a template and a Clifford layer that satisfy Eq. (6) of Miller et al.,
arXiv:2203.03646, for some commuting words. Equation numbers in this folder refer to that paper.
A *template* is a subgraph of the device, held as a row of one flag for each edge.
"""

from dataclasses import dataclass
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np

from pennylane_ht.core.jit import Array

MAX_TEMPLATES = 1 << 20  # They are all held in memory.
DEFAULT_SUBGRAPHS = 1000  # The smaller of the paper's two choices for hydrogen chains.


@dataclass(frozen=True, eq=False)
class CircuitProblem:
    """Is there a circuit on a subgraph of ``pairs`` that reads these commuting words?

    Attributes:
        letters: The words, as a (words, qubits) array of letter codes.
        pairs: The device's edges, as an (edges, 2) array of qubit numbers.
        max_cz: The most CZs that the circuit may have.
        subgraphs: The paper's s(n); None leaves it to the solver.
        cutoff: The paper's c(n); None leaves it to the solver.
        seed: Fixes every random choice.
    """

    letters: Array
    pairs: Array
    max_cz: int
    subgraphs: int | None = None
    cutoff: int | None = None
    seed: int = 0


class Solution(NamedTuple):
    """A circuit: an index into ``circuit.NAMES`` for each qubit, and the CZ pairs."""

    layer: Array
    pairs: Array


class Outcome(NamedTuple):
    """A solver's answer. With no solution, ``conclusive`` says that none exists."""

    solution: Solution | None
    conclusive: bool = True


def count_templates(edges: int, max_cz: int) -> int:
    """The number of subgraphs with at most ``max_cz`` edges."""
    return 1 << edges if max_cz >= edges else sum(comb(edges, k) for k in range(max_cz + 1))


def templates_for(problem: CircuitProblem, default: int | None) -> Array:
    """The templates to try: ``subgraphs`` random ones, else ``default`` many, else all of them."""
    count = problem.subgraphs or default
    if count is None:
        return all_templates(len(problem.pairs), problem.max_cz)
    rng = np.random.default_rng(problem.seed)
    return sample_templates(problem.pairs, count, problem.max_cz, rng)


def are_all_templates(templates: Array, problem: CircuitProblem) -> bool:
    """Whether some distinct templates are all that the problem allows."""
    return len(templates) == count_templates(len(problem.pairs), problem.max_cz)


def all_templates(edges: int, max_cz: int) -> Array:
    """Every subgraph with at most ``max_cz`` edges, sparsest first."""
    count = count_templates(edges, max_cz)
    if count > MAX_TEMPLATES:
        raise ValueError(
            f"an exhaustive search over {edges} edges is beyond the limit of {MAX_TEMPLATES:,} "
            "subgraphs; set max_cz, or use solver='auto'"
        )
    templates = np.zeros((count, edges), np.uint8)
    start = 1
    for size in range(1, min(max_cz, edges) + 1):
        chosen = np.array(list(combinations(range(edges), size)))
        templates[np.arange(start, start + len(chosen))[:, None], chosen] = 1
        start += len(chosen)
    return templates


def sample_templates(pairs: Array, count: int, max_cz: int, rng: np.random.Generator) -> Array:
    """``count`` distinct random subgraphs, sparsest first, always with the empty one.

    Edges are drawn with probability 1/2, as in the paper. On dense graphs, where such subgraphs
    hardly ever fit, the probability is lowered to give a mean degree of about 2.
    """
    edges = len(pairs)
    if count >= (total := count_templates(edges, max_cz)):
        return all_templates(edges, max_cz)
    if count > MAX_TEMPLATES:
        raise ValueError(f"subgraphs={count:,} is beyond the limit of {MAX_TEMPLATES:,}")
    if total <= min(4 * count, MAX_TEMPLATES):  # Random draws would often repeat.
        picked = np.sort(1 + rng.choice(total - 1, count - 1, replace=False))
        return all_templates(edges, max_cz)[np.r_[0, picked]]
    probability = min(0.5, len(np.unique(pairs)) / edges)
    found = {bytes(edges): np.zeros(edges, np.uint8)}
    while len(found) < count:
        template = np.zeros(edges, np.uint8)
        template[rng.permutation(edges)[: min(max_cz, rng.binomial(edges, probability))]] = 1
        found[template.tobytes()] = template
    return np.array(sorted(found.values(), key=np.count_nonzero))
