"""The entry point that turns an observable into a measurement plan."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

from pennylane_ht.core.aliases import ConnectivityLike, ObservableLike
from pennylane_ht.core.chips import resolve_connectivity
from pennylane_ht.core.noise import Noise, checked_noise
from pennylane_ht.core.notices import warn
from pennylane_ht.core.observable import read_observables
from pennylane_ht.core.options import SearchKeywords, SearchOptions
from pennylane_ht.grouping.find import find_grouping
from pennylane_ht.grouping.grouping import Grouping
from pennylane_ht.plan import Plan
from pennylane_ht.planning.building import build_design
from pennylane_ht.planning.noisy_search import search_for_noise
from pennylane_ht.planning.options import (
    DEFAULT_TRUST,
    LONE_PRECISION,
    PLAN_KEYWORDS,
    Allocation,
    ErrorsLike,
    PlanOptions,
)
from pennylane_ht.planning.problem import define_problem
from pennylane_ht.states.sparse_state import ReferenceLike
from pennylane_ht.states.symmetries import SymmetriesLike, read_symmetries, with_found_symmetries


def plan_measurements(
    observable: ObservableLike | Sequence[ObservableLike],
    connectivity: ConnectivityLike | None = None,
    *,
    grouping: Grouping | None = None,
    reference: ReferenceLike | None = None,
    noise: Noise | bool | None = None,
    symmetries: SymmetriesLike = None,
    precision: ErrorsLike | None = None,
    max_circuits: int | None = None,
    trust: float = DEFAULT_TRUST,
    allocation: Allocation = "optimal",
    overlap: bool = True,
    **search: Unpack[SearchKeywords],
) -> Plan:
    """Choose circuits, their shares of the shots, and weights that make the variance small.

    Each circuit g measures a fragment A_g of the observable with a share p_g of the shots, and
    shots x variance = sum of Var(A_g) / p_g. The fragments add up to the observable, so a poor
    reference cannot bias the estimate. Only ``noise`` and ``symmetries`` state facts that the
    estimate relies on.

    Args:
        observable: As in ``group_terms``, or a list of such. The observables of a list share
            circuits and shots, each has its own weights, and their mean variance is minimised.
        connectivity: As in ``group_terms``. The default is the grouping's, or else ``"line"``.
        grouping: Use this grouping's circuits, and add none. Options that would steer a search
            then get a warning, as does a ``max_cz`` that these circuits exceed.
        reference: A guess at the state to be measured. From a bit string, such as
            ``qml.qchem.hf_state(...)`` in the observable's encoding, a correlated low-energy state
            is built. A state vector, or a mapping from bit string to amplitude, is used as it is.
            Entries follow the observable's wires in wire order, or wires 0, 1, ... up to its
            highest. ``qml.BasisState`` and ``qml.StatePrep`` name their own wires.
            For a list of several observables, a bit string is just that basis state.
        noise: A ``Noise``, or True for the connectivity's own rates. The plan minimises the
            variance after the correction of these errors, and its estimates correct them.
        symmetries: Signed Pauli words that are +1 on the state, such as ``"-ZIZI"`` or
            ``-qml.Z(0) @ qml.Z(2)``, through which a circuit may read a term. True stands for all
            words that commute with every term and have a definite value on the reference. A pair
            such as ``(number_operator, 4)`` gives a conserved sum of Z-words with its value. The
            estimate is right only for states that have these symmetries.
        precision: For a list, the standard error wanted for each observable, or one for all. The
            plan then needs the fewest shots to reach all of them; ``Plan.shots_for`` says how many.
        max_circuits: The most circuits to use; by default 1.9 times as many as there are groups.
        trust: From 0 to 1. The plan minimises ``trust`` times the cost on the reference plus the
            rest times the cost on the maximally mixed state. Try 0.9 far from convergence.
        allocation: ``"optimal"``, or a fixed rule on the groups' circuits: ``"norm"`` (shots in
            proportion to the 2-norm of a group's coefficients), ``"uniform"``, ``"heuristic"``
            (the paper's sqrt(m * sum of c²)) or ``"full"`` (all the shots for each circuit).
        overlap: If False, each circuit reads only its own group, as in the paper.
        **search: The options of ``group_terms``. ``effort`` also sets how many further circuits
            are tried.

    Raises:
        ValueError: If options are out of range or conflict, the reference does not fit the wires,
            ``max_circuits`` is too few to read every term, the grouping lacks a term or has a CZ
            that the connectivity lacks, or the symmetries contradict each other or the reference.
        TypeError: If an observable is not a sum of Pauli words, or an option is unknown.

    Example:
        >>> hamiltonian = {"ZI": 1.0, "IZ": 1.0, "XX": 0.2}
        >>> plain = ht.plan_measurements(hamiltonian, "line")
        >>> fitted = ht.plan_measurements(hamiltonian, "line", reference=[1, 1])
        >>> ground = np.linalg.eigh(qml.matrix(qml.Z(0) + qml.Z(1) + 0.2 * qml.X(0) @ qml.X(1)))[1]
        >>> round(plain.variance(ground[:, 0]), 2), round(fitted.variance(ground[:, 0]), 2)
        (0.36, 0.16)
    """
    own = "connectivity", "grouping", "noise", *PLAN_KEYWORDS
    search_options = SearchOptions.from_keywords(search, own)
    named, finds_more = read_symmetries(symmetries)
    options = PlanOptions(
        reference, trust, max_circuits, allocation, overlap, None, named, precision
    )
    if grouping is not None:
        if not isinstance(grouping, Grouping):
            raise TypeError(
                f"grouping must be a Grouping, as from group_terms or Grouping.load, "
                f"got {type(grouping).__name__}"
            )
        search_options = search_options.beside_grouping(grouping.circuits)
    terms = read_observables(observable)
    if options.precision and not terms.is_list:
        warn(LONE_PRECISION)
        options = replace(options, precision=None)
    touched = {*named.words.wires, *(wire for part in named.conserved for wire in part.wires)}
    if touched and len(terms) and touched.isdisjoint(terms.wires):
        raise ValueError(
            f"the symmetries act on none of the observable's wires {list(terms.wires)!r:.200}; "
            "the letters of a Pauli string stand for wires 0, 1, ..."
        )
    if connectivity is None and grouping is not None:
        grouping.labels_of(terms.words)  # A missing term is a better message than a missing wire.
        connectivity = grouping.connectivity
    device = resolve_connectivity("line" if connectivity is None else connectivity, terms.wires)
    options = replace(options, noise=checked_noise(noise, device, terms.wires))
    noisy_device, noisy_search = search_for_noise(device, search_options, options.noise)
    # A reference that does not fit is refused here, before the long search.
    placed = define_problem(terms, device, options, grouping.wires if grouping else ()).reference
    if finds_more and len(terms):
        found = with_found_symmetries(named, terms.words, placed.state if placed else None)
        options = replace(options, symmetries=found)
    start = find_grouping(terms, noisy_device, noisy_search) if grouping is None else grouping
    searches = grouping is None
    design = build_design(terms, start, device, options, search_options, add_circuits=searches)
    # A plan must pickle, and outlives an executor. None of these three limits its circuits.
    kept = replace(search_options, executor=None, subgraphs=None, cutoff=None)
    return Plan(design, kept if searches else None)
