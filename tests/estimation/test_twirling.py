import numpy as np
import pennylane as qml
import pytest

import pennylane_ht as ht
from pennylane_ht.estimation.schedule import Readout
from pennylane_ht.estimation.twirling import twirl_variants, twirled
from tests.noisy_devices import noisy_chances

WIRES = ("a", (0, 1), 2, 3)
CIRCUIT = ht.ReadoutCircuit({"a": "S", (0, 1): "HS", 3: "I"}, [("a", (0, 1)), ((0, 1), 2)])
STATE = np.random.default_rng(0).normal(size=(16, 2)) @ [1, 1j]
PREPARATION = qml.StatePrep(STATE / np.linalg.norm(STATE), qml.wires.Wires(list(WIRES)))


def chances(readout, /, **errors):
    raw = noisy_chances([PREPARATION, *readout.operations()], WIRES, **errors)
    mask = 0 if readout.flips is None else int(readout.flips @ [8, 4, 2, 1])
    return raw[np.arange(16) ^ mask]


@pytest.mark.parametrize("circuit", [CIRCUIT, ht.ReadoutCircuit()])
def test_variants_have_the_same_outcomes_and_two_qubit_gates(circuit):
    plain = Readout(circuit, 103)
    variants = twirled(plain, WIRES, 10, np.random.default_rng(0))
    assert sorted(variant.shots for variant in variants) == [10] * 7 + [11] * 3
    for variant in variants:
        assert chances(variant) == pytest.approx(chances(plain))
        assert sum(len(gate.wires) > 1 for gate in variant.gates) == circuit.cz_count


def test_shots_come_in_lots():
    rng = np.random.default_rng(0)
    assert [v.shots for v in twirled(Readout(CIRCUIT, 300), WIRES, 8, rng, 100)] == [100] * 3
    assert [v.shots for v in twirled(Readout(CIRCUIT, 1), WIRES, 8, rng, 100)] == [1]


def test_twirling_removes_a_coherent_error_and_the_asymmetry():
    plain, errors = Readout(CIRCUIT, 200), {"readout": (0.0, 0.04), "overshoot": 0.1}
    wanted = chances(plain, readout=(0.02, 0.02))
    variants = twirled(plain, WIRES, 200, np.random.default_rng(1))
    mean = np.mean([chances(variant, **errors) for variant in variants], axis=0)
    assert np.abs(mean - wanted).sum() < 0.15 * np.abs(chances(plain, **errors) - wanted).sum()


def test_the_option():
    assert [twirl_variants(option) for option in (None, False, True, 3)] == [0, 0, 8, 3]
    with pytest.raises(ValueError, match="twirl"):
        twirl_variants(2.5)
