"""Groups of signed words, and the option ``symmetries=``."""

from itertools import product

import numpy as np
import pennylane as qml
import pytest

import pennylane_ht as ht
from pennylane_ht.states.symmetries import Symmetries, all_products, read_symmetries, z2_symmetries
from tests.oracles import commute, dense, random_commuting, random_terms, spell
from tests.planning.checks import in_sector, mean_and_variance, random_state

ALL_WORDS = ["".join(letters) for letters in product("IXYZ", repeat=4)]

PAIRING = {"ZI": 1.0, "IZ": 0.5, "XX": 0.3}
ISING = {"ZZI": -1.0, "IZZ": -1.0, "XII": -0.6, "IXI": -0.6, "IIX": -0.6}


@pytest.mark.parametrize("count", [1, 3, 5, 7, 20])
def test_z2_symmetries_generate_exactly_the_commuting_words(count):
    texts = list(random_terms(np.random.default_rng(count), 4, count))
    found = all_products(z2_symmetries(ht.PauliTable(texts))).strings()
    assert sorted(found) == [word for word in ALL_WORDS if all(commute(word, t) for t in texts)]


def test_z2_symmetries_beyond_64_qubits():
    n = 70
    texts = [
        "I" * q + pair + "I" * (n - q - 2) for q in range(n - 1) for pair in ("XX", "ZI", "IZ")
    ]
    assert z2_symmetries(ht.PauliTable(texts)).strings() == ["Z" * n]


@pytest.mark.parametrize("seed", range(6))
def test_reduced_words_keep_their_means_in_the_sector(seed):
    rng = np.random.default_rng(seed)
    state, signed = random_state(rng, 4), {}
    for text in random_commuting(rng, 4, 3):
        signed[text] = 1 if mean_and_variance({text: 1.0}, state)[0] > 0 else -1
        state = in_sector(state, {text: signed[text]})
    whole = Symmetries.of(ht.PauliTable(signed), np.array(list(signed.values())))
    group, table = whole.within((0, 1, 2, 3)), ht.PauliTable(ALL_WORDS)
    means = np.array([np.vdot(state, dense({text: 1.0}) @ state).real for text in ALL_WORDS])
    vanishing = whole.vanishing(table)
    assert np.allclose(means[vanishing], 0)
    reduced, signs = group.reduced(table.take(~vanishing))
    assert np.allclose(means[~vanishing], signs * means[table.find(reduced)])
    assert len(set(reduced.strings())) == 4 ** (4 - len(group))


def test_the_subgroup_within_some_wires_includes_products():
    group = Symmetries.of(ht.PauliTable(["ZIZ", "IZZ", "XXX"]), np.array([1, -1, 1]))
    inside = group.within((0, 1))
    assert (inside.words.strings(), inside.signs.tolist()) == (["ZZ"], [-1])


def test_equal_groups_have_equal_keys():
    first = Symmetries.of(ht.PauliTable(["XX", "ZZ"]), np.array([1, 1]))
    second = Symmetries.of(ht.PauliTable(["YY", "XX", "ZZ"]), np.array([-1, 1, 1]))
    assert first.key == second.key != Symmetries.of(first.words, -first.signs).key


def signed(plan, n):
    return {spell(word, n): sign for part in plan.symmetries for word, sign in part.items()}


@pytest.mark.parametrize(
    "given",
    [
        "-ZZ",
        ["-ZZ"],
        {"ZZ": -1},
        [("ZZ", -1)],
        ("+ZZ", -1.0),
        [{"ZZ": -1.0}],
        -qml.Z(0) @ qml.Z(1),
        [(qml.Z(0) @ qml.Z(1), -1)],
        [qml.pauli.PauliSentence({qml.pauli.PauliWord({0: "Z", 1: "Z"}): -1})],
        ["-ZZ", "-ZZ", "II"],
    ],
)
def test_every_form_of_a_signed_word(given):
    assert signed(ht.plan_measurements(PAIRING, symmetries=given), 2) == {"ZZ": -1}


@pytest.mark.parametrize("given", [None, False, []])
def test_symmetries_are_off_by_default(given):
    assert not read_symmetries(given)[0]
    assert ht.plan_measurements(PAIRING, symmetries=given, reference="01").symmetries == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"symmetries": ["ZI", "XX"]}, r"Z\(0\) and X\(0\) @ X\(1\) anticommute"),
        ({"symmetries": ["XX", "ZZ", "YY"]}, r"contradict each other.*Y\(0\) @ Y\(1\) -1, not \+1"),
        ({"symmetries": ["ZZ", "-ZZ"]}, "contradict each other"),
        (
            {"symmetries": ["ZZ"], "reference": "01"},
            r"contradicts the symmetry Z\(0\) @ Z\(1\) = \+1",
        ),
        ({"symmetries": ["ZZ"], "reference": [0.5] * 4}, "probability 0.5"),
        ({"symmetries": [(qml.Z(0) + qml.Z(1), 2)], "reference": "01"}, "reference contradicts"),
        ({"symmetries": [(qml.Z(0) + qml.Z(1), 1)]}, "no state has all of the values"),
        ({"symmetries": [(qml.Z(0) + qml.Z(1), 0), "ZZ"]}, "no state has all of the values"),
        ({"symmetries": [qml.Z("a")]}, "none of the observable's wires"),
        ({"symmetries": True}, "needs a reference"),
        ({"symmetries": True, "reference": [0.5] * 4}, "definite value for none"),
        ({"symmetries": [0.5 * qml.Z(0)]}, "symmetry 0 cannot have the value 1"),
        ({"symmetries": ["ZZ", ("ZI", 0)]}, "symmetry 1 cannot have the value 0"),
        ({"symmetries": ["-II"]}, "symmetry 0 cannot have"),
        ({"symmetries": [qml.Z(0) + qml.Z(1)]}, "sum of 2 words"),
        ({"symmetries": [(qml.Z(0) + qml.Z(1), 3)]}, "cannot have the value 3"),
        ({"symmetries": [(qml.X(0) + qml.X(1), 0)]}, "only sums of Z-words"),
        ({"symmetries": [(qml.Z(0) + qml.Z(1), 0)], "overlap": False}, "need overlap"),
        ({"symmetries": ["ZZ", qml.RX(0.3, 0)]}, "symmetry 1 is not a signed Pauli word"),
        ({"symmetries": "parity"}, "symmetry 0 is not a signed Pauli word"),
        ({"symmetries": 1}, "symmetry 0 is not a signed Pauli word"),
    ],
)
def test_impossible_symmetries_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ht.plan_measurements(PAIRING, **options)


@pytest.mark.parametrize(("bits", "sign"), [("01", -1), ("11", 1)])
def test_true_takes_the_signs_from_bits(bits, sign):
    assert signed(ht.plan_measurements(PAIRING, symmetries=True, reference=bits), 2) == {"ZZ": sign}


def test_true_finds_symmetries_with_x_on_a_state_vector():
    ground = np.linalg.eigh(dense(ISING))[1][:, 0]
    assert signed(ht.plan_measurements(ISING, symmetries=True, reference=ground), 3) == {"XXX": 1}
    with pytest.raises(ValueError, match=r"such as X\(0\) @ X\(1\) @ X\(2\)"):
        ht.plan_measurements(ISING, symmetries=True, reference="000")


def test_true_keeps_only_what_the_reference_fixes():
    terms = {"XXI": 1.0, "YYI": 1.0, "ZZI": 1.0, "IXX": 1.0, "IYY": 1.0, "IZZ": 1.0}
    plan = ht.plan_measurements(terms, symmetries=True, reference="010")
    assert signed(plan, 3) == {"ZZZ": -1}
    assert (
        ht.plan_measurements({"X": 1.0, "Z": 1.0}, symmetries=True, reference="0").symmetries == []
    )


def test_bits_are_projected_onto_a_named_sector():
    ground = np.linalg.eigh(dense(ISING))[1][:, 0]
    plan = ht.plan_measurements(ISING, symmetries="XXX", reference="000")
    assert plan.variance() == pytest.approx(plan.variance(ground), rel=1e-4)
