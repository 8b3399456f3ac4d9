"""Which plan serves a call: a given one, a remembered one, or one that follows new coefficients.

Such a plan fixes the circuits. ``state_fits`` then fits their weights and shares to each state.
"""

import gc
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

from pennylane_ht.core.connectivity import Connectivity, Wire
from pennylane_ht.core.jit import Array
from pennylane_ht.core.memo import Memo
from pennylane_ht.core.notices import warn_tailored
from pennylane_ht.core.observable import PauliSum
from pennylane_ht.grouping.cache import joined, related
from pennylane_ht.grouping.find import extend_grouping
from pennylane_ht.grouping.grouping import Grouping
from pennylane_ht.planning.building import build_plan, follow
from pennylane_ht.planning.circuits.noisy_search import search_for_noise
from pennylane_ht.planning.observable_list import ObservableList, coefficient_matrix
from pennylane_ht.planning.plan import Plan
from pennylane_ht.planning.plan_options import PlanOptions
from pennylane_ht.states.from_gates.gate_angles import GateAngles
from pennylane_ht.tapes.options.tailoring import Tailoring
from pennylane_ht.tapes.plan_choice.circuit_choice import plan_with_guess
from pennylane_ht.tapes.plan_choice.planned_terms import is_abstract, terms_to_plan
from pennylane_ht.tapes.plan_choice.preparations import Preparations
from pennylane_ht.tapes.reading.coefficients import Observables

_ESTIMATORS = 8
# Circuits are chosen again once the state is this far from the one that they were chosen for, but
# only after this many calls, and then four times as many: the choice takes as long as many calls.
_FAR, _FIRST_REVIEW, _REVIEW_GROWTH = 0.1, 16, 4
# Choosing circuits for this many terms takes seconds, and leaves so many objects that Python soon
# makes a full garbage collection. That takes as long as ten calls, so it is done with the planning.
_LARGE_PLAN = 128
_HOW_TO_PLAN = (
    "To use fewer shots, pass plan=ht.plan_measurements(...) for typical coefficients, or call "
    "the QNode once with known coefficients first"
)


@dataclass(frozen=True, eq=False)
class Planned:
    """A plan, where its words stand among the caller's, and the estimators made from it.

    Attributes:
        family: Equal for plans that differ only in their coefficients and circuits.
        origin: The plan whose circuits this one follows.
    """

    plan: Plan
    positions: Array
    family: Hashable = None
    origin: Plan | None = None
    estimators: Memo = field(default_factory=lambda: Memo(_ESTIMATORS))


@dataclass(frozen=True)
class Circumstances:
    """What a plan depends on, beside the observables and the user's options.

    Attributes:
        options: The plan's options, with this call's noise and symmetries.
        register: The tape's wires, on which a reference may be given.
        exact: Whether only the fewest circuits are wanted.
        states: The states to choose circuits for, if they are to be guessed.
        may_change: Whether this call may choose the circuits again.
    """

    connectivity: Connectivity
    options: PlanOptions
    register: tuple[Wire, ...] = ()
    exact: bool = False
    states: Preparations | None = None
    may_change: bool = False


@dataclass(eq=False)
class _Origin:
    """The first plan of a family, and the angles for which its circuits were chosen."""

    plan: Plan
    angles: GateAngles | None
    review: int = _FIRST_REVIEW
    calls: int = 0

    def is_outdated(self, now: Circumstances) -> bool:
        if not now.may_change or now.states is None:
            return False
        self.calls += 1
        is_far = self.angles is None or now.states.angles[0].distance(self.angles) > _FAR
        if self.calls < self.review or not is_far:
            return False
        self.review *= _REVIEW_GROWTH
        return now.states.central is not None


def plan_for(observables: Observables, tailoring: Tailoring, now: Circumstances) -> Planned:
    """The plan for some observables."""
    if tailoring.plan is not None:
        terms = terms_to_plan(observables, tailoring.plan.terms)
        return tailoring.derived.get(_key(terms, now), lambda: _from_given(terms, tailoring, now))
    unknown, terms, known = is_abstract(observables), terms_to_plan(observables), None
    grouping, memo = tailoring.grouping, tailoring.derived
    if grouping is None:
        device, search = search_for_noise(now.connectivity, tailoring.search, now.options.noise)
        entry, grouping, searched = tailoring.cache._lookup(terms, device, search, guessed=unknown)
        memo, known = entry.derived, entry.latest
        if searched and unknown:
            warn_tailored(
                "the coefficients are abstract, as under jit or vmap, so the terms were grouped "
                f"without their sizes. The result is still right. {_HOW_TO_PLAN}"
            )
    if unknown:
        terms = terms_to_plan(observables, known)
    blind = unknown and known is None
    if blind:  # A state would be built from, or weighed with, coefficients that mean nothing.
        if now.options.reference and tailoring.grouping is not None and not memo.peek("warned"):
            warn_tailored(f"the reference is not used with abstract coefficients. {_HOW_TO_PLAN}")
            memo.put("warned", True)
        now = replace(now, options=replace(now.options, reference=None), register=(), states=None)
    return _in_family(terms, grouping, memo, tailoring, now, blind)


def _in_family(
    terms: PauliSum,
    grouping: Grouping,
    memo: Memo,
    tailoring: Tailoring,
    now: Circumstances,
    blind: bool,
) -> Planned:
    """Follow the first plan with these options that ``memo`` holds, or else make that plan."""
    search, count = tailoring.search, coefficient_matrix(terms).shape[0]
    trust = tailoring.guesses(is_shifted=False) and (tailoring.trust, tailoring.is_noiseless)
    family = now.options.key(), now.exact, blind, search.result_key(), now.register, count, trust
    origin: _Origin | None = memo.peek(family)
    is_related = origin is not None and (
        origin.plan.terms.words is terms.words or related(origin.plan.terms.words, terms.words)
    )

    chooses = not now.exact and tailoring.grouping is None and now.options.chooses_circuits

    def first(review: int) -> _Origin:
        start = (
            grouping if tailoring.grouping is None else _given(terms, tailoring, now.connectivity)
        )
        plan = _built(terms, start, tailoring, now, chooses, stored=review == _FIRST_REVIEW)
        if chooses and len(terms) >= _LARGE_PLAN and gc.isenabled():
            gc.collect()
        return _Origin(plan, now.states.angles[0] if chooses and now.states else None, review)

    if origin is None:
        origin = memo.get(family, lambda: first(_FIRST_REVIEW))
    elif not is_related and (known := memo.peek((family, _key(terms, now)))) is not None:
        return known
    elif not is_related or (chooses and origin.is_outdated(now)):
        origin = first(origin.review if is_related else _FIRST_REVIEW)
        memo.put(family, origin)
    key = family, _key(terms, now)
    planned = memo.peek(key)
    if planned is None or planned.origin is not origin.plan:
        plan = follow(origin.plan, terms, now.connectivity, search, register=now.register)
        planned = Planned(
            plan, terms.words.find(plan.terms.words), (family, key[1][:-1]), origin.plan
        )
        memo.put(key, planned)
    return planned


def _built(
    terms: PauliSum,
    start: Grouping,
    tailoring: Tailoring,
    now: Circumstances,
    chooses: bool,
    stored: bool,
) -> Plan:
    """A new plan, or one that the cache's folder holds."""
    search, states = tailoring.search, now.states if chooses else None

    def build() -> Plan:
        if states is not None and states.central is not None:
            return plan_with_guess(terms, start, now.connectivity, now.options, search, states)
        return build_plan(
            terms,
            start,
            now.connectivity,
            now.options,
            search,
            add_circuits=chooses,
            register=now.register,
        )

    if not stored or tailoring.cache._folder is None:
        return build()
    # The guess is left out of the key, so that a run from other angles finds the circuits too.
    settings = search.for_qubits(len(terms.wires)).result_key()
    device = now.connectivity.restricted_to(terms.wires), now.register, settings
    chosen_by = chooses, None if states is None else states.trust
    key = _key(terms, now), now.options.key(), device, chosen_by, start.circuits, start.labels
    return tailoring.cache._stored("plan", key, load=Plan.load, save=Plan.save, build=build)


def _key(terms: PauliSum, now: Circumstances) -> tuple[Any, ...]:
    edges = now.connectivity.restricted_to(terms.wires).edges
    values = terms.digest if isinstance(terms, ObservableList) else terms.coefficients.tobytes()
    return terms.wires, edges, terms.words.keys().tobytes(), None if now.exact else values


def _from_given(terms: PauliSum, tailoring: Tailoring, now: Circumstances) -> Planned:
    given, family = tailoring.plan, _key(terms, now)[:-1]
    assert given is not None
    positions = terms.words.find(given.terms.words)
    if len(positions) == len(terms) and (positions >= 0).all():
        ours, theirs = coefficient_matrix(terms)[:, positions], coefficient_matrix(given.terms)
        # The tolerance covers single precision, in which a framework may hold the same numbers.
        if ours.shape == theirs.shape and (abs(ours - theirs) - 1e-6 * abs(theirs)).max() <= 0:
            return Planned(given, positions, family, given)
    plan = follow(given, terms, now.connectivity, tailoring.search)
    _report_new_circuits("plan", len(plan.design.pool) - len(given.design.pool))
    return Planned(plan, terms.words.find(plan.terms.words), family, given)


def _given(terms: PauliSum, tailoring: Tailoring, connectivity: Connectivity) -> Grouping:
    """The user's grouping, with any terms that it lacks."""
    given = tailoring.grouping
    assert given is not None
    if (given.words.find(terms.words) >= 0).all():
        return given
    wider = joined(given.connectivity, connectivity)
    grouping = extend_grouping(given, terms, wider, tailoring.search)
    _report_new_circuits("grouping", len(grouping) - len(given))
    return grouping


def _report_new_circuits(name: str, count: int) -> None:
    if count > 0:
        warn_tailored(
            f"no circuit of the given {name} reads some of the terms, so {count} more had to be "
            f"found. Was the {name} made for another observable?"
        )
