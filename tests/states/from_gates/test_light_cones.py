"""A word outside a gate's light cone has a mean that ignores the gate's angle."""

from itertools import product

import numpy as np
import pennylane as qml
import pytest

from pennylane_ht.core.paulis import PauliTable
from pennylane_ht.states.from_gates.invariants import light_cones
from tests.states.gates import brick_layers, exact_means, heisenberg, random_gates

TEXTS = ["".join(letters) for letters in product("IXYZ", repeat=4)][1:]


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
