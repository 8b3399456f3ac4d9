"""A named solver makes every circuit, and the default runs the restricted algebraic solver too."""

import numpy as np
import pennylane as qml
import pytest

import pennylane_ht as ht
from pennylane_ht.core.options import SearchOptions
from pennylane_ht.grouping.circuit_finder import CircuitFinder
from pennylane_ht.grouping.search import grouper
from pennylane_ht.solvers import brute_force, diagonalization, numerical
from pennylane_ht.solvers.propagation import Propagator
from tests.oracles import assert_reads, line, molecule_terms, random_terms, sentence

RESTRICTED = {"solver": "restricted-algebraic"}
TERMS = random_terms(np.random.default_rng(0), 5, 60)


@pytest.fixture
def solvers_run(monkeypatch):
    """The names of the solvers that have run, seen from the traces that they leave."""
    names = set()

    def note(owner, attribute, name):
        real = getattr(owner, attribute)
        monkeypatch.setattr(owner, attribute, lambda *a, **k: names.add(name) or real(*a, **k))

    def run_steps(state, rules, *arguments):
        result = kernel(state, rules, *arguments)
        # Both arrays start as zeros, and only their own solver writes to them.
        if state.network.domains.any():
            names.add("propagation")
        if state.spaces.forms.any() and len(state.work.pairs):
            names.add(f"algebraic, cutoff {state.spaces.cutoff}")
        return result

    kernel = grouper.run_steps
    monkeypatch.setattr(grouper, "run_steps", run_steps)
    note(Propagator, "solve", "propagation")
    note(grouper, "graph_form", "elimination")
    note(brute_force, "try_every_layer", "brute-force")
    note(numerical, "informed_layer", "informed-numerical")
    note(diagonalization, "naive_numerical", "naive-numerical")
    return names


@pytest.mark.parametrize("effort", ["fast", "default", "thorough"])
@pytest.mark.parametrize("connectivity", ["line", "all"])
def test_a_grouping_comes_from_the_restricted_solver_alone(solvers_run, connectivity, effort):
    grouping = ht.group_terms(TERMS, connectivity, effort=effort, subgraphs=40, **RESTRICTED)
    assert any(circuit.cz_count for circuit in grouping.circuits)
    assert solvers_run == {"algebraic, cutoff 3"}


@pytest.mark.parametrize("connectivity", ["line", "all"])
def test_so_do_the_circuits_that_a_plan_adds(solvers_run, connectivity):
    options = {"cutoff": 2, "effort": "fast", **RESTRICTED}
    grouping = ht.group_terms(TERMS, connectivity, **options)
    plan = ht.plan_measurements(TERMS, connectivity, **options)
    added = {part.circuit for part in plan.fragments} - set(grouping.circuits)
    assert any(circuit.cz_count for circuit in added)
    assert solvers_run == {"algebraic, cutoff 2"}


@pytest.mark.parametrize("more", ["noise", "symmetries", "reference"])
def test_so_do_the_circuits_of_every_kind_of_plan(solvers_run, more):
    even = {text: c for text, c in TERMS.items() if sum(p in "XY" for p in text) % 2 == 0}
    option = {"noise": ht.Noise(cz=0.01), "symmetries": ["ZZZZZ"], "reference": [0] * 5}[more]
    ht.plan_measurements(even, effort="fast", **RESTRICTED, **{more: option})
    assert solvers_run == {"algebraic, cutoff 3"}


def test_so_do_the_circuits_for_words_that_a_later_call_brings(solvers_run):
    cache, counts = ht.GroupingCache(), []
    for terms in (dict(list(TERMS.items())[:35]), TERMS):
        tape = qml.tape.QuantumScript([], [qml.expval(sentence(terms).operation())], shots=10**4)
        solvers_run.clear()
        tapes, _ = ht.tailor_measurements(tape, cache=cache, overlap=False, **RESTRICTED)
        counts.append(len(tapes))
        assert solvers_run == {"algebraic, cutoff 3"}
    assert cache.searches == 1
    assert counts[1] > counts[0]


def test_the_default_runs_both_solvers_and_propagation_only_itself(solvers_run):
    ht.group_terms(TERMS, solver="propagation")
    assert solvers_run == {"propagation"}
    ht.group_terms(TERMS)
    assert solvers_run == {"propagation", "algebraic, cutoff 3"}


@pytest.mark.parametrize("solver", ["brute-force", "informed-numerical", "naive-numerical"])
def test_a_slow_solver_groups_without_the_others(solvers_run, solver):
    ht.group_terms(random_terms(np.random.default_rng(0), 3, 20), solver=solver)
    assert solvers_run <= {solver}
    assert solvers_run or solver == "naive-numerical"


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"max_cz": 1},
        RESTRICTED,
        RESTRICTED | {"max_cz": 1},
        {"solver": "exhaustive-algebraic"},
        {"solver": "brute-force"},
        {"solver": "restricted-brute-force", "cutoff": 1},
        {"solver": "informed-numerical"},
        {"solver": "naive-numerical"},
    ],
    ids=str,
)
def test_proposed_circuits_read_their_words(solvers_run, options):
    texts, rng, sizes = list(TERMS), np.random.default_rng(0), []
    finder = CircuitFinder(ht.PauliTable(texts), ht.Connectivity.line(5), SearchOptions(**options))
    for _ in range(6):
        proposal = finder.propose(order := rng.permutation(len(texts)))
        reduced = finder.minimize_cz(proposal)
        assert order[0] in proposal.members
        assert reduced.cz_count <= proposal.circuit.cz_count <= options.get("max_cz", 4)
        for circuit in (proposal.circuit, reduced):
            assert_reads(circuit, [texts[t] for t in proposal.members], line(5))
        sizes.append(reduced.cz_count)
    assert any(sizes)
    solver = options.get("solver", "auto")
    assert ("propagation" in solvers_run) == (solver == "auto")
    assert solver in solvers_run or solver not in (
        "brute-force",
        "informed-numerical",
        "naive-numerical",
    )


def test_one_subgraph_keeps_a_plan_free_of_czs():
    plan = ht.plan_measurements(TERMS, subgraphs=1, effort="fast", **RESTRICTED)
    assert not any(part.circuit.cz_count for part in plan.fragments)


@pytest.mark.slow
def test_the_restricted_solvers_plan_is_about_as_good_as_the_default():
    terms = molecule_terms("H4")
    state = np.linalg.eigh(sentence(terms).to_mat(range(8)))[1][:, 0]
    default, restricted = (
        ht.plan_measurements(terms, reference=state, effort="fast", **options).variance(state)
        for options in ({}, RESTRICTED)
    )
    assert restricted < 1.3 * default
