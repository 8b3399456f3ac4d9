"""Pool gradients against PennyLane's derivative of the circuit with each gate appended."""

from unittest.mock import Mock

import numpy as np
import pennylane as qml
import pytest
from pennylane import numpy as pnp

import pennylane_ht as ht
from pennylane_ht.grouping import cache

GATES = [
    lambda t: qml.DoubleExcitation(t, [0, 1, 2, 3]),
    lambda t: qml.SingleExcitation(t, [0, 2]),
    lambda t: qml.FermionicSingleExcitation(t, wires=[1, 2, 3]),
    lambda t: qml.RZ(t, 1),
]
POOL = [gate(0.0) for gate in GATES]


def hamiltonian(scale=1.0):
    hops = [
        qml.X(q) @ qml.Z(q + 1) @ qml.X(q + 2) + qml.Y(q) @ qml.Z(q + 1) @ qml.Y(q + 2)
        for q in (0, 1)
    ]
    pair = qml.X(0) @ qml.Y(1) @ qml.Y(2) @ qml.X(3)
    return scale * hops[0] - 0.4 * hops[1] + 0.7 * pair + 0.5 * qml.Z(0) @ qml.Z(3) + qml.Z(2)


def circuit(angle, scale=1.0, extra=()):
    qml.BasisState(np.array([1, 1, 0, 0]), range(4))
    qml.DoubleExcitation(angle, range(4))
    qml.SingleExcitation(0.5, [1, 3])
    for gate, value in zip(GATES, extra, strict=False):
        gate(value)
    return qml.expval(hamiltonian(scale))


def exact(angle, scale=1.0):
    energy = qml.QNode(circuit, qml.device("default.qubit"))
    return np.array(qml.grad(lambda extra: energy(angle, scale, extra))(pnp.zeros(4)))


def energy(shots=20_000, device="default.qubit"):
    return qml.QNode(circuit, qml.device(device, wires=4, seed=3), shots=shots)


def test_without_shots():
    values, errors = ht.measure_pool_gradients(energy(None), POOL)(0.3)
    assert values == pytest.approx(exact(0.3)) and not errors.any()
    generators = [gate.generator() for gate in POOL[:2]]
    assert ht.measure_pool_gradients(energy(None), generators)(0.3).value == pytest.approx(
        values[:2]
    )


@pytest.mark.slow
@pytest.mark.parametrize("symmetries", [None, True])
def test_one_job_and_honest_errors(symmetries):
    qnode = energy(3000)
    gradients = ht.measure_pool_gradients(qnode, POOL, symmetries=symmetries)
    with qml.Tracker(qnode.device) as tracker:
        values, errors = np.array([gradients(0.3) for _ in range(100)]).transpose(1, 0, 2)
    assert (tracker.totals["batches"], tracker.totals["shots"]) == (100, 300_000)
    assert (np.abs(values.mean(axis=0) - exact(0.3)) <= 0.4 * errors.mean(axis=0) + 1e-12).all()
    assert values.std(axis=0) == pytest.approx(errors.mean(axis=0), rel=0.25, abs=1e-12)


def test_one_search_serves_other_states_and_coefficients(monkeypatch):
    search = Mock(wraps=cache.find_grouping)
    monkeypatch.setattr(cache, "find_grouping", search)
    gradients = ht.measure_pool_gradients(energy(), POOL)
    for arguments in [(0.3,), (0.31,), (2.5,), (2.5, -2.0), (0.3, 0.0), (0.3, 1.0)]:
        values, errors = gradients(*arguments)
        assert (np.abs(values - exact(*arguments)) <= 4.5 * errors + 1e-3).all()
    assert search.call_count == 1


@pytest.mark.slow
def test_the_decorator_lends_its_connectivity_and_noise():
    flips = qml.NoiseModel(
        {}, {qml.noise.meas_eq(qml.sample): qml.noise.partial_wires(qml.BitFlip, 0.1)}
    )
    tailored = ht.tailor_measurements(energy(100_000, "default.mixed"), "none", readout_errors=0.1)
    noisy = qml.add_noise(tailored, flips)
    values, errors = ht.measure_pool_gradients(noisy, POOL)(0.3)
    assert (np.abs(values - exact(0.3)) <= 4.5 * errors).all()
    raw, errors = ht.measure_pool_gradients(noisy, POOL, noise=False)(0.3)
    assert (np.abs(raw - exact(0.3)) > 10 * errors).any()


def test_to_a_given_error():
    found = ht.measure_pool_gradients(energy(10**6), POOL, error=[0.01, 0.03, 0.03, 0.03])(0.3)
    assert found.converged and found.shots < 10**5 and found.standard_error[0] <= 0.01


def test_a_pool_that_commutes_costs_nothing():
    qnode = energy()
    with qml.Tracker(qnode.device) as tracker:
        values, errors = ht.measure_pool_gradients(qnode, [qml.Identity(0)])(0.3)
    assert (list(values), list(errors), tracker.totals) == ([0], [0], {})


def test_bad_input():
    with pytest.raises(ValueError, match="one expval of the Hamiltonian"):
        ht.measure_pool_gradients(qml.QNode(qml.probs, energy().device, shots=9), POOL)()
    with pytest.raises(ValueError, match="2 entries for 4"):
        ht.measure_pool_gradients(energy(), POOL, error=[0.1, 0.1])
    with pytest.raises(TypeError, match="efort"):
        ht.measure_pool_gradients(energy(), POOL, efort="fast")
    with pytest.raises(TypeError, match="expected a QNode"):
        ht.measure_pool_gradients(circuit, POOL)
