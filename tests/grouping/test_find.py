"""``group_terms``: valid on every device, and as good as it promises."""

from itertools import combinations

import networkx as nx
import numpy as np
import pennylane as qml
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pennylane_ht as ht
from pennylane_ht.core.observable import as_pauli_sum
from pennylane_ht.core.options import SearchOptions
from pennylane_ht.grouping import find
from pennylane_ht.grouping.find import extend_grouping
from tests.grouping.outlines import as_sets, texts
from tests.oracles import (
    assert_valid_grouping,
    commute,
    fewest_cz,
    line,
    molecule_terms,
    random_terms,
    spell,
)

DEVICES = {
    "line": line(8),
    "ring": [*line(8), (0, 7)],
    "grid": list(ht.Connectivity.grid(2, 4).edges),
    "star": [(0, leaf) for leaf in range(1, 8)],
    "wheel": list(nx.wheel_graph(8).edges),
    "complete": list(combinations(range(8), 2)),
    "islands": [(0, 1), (2, 3), (3, 4), (5, 6), (6, 7), (5, 7)],
    "larger": list(ht.Connectivity.heavy_hex(2, 7).edges),
}


def qubit_wise(first, second):
    return all(a == b or "I" in (a, b) for a, b in zip(first, second, strict=True))


def plain_sorted_insertion(terms, fits):
    groups = []
    for text in sorted((t for t in terms if set(t) != {"I"}), key=lambda t: -abs(terms[t])):
        home = next((group for group in groups if fits(group, text)), None)
        if home is None:
            groups.append([text])
        else:
            home.append(text)
    return groups


def pairwise(compatible):
    return lambda group, text: all(compatible(text, other) for other in group)


def r_hat(terms, groups):
    total = sum(abs(terms[text]) for group in groups for text in group)
    return (total / sum(np.linalg.norm([terms[text] for text in group]) for group in groups)) ** 2


@pytest.mark.parametrize(("name", "compatible"), [("qubit-wise", qubit_wise), ("general", commute)])
def test_baselines_are_sorted_insertion(name, compatible):
    terms = random_terms(np.random.default_rng(0), 6, 300)
    terms = {text: round(c, 1) for text, c in terms.items()}  # With ties and zeros.
    grouping = ht.sorted_insertion(terms, name)
    expected = plain_sorted_insertion(terms, pairwise(compatible))
    assert as_sets(texts(grouping, 6)) == as_sets(expected)
    assert grouping.shot_reduction(terms) == pytest.approx(r_hat(terms, expected))
    assert_valid_grouping(grouping, terms, DEVICES["complete"] if name == "general" else [])


@pytest.mark.parametrize("edges", [line(4), [(0, 1), (0, 2), (0, 3)], [*line(4), (0, 3)]])
def test_one_pass_is_sorted_insertion_on_the_brute_force_test(edges):
    terms = random_terms(np.random.default_rng(1), 4, 90)

    def fits(group, text):
        return pairwise(commute)(group, text) and fewest_cz([*group, text], edges) is not None

    grouping = ht.group_terms(terms, edges, effort="fast")
    assert as_sets(texts(grouping, 4)) == as_sets(plain_sorted_insertion(terms, fits))


@pytest.mark.slow
@pytest.mark.parametrize("effort", ["fast", "default"])
@pytest.mark.parametrize("device", DEVICES)
def test_every_device_gets_a_valid_grouping_above_the_baseline(device, effort):
    terms = dict(list(molecule_terms("H4").items())[::3])
    grouping = ht.group_terms(terms, DEVICES[device], effort=effort)
    assert_valid_grouping(grouping, terms, DEVICES[device])
    assert {wire for group in grouping.groups for wire in group.circuit.wires} <= set(range(8))
    floor = plain_sorted_insertion(terms, pairwise(commute if device == "complete" else qubit_wise))
    assert r_hat(terms, texts(grouping, 8)) >= r_hat(terms, floor) - 1e-9


@settings(max_examples=40)
@given(
    seed=st.integers(0, 2**32),
    n=st.integers(1, 8),
    density=st.sampled_from([0.2, 0.5, 0.9, 1]),
    max_cz=st.sampled_from([None, 0, 1, 3]),
    solver=st.sampled_from(["auto", "propagation", "restricted-algebraic"]),
)
def test_random_problems(seed, n, density, max_cz, solver):
    rng = np.random.default_rng(seed)
    terms = {t: c * 10.0 ** rng.integers(-12, 3) for t, c in random_terms(rng, n, 14).items()}
    edges = [edge for edge in combinations(range(n), 2) if rng.random() < density]
    device = ht.Connectivity(edges, wires=range(n))
    grouping = ht.group_terms(terms, device, max_cz=max_cz, solver=solver, subgraphs=20, seed=seed)
    assert_valid_grouping(grouping, terms, edges)
    assert max_cz is None or max(group.circuit.cz_count for group in grouping.groups) <= max_cz


def test_the_default_effort_improves_on_one_pass():
    terms = molecule_terms("H4")
    fast, default = (ht.group_terms(terms, "line", effort=effort) for effort in ("fast", "default"))
    baseline = r_hat(terms, plain_sorted_insertion(terms, pairwise(qubit_wise)))
    assert r_hat(terms, texts(default, 8)) > max(1.76 * baseline, r_hat(terms, texts(fast, 8)))


def test_thorough_is_valid_and_no_worse_than_one_pass():
    terms = random_terms(np.random.default_rng(2), 6, 30)
    thorough = ht.group_terms(terms, "line", effort="thorough")
    assert_valid_grouping(thorough, terms, line(6))
    fast = ht.group_terms(terms, "line", effort="fast")
    assert thorough.shot_reduction(terms) >= fast.shot_reduction(terms)


@pytest.mark.parametrize("seed", range(4))
def test_a_grid_scores_no_lower_than_the_line_inside_it(seed):
    terms = random_terms(np.random.default_rng(seed), 6, 60)
    snake = ht.group_terms(terms, ht.Connectivity.line([0, 1, 2, 5, 4, 3]), effort="fast")
    grid = ht.group_terms(terms, ht.Connectivity.grid(2, 3), effort="fast")
    assert grid.shot_reduction(terms) >= snake.shot_reduction(terms) - 1e-9


@pytest.mark.parametrize("solver", ["auto", "restricted-algebraic"])
@pytest.mark.parametrize("edges", [line(4), [*line(4), (0, 3)], list(combinations(range(4), 2))])
def test_each_circuit_has_the_fewest_czs(edges, solver):
    terms = random_terms(np.random.default_rng(3), 4, 50)
    grouping = ht.group_terms(terms, edges, solver=solver, effort="fast")
    for group, words in zip(grouping.groups, texts(grouping, 4), strict=True):
        assert group.circuit.cz_count == fewest_cz(words, edges)
        assert set(group.circuit.wires) <= {wire for word in group.terms for wire in word}


def test_the_order_of_the_terms_does_not_matter():
    terms = molecule_terms("H4")
    forward = ht.group_terms(terms, effort="fast")
    backward = ht.group_terms(dict(reversed(terms.items())), effort="fast")
    assert as_sets(texts(forward, 8)) == as_sets(texts(backward, 8))


def test_a_penalty_steers_czs_away_from_a_noisy_edge():
    terms = molecule_terms("H4")
    free = ht.group_terms(terms, line(8), effort="fast")
    used = [edge for group in free.groups for edge in group.circuit.edges]
    noisy = max(used, key=used.count)
    device = ht.Connectivity(line(8), errors=dict.fromkeys(line(8), 0.001) | {noisy: 0.3})
    for solver in ("auto", "restricted-algebraic"):
        priced = ht.group_terms(terms, device, error_penalty=20, solver=solver)
        edges = [edge for group in priced.groups for edge in group.circuit.edges]
        assert edges
        assert noisy not in edges
    assert not any(g.circuit.edges for g in ht.group_terms(terms, device, error_penalty=1e5).groups)


def test_a_guess_keeps_the_terms_that_it_reads():
    terms = {"XXI": 0.1, "YYI": 0.1, "XIX": 1.0, "ZZZ": 1.0}
    guess = ht.ReadoutCircuit({0: "I"}, [(0, 1)])
    grouping = ht.group_terms(terms, "line", guesses=[guess])
    assert_valid_grouping(grouping, terms, line(3))
    assert grouping.groups[0].circuit == guess
    assert set(texts(grouping, 3)[0]) == {"XXI", "YYI", "ZZZ"}
    with pytest.raises(ValueError, match=r"CZ on \(0, 1\)"):
        ht.group_terms(terms, "none", guesses=[guess])


def test_shards_are_merged_into_one_valid_grouping(monkeypatch):
    terms = molecule_terms("H4")
    monkeypatch.setattr(find, "SHARD_TERMS", 50)
    grouping = ht.group_terms(terms, "line", effort="fast")
    assert_valid_grouping(grouping, terms, line(8))
    assert grouping.shot_reduction(terms) > ht.sorted_insertion(terms).shot_reduction(terms)


def test_new_words_join_old_circuits_or_get_their_own():
    old = ht.group_terms({"XX": 1.0, "ZZ": 1.0})
    terms = {"YYI": 1.0, "XZX": 1.0}
    grown = extend_grouping(old, as_pauli_sum(terms), ht.Connectivity.line(3), SearchOptions())
    assert grown.groups[0].circuit == old.groups[0].circuit
    assert as_sets(texts(grown, 3)) == as_sets([["XXI", "ZZI", "YYI"], ["XZX"]])


def test_a_heisenberg_model_on_more_than_100_qubits():
    device = ht.Connectivity.heavy_hex(7, 15)
    n, rng = len(device.wires), np.random.default_rng(5)
    terms = {spell({a: p, b: p}, n): rng.uniform(0.5, 1) for a, b in device.edges for p in "XYZ"}
    assert_valid_grouping(ht.group_terms(terms, device, effort="fast"), terms, device.edges)


def test_any_wire_labels():
    a, b = ("row", 1), "q<1>"
    observable = qml.X([a]) @ qml.X(b) + qml.Z([a]) @ qml.Z(b)
    (group,) = ht.group_terms(observable, nx.Graph([(a, b), (b, 7)])).groups
    assert set(group.circuit.wires) == {a, b}


@pytest.mark.parametrize("observable", [{}, {"II": 2.0}, qml.Identity(3), qml.Hamiltonian([], [])])
def test_nothing_to_group(observable):
    grouping = ht.group_terms(observable, "line")
    assert (grouping.groups, grouping.shot_reduction(observable)) == ((), 1.0)
    assert ht.sorted_insertion(observable, "general").groups == ()


def test_zero_coefficients_are_still_grouped():
    terms = dict.fromkeys(["XX", "YY", "ZZ"], 0.0)
    assert as_sets(texts(ht.group_terms(terms), 2)) == as_sets([terms])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"efort": "fast"}, TypeError, "did you mean 'effort'"),
        ({"solver": "gurobi"}, ValueError, "solver must be one of"),
        ({"max_cz": -1}, ValueError, "max_cz"),
        ({"workers": 0}, ValueError, "workers"),
        ({"subgraphs": lambda n: 0}, ValueError, r"subgraphs\(2\)"),
        ({"error_penalty": 1}, ValueError, "error rates"),
        ({"algorithm": 2, "solver": "brute-force"}, ValueError, "algebraic"),
        ({"connectivity": [(0, 2)]}, ValueError, "wire 1"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        ht.group_terms({"XX": 1.0}, **options)
