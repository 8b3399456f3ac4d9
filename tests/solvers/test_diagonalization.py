"""The algebraic, propagation and automatic solvers, against brute force and Stim."""

from itertools import combinations

import networkx as nx
import numpy as np
import pennylane as qml
import pytest
import stim
from hypothesis import given
from hypothesis import strategies as st

import pennylane_ht as ht
from pennylane_ht.core.paulis import letters_of_strings
from pennylane_ht.solvers.algebraic import solve_on_templates
from pennylane_ht.solvers.problem import CircuitProblem
from tests.oracles import assert_reads, fewest_cz, line, random_commuting, stim_circuit

NAMES = ["I", "H", "S", "HSH", "HS", "SH"]
GRAPHS = {
    "line": line(8),
    "tree": [(0, 1), (0, 2), (0, 3), (0, 4), (1, 5), (1, 6), (4, 7)],
    "ring": [*line(7), (0, 6)],
    "grid": list(ht.Connectivity.grid(3, 3).edges),
    "triangles": [(0, 1), (1, 2), (0, 2), (2, 3), (3, 4), (2, 4), (4, 5), (3, 5)],
}


def planted(rng, n, edges, count, chance=0.6):
    """Words that some random circuit on the edges reads."""
    used = [edge for edge in edges if rng.random() < chance]
    inverse = stim_circuit(ht.ReadoutCircuit(list(rng.choice(NAMES, n)), used)).inverse()
    z_words = [stim.PauliString("".join(rng.choice(list("IZ"), n))) for _ in range(count)]
    return [str(word.after(inverse))[1:].replace("_", "I") for word in z_words]


def device(n, edges):
    return ht.Connectivity(edges, wires=range(n))


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["exhaustive-algebraic", "propagation", "auto"])
def test_complete_solvers_match_brute_force(solver):
    rng, answers = np.random.default_rng(1), []
    for _ in range(120):
        n = int(rng.integers(2, 5))
        edges = [edge for edge in combinations(range(n), 2) if rng.random() < 0.55]
        words = random_commuting(rng, n, int(rng.integers(2, n + 2)))
        circuit = ht.diagonalize(words, device(n, edges), solver=solver, strict=True)
        answers.append(fewest_cz(words, edges))
        assert (None if circuit is None else circuit.cz_count) == answers[-1], (words, edges)
        if circuit is not None:
            assert_reads(circuit, words, edges)
    assert {None, 0, 1, 2, 3} <= set(answers)


@pytest.mark.slow
@pytest.mark.parametrize("shape", GRAPHS)
def test_propagation_matches_the_exhaustive_algebraic_solver(shape):
    edges, rng, found = GRAPHS[shape], np.random.default_rng(2), []
    n = max(map(max, edges)) + 1
    for case in range(60):
        count = int(rng.integers(2, n))
        words = planted(rng, n, edges, count) if case % 2 else random_commuting(rng, n, count)
        exact = ht.diagonalize(words, edges, solver="exhaustive-algebraic", strict=True)
        circuit = ht.diagonalize(words, edges, solver="propagation", strict=True)
        assert (circuit is None) == (exact is None), words
        found.append(circuit is not None)
        if circuit is not None:
            assert circuit.cz_count == exact.cz_count, words
            assert_reads(circuit, words, edges)
            assert_reads(exact, words, edges)
    assert all(found[1::2])
    assert not all(found)


@given(st.integers(0, 2**32), st.integers(0, 4), st.integers(1, 40))
def test_the_restricted_solver_returns_only_true_circuits(seed, cutoff, subgraphs):
    words = planted(np.random.default_rng(seed), 6, line(6), 3)
    options = {"solver": "restricted-algebraic", "cutoff": cutoff, "subgraphs": subgraphs}
    circuit = ht.diagonalize(words, line(6), **options)
    if circuit is None:
        with pytest.raises(ht.UndecidedError):
            ht.diagonalize(words, line(6), strict=True, **options)
    else:
        assert_reads(circuit, words, line(6))


def test_a_higher_cutoff_finds_more():
    rng = np.random.default_rng(3)
    cases = [planted(rng, 6, line(6), 2, chance=1) for _ in range(60)]
    options = {"solver": "restricted-algebraic", "subgraphs": 32}
    counts = [
        sum(ht.diagonalize(words, line(6), cutoff=cutoff, **options) is not None for words in cases)
        for cutoff in (0, 6)
    ]
    assert counts[0] < counts[1] == len(cases)


@pytest.mark.parametrize("solver", ["auto", "exhaustive-algebraic", "propagation"])
def test_pairs_on_a_star_have_circuits_but_the_triple_has_none(solver):
    words, star = ["XXZI", "YXYY", "ZZZZ"], [(0, 1), (0, 2), (0, 3)]
    for pair in combinations(words, 2):
        assert_reads(ht.diagonalize(pair, star, solver=solver), pair, star)
    assert ht.diagonalize(words, star, solver=solver, strict=True) is None


@pytest.mark.parametrize("device", [ht.Connectivity.line(150), ht.Connectivity.heavy_hex(7, 15)])
def test_propagation_beyond_64_qubits(device):
    words = planted(np.random.default_rng(4), len(device.wires), device.edges, 40)
    assert_reads(ht.diagonalize(words, device), words, device.edges)


def test_the_algebraic_solver_on_a_component_of_more_than_64_qubits():
    words = planted(np.random.default_rng(5), 70, line(70), 70, chance=1)
    problem = CircuitProblem(letters_of_strings(words), np.array(line(70)), 69)
    layer, pairs = solve_on_templates(problem, np.ones((1, 69), np.uint8), 5)
    assert_reads(ht.ReadoutCircuit([NAMES[k] for k in layer], pairs.tolist()), words, line(70))


@pytest.mark.parametrize("n", [6, 9, 14])
def test_every_commuting_set_has_a_circuit_on_a_complete_graph(n):
    rng, edges = np.random.default_rng(n), list(nx.complete_graph(n).edges)
    for count in (2, n // 2, 2 * n):
        words = planted(rng, n, edges, count)
        assert_reads(ht.diagonalize(words, "all"), words, edges)


def test_a_hub_of_high_degree():
    words = ["X" * 8] + ["Z" + "I" * k + "Z" + "I" * (6 - k) for k in range(7)]
    star = [(0, leaf) for leaf in range(1, 8)]
    assert_reads(ht.diagonalize(words, star), words, star)
    with pytest.raises(ht.UndecidedError):
        ht.diagonalize(words, star, solver="propagation", strict=True)


def test_max_cz():
    words = ["XXII", "ZZII", "IIXX", "IIZZ"]
    assert ht.diagonalize(words, "line", max_cz=2).cz_count == 2
    assert ht.diagonalize(words, "line", max_cz=1, strict=True) is None


def test_only_the_words_wires_are_touched():
    words = [qml.X("b") @ qml.X("c"), qml.Z("b") @ qml.Z("c")]
    assert ht.diagonalize(words, ht.Connectivity.ring("abcd")).wires == ("b", "c")


@pytest.mark.parametrize("words", [[], ["III"]])
def test_nothing_to_diagonalize(words):
    assert ht.diagonalize(words).operations() == []


def test_anticommuting_words_are_named():
    with pytest.raises(ValueError, match=r"X\(0\) and Z\(0\) @ Z\(1\) do not commute"):
        ht.diagonalize(["XI", "XI", "ZZ"])


def test_an_exhaustive_search_past_its_limit_is_refused():
    with pytest.raises(ValueError, match="beyond the limit"):
        ht.diagonalize(["X" * 40, "Z" * 40], solver="exhaustive-algebraic")
