"""The paper's Algorithms 1 and 2, with each of its solvers."""

from itertools import combinations, product

import numpy as np
import pytest
import stim

import pennylane_ht as ht
from pennylane_ht.core.options import SearchOptions
from pennylane_ht.grouping.paper import insertion_groups
from pennylane_ht.grouping.problem import GroupingProblem
from pennylane_ht.grouping.tasks import unwatched
from tests.grouping.outlines import as_sets, texts
from tests.oracles import assert_valid_grouping, fewest_cz, line, molecule_terms, random_terms

# One representative of each way to permute X, Y and Z.
LOCAL = [stim.Tableau.from_named_gate(g) for g in ("I", "H", "S", "SQRT_X", "C_XYZ", "C_ZYX")]


@pytest.mark.slow
@pytest.mark.parametrize("value", ["weighted", "size"])
def test_algorithm_1_matches_a_plain_statement_of_it(value):
    terms = random_terms(np.random.default_rng(4), 3, 40)
    left, expected = sorted(terms, key=lambda text: -abs(terms[text])), []

    readable = {
        template: [
            set(np.array(left)[ht.ReadoutCircuit(layer, template).reads(left)])
            for layer in product(["I", "H", "S", "HSH", "HS", "SH"], repeat=3)
        ]
        for template in [(), ((0, 1),), ((1, 2),), ((0, 1), (1, 2))]
    }

    def worth(group):
        return len(group) * (sum(terms[text] ** 2 for text in group) if value == "weighted" else 1)

    while left:
        candidates = []
        for sets in readable.values():
            group = []
            for text in left:
                if any(known.issuperset([*group, text]) for known in sets):
                    group.append(text)
            candidates += [group] if left[0] in group else []
        expected.append(max(candidates, key=worth))
        left = [text for text in left if text not in expected[-1]]
    grouping = ht.group_terms(terms, "line", solver="exhaustive-algebraic", value=value)
    assert as_sets(texts(grouping, 3)) == as_sets(expected)


def test_algorithm_2_entangles_only_the_support_of_the_leader():
    terms = random_terms(np.random.default_rng(0), 6, 150)
    grouping = ht.group_terms(terms, "line", solver="restricted-algebraic", algorithm=2)
    assert_valid_grouping(grouping, terms, line(6))
    assert any(group.circuit.cz_count for group in grouping.groups)
    for group, words in zip(grouping.groups, texts(grouping, 6), strict=True):
        heaviest = max(abs(terms[text]) for text in words)
        leaders = [text for text in words if abs(terms[text]) > heaviest * (1 - 1e-8)]
        entangled = {wire for edge in group.circuit.edges for wire in edge}
        assert any(all(leader[wire] != "I" for wire in entangled) for leader in leaders)


def test_hyperparameters_may_depend_on_the_qubit_count():
    terms, solver = molecule_terms("H4"), "restricted-algebraic"
    fixed = ht.group_terms(terms, solver=solver, subgraphs=64, cutoff=3)
    scaled = ht.group_terms(terms, solver=solver, subgraphs=lambda n: n * n, cutoff=lambda n: n - 5)
    assert texts(fixed, 8) == texts(scaled, 8)
    only_empty = ht.group_terms(terms, solver=solver, subgraphs=1)
    assert not any(group.circuit.cz_count for group in only_empty.groups)


def test_thorough_makes_further_passes_and_keeps_the_best():
    terms, options = molecule_terms("H4"), {"solver": "restricted-algebraic", "subgraphs": 20}
    once, often = (ht.group_terms(terms, effort=e, **options) for e in ("default", "thorough"))
    assert_valid_grouping(often, terms, line(8))
    assert often.shot_reduction(terms) > once.shot_reduction(terms)


def run(terms, solver, **options):
    texts = sorted(terms, key=lambda text: -abs(terms[text]))
    weights, words = np.array([terms[text] ** 2 for text in texts]), ht.PauliTable(texts)
    device, options = ht.Connectivity.line(len(texts[0])), SearchOptions(solver=solver, **options)
    found = insertion_groups(GroupingProblem.on_device(words, weights, device, options), unwatched)
    return texts, [[texts[t] for t in members] for members in found.members()]


def readable_sets(texts, template):
    """For each layer on three qubits, the words that Stim turns into Z-words."""
    gates = stim.Circuit("".join(f"CZ {a} {b}\n" for a, b in template) + "H 0 1 2")
    layers = (a + b + c for a in LOCAL for b in LOCAL for c in LOCAL)
    circuits = (layer.then(gates.to_tableau()) for layer in layers)
    return [{t for t in texts if not u(stim.PauliString(t)).pauli_indices("XY")} for u in circuits]


def grown(texts, fits):
    members = []
    for text in texts:
        members += [text] * fits([*members, text])
    return members


@pytest.mark.parametrize("value", ["weighted", "size"])
@pytest.mark.parametrize("solver", ["brute-force", "informed-numerical"])
def test_groups_are_those_of_algorithm_1_without_short_cuts(solver, value):
    terms = random_terms(np.random.default_rng(3), 3, 45)
    remaining, groups = run(terms, solver, value=value)
    subgraphs = [edges for size in range(3) for edges in combinations(line(3), size)]
    templates = [readable_sets(terms, edges) for edges in subgraphs]

    def worth(members):
        return len(members) * (sum(terms[t] ** 2 for t in members) if value == "weighted" else 1)

    for group in groups:
        sets = [
            grown(remaining, lambda words, layers=layers: any(set(words) <= s for s in layers))
            for layers in templates
        ]
        assert group == max((s for s in sets if remaining[0] in s), key=worth)
        remaining = [text for text in remaining if text not in group]


def test_the_naive_solver_takes_each_word_for_which_any_circuit_exists():
    remaining, groups = run(random_terms(np.random.default_rng(5), 4, 40), "naive-numerical")
    for group in groups:
        assert group == grown(remaining, lambda words: fewest_cz(words, line(4)) is not None)
        remaining = [text for text in remaining if text not in group]


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver", ["brute-force", "restricted-brute-force", "informed-numerical", "naive-numerical"]
)
def test_h4_needs_far_fewer_shots_than_qubit_wise(solver):
    terms = molecule_terms("H4")
    grouping = ht.group_terms(terms, "line", solver=solver, max_cz=4)
    assert_valid_grouping(grouping, terms, line(8))
    assert max(group.circuit.cz_count for group in grouping.groups) <= 4
    assert grouping.shot_reduction(terms) > 1.4 * ht.sorted_insertion(terms).shot_reduction(terms)


@pytest.mark.parametrize("solver", ["restricted-brute-force", "informed-numerical"])
def test_the_seed_fixes_the_sampled_subgraphs(solver):
    terms = random_terms(np.random.default_rng(0), 5, 25)
    options = {"subgraphs": lambda n: n - 2}
    first, again, other = (run(terms, solver, seed=seed, **options) for seed in (1, 1, 2))
    assert first == again != other
