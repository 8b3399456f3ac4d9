"""Making a plan from a grouping, and following new coefficients with it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from pennylane_ht.core.blas import one_blas_thread
from pennylane_ht.core.circuit import ReadoutCircuit, restricted
from pennylane_ht.core.connectivity import Connectivity, Wire, sorted_wires
from pennylane_ht.core.jit import Array
from pennylane_ht.core.notices import warn
from pennylane_ht.core.observable import PauliSum
from pennylane_ht.core.options import SearchOptions
from pennylane_ht.grouping.find import find_grouping
from pennylane_ht.grouping.grouping import Grouping, require_edges
from pennylane_ht.planning.circuits.column_generation import (
    CIRCUITS_A_GROUP,
    choose_circuits,
    within_limit,
)
from pennylane_ht.planning.circuits.noisy_search import search_for_noise
from pennylane_ht.planning.coverage import Coverage, disjoint_coverage
from pennylane_ht.planning.design import Design, PlanningProblem
from pennylane_ht.planning.observable_list import coefficient_matrix, offsets_of, same_coefficients
from pennylane_ht.planning.plan import Plan
from pennylane_ht.planning.plan_options import PlanOptions
from pennylane_ht.planning.shots.allocation import as_shares, named_shares, revived
from pennylane_ht.planning.weights.fitting import fitted
from pennylane_ht.states.covariances import StateModel
from pennylane_ht.states.sparse_state import Reference, State
from pennylane_ht.states.symmetries import in_sector


def define_problem(
    terms: PauliSum,
    connectivity: Connectivity,
    options: PlanOptions,
    register: Sequence[Wire] = (),
    *,
    state: State | StateModel | None = None,
    trust: float | None = None,
    earlier: Reference | None = None,
) -> PlanningProblem:
    """Check that the options fit the terms, and place the reference on its wires.

    It may be given on the terms' wires, the device's, or a ``register`` such as a tape's. An
    ``earlier`` placement stays as long as it has all wires of the terms.
    """
    options.require_observables(len(offsets_of(terms)))
    options = options if trust is None else replace(options, trust=trust)
    covers = earlier is not None and set(terms.wires) <= set(earlier.state.wires)
    reference = earlier if covers else options.reference or earlier
    if state is not None or not len(terms):
        reference = None
    if reference is not None:
        reference = _placed(reference, terms, [register, connectivity.wires])
    if reference is not None:
        in_sector(reference.state, options.symmetries, is_bits=reference.bits is not None)
    device = connectivity.restricted_to(terms.wires)
    return PlanningProblem(terms, device, options, reference, state if len(terms) else None)


def _placed(reference: Reference, terms: PauliSum, wider: list[Sequence[Wire]]) -> Reference | None:
    """The reference on its wires, or None if it fits only one observable of several."""
    try:
        return reference.placed(terms.wires, "reference", wider)
    except ValueError as error:
        matrix = sparse.csr_array(coefficient_matrix(terms))
        for columns in np.split(matrix.indices, matrix.indptr[1:-1]):
            with suppress(ValueError):
                reference.placed(sorted_wires(terms.words.take(columns).support()), "", wider)
                warn(f"the reference is not used, as it does not fit all the observables: {error}")
                return None
        raise


def build_plan(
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
) -> Plan:
    """Plan the measurement of ``terms``, starting from a grouping that holds all their words.

    ``terms`` may be an ``ObservableList``. ``state`` and ``trust`` override the options' reference.
    """
    register = register or grouping.wires
    problem = define_problem(terms, connectivity, plan_options, register, state=state, trust=trust)
    groups = grouping.labels_of(terms.words)
    homes = groups[problem.classes.representatives]
    # With symmetries, a group that holds no representative may still be a useful circuit.
    members = np.unique(groups if plan_options.chooses_circuits and len(homes) > 1 else homes)
    labels = np.searchsorted(members, homes)
    shares = named_shares("norm", problem.sizes, labels, len(members))
    search = search_options if add_circuits else None
    return Plan(_design(problem, grouping.circuits, members, labels, shares, search))


def follow(
    plan: Plan,
    terms: PauliSum,
    connectivity: Connectivity,
    search_options: SearchOptions,
    *,
    register: Sequence[Wire] = (),
    state: State | StateModel | None = None,
    trust: float | None = None,
) -> Plan:
    """The same circuits with shares and weights for new terms; new ones only for unread words."""
    old, before = plan.design, plan.design.problem
    found = plan.terms.words.find(terms.words)
    same_words = np.array_equal(found, np.arange(len(plan.terms)))
    same_state = state is None and trust is None
    if same_words and same_state and same_coefficients(terms, plan.terms):
        if connectivity.restricted_to(terms.wires) != plan.connectivity:
            require_edges(old.coverage.circuits, connectivity)
        if np.array_equal(offsets_of(terms), offsets_of(plan.terms)):
            return plan
        return Plan(replace(old, problem=before.changed(terms=terms)))

    if state is None and before.guess is not None and set(terms.wires) <= set(before.guess.wires):
        state = before.guess
    problem = define_problem(
        terms,
        connectivity,
        plan.options,
        register,
        state=state,
        trust=trust,
        earlier=before.reference,
    )
    if same_words and same_state:
        problem = replace(problem, measured=before.measured)
    homes = np.full(len(problem.classes), -1)
    if problem.classes.is_trivial and before.classes.is_trivial:
        homes = np.append(old.members[old.labels], -1)[found]
    elif same_words:
        homes = old.members[old.labels]
    pool = _assign_circuits(problem, homes, old, connectivity, search_options)
    members = np.union1d(homes, old.members) if plan.options.chooses_circuits else np.unique(homes)
    labels = np.searchsorted(members, homes)
    shares = revived(
        np.bincount(old.members, old.shares, len(pool))[members], problem.sizes, labels
    )
    return Plan(_design(problem, pool, members, labels, shares, None))


def _assign_circuits(
    problem: PlanningProblem,
    homes: Array,
    old: Design,
    connectivity: Connectivity,
    search: SearchOptions,
) -> tuple[ReadoutCircuit, ...]:
    """Give each class whose entry in ``homes`` is -1 a circuit, and return the grown pool."""
    idle = np.setdiff1d(np.arange(len(old.pool)), old.members)
    for index in [*old.members[np.argsort(-old.shares, kind="stable")], *idle]:
        if homes.min(initial=0) >= 0:
            break
        row = problem.classes.read_by(old.pool[index])
        homes[row[homes[row] < 0]] = index
    unread = homes < 0
    if not unread.any():
        return old.pool
    words = problem.terms.words.take(problem.classes.representatives[unread])
    rest = PauliSum.from_terms(words, problem.sizes[unread])
    # A few further words are not worth the default search in the middle of a scan.
    search = replace(search, effort="fast") if search.effort == "default" else search
    extra = find_grouping(rest, *search_for_noise(connectivity, search, problem.options.noise))
    homes[unread] = len(old.pool) + extra.labels_of(rest.words)
    return old.pool + extra.circuits


@one_blas_thread()
def _design(
    problem: PlanningProblem,
    pool: tuple[ReadoutCircuit, ...],
    members: Array,
    labels: Array,
    shares: Array,
    search: SearchOptions | None,
) -> Design:
    """Settle shares and weights on some members of a pool; with a ``search``, add circuits too.

    Class t belongs to the group of ``pool[members[labels[t]]]``.
    """
    terms, options, classes = problem.terms, problem.options, problem.classes
    circuits = [restricted(pool[index], terms.wires) for index in members]
    require_edges(circuits, problem.connectivity)
    if not len(terms):
        weights = np.zeros((len(offsets_of(terms)), 0))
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
        split = choose_circuits(problem, splitter, coverage, shares, search)
        known = dict(zip(coverage.circuits, members.tolist(), strict=True))
        coverage, shares = split.coverage, split.shares
        guess = None if problem.is_list else split.multipliers
        new = tuple(circuit for circuit in coverage.circuits if circuit not in known)
        known |= {circuit: index for index, circuit in enumerate(new, len(pool))}
        pool, members = pool + new, np.array([known[circuit] for circuit in coverage.circuits])
        labels = coverage.first_readers()
    shares, weights, costs = fitted(problem, splitter, coverage, shares, labels, guess=guess)
    return Design(problem, coverage, shares, weights, labels, pool, members, costs)
