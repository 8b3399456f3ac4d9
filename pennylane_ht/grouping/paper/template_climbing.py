"""Hill climbing over templates, to find one group with the algebraic solver.

A plan asks for thousands of circuits, which is too many to try all of Algorithm 1's templates for
each. So a first batch holds the empty template, earlier winners, and random templates inside the
leading term's support. Each later batch adds or removes a few edges of the best template so far.
"""

from collections import deque

import numpy as np

from pennylane_ht.core.jit import Array
from pennylane_ht.grouping.grouping_problem import BETTER, GroupingProblem
from pennylane_ht.grouping.search.grouper import Grouper
from pennylane_ht.solvers.problem import Solution

_BATCH = 24  # This many templates repay the overhead of one call of the kernel.
_MOST_TEMPLATES = 4 * _BATCH  # This many give a plan as good as propagation's on LiH.
_REMEMBERED = 64  # Winners, from which half of each first batch is drawn.
_CHANGES = 0.7  # The mean number of edges that change, besides the one that always does.


class TemplateClimber:
    """Proposes groups on a grouper whose gains the caller sets."""

    def __init__(self, problem: GroupingProblem, grouper: Grouper) -> None:
        self._problem, self._grouper, self._letters = problem, grouper, problem.words.letters()
        self._rng = np.random.default_rng(problem.options.seed)
        subgraphs = problem.options.subgraphs_for(problem.qubits) or _MOST_TEMPLATES
        self._count = min(subgraphs, _MOST_TEMPLATES) if len(problem.pairs) else 1
        self._winners = deque([np.zeros(len(problem.pairs), np.uint8)], _REMEMBERED)

    def propose(self, order: Array) -> tuple[Array, Solution]:
        """The words and the circuit of the best group found when words are tried in this order."""
        first = self._first_batch(self._letters[order[0]])[: self._count]
        value, members, circuit = self._grouper.propose(order, templates=first)
        for tried in range(_BATCH, self._count, _BATCH):
            nearby = self._near(self._problem.template_of(circuit))[: self._count - tried]
            found = self._grouper.propose(order, templates=nearby)
            if found[0] > value * BETTER:
                value, members, circuit = found
        self._winners.append(self._problem.template_of(circuit))
        return members, circuit

    def _first_batch(self, leader: Array) -> Array:
        rng, pairs = self._rng, self._problem.pairs
        inside = leader[pairs].all(axis=1)
        # As when templates are sampled, dense graphs get a mean degree of about 2 at most.
        most = min(1.0, np.count_nonzero(leader) / max(inside.sum(), 1))
        templates = inside & (rng.random((_BATCH, len(pairs))) < most * rng.random((_BATCH, 1)))
        for row, winner in enumerate(rng.permutation(len(self._winners))[: _BATCH // 2]):
            templates[2 * row + 1] = self._winners[winner]
        templates[0] = False
        return self._within_max_cz(templates)

    def _near(self, template: Array) -> Array:
        edges = len(template)
        changes = self._rng.random((_BATCH, edges)) < _CHANGES / edges
        changes[np.arange(_BATCH), np.resize(self._rng.permutation(edges), _BATCH)] = True
        return self._within_max_cz(changes ^ (template != 0))

    def _within_max_cz(self, templates: Array) -> Array:
        for row in np.flatnonzero(templates.sum(axis=1) > self._problem.max_cz):
            used = self._rng.permutation(np.flatnonzero(templates[row]))
            templates[row, used[self._problem.max_cz :]] = False
        return templates.astype(np.uint8)
