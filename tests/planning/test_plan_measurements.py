import copy
import pickle
import tracemalloc
from itertools import combinations

import numpy as np
import pennylane as qml
import pytest
from scipy.optimize import minimize

import pennylane_ht as ht
from tests.oracles import molecule, molecule_terms, random_terms, spell
from tests.planning.checks import (
    assert_valid_plan,
    cost,
    ground_state,
    h4_plan,
    mean_and_variance,
    parts,
    random_state,
)


@pytest.mark.slow
@pytest.mark.parametrize("overlap", [True, False])
@pytest.mark.parametrize("allocation", ["optimal", "norm", "uniform", "heuristic", "full"])
@pytest.mark.parametrize("reference", [None, "0110", random_state(np.random.default_rng(0), 4)])
def test_every_plan_adds_up_and_knows_its_variance(overlap, allocation, reference):
    rng = np.random.default_rng(1)
    terms, state = random_terms(rng, 4, 30) | {"IIII": -1.5}, random_state(rng, 4)
    plan = ht.plan_measurements(
        terms, reference=reference, allocation=allocation, overlap=overlap, effort="fast"
    )
    assert_valid_plan(plan, terms)
    assert plan.variance(state) == pytest.approx(cost(plan, state))
    assert plan.variance("0100") == pytest.approx(cost(plan, np.eye(16)[4]))
    assert overlap or sum(map(len, parts(plan, 4))) == len(terms) - 1


@pytest.mark.slow
def test_each_step_saves_shots_on_h4():
    terms, state = molecule_terms("H4"), ground_state("H4")
    disjoint = ht.plan_measurements(terms, overlap=False, effort="fast")
    costs = [cost(plan, state) for plan in (disjoint, h4_plan(False), h4_plan(True))]
    assert costs[0] > 1.1 * costs[1] > 1.5 * costs[2]
    assert len(disjoint) < len(h4_plan(True)) <= 2 * len(disjoint)
    assert_valid_plan(h4_plan(True), terms)


def test_shares_and_weights_match_a_general_optimiser():
    terms = {"ZI": 1.0, "IZ": -0.7, "ZZ": 0.4, "ZX": 0.3, "IX": 0.5, "XX": -0.6, "XZ": 0.2}
    state, grouping = random_state(np.random.default_rng(2), 2), ht.sorted_insertion(terms)
    plan = ht.plan_measurements(terms, grouping=grouping, reference=state, trust=0.9)
    rows = [list(part) for part in parts(plan, 2)]
    entries = [(g, text) for g, row in enumerate(rows) for text in row]

    def spread(weights):
        fragments = [{} for _ in rows]
        for (g, text), weight in zip(entries, weights, strict=True):
            fragments[g][text] = weight
        return sum(
            np.sqrt(0.9 * mean_and_variance(f, state)[1] + 0.1 * sum(w * w for w in f.values()))
            for f in fragments
        )

    sums = np.array([[text == wanted for _, text in entries] for wanted in terms], float)
    adds_up = {"type": "eq", "fun": lambda weights: sums @ weights - list(terms.values())}
    best = minimize(spread, np.full(len(entries), 0.1), constraints=adds_up, tol=1e-10).fun ** 2
    mixed = sum(sum(c * c for c in f.observable.values()) / f.share for f in plan.fragments)
    assert 0.9 * cost(plan, state) + 0.1 * mixed == pytest.approx(best, rel=2e-3)


@pytest.mark.parametrize(
    ("allocation", "sizes"),
    [("optimal", [5, 1]), ("norm", [5, 1]), ("uniform", [1, 1]), ("heuristic", [50**0.5, 1])],
)
def test_named_allocations(allocation, sizes):
    terms = {"ZI": 3.0, "ZZ": -4.0, "XX": 1.0}
    plan = ht.plan_measurements(terms, "none", allocation=allocation, overlap=False)
    assert [f.share for f in plan.fragments] == pytest.approx(np.divide(sizes, sum(sizes)), 1e-3)


def test_disjoint_shares_follow_the_references_spread():
    state = np.array([np.cos(0.1), np.sin(0.1)])
    plan = ht.plan_measurements({"Z": 2.0, "X": 1.0}, reference=state, trust=1, overlap=False)
    assert cost(plan, state) == pytest.approx((2 * np.sin(0.2) + np.cos(0.2)) ** 2)


@pytest.mark.slow
def test_trust_trades_the_best_case_against_the_worst():
    (hamiltonian, bits), state = molecule("H4"), ground_state("H4")
    grouping = ht.group_terms(hamiltonian, effort="fast")
    plans = [
        ht.plan_measurements(hamiltonian, grouping=grouping, reference=bits, trust=trust)
        for trust in (0, 0.9, 1)
    ]
    best = [cost(plan, state) for plan in plans]
    worst = [
        sum(sum(c * c for c in f.observable.values()) / f.share for f in p.fragments) for p in plans
    ]
    assert best[0] > best[1] > best[2]
    assert worst[0] < worst[1] < worst[2]
    assert worst[0] == pytest.approx(
        ht.plan_measurements(hamiltonian, grouping=grouping).variance()
    )
    for plan in plans:
        assert {f.circuit for f in plan.fragments} <= {group.circuit for group in grouping.groups}


def test_limits_on_circuits_and_czs():
    terms = molecule_terms("H4")
    groups = len(ht.group_terms(terms, effort="fast", max_cz=2))
    for limit in (groups, groups + 3):
        plan = ht.plan_measurements(terms, effort="fast", max_cz=2, max_circuits=limit)
        assert_valid_plan(plan, terms)
        assert len(plan.fragments) <= limit
        assert max(f.circuit.cz_count for f in plan.fragments) <= 2
    for overlap in (True, False):
        with pytest.raises(ValueError, match="max_circuits is 2, but reading every term takes"):
            ht.plan_measurements(terms, effort="fast", max_circuits=2, overlap=overlap)


@pytest.mark.slow
def test_the_seed_fixes_the_plan_whatever_the_workers():
    terms = random_terms(np.random.default_rng(3), 5, 60)
    first, second = (ht.plan_measurements(terms, reference="00110", workers=w) for w in (1, 3))
    assert parts(first, 5) == parts(second, 5)


@pytest.mark.parametrize("reference", [None, "01"])
@pytest.mark.parametrize(
    "terms",
    [
        {"II": 2.0},
        {"XX": 0.0, "ZI": 0.0},
        {"XX": 1.0, "ZI": 0.0, "YZ": 0.0},
        {"XX": 1e200, "ZI": 3e199, "IZ": -1e199},
        {"XX": 1e-200, "ZI": 3e-201, "IZ": 1e-310},
        {"XX": 1e8, "ZI": 1e-300, "YZ": 1e-9},
        {"ZI": 1.0, "IZ": 1.0},
    ],
)
def test_odd_observables_just_work(terms, reference):
    with np.errstate(divide="raise", invalid="raise", over="raise"):
        plan = ht.plan_measurements(terms, reference=reference, trust=1)
        assert_valid_plan(plan, terms)
        counts = plan.allocate(10)
        assert sum(counts) == (10 if plan.fragments else 0)
        assert np.isfinite(plan.estimate([{"00": count} for count in counts])).all()
        assert plan.shots_for(max(map(abs, terms.values())) or 1.0) <= 10
        assert "nan" not in str(plan)


def test_an_empty_observable():
    plan = ht.plan_measurements({})
    assert (plan.fragments, plan.offset, plan.variance(), plan.estimate([])) == ((), 0, 0, (0, 0))


def test_a_reference_helps_beyond_64_qubits():
    n = 70
    couplings = [0.05 * qml.X(q) @ qml.X(q + 1) for q in range(n - 1)]
    hamiltonian = qml.sum(*(qml.Z(q) for q in range(n)), *couplings)
    blind, informed = (
        ht.plan_measurements(hamiltonian, reference=bits, effort="fast") for bits in (None, [1] * n)
    )
    assert_valid_plan(informed, {spell(w, n): c for w, c in hamiltonian.pauli_rep.items()})
    assert informed.variance("1" * n) < 0.2 * blind.variance("1" * n)


@pytest.mark.slow
def test_memory_does_not_grow_with_terms_squared():
    n = 130
    words = [qml.pauli.PauliWord({a: "Z", b: "Z"}) for a, b in combinations(range(n), 2)]
    terms = dict.fromkeys([*words, qml.pauli.PauliWord({0: "X"})], 1.0)
    grouping = ht.sorted_insertion(terms)
    tracemalloc.start()
    ht.plan_measurements(terms, grouping=grouping, reference="01" * (n // 2))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(terms) ** 2 / 3


def test_summary_compares_with_qubit_wise_grouping():
    plan = ht.plan_measurements({"XX": 1.0, "YY": 1.0, "ZZ": 1.0})
    rows = [row.split() for row in str(plan).splitlines()]
    assert ["circuits", "1", "3"] in rows
    assert ["CZ", "depth", "1", "0"] in rows
    assert ["shots", "x", "variance,", "maximally", "mixed", "3", "9", "3.00x"] in rows
    assert "<td>3</td><td>9</td><td>3.00x</td>" in plan._repr_html_()
    assert "reference" in str(h4_plan(True))


def test_plans_can_be_copied():
    plan = h4_plan(True)
    for twin in (pickle.loads(pickle.dumps(plan)), copy.deepcopy(plan)):
        assert twin.allocate(57) == plan.allocate(57)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trust": 1.5}, "trust"),
        ({"trust": float("nan")}, "trust"),
        ({"max_circuits": 0}, "max_circuits"),
        ({"allocation": "best"}, "allocation"),
        ({"overlap": "no"}, "overlap"),
        ({"grouping": "file.json"}, "Grouping.load"),
        ({"efort": "fast"}, "did you mean 'effort'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ht.plan_measurements({"Z": 1.0}, **options)


def test_a_grouping_must_suit_the_terms_and_the_device():
    terms = {"XX": 1.0, "ZZ": 1.0}
    grouping = ht.group_terms(terms)
    with pytest.raises(ValueError, match="not an edge"):
        ht.plan_measurements(terms, "none", grouping=grouping)
    with pytest.raises(ValueError, match=r"does not contain the term X\(0\)"):
        ht.plan_measurements({"XI": 1.0}, grouping=grouping)
    assert_valid_plan(ht.plan_measurements({"XX": 2.0}, grouping=grouping), {"XX": 2.0})


@pytest.mark.slow
def test_circuits_that_save_almost_nothing_are_not_added():
    grid, rng = ht.Connectivity.grid(4, 4), np.random.default_rng(0)
    terms = {spell({a: p, b: p}, 16): rng.uniform(0.9, 1.1) for a, b in grid.edges for p in "XYZ"}
    plan = ht.plan_measurements(terms, grid)
    assert [fragment.circuit.cz_count for fragment in plan.fragments] == [0, 0, 0]


@pytest.mark.slow
def test_added_circuits_cut_the_cost_on_the_true_ground_state():
    hamiltonian, bits = molecule("H4")
    grouping, state = ht.group_terms(hamiltonian), ground_state("H4")
    fixed = ht.plan_measurements(hamiltonian, reference=bits, grouping=grouping)
    chosen = ht.plan_measurements(hamiltonian, reference=bits)
    assert len(chosen) <= 2 * len(grouping)
    assert cost(chosen, state) < 0.7 * cost(fixed, state)
    assert chosen.variance(state) == pytest.approx(cost(chosen, state))


def test_a_grouping_brings_its_own_connectivity():
    terms = {"XIX": 1.0, "YIY": 1.0, "ZIZ": 1.0, "IZI": 1.0}
    plan = ht.plan_measurements(terms, grouping=ht.group_terms(terms, "ring"))
    assert [fragment.circuit.edges for fragment in plan.fragments] == [((0, 2),)]


@pytest.mark.parametrize(
    "options", [{"max_cz": 0}, {"effort": "fast"}, {"solver": "brute-force"}, {"value": "size"}]
)
def test_a_grouping_passes_over_no_search_option(options):
    terms = {"XX": 1.0, "YY": 1.0, "ZZ": 1.0}
    grouping = ht.group_terms(terms)
    with pytest.warns(UserWarning, match=next(iter(options))):
        ht.plan_measurements(terms, grouping=grouping, **options)
    assert len(ht.plan_measurements(terms, grouping=grouping, max_cz=1, seed=3, workers=1)) == 1
