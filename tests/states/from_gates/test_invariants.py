"""Proven symmetries and light cones hold on the exact state, at any angles."""

from itertools import product

import numpy as np
import pennylane as qml
import pytest

from pennylane_ht.core.paulis import PauliTable
from pennylane_ht.states.from_gates.invariants import light_cones, proven_symmetries
from tests.states.gates import (
    FIXED,
    brick_layers,
    exact_means,
    heisenberg,
    random_gates,
    unusual_gates,
)

TEXTS = ["".join(letters) for letters in product("IXYZ", repeat=4)][1:]


def proven(gates, wires, free=()):
    words, signs = proven_symmetries(gates, tuple(wires), free)
    return dict(zip(words.strings(), signs.tolist(), strict=True))


def excitations(angles):
    return [
        qml.BasisState(np.array([1, 1, 0, 0]), range(4)),
        qml.DoubleExcitation(angles[0], range(4)),
        qml.SingleExcitation(angles[1], [0, 2]),
    ]


@pytest.mark.parametrize("angles", [(0.0, 0.0), (0.3, -1.0), (4 * np.pi, np.pi)])
def test_excitations_keep_the_two_spin_parities_at_every_angle(angles):
    assert proven(excitations(angles), range(4), [0, 1, 2]) == {"ZIZI": -1, "IZIZ": -1}


def test_an_ansatz_that_breaks_a_symmetry_loses_it():
    assert proven([*excitations((0.3, 0.1)), qml.RX(0.0, 1)], range(4)) == {"ZIZI": -1}


def test_a_template_is_read_through_its_decomposition():
    gates = unusual_gates(np.random.default_rng(0))[:1]
    assert proven(gates, range(4), [0]) == proven(gates, range(4)) == {"ZIZI": -1, "IZIZ": -1}


def test_words_stay_on_the_given_wires():
    assert proven(excitations((0.3, 0.1)), [0, 1, 2]) == {"ZIZ": -1}
    assert proven([qml.H("a"), qml.CNOT(["a", "b"])], ["b"]) == {}


def test_a_quarter_turn_counts_as_a_clifford_only_if_it_is_never_shifted():
    gates = [qml.RY(np.pi / 2, 0)]
    assert (proven(gates, [0]), proven(gates, [0], [0])) == ({"X": 1}, {})


@pytest.mark.parametrize("seed", range(12))
def test_symmetries_of_random_circuits_hold(seed):
    rng = np.random.default_rng(seed)
    gates = random_gates(rng, range(5), 14, [op for op in FIXED[:12] if op is not qml.T])
    for gate in random_gates(rng, range(5), 2, [qml.RX, qml.IsingXX, qml.SingleExcitation]):
        gates.insert(rng.integers(len(gates)), gate)
    free = [index for index, op in enumerate(gates) if op.data]
    found = proven(gates, range(5), free)
    assert len(found) >= 1
    moved = [type(op)(rng.uniform(-3, 3), op.wires) if op.data else op for op in gates]
    assert exact_means(moved, range(5), found) == pytest.approx(list(found.values()))


def test_unusual_gates_prove_nothing_false():
    start = [qml.X(0), qml.H(3), qml.CNOT([3, 1])]
    for gate in unusual_gates(np.random.default_rng(2))[1:]:
        for free in ([], [3]):
            found = proven([*start, gate], range(5), free)
            assert found["IIIIZ"] == 1
            means = exact_means([*start, gate], range(5), found)
            assert means == pytest.approx(list(found.values())), gate


def test_listed_amplitudes_keep_their_parity_unless_they_are_trained():
    gates = [qml.StatePrep(np.array([0, 0.6, 0.8, 0]), [0, 1])]
    assert (proven(gates, [0, 1]), proven(gates, [0, 1], [0])) == ({"ZZ": -1}, {})


def test_channels_and_measurements_prove_nothing():
    assert proven([qml.BitFlip(0.1, 0)], [0], [0]) == {}
    assert proven([qml.ops.MidMeasure(qml.wires.Wires(0), reset=True)], [0]) == {}


def test_abstract_and_broadcast_angles():
    assert len(proven(excitations((np.array([0.0, 0.4]), 0.2)), range(4))) == 2
    jax, found = pytest.importorskip("jax"), []
    jax.jit(lambda angles: found.append(proven(excitations(angles), range(4))))(np.zeros(2))
    assert found == [{"ZIZI": -1, "IZIZ": -1}]


def inside(gates, index, texts, noiseless):
    free = [place for place, op in enumerate(gates) if op.data]
    cone = light_cones(gates, free, PauliTable(texts), noiseless=noiseless)[index]
    return [text for text, kept in zip(texts, cone, strict=True) if kept]


@pytest.mark.parametrize("seed", range(8))
def test_words_outside_cancel(seed):
    rng = np.random.default_rng(seed)
    gates = brick_layers(rng.uniform(-2, 2, (2, 4))) + [qml.RX(0.5 + q, q) for q in range(4)]
    first = len(gates)
    gates += random_gates(rng, range(4), 1, [qml.RY, qml.CRX, qml.Rot, qml.SingleExcitation])
    gates += random_gates(rng, range(4), 3, [qml.H, qml.S, qml.CNOT, qml.RZ, qml.IsingXX, qml.T])
    outside = sorted(set(TEXTS) - set(inside(gates, first, TEXTS, True)))
    assert outside
    moved = list(gates)
    moved[first] = type(gates[first])(*(np.array(gates[first].data) + 1.3), gates[first].wires)
    means = [exact_means(circuit, range(4), outside) for circuit in (gates, moved)]
    assert means[0] == pytest.approx(means[1], abs=1e-12)


def test_commutation_narrows_a_cone_only_without_noise():
    gates, texts = [qml.RZ(0.3, 0), qml.CZ([0, 1])], ["ZII", "XII", "IXI", "IIX"]
    assert inside(gates, 0, texts, True) == ["XII"]
    assert inside(gates, 0, texts, False) == texts[:3]


def test_an_angle_of_zero_or_a_quarter_turn_hides_nothing():
    for angle in (0.0, np.pi / 2):
        assert inside([qml.RX(0.3, 0), qml.RY(angle, 0)], 0, ["X", "Z"], True) == ["X", "Z"]


def test_channels_spread_a_cone_over_their_wires_and_postselection_over_all():
    texts = ["ZII", "IZI", "IIZ"]
    assert inside([qml.RX(0.3, 0), qml.PauliError("XX", 0.1, [0, 1])], 0, texts, True) == texts[:2]
    assert inside([qml.RX(0.3, 0), qml.Projector([0], 0)], 0, texts, True) == texts


def test_cones_of_a_long_chain_stay_short():
    gates, texts = brick_layers(np.ones((2, 100))), list(heisenberg(100))
    assert 0 < len(inside(gates, 50, texts, True)) <= len(inside(gates, 50, texts, False)) == 15
