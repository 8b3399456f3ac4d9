"""A reference reaches a provider with the same gates as its circuit, and in the same job."""

import numpy as np
import pennylane as qml
import pytest

import pennylane_ht as ht
from tests.backends.providers_offline import (
    BatchingDevice,
    BraketService,
    bell_energy,
    exact_bell_energy,
    offline,  # noqa: F401
    shots_of,
    spy,
)
from tests.measuring.noisy_ansatzes import Z, exact, excitation, hydrogen

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(local testing mode|QubitProperties|IBMFractional|may still be off)",
    "error:.*not to be trusted",
)


def energy(x):
    excitation(x)
    return qml.expval(hydrogen())


def fake(monkeypatch, name="FakeManilaV2", **options):
    pytest.importorskip("pennylane_qiskit")
    import qiskit_ibm_runtime as runtime

    backend = getattr(runtime.fake_provider, name)()
    backend.set_options(seed_simulator=0)
    options = {"initial_layout": [0, 1, 2, 3], "resilience_level": 0} | options
    device = qml.device("qiskit.remote", wires=4, backend=backend, **options)
    return device, spy(monkeypatch, runtime.SamplerV2)


def two_qubit_gates(job):
    return [
        sum(len(gate.qubits) == 2 and gate.name != "barrier" for gate in circuit.data)
        for circuit, _, _ in job.pubs
    ]


@pytest.mark.parametrize("options", [{}, {"noise": True, "twirl": 2}])
@pytest.mark.parametrize("angle", [0.0, 0.23])
def test_ibm_gets_one_job_in_which_no_circuit_has_lost_its_gates(monkeypatch, angle, options):
    device, jobs = fake(monkeypatch, optimization_level=3)
    node = ht.tailor_measurements(
        qml.QNode(energy, device, shots=100_000), mitigate=True, **options
    )
    assert node([angle]) == pytest.approx(exact(excitation, hydrogen(), [angle]), abs=0.02)
    (job,) = jobs
    assert 97_000 <= sum(shots_of(job)) <= 100_000
    assert min(two_qubit_gates(job)) > 25


@pytest.mark.parametrize("options", [{}, {"measure": "expval"}])
@pytest.mark.parametrize(
    "gates",
    [
        lambda: (qml.ctrl(qml.RY(0.8, 2), [0, 1]), qml.ctrl(qml.PhaseShift(0.4, 2), [0, 1])),
        lambda: (qml.GlobalPhase(0.3), qml.DoubleExcitation(0.0, range(4))),
        lambda: qml.exp(qml.X(0) @ qml.Y(2), 0.3j),
    ],
)
def test_ibm_runs_both_on_one_symbolic_circuit(monkeypatch, gates, options):
    def circuit():
        qml.X(0), qml.X(1), gates()
        return qml.expval(Z(2))

    device, jobs = fake(monkeypatch)
    node = qml.QNode(circuit, device, shots=40_000)
    right = qml.QNode(circuit, qml.device("default.qubit"))()
    assert ht.tailor_measurements(node, mitigate=True, **options)() == pytest.approx(
        right, abs=0.07
    )
    (count,) = set(two_qubit_gates(jobs[0]))
    assert count > 1


def test_extrapolation_folds_the_reference_too(monkeypatch):
    device, jobs = fake(monkeypatch)
    node = ht.tailor_measurements(qml.QNode(energy, device, shots=50_000), mitigate=True)
    both = qml.noise.mitigate_with_zne(
        node, [1, 3], qml.noise.fold_global, qml.noise.richardson_extrapolate
    )
    with qml.Tracker(device) as tracker:
        assert both([0.23]) == pytest.approx(exact(excitation, hydrogen(), [0.23]), abs=0.04)
    once, thrice = (report.survival for report in tracker.history["mitigation"])
    assert thrice < 0.6 * once and min(two_qubit_gates(jobs[0])) > 25


def test_a_fractional_gate_stays_at_an_angle_next_to_zero(monkeypatch):
    device, jobs = fake(monkeypatch, "FakeFractionalBackend", initial_layout=[0, 1, 2, 3])

    def circuit(x):
        qml.Hadamard(0), qml.Hadamard(1), qml.IsingZZ(x, [0, 1]), qml.Hadamard(0)
        return qml.expval(Z(0))

    node = ht.tailor_measurements(qml.QNode(circuit, device, shots=20_000), mitigate=True)
    assert node(-2.0) == pytest.approx(np.cos(2.0), abs=0.06)
    angles = [g.params[0] for pub in jobs[0].pubs for g in pub[0].data if g.name == "rzz"]
    assert set(two_qubit_gates(jobs[0])) == {1} and all(0 <= a <= np.pi / 2 for a in angles)


def test_without_it_a_fake_backends_rates_warn_once(monkeypatch):
    device, _ = fake(monkeypatch)
    node = ht.tailor_measurements(qml.QNode(energy, device, shots=10_000), noise=True)
    with pytest.warns(UserWarning, match=r"fail in 3\d\.\d% of the shots") as caught:
        ht.forecast(lambda: node([0.23]))
        node([0.23]), node([0.3])
    assert sum("fail in" in str(own.message) for own in caught) == 2  # A forecast uses none up.


def test_a_forecast_and_a_journal_cover_the_reference(monkeypatch, tmp_path):
    device, jobs = fake(monkeypatch)

    def run():
        plain = qml.QNode(energy, device, shots=20_000)
        return ht.tailor_measurements(plain, mitigate=True, journal=ht.Journal(tmp_path))([0.23])

    bill = ht.forecast(run)
    assert not jobs
    assert run() == run()
    assert (bill.jobs, bill.shots) == (len(jobs), sum(shots_of(jobs[0])))


def test_braket_gets_verbatim_circuits_with_all_their_gates(monkeypatch):
    pytest.importorskip("braket.pennylane_plugin")
    service = BraketService()
    found = bell_energy(service.device(monkeypatch, wires=2, verbatim=True), 4000, mitigate=True)(
        0.7
    )
    assert found == pytest.approx(exact_bell_energy(0.7), abs=0.15)
    assert sum(task.shots for task in service.tasks) == 4000
    assert {source.count("cz ") for task in service.tasks for source in task.sources} == {1}


def test_braket_is_refused_where_it_would_compile(monkeypatch):
    pytest.importorskip("braket.pennylane_plugin")
    service = BraketService()
    with pytest.raises(ValueError, match="needs a Braket device with verbatim=True"):
        bell_energy(service.device(monkeypatch, wires=2), mitigate=True)(0.7)
    assert not service.tasks


def test_a_batching_plugin_gets_one_job_unless_ionq_would_compile():
    device = BatchingDevice(2)
    assert bell_energy(device, 20_000, mitigate=True)(0.7) == pytest.approx(
        exact_bell_energy(0.7), abs=0.06
    )
    device.gateset = "qis"
    with pytest.raises(ValueError, match="gateset='native'"):
        bell_energy(device, mitigate=True)(0.7)
    assert len(device.sent) == 1
