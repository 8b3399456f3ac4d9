"""Which design serves a batch: a given one, a kept one, or one updated for new coefficients.

A design fixes the circuits. ``fits.py`` then fits their shares and weights to each state.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pennylane_ht.core.connectivity import sorted_wires
from pennylane_ht.core.memo import Memo
from pennylane_ht.core.observable import Observables, PauliSum
from pennylane_ht.core.sandbox import Mutable
from pennylane_ht.grouping.cache import GroupingCache, joined, related
from pennylane_ht.grouping.find import extend_grouping
from pennylane_ht.grouping.grouping import Grouping
from pennylane_ht.measuring.batch import Batch, Task
from pennylane_ht.measuring.tuning import (
    FIRST_REVIEW,
    REVIEW_DISTANCE,
    REVIEW_GROWTH,
    START_OF_OPTIMISATION,
)
from pennylane_ht.planning.building import build_design, update_coefficients, with_circuits_for
from pennylane_ht.planning.design import Design
from pennylane_ht.planning.file import load_design, save_design
from pennylane_ht.planning.fit import fit
from pennylane_ht.planning.noisy_search import search_for_noise
from pennylane_ht.planning.options import PlanOptions
from pennylane_ht.states.covariances import StateModel
from pennylane_ht.states.from_gates.gate_angles import GateAngles
from pennylane_ht.states.from_gates.guess import Guess
from pennylane_ht.states.selected_ci import correlated_state
from pennylane_ht.states.sparse_state import State

_FEWEST_CIRCUITS = PlanOptions(allocation="uniform")
_HOW_TO_PLAN = (
    "To use fewer shots, pass plan=ht.plan_measurements(...) for typical coefficients, or call "
    "the QNode once with known coefficients first"
)


@dataclass(eq=False)
class _Origin(Mutable):
    """The first design of a family, and the angles for which its circuits were chosen."""

    design: Design
    angles: GateAngles | None = None
    review: int = FIRST_REVIEW
    calls: int = 0

    def is_outdated(self, batch: Batch) -> bool:
        self.calls += 1
        is_far = self.angles is None or batch.angles[0].distance(self.angles) > REVIEW_DISTANCE
        if self.calls < self.review or not is_far:
            return False
        self.review *= REVIEW_GROWTH
        return batch.central_guess is not None


class DesignLookup:
    """Finds the design for one batch.

    Designs are kept with the cache's grouping, so that QNodes which share a cache share them too.
    Those of a given grouping or plan are kept in ``designs``.

    Attributes:
        family: Equal for designs that differ only in their words, coefficients and circuits.
        words: Equal for equal words on equal edges.
    """

    def __init__(
        self,
        batch: Batch,
        cache: GroupingCache,
        designs: Memo[Hashable, Any],
        adapted: Memo[Hashable, Design],
    ) -> None:
        options, graph = batch.options, batch.site.connectivity
        self._batch, self._options, self._graph, self._cache = batch, options, graph, cache
        self._designs, self._adapted, self._grouping = designs, adapted, options.grouping
        self._is_exact, self._plan_options = not batch.first.totals, _plan_options(batch)
        self._terms, is_sized = self._find_terms()
        has_reference = self._plan_options.reference is not None
        if has_reference and not is_sized:  # Its state would be built from arbitrary coefficients.
            self._plan_options, has_reference = replace(self._plan_options, reference=None), False
        self._register = sorted_wires(batch.first.tape.wires) if has_reference else ()
        self._adds_circuits = options.grouping is None and self._plan_options.chooses_circuits
        self._uses_guess = self._adds_circuits and options.fits_circuits and batch.guesses
        self._uses_guess &= is_sized and not has_reference

        terms, guesses = self._terms, options.guesses(is_shifted=False)
        edges = graph.restricted_to(terms.wires).edges
        self.words = terms.wires, edges, terms.words.keys().tobytes()
        self._key = *self.words, None if self._is_exact else terms.digest
        self.family = (
            self._plan_options.key(),
            options.search.result_key(),
            (self._is_exact, is_sized, self._register, len(terms.offsets)),
            guesses and (options.trust, batch.surroundings.is_noiseless),
            options.plan and graph.edges,
        )

    def design(self) -> Design:
        """The family's first design, with the batch's words and coefficients."""
        key = self.family, self._key
        kept = self._designs.peek(key)
        origin = self._origin(None if kept is None else kept[0])
        if kept is None or kept[0] is not origin:
            self._designs.put(key, kept := (origin, self._updated(origin.design)))
        return kept[1]

    def _find_terms(self) -> tuple[PauliSum, bool]:
        """The terms to plan for, and whether their sizes mean anything. It may start a search."""
        task, options = self._batch.first, self._options
        if options.plan is not None:
            return _with_typical_coefficients(task, options.plan.terms), True
        terms, known = _with_typical_coefficients(task, None), None
        is_abstract = task.traced is not None and np.isnan(task.observables.coefficients).any()
        if options.grouping is None:
            device, search = search_for_noise(self._graph, options.search, self._plan_options.noise)
            entry, self._grouping, searched = self._cache._lookup(
                terms, device, search, guessed=bool(is_abstract)
            )
            self._designs, known = entry.designs, entry.latest
            if searched and is_abstract:
                options.warn(
                    "the coefficients are abstract, as under jit or vmap, so the terms were "
                    f"grouped without their sizes. The result is still right. {_HOW_TO_PLAN}"
                )
        elif is_abstract and self._plan_options.reference and not self._designs.peek("warned"):
            options.warn(f"the reference is not used with abstract coefficients. {_HOW_TO_PLAN}")
            self._designs.put("warned", True)
        if not is_abstract:
            return terms, True
        return _with_typical_coefficients(task, known), known is not None

    def _origin(self, earlier: _Origin | None) -> _Origin:
        """The design to start from. An ``earlier`` one has served these very terms."""
        plan, batch = self._options.plan, self._batch
        if plan is not None and not self._uses_guess:
            return earlier or _Origin(plan)
        origin: _Origin = self._designs.get(self.family, self._first)
        words = origin.design.terms.words
        if words is not self._terms.words and not related(words, self._terms.words):
            if earlier is not None:
                return earlier
            self._designs.put(self.family, origin := self._first())
        elif (
            self._uses_guess and batch.is_running and not batch.shifts and origin.is_outdated(batch)
        ):
            self._designs.put(self.family, origin := self._first(origin.review))
        return origin

    def _first(self, review: int = FIRST_REVIEW) -> _Origin:
        """A design with newly chosen circuits, or one that the cache's folder holds."""
        angles = self._batch.angles[0] if self._uses_guess else None
        if self._options.plan is not None and angles is not None:
            state = angles.layout, angles.values.tobytes(), self._batch.trust
            adapt = partial(self._built, self._updated(self._options.plan))
            return _Origin(
                self._adapted.get((self.family, self._key, state), adapt), angles, review
            )
        terms, start = self._terms, self._whole_grouping()
        if review != FIRST_REVIEW or self._cache._folder is None:
            return _Origin(self._built(start), angles, review)
        # The guess is left out of the key, so that a run from other angles finds the circuits too.
        settings = self._options.search.for_qubits(len(terms.wires)).result_key()
        device = self._graph.restricted_to(terms.wires), self._register, settings
        chosen_by = self._adds_circuits, self._batch.trust if self._uses_guess else None
        key = self._key, self._plan_options.key(), device, chosen_by, start.circuits, start.labels
        build = partial(self._built, start)
        design = self._cache._stored("plan", key, load=load_design, save=save_design, build=build)
        return _Origin(design, angles)

    def _built(self, start: Grouping | Design) -> Design:
        """Circuits that suit the guess, if there is one, with weights that assume nothing of it."""
        search, guess = self._options.search, self._uses_guess and self._batch.central_guess
        state = self._state_to_plan_for(guess) if guess else None
        trust = self._batch.trust_in(guess) if guess else None
        if isinstance(start, Design):
            if state is None or trust is None:
                return start
            design = with_circuits_for(start, state, trust, search)
        else:
            design = build_design(
                self._terms,
                start,
                self._graph,
                self._plan_options,
                search,
                add_circuits=self._adds_circuits,
                register=self._register,
                state=state,
                trust=trust,
            )
        neutral = design.problem.on_state(None, self._plan_options.trust)
        return design if state is None else fit(design, neutral)

    def _state_to_plan_for(self, guess: Guess) -> State | StateModel:
        """The guess, unless it is the start of an optimisation, such as Hartree-Fock.

        That heads for a low-energy state nearby, and the circuits will have to serve all the way.
        """
        state, terms = guess.state, self._terms
        if isinstance(state, State) and not terms.is_list and len(self._batch.angles[0].values):
            heaviest, rest = state.heaviest(1)
            if rest <= 1 - START_OF_OPTIMISATION:
                kept = terms.coefficients * ~self._plan_options.symmetries.vanishing(terms.words)
                start = replace(heaviest, amplitudes=np.ones(1, complex))
                return correlated_state(start, terms.words, kept)
        return state

    def _updated(self, design: Design) -> Design:
        if design is self._options.plan and _has_same_terms(design.terms, self._terms):
            return design
        search = self._options.search
        found = update_coefficients(
            design, self._terms, self._graph, search, register=self._register
        )
        if self._options.plan is not None:
            self._report_new_circuits("plan", len(found.pool) - len(design.pool))
        return found

    def _whole_grouping(self) -> Grouping:
        """The cache's grouping, or the user's with any terms that it lacks."""
        given = self._grouping
        assert given is not None
        if (given.words.find(self._terms.words) >= 0).all():
            return given
        wider = joined(given.connectivity, self._graph)
        grouping = extend_grouping(given, self._terms, wider, self._options.search)
        self._report_new_circuits("grouping", len(grouping) - len(given))
        return grouping

    def _report_new_circuits(self, name: str, count: int) -> None:
        if count > 0:
            self._options.warn(
                f"no circuit of the given {name} reads some of the terms, so {count} more had to "
                f"be found. Was the {name} made for another observable?"
            )


def _plan_options(batch: Batch) -> PlanOptions:
    """The user's options for a plan, with the batch's noise and symmetries."""
    options, own = batch.options, batch.options.planning
    if not batch.first.totals:
        return _FEWEST_CIRCUITS
    if options.plan is not None:
        return own
    noise = batch.site.noise if options.noise not in (None, False) else None
    if noise is None and batch.symmetries is own.symmetries:
        return own
    return replace(own, noise=noise, symmetries=batch.symmetries)


def _has_same_terms(given: PauliSum, terms: PauliSum) -> bool:
    """Whether they are equal in some order, to the single precision that a framework may use."""
    positions = terms.words.find(given.words)
    if len(positions) != len(terms) or (positions < 0).any():
        return False
    ours, theirs = terms.matrix[:, positions], given.matrix
    return ours.shape == theirs.shape and (abs(ours - theirs) - 1e-6 * abs(theirs)).max() <= 0


def _with_typical_coefficients(task: Task, known: PauliSum | None) -> PauliSum:
    """A task's observables. An abstract coefficient is as it was last ``known``, or else typical.

    A word whose coefficients are all zero is trainable. It counts as typical too, unless it was
    planned as a zero, or its derivative would rest on a single shot.
    """
    terms, sizes = task.observables, task.observables.coefficients
    if task.traced is None or not (missing := np.isnan(sizes) | (sizes == 0)).any():
        return terms
    sizes = sizes.copy()
    if known is not None:
        earlier = np.append(known.coefficients, np.nan)[known.words.find(terms.words)]
        sizes[missing] = np.where(np.isnan(sizes) | (earlier == 0), earlier, np.nan)[missing]
    unset = missing if known is None else np.isnan(sizes)
    typical = np.abs(sizes[~unset & (sizes != 0)])
    sizes[unset] = np.median(typical) if len(typical) else 1.0
    if not terms.is_list:
        return PauliSum(terms.words, sizes)
    matrix = terms.matrix.copy()
    matrix.data[np.isnan(matrix.data)] = 0
    return Observables.from_matrix(terms.words, matrix + task.traced * np.where(missing, sizes, 0))
