"""The guess has the true covariances where it says so, and is given up where it would not."""

import numpy as np
import pennylane as qml
import pytest

from pennylane_ht.core.paulis import PauliTable
from pennylane_ht.states.from_gates.guess import Guesser
from pennylane_ht.states.from_gates.simulation import PropagatedState
from pennylane_ht.states.sparse_state import State
from tests.oracles import dense
from tests.states.gates import brick_layers, final_state, heisenberg

COMMUTING = ["XXIIII", "YYIIII", "IIZZII", "IIYYII", "ZZXXII", "IIIIYI", "IIIIIX"]


def padded(texts, width):
    return PauliTable([text.ljust(width, "I") for text in texts])


def exact_moments(gates):
    vector = final_state(gates, range(6))
    images = np.array([dense({text: 1}) @ vector for text in COMMUTING])
    means = (images @ vector.conj()).real
    return means, (images.conj() @ images.T).real - np.outer(means, means)


def test_a_shallow_circuit_on_a_hundred_qubits_has_its_true_covariances():
    rng = np.random.default_rng(0)
    near = [*brick_layers(rng.uniform(-2, 2, (2, 6))), qml.RX(0.7, 4), qml.S(1)]
    gates = near + [qml.RY(1.0, q) for q in range(6, 100)]
    words, row = padded(COMMUTING, 100), np.arange(len(COMMUTING))
    guesser = Guesser(gates, words, [2])
    assert isinstance(guesser.guess.state, PropagatedState)
    assert guesser.guess.loss < 1e-6
    moved = [*near[:2], qml.RY(0.3, 2), *near[3:]]
    for guess, truth in ((guesser.guess, near), (guesser.shifted({2: moved[2]}), moved)):
        found = guess.state.moments(words).mean_and_covariance(None, row)
        for ours, exact in zip(found, exact_moments(truth), strict=True):
            assert ours == pytest.approx(exact, abs=1e-3)


def test_excitations_on_eighty_qubits_are_simulated():
    gates = [qml.BasisState(np.arange(80) < 4, range(80))]
    gates += [qml.DoubleExcitation(0.1, [0, 1, q, q + 1]) for q in range(4, 80, 2)]
    guess = Guesser(gates, padded(["Z"], 80)).guess
    assert isinstance(guess.state, State)
    assert (len(guess.state), guess.loss) == (39, 0)
    chances = dict(zip(guess.state.strings(), abs(guess.state.amplitudes) ** 2, strict=True))
    assert chances["1111" + "0" * 76] == pytest.approx(np.cos(0.05) ** 76)


def test_a_deep_wide_circuit_is_given_up():
    gates = brick_layers(np.random.default_rng(0).uniform(-3, 3, (12, 20)))
    assert Guesser(gates, PauliTable(heisenberg(20))).guess is None


def test_channels_and_unknown_angles_are_given_up():
    words = PauliTable(["Z"])
    for gate in (qml.BitFlip(0.1, 0), qml.RX(np.nan, 0), qml.RX(np.array([0.1, 0.2]), 0)):
        assert Guesser([gate], words).guess is None
    jax, found = pytest.importorskip("jax"), []
    jax.jit(lambda angle: found.append(Guesser([qml.RX(angle, 0)], words).guess))(0.3)
    assert found == [None]
