"""Making a design from a grouping, and updating it for new coefficients or another state."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pennylane_ht.core.blas import one_blas_thread
from pennylane_ht.core.circuit import ReadoutCircuit, restricted
from pennylane_ht.core.connectivity import Connectivity, Wire
from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import PauliSum
from pennylane_ht.core.options import SearchOptions
from pennylane_ht.grouping.find import find_grouping
from pennylane_ht.grouping.grouping import Grouping, require_edges
from pennylane_ht.planning.column_generation import CIRCUITS_A_GROUP, choose_circuits, within_limit
from pennylane_ht.planning.coverage import Coverage, disjoint_coverage
from pennylane_ht.planning.design import Design
from pennylane_ht.planning.fit import balanced
from pennylane_ht.planning.noisy_search import search_for_noise
from pennylane_ht.planning.options import PlanOptions
from pennylane_ht.planning.problem import PlanningProblem, define_problem
from pennylane_ht.planning.shots import as_shares, named_shares, warm_start_shares
from pennylane_ht.states.covariances import StateModel
from pennylane_ht.states.sparse_state import State


def build_design(
    terms: PauliSum,
    grouping: Grouping,
    connectivity: Connectivity,
    plan_options: PlanOptions,
    search_options: SearchOptions,
    *,
    add_circuits: bool,
    register: Sequence[Wire] = (),
    state: State | StateModel | None = None,
    trust: float | None = None,
) -> Design:
    """Plan the measurement of ``terms``, starting from a grouping that holds all their words.

    ``state`` and ``trust`` override the options' reference.
    """
    register = register or grouping.wires
    problem = define_problem(terms, connectivity, plan_options, register, state=state, trust=trust)
    groups = grouping.labels_of(terms.words)
    circuit_of_class = groups[problem.classes.representatives]
    # With symmetries, a group that holds no representative may still be a useful circuit.
    members = np.unique(
        groups if plan_options.chooses_circuits and len(circuit_of_class) > 1 else circuit_of_class
    )
    labels = np.searchsorted(members, circuit_of_class)
    shares = named_shares("norm", problem.sizes, labels, len(members))
    search = search_options if add_circuits else None
    return _design(problem, grouping.circuits, members, labels, shares, search)


def update_coefficients(
    old: Design,
    terms: PauliSum,
    connectivity: Connectivity,
    search_options: SearchOptions,
    *,
    register: Sequence[Wire] = (),
    trust: float | None = None,
) -> Design:
    """The same circuits with shares and weights for new terms; new ones only for unread words."""
    before, state = old.problem, None
    found = old.terms.words.find(terms.words)
    same_words = np.array_equal(found, np.arange(len(old.terms)))
    if same_words and trust is None and terms.digest == old.terms.digest:
        if connectivity.restricted_to(terms.wires) != before.connectivity:
            require_edges(old.coverage.circuits, connectivity)
        return with_offsets(old, terms.offsets)
    if before.guess is not None and set(terms.wires) <= set(before.guess.wires):
        state = before.guess
    problem = define_problem(
        terms,
        connectivity,
        before.options,
        register,
        state=state,
        trust=trust,
        earlier=before.reference,
    )
    if same_words and trust is None:
        problem = replace(problem, measured=before.measured)
    circuit_of_class = np.full(len(problem.classes), -1)
    if problem.classes.is_trivial and before.classes.is_trivial:
        circuit_of_class = np.append(old.members[old.labels], -1)[found]
    elif same_words:
        circuit_of_class = old.members[old.labels]
    pool = _assign_circuits(problem, circuit_of_class, old, connectivity, search_options)
    members = (
        np.union1d(circuit_of_class, old.members)
        if before.options.chooses_circuits
        else np.unique(circuit_of_class)
    )
    labels = np.searchsorted(members, circuit_of_class)
    shares = warm_start_shares(
        np.bincount(old.members, old.shares, len(pool))[members], problem.sizes, labels
    )
    return _design(problem, pool, members, labels, shares, None)


def with_offsets(design: Design, offsets: Array) -> Design:
    """The design for observables that differ only in their offsets."""
    if np.array_equal(offsets, design.terms.offsets):
        return design
    return replace(design, problem=design.problem.changed(terms=design.terms.with_offsets(offsets)))


def with_circuits_for(
    design: Design, state: State | StateModel, trust: float, search: SearchOptions
) -> Design:
    """Choose a design's circuits again for a state, starting from those that it has."""
    problem = design.problem.on_state(state, trust)
    shares = warm_start_shares(design.shares, problem.sizes, design.labels)
    groups = len(design.coverage.fewest)
    return _design(problem, design.pool, design.members, design.labels, shares, search, groups)


def _assign_circuits(
    problem: PlanningProblem,
    circuit_of_class: Array,
    old: Design,
    connectivity: Connectivity,
    search: SearchOptions,
) -> tuple[ReadoutCircuit, ...]:
    """Give a circuit to each class that has -1 for one, and return the grown pool."""
    idle = np.setdiff1d(np.arange(len(old.pool)), old.members)
    for index in [*old.members[np.argsort(-old.shares, kind="stable")], *idle]:
        if circuit_of_class.min(initial=0) >= 0:
            break
        row = problem.classes.read_by(old.pool[index])
        circuit_of_class[row[circuit_of_class[row] < 0]] = index
    unread = circuit_of_class < 0
    if not unread.any():
        return old.pool
    words = problem.terms.words.take(problem.classes.representatives[unread])
    rest = PauliSum.from_terms(words, problem.sizes[unread])
    # A few further words are not worth the default search in the middle of a scan.
    search = replace(search, effort="fast") if search.effort == "default" else search
    extra = find_grouping(rest, *search_for_noise(connectivity, search, problem.options.noise))
    circuit_of_class[unread] = len(old.pool) + extra.labels_of(rest.words)
    return old.pool + extra.circuits


@one_blas_thread()
def _design(
    problem: PlanningProblem,
    pool: tuple[ReadoutCircuit, ...],
    members: Array,
    labels: Array,
    shares: Array,
    search: SearchOptions | None,
    groups: int | None = None,
) -> Design:
    """Settle shares and weights on some members of a pool; with a ``search``, add circuits too.

    Class t belongs to the group of ``pool[members[labels[t]]]``. The default limit on the
    circuits follows from the number of ``groups``, which is otherwise that of the members.
    """
    terms, options, classes = problem.terms, problem.options, problem.classes
    circuits = [restricted(pool[index], terms.wires) for index in members]
    require_edges(circuits, problem.connectivity)
    if not len(terms):
        weights = np.zeros((len(terms.offsets), 0))
        return Design(problem, Coverage([], [], 0), shares[:0], weights, labels, pool, labels)
    if options.overlap:
        coverage = Coverage(circuits, map(classes.read_by, circuits), len(classes))
    else:
        coverage = disjoint_coverage(circuits, labels)
    kept = np.flatnonzero(coverage.sizes)
    kept = kept[within_limit(coverage.take(kept), shares[kept], options.max_circuits)]
    if len(kept) < len(coverage):
        coverage, members, shares = coverage.take(kept), members[kept], as_shares(shares[kept])
        labels = coverage.first_readers()
    if problem.measured is not None:
        problem = problem.changed(measured=problem.measured.on(coverage))

    adds = search is not None and options.chooses_circuits and problem.sizes.any()
    splitter, guess = problem.splitter(int(len(coverage.words) * CIRCUITS_A_GROUP**adds)), None
    if adds and search is not None:
        split = choose_circuits(problem, splitter, coverage, shares, search, groups or len(kept))
        known = dict(zip(coverage.circuits, members.tolist(), strict=True))
        coverage, shares = split.coverage, split.shares
        guess = None if problem.is_list else split.multipliers
        new = tuple(circuit for circuit in coverage.circuits if circuit not in known)
        known |= {circuit: index for index, circuit in enumerate(new, len(pool))}
        pool, members = pool + new, np.array([known[circuit] for circuit in coverage.circuits])
        labels = coverage.first_readers()
    design = Design(problem, coverage, shares, np.zeros((0, 0)), labels, pool, members)
    return balanced(design, splitter, multipliers=guess)
