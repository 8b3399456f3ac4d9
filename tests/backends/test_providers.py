"""Decorated QNodes on the providers' devices, from the call to the result."""

import pickle
import subprocess
import sys
from unittest.mock import Mock

import numpy as np
import pennylane as qml
import pytest
import scipy.optimize
from pennylane import numpy as pnp

import pennylane_ht as ht
from tests.backends.providers_offline import BraketService, line, offline, spy  # noqa: F401

pytest.importorskip("pennylane_qiskit")
pytest.importorskip("braket.pennylane_plugin")

from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_ibm_runtime import EstimatorV2, SamplerV2

from pennylane_ht.backends.ibm import runtime

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*(local testing mode|QubitProperties|IBMFractional)"),
    pytest.mark.filterwarnings("error:.*(Sampler|SWAPs)"),
]

X, Y, Z = qml.X, qml.Y, qml.Z
H = X(0) @ X(1) + 0.7 * Z(0) @ Y(1) + 0.5 * Y(0) + 0.4 * Z(0) @ Z(1) + 0.3 * X(0) + 0.2 * Z(1)
ANGLES = pnp.array([0.9, 0.4])


def circuit(angles, observable=H):
    qml.RY(angles[0], 0)
    qml.CNOT([0, 1])
    qml.RX(angles[1], 1)
    return qml.expval(observable)


EXACT = qml.QNode(circuit, qml.device("default.qubit"))


def remote(wires=2, backend=None, **options):
    options = options or {"resilience_level": 0}
    return qml.device("qiskit.remote", wires=wires, backend=backend or AerSimulator(), **options)


def tailored(device, shots=20_000, function=circuit, connectivity="line", **options):
    return ht.tailor_measurements(qml.QNode(function, device, shots=shots), connectivity, **options)


def misreading(rates, backend=None):
    """Aer, on which qubit q flips with the chance ``rates[q]``."""
    model = NoiseModel()
    for qubit, rate in enumerate(rates):
        model.add_readout_error(ReadoutError([[1 - rate, rate], [rate, 1 - rate]]), [qubit])
    if backend is None:
        return AerSimulator(noise_model=model)
    return AerSimulator.from_backend(backend, noise_model=model)


@pytest.mark.parametrize("measure", ["auto", "expval"])
def test_wires_in_any_order(measure):
    def flipped():
        X(0)
        return qml.expval(Z(0)), qml.probs(wires=[0])

    mean, chances = tailored(remote([1, 0]), 100, flipped, measure=measure)()
    assert (mean, list(chances)) == (-1, [0, 1])


SAMPLING = ["sampler", "tasks", "program sets"]


@pytest.fixture(params=[*SAMPLING, "estimator"])
def submitting(request, monkeypatch):
    """A device for each way to a provider, and a function that counts its submissions."""
    provider = request.param
    jobs = spy(monkeypatch, EstimatorV2 if provider == "estimator" else SamplerV2)
    sets = {"maximumExecutables": 30, "maximumTotalShots": 200_000}
    service = BraketService(sets=sets if provider == "program sets" else None)
    if provider in ("sampler", "estimator"):
        device = remote(resilience_level=int(provider == "estimator"))
    else:
        device = service.device(monkeypatch, 2, disable_qubit_rewiring=True)
    return device, lambda: len(jobs) + service.batches


@pytest.mark.slow
def test_one_submission_for_an_energy_and_two_for_a_gradient(submitting):
    device, submissions = submitting
    energy = tailored(device, 10_000)
    with qml.Tracker(device) as tracker:
        assert energy(ANGLES) == pytest.approx(EXACT(ANGLES), abs=0.12)
    assert (submissions(), tracker.totals["shots"]) == (1, 10_000)
    assert qml.grad(energy)(ANGLES) == pytest.approx(qml.grad(EXACT)(ANGLES), abs=0.12)
    assert submissions() <= 3


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*commutator_grad")
@pytest.mark.parametrize("submitting", SAMPLING, indirect=True)
def test_commutators_take_one_submission_beside_the_forward_pass(submitting):
    device, submissions = submitting
    energy = tailored(device).update(diff_method=ht.commutator_grad)
    with qml.Tracker(device) as tracker:
        assert qml.grad(energy)(ANGLES) == pytest.approx(qml.grad(EXACT)(ANGLES), abs=0.12)
    assert (submissions(), tracker.totals["shots"]) == (2, 40_000)


def assert_minimised(result, error):
    lowest = scipy.optimize.minimize(EXACT, np.array(result.x)).fun
    assert result.converged and EXACT(result.x) - lowest < 2 * error
    assert abs(result.energy - EXACT(result.x)) < 5 * result.standard_error


@pytest.mark.slow
@pytest.mark.parametrize("submitting", SAMPLING, indirect=True)
def test_a_minimisation_and_the_account_of_its_shots(submitting):
    device, _ = submitting
    with qml.Tracker(device) as tracker:
        result = ht.minimize(tailored(device, 200_000), ANGLES, error=0.02)
    assert_minimised(result, 0.02)
    assert tracker.totals["shots"] == result.shots


def test_an_estimate_counts_the_shots_that_a_program_set_took(monkeypatch):
    service = BraketService(sets={"maximumExecutables": 10, "maximumTotalShots": 200_000})
    qnode = qml.QNode(circuit, service.device(monkeypatch, 2), shots=1009)
    estimate = ht.plan_measurements(H).measure(qnode)(ANGLES)
    assert estimate.shots == sum(task.shots for task in service.tasks) < 1009


@pytest.mark.slow
def test_a_device_that_asks_for_ibms_estimator_gets_a_warning():
    energy = tailored(remote(resilience_level=1), 200_000)
    with pytest.warns(UserWarning, match="parameter shift is used"):
        gradient = qml.grad(energy.update(diff_method=ht.commutator_grad))(ANGLES)
    assert gradient == pytest.approx(qml.grad(EXACT)(ANGLES), abs=0.12)
    with pytest.warns(UserWarning, match="without the mitigation"):
        assert_minimised(ht.minimize(energy, ANGLES, error=0.02), 0.02)


@pytest.mark.slow
def test_a_minimisation_keeps_to_brakets_range_and_native_gates(monkeypatch):
    service = BraketService((1, 2, 3), shots=(100, 2000), natives=["prx", "iswap"])
    device = service.device(monkeypatch, 2, verbatim=True)
    result = ht.minimize(tailored(device, 200_000, connectivity=device), ANGLES, error=0.02)
    assert_minimised(result, 0.02)
    assert sum(task.shots for task in service.tasks) == result.shots


@pytest.mark.slow
def test_a_minimisation_corrects_the_readout_of_a_pinned_chip():
    device = remote(2, misreading([0.0, 0.1, 0.05], line(3)), initial_layout=[2, 1])
    energy = tailored(device, 400_000, readout_errors={0: 0.05, 1: 0.1})
    assert_minimised(ht.minimize(energy, ANGLES, error=0.02), 0.02)


@pytest.mark.parametrize("level", [0, 1])
def test_trainable_coefficients_keep_to_one_job(monkeypatch, level):
    jobs = [spy(monkeypatch, primitive) for primitive in (SamplerV2, EstimatorV2)]

    def weighted(weights):
        return circuit([0.9, 0.4], qml.Hamiltonian(weights, [X(0) @ X(1), Z(0), Y(1)]))

    weights, exact = pnp.array([1.0, 0.5, 0.7]), qml.QNode(weighted, qml.device("default.qubit"))
    energy = tailored(remote([1, 0], resilience_level=level), function=weighted)
    assert qml.grad(energy)(weights) == pytest.approx(qml.grad(exact)(weights), abs=0.1)
    assert 1 <= len(jobs[level]) <= 2 and not jobs[1 - level]


def test_a_notice_when_the_default_mitigation_is_lost():
    device = qml.device("qiskit.remote", wires=2, backend=AerSimulator())
    tailored(device, 100, readout_errors=0.01)(ANGLES)
    energy = tailored(device, 100)
    with pytest.warns(UserWarning, match="resilience_level=1"):
        energy(ANGLES)
    energy(ANGLES)


@pytest.mark.parametrize("measure", ["auto", "expval"])
def test_a_shot_vector(monkeypatch, measure):
    jobs = spy(monkeypatch, SamplerV2)
    estimates = tailored(remote(), (8000, 8000), measure=measure)(ANGLES)
    assert np.shape(estimates) == (2,) and np.allclose(estimates, EXACT(ANGLES), 0, 0.15)
    assert len(jobs) == 1


@pytest.mark.parametrize("trainable", [False, True])
def test_czs_and_error_rates_follow_routed_wires(monkeypatch, trainable):
    jobs, rates = spy(monkeypatch, SamplerV2), [0.0, 0.2, 0.1, 0.0]
    words = [p(a) @ p(a + 2) for a in (0, 1) for p in (X, Y, Z)]

    def crossing(weights):
        qml.RY(0.4, 0)
        qml.RY(2.8, 1)
        for pair in ([0, 2], [1, 3], [0, 3]):
            qml.CNOT(pair)
        return qml.expval(qml.Hamiltonian(weights, [Z(0), Z(1), Z(2), Z(3), *words]))

    weights = pnp.array([1, -1, 1, -1] + [1.0] * len(words), requires_grad=trainable)
    device = remote(4, misreading(rates, line(4)), initial_layout=[0, 1, 2, 3])
    energy = tailored(device, 100_000, crossing, readout_errors=dict(enumerate(rates)))
    measured = (
        qml.GradientDescentOptimizer().step_and_cost(energy, weights)[1]
        if trainable
        else energy(weights)
    )
    assert measured == pytest.approx(
        qml.QNode(crossing, qml.device("default.qubit"))(weights), abs=0.1
    )
    counts = [sum(len(gate.qubits) == 2 for gate in pub[0].data) for pub in jobs[0].pubs]
    assert min(counts) < max(counts) <= 12 + 3


@pytest.mark.parametrize("measure", ["auto", "expval"])
@pytest.mark.parametrize("where", ["sampler", "local estimator", "real estimator"])
def test_readout_is_corrected_once(monkeypatch, measure, where):
    # A backend without errors stands for a real one after IBM's mitigation.
    backend = misreading([0.0 if where == "real estimator" else 0.15] * 2)
    if where == "real estimator":
        monkeypatch.setattr(runtime, "IBMBackend", AerSimulator)
    device = remote(2, backend, resilience_level=int(where != "sampler"))
    energy = tailored(device, 40_000, readout_errors=0.15, measure=measure)
    assert energy(ANGLES) == pytest.approx(EXACT(ANGLES), abs=0.12)


@pytest.mark.parametrize("measure", ["auto", "expval"])
def test_every_braket_task_is_in_range(monkeypatch, measure):
    service, observable = BraketService(shots=(100, 2000)), Z(0) + 0.2 * X(0) + 1e-4 * Y(0)
    device = service.device(monkeypatch, 2, disable_qubit_rewiring=True)
    measured = tailored(device, 10_000, measure=measure)(ANGLES, observable)
    assert measured == pytest.approx(EXACT(ANGLES, observable), abs=0.06)
    assert (service.batches, sum(task.shots for task in service.tasks)) == (1, 10_000)


@pytest.mark.slow
@pytest.mark.parametrize("pinning", ["verbatim", "disable_qubit_rewiring"])
def test_the_manuals_pinning_on_braket(monkeypatch, pinning):
    service = BraketService((1, 2, 3, 4), natives=["prx", "iswap"])
    device = service.device(monkeypatch, 2, **{pinning: True})
    energy = tailored(device, 8000, connectivity=device)
    assert energy(ANGLES) == pytest.approx(EXACT(ANGLES), abs=0.15)
    assert qml.grad(energy)(ANGLES) == pytest.approx(qml.grad(EXACT)(ANGLES), abs=0.15)


def test_openqasm_runs_on_a_braket_chip(monkeypatch):
    from braket.circuits import Circuit

    machine = BraketService().device(monkeypatch)._device
    plan, preparation = ht.plan_measurements(H), Circuit().ry(0, 0.9).cnot(0, 1).rx(1, 0.4)
    texts = ht.to_openqasm(plan, version=3, include=False)
    circuits = [preparation + Circuit.from_ir(text) for text in texts]
    batch = machine.run_batch(circuits, ("bucket", "tasks"), list(plan.allocate(8000)), 1)
    estimate = plan.estimate([result.measurement_counts for result in batch.results()])
    assert abs(estimate.energy - EXACT(ANGLES)) < 5 * estimate.standard_error < 0.2
    assert not np.any(["include" in text for text in texts])


def scaled(weights, angles):
    return circuit(angles, qml.Hamiltonian(weights, [X(0) @ X(1), Z(0), Z(0) @ Z(1), Y(1)]))


@pytest.mark.parametrize("provider", ["qiskit", "verbatim"])
def test_an_early_split_with_a_shot_vector_and_a_broadcast(monkeypatch, provider):
    device = remote(2, line(3), initial_layout=[2, 1], resilience_level=0)
    if provider == "verbatim":
        device = BraketService(natives=["prx", "iswap"]).device(monkeypatch, 2, verbatim=True)
    weights, angles = np.array([1.0, 0.5, 0.3, 0.7]), np.array([[0.9, 2.0], [0.4, 1.0]])
    energy = qml.map_wires(tailored(device, (6000, 6000), scaled, measure="expval"), {})
    exact = qml.QNode(scaled, qml.device("default.qubit"))(weights, angles)
    assert np.allclose(energy(weights, angles), [exact, exact], 0, 0.15)


@pytest.mark.slow
def test_traced_angles_on_a_chip():
    jax = pytest.importorskip("jax")
    device = remote(2, line(3), initial_layout=[2, 1], resilience_level=0)
    weights, exact = np.array([1.0, 0.5, 0.3, 0.7]), qml.QNode(scaled, qml.device("default.qubit"))
    energy = tailored(device, 20_000, scaled, readout_errors={0: 0.001})
    energy(weights, ANGLES)
    assert jax.jit(energy)(weights, np.array(ANGLES)) == pytest.approx(
        exact(weights, ANGLES), abs=0.1
    )


def test_a_warning_when_a_later_transform_moves_corrected_wires():
    @qml.transform
    def with_a_far_gate(tape):
        return [tape.copy(operations=[qml.CNOT([0, 2]), *tape.operations])], lambda r: r[0]

    device = remote(3, line(3), initial_layout=[0, 1, 2])
    energy = with_a_far_gate(tailored(device, 100, readout_errors={0: 0.1}))
    with pytest.warns(UserWarning, match="other qubits than those whose error rates"):
        energy(ANGLES)


def test_the_stand_in_device_serves_as_a_connectivity_and_pickles():
    device = remote(2, line(3), initial_layout=[2, 1], resilience_level=0)
    energy = tailored(device, 8000)
    assert ht.device_connectivity(energy.device).layout == {0: 2, 1: 1}
    energy(ANGLES)
    assert pickle.loads(pickle.dumps(energy))(ANGLES) == pytest.approx(EXACT(ANGLES), abs=0.15)


def far_apart():
    qml.RY(0.9, 0)
    for pair in ([0, 2], [2, 1], [0, 1], [0, 2]):
        qml.CNOT(pair)
        qml.RY(0.4, pair[1])
    return qml.expval(BELLS)


BELLS = qml.sum(*(p(a) @ q(a + 1) for a in (0, 1) for p in (X, Y, Z) for q in (X, Y, Z)))


@pytest.mark.parametrize("given", ["plan", "grouping"])
def test_fixed_circuits_are_routed_with_a_warning(given):
    grouping = ht.group_terms(BELLS, "line")
    fixed = {"grouping": grouping, "plan": ht.plan_measurements(BELLS, grouping=grouping)}[given]
    energy = tailored(
        remote(3, line(3), initial_layout=[0, 1, 2], resilience_level=0),
        20_000,
        far_apart,
        **{given: fixed},
    )
    exact = qml.QNode(far_apart, qml.device("default.qubit"))()
    with pytest.warns(UserWarning, match="needs SWAPs"):
        assert energy() == pytest.approx(exact, abs=0.4)


def test_the_transform_and_plan_measure_correct_the_same_routed_wires():
    noise = ht.Noise({1: 0.2, 2: 0.1})
    device = remote(3, misreading([0.0, 0.2, 0.1], line(3)), initial_layout=[0, 1, 2])
    plan, node = ht.plan_measurements(BELLS, "none"), qml.QNode(far_apart, device, shots=100_000)
    exact = qml.QNode(far_apart, qml.device("default.qubit"))()
    value, error = plan.measure(node, noise=noise, guess=False)()
    assert abs(value - exact) < 4 * error < abs(plan.measure(node, noise=False)().value - exact)
    assert abs(ht.tailor_measurements(node, plan=plan, noise=noise)() - exact) < 4 * error


def test_a_pinned_device_lends_its_own_edges(monkeypatch):
    jobs, bell = spy(monkeypatch, SamplerV2), X(0) @ X(2) + Y(0) @ Y(2) + Z(0) @ Z(2)
    device = remote(3, line(3), initial_layout=[0, 2, 1], resilience_level=0)
    ht.tailor_measurements(qml.QNode(lambda: qml.expval(bell), device, shots=100), guess=False)()
    assert "cx" in jobs[0].pubs[0][0].count_ops()


def test_pool_gradients_take_one_job_with_rates_that_follow_the_wires(monkeypatch):
    jobs, rates = spy(monkeypatch, SamplerV2), [0.0, 0.2, 0.1]
    device = remote(3, misreading(rates, line(3)), initial_layout=[0, 1, 2])
    pool, noise = [qml.RY(0.0, wire) for wire in range(3)], ht.Noise(dict(enumerate(rates)))
    found = ht.measure_pool_gradients(
        qml.QNode(far_apart, device, shots=40_000), pool, noise=noise
    )()
    exact = ht.measure_pool_gradients(qml.QNode(far_apart, qml.device("default.qubit")), pool)()
    assert (np.abs(found.value - exact.value) < 5 * found.standard_error).all() and len(jobs) == 1


@pytest.mark.slow
def test_no_sdk_is_imported_for_another_device():
    program = (
        "import sys, pennylane as qml, pennylane_ht as ht\n"
        "node = qml.QNode(lambda: qml.expval(qml.X(0)), qml.device('reference.qubit'), shots=9)\n"
        "ht.tailor_measurements(node)()\n"
        "assert not {'qiskit', 'braket.aws', 'braket.circuits'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", program], check=True, timeout=300)


def test_a_parallel_local_braket_device_gets_one_batch():
    device = qml.device("braket.local.qubit", wires=2, parallel=True, max_parallel=1)
    device._device = Mock(wraps=device._device, properties=device._device.properties)
    assert tailored(device)(ANGLES) == pytest.approx(EXACT(ANGLES), abs=0.12)
    assert (device._device.run_batch.call_count, device._device.run.call_count) == (1, 0)


@pytest.mark.parametrize("twirl", [2, True])
def test_twirled_readouts_on_the_estimator(twirl):
    energy = tailored(remote(resilience_level=1), twirl=twirl)
    assert energy(ANGLES) == pytest.approx(EXACT(ANGLES), abs=0.1)


@pytest.mark.parametrize("name", ["qiskit.aer", "qiskit.remote", "braket.local.qubit"])
def test_a_transform_on_the_device_sees_whole_circuits(name):
    def tilted(device):
        return qml.noise.insert(device, qml.RY, 0.5, position="start")

    device = tilted(remote() if name == "qiskit.remote" else qml.device(name, wires=2))
    exact = qml.QNode(circuit, tilted(qml.device("default.qubit", wires=2)))(ANGLES)
    assert tailored(device)(ANGLES) == pytest.approx(exact, abs=0.1)
    value, _ = ht.plan_measurements(H).measure(qml.QNode(circuit, device, shots=20_000))(ANGLES)
    assert value == pytest.approx(exact, abs=0.1) and abs(exact - EXACT(ANGLES)) > 0.2
