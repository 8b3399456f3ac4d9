"""The guessed curvature, against differences of PennyLane's exact energies."""

import numpy as np
import pennylane as qml
import pytest
import scipy.optimize
from scipy import sparse

from pennylane_ht.core.observable import as_pauli_sum
from pennylane_ht.states.from_gates.generators import TrainedCircuit
from pennylane_ht.states.from_gates.tangents import Tangents
from tests.oracles import random_terms, sentence

H = sentence(random_terms(np.random.default_rng(2), 3, 12)).operation()
# Each row gives one direction's part in the six angles.
RATES = np.array([[1, 0, 0, 0.5, 0, 0], [0, 2, 0, 0, 0, -1], [0, 0, 1, 0, 1, 0]])


def tape_at(x):
    a = x @ RATES
    gates = [qml.RY(a[0], 0), qml.H(1), qml.CRX(a[1], [1, 2]), qml.IsingZZ(a[2], [0, 1]), qml.S(2)]
    gates += [qml.SingleExcitation(a[3], [0, 2]), qml.CZ([0, 2]), qml.RX(a[4], 0), qml.RZ(a[5], 2)]
    return qml.tape.QuantumScript(gates, [qml.expval(H)], trainable_params=range(6))


def energy(x):
    return float(qml.device("default.qubit").execute(tape_at(x)))


def tangents_at(x):
    terms = as_pauli_sum(H)
    trained = TrainedCircuit.of(tape_at(x), sparse.csr_array(RATES), terms.wires)
    return Tangents.of(trained, terms, whole=True)


def test_the_gradient_and_the_rise_of_a_complex_state():
    x, step = np.array([0.4, -0.7, 1.2]), np.array([0.3, 0.1, -0.5])
    slopes = scipy.optimize.approx_fprime(x, energy, 1e-7)
    assert tangents_at(x).gradient == pytest.approx(slopes, abs=1e-5)
    assert tangents_at(x - step).moved(step).gradient == pytest.approx(slopes, abs=1e-5)
    rise = energy(x + step) - energy(x) - slopes @ step
    assert tangents_at(x).rise(step) == pytest.approx(rise, abs=1e-5)


def test_the_curvature_at_a_minimum_is_the_hessian():
    x, steps = scipy.optimize.minimize(energy, [0.4, -0.7, 1.2]).x, 1e-3 * np.eye(3)
    hessian = [
        [
            energy(x + a + b) - energy(x + a - b) - energy(x - a + b) + energy(x - a - b)
            for a in steps
        ]
        for b in steps
    ]
    assert tangents_at(x).curvature == pytest.approx(np.array(hessian) / 4e-6, abs=1e-3)
