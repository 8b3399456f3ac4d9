"""``minimize`` and ``scan`` under ``mitigate=True``."""

import numpy as np
import pennylane as qml
import pytest

import pennylane_ht as ht
from tests.measuring.noisy_ansatzes import NoisyGates, exact, excitation, hydrogen, is_reference

pytestmark = pytest.mark.filterwarnings("ignore:.*may still be off")

BONDS = (0.6, 0.7, 0.8, 0.9, 1.0)


def energy(device, shots=10**7, **options):
    def circuit(x, hamiltonian):
        excitation(x)
        return qml.expval(hamiltonian)

    return ht.tailor_measurements(qml.QNode(circuit, device, shots=shots), mitigate=True, **options)


def lowest(bond):
    return np.linalg.eigvalsh(qml.matrix(hydrogen(bond), range(4))[np.ix_([12, 3], [12, 3])])[0]


def has_reference(job):
    return any(map(is_reference, job))


def shots_of(tapes):
    return sum(tape.shots.total_shots for tape in tapes)


@pytest.mark.parametrize(("rate", "steps_have_one"), [(0.005, False), (0.08, True)])
def test_the_steps_have_a_reference_only_where_noise_would_move_the_minimum(rate, steps_have_one):
    device = NoisyGates(4, rate)
    found = ht.minimize(energy(device), [0.05], args=[hydrogen()], error=3e-3)
    assert found.converged and found.shots == sum(map(shots_of, device.jobs))
    assert found.energy == pytest.approx(lowest(0.74), abs=0.012)
    assert exact(excitation, hydrogen(), found.x) - lowest(0.74) < 3e-3
    probe, *steps = device.jobs[: 1 + len(found.history)]
    assert all(map(is_reference, probe)) and shots_of(probe) == 1000
    assert {*map(has_reference, steps)} == {steps_have_one}
    assert has_reference(device.jobs[-1])
    assert found.mitigation.survival == pytest.approx((1 - rate) ** 13, rel=0.15)


def test_a_shifted_gate_whose_words_are_all_constant():
    def circuit(x):
        qml.RZ(x[0], 2), qml.RY(x[1], 0), qml.CNOT([0, 1])
        qml.DepolarizingChannel(0.1, 0)
        return qml.expval(qml.Z(2) + qml.Z(0) + qml.X(0) @ qml.X(1))

    node = qml.QNode(circuit, qml.device("default.mixed", seed=0), shots=10**7)
    found = ht.minimize(ht.tailor_measurements(node, mitigate=True), [0.3, -2.0], error=0.01)
    assert found.energy == pytest.approx(1 - 2**0.5, abs=0.04)


def test_a_hopeless_circuit_costs_one_small_job():
    device = NoisyGates(4, 0.4)
    with pytest.raises(ValueError, match="has survived"):
        ht.minimize(energy(device), [0.0], args=[hydrogen()])
    assert sum(map(shots_of, device.jobs)) == 1000


def test_points_that_cannot_be_corrected_have_a_cause_and_their_shots():
    device = NoisyGates(4, 0.4)
    with pytest.warns(UserWarning, match="has survived"):
        surface = ht.scan(energy(device), [0.0], [*map(hydrogen, BONDS[:2])])
    assert np.isnan(surface.energies).all() and surface.shots == sum(map(shots_of, device.jobs))


@pytest.mark.parametrize("options", [{}, {"twirl": 2}])
def test_a_scan_shares_its_reference(options, tmp_path):
    device = NoisyGates(4, 0.01)
    surface = ht.scan(energy(device, **options), [0.05], [*map(hydrogen, BONDS)], error=3e-3)
    assert surface.converged and surface.shots == sum(map(shots_of, device.jobs))
    assert surface.energies == pytest.approx([*map(lowest, BONDS)], abs=0.01)
    job = max(device.jobs, key=shots_of)
    references = [tape for tape in job if is_reference(tape)]
    assert len(references) < len(job) / 3 and shots_of(references) < 0.45 * shots_of(job)

    surface.save(tmp_path / "surface.json")
    loaded = ht.Surface.load(tmp_path / "surface.json")
    assert [own.mitigation for own in loaded.minima] == [own.mitigation for own in surface.minima]
    assert all(-0.2 < own.mitigation.correction < -0.02 for own in loaded.minima)


@pytest.mark.slow
def test_the_error_of_a_shared_reference_does_not_average_out():
    """The mean of the curve scatters as much as its covariance says."""
    node, right = energy(NoisyGates(4, 0.01)), np.array([*map(lowest, BONDS)])
    found = [ht.scan(node, [0.05], [*map(hydrogen, BONDS)], error=4e-3) for _ in range(60)]
    scores = [(own.energies - right).mean() / own.covariance.mean() ** 0.5 for own in found]
    assert 0.7 < np.std(scores) < 1.2 and abs(np.mean(scores)) < 0.6
