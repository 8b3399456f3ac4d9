import pickle

import numpy as np
import pennylane as qml
import pytest

import pennylane_ht as ht
from pennylane_ht.backends.base import Backend
from tests.noisy_devices import NoisyDevice
from tests.oracles import dense, sentence

TERMS = {"XXI": 1.0, "YYI": -0.7, "ZZI": 0.5, "IXX": 0.4, "IZZ": 0.6, "ZII": 0.3, "III": 2.0}
OTHER = {"XXI": -0.5, "ZII": 1.0, "IYZ": 0.2, "III": -1.0}
ERRORS = {"readout": {0: (0.01, 0.08), 1: (0.03, 0.02)}, "cz": {(0, 1): 0.08, (1, 2): 0.03}}


def prepare():
    qml.RY(0.9, 0)
    qml.CNOT([0, 1])
    qml.RY(0.4, 2)


STATE = qml.matrix(prepare, range(3))()[:, 0]


def exact(terms):
    return np.vdot(STATE, dense(terms) @ STATE).real


def circuit(*observables):
    prepare()
    results = [qml.expval(sentence(terms).operation()) for terms in observables or [TERMS]]
    return results if observables else results[0]


def qnode(shots, seed=0, **errors):
    return qml.QNode(circuit, NoisyDevice(3, seed, **errors), shots=shots)


def assert_close(estimate, wanted):
    assert np.all(np.abs(estimate.value - wanted) < 4 * estimate.standard_error)


@pytest.fixture(scope="module")
def plan():
    plan = ht.plan_measurements(TERMS)
    assert any(fragment.circuit.cz_count for fragment in plan.fragments)
    return plan


@pytest.mark.parametrize("twirl", [None, True])
def test_noise_is_corrected(plan, twirl):
    noisy = qnode(100_000, **ERRORS)
    estimate = plan.measure(noisy, noise=ht.Noise(**ERRORS), twirl=twirl, seed=0)()
    assert_close(estimate, exact(TERMS))
    (job,) = noisy.device.jobs
    assert len(job) == len(plan) * (8 if twirl else 1) and estimate.shots == 100_000
    partly = plan.measure(noisy, readout_errors=ERRORS["readout"])()
    assert exact(TERMS) - partly.value > 8 * partly.standard_error


def test_a_noise_model_on_the_qnode_reaches_the_readout_gates():
    plan = ht.plan_measurements({"XX": 1.0, "YY": -1.0, "ZZ": 1.0})

    @qml.qnode(qml.device("default.qubit"), shots=10)
    def bell():
        qml.Hadamard(0)
        qml.CNOT([0, 1])
        return qml.expval(qml.X(0) @ qml.X(1) - qml.Y(0) @ qml.Y(1) + qml.Z(0) @ qml.Z(1))

    model = qml.NoiseModel({qml.noise.op_eq("CZ"): lambda op, **_: qml.Z(op.wires[0])})
    assert plan.measure(bell)().value == 3
    assert plan.measure(qml.add_noise(bell, model))().value == -1
    assert plan.measure(qml.add_noise(ht.tailor_measurements(bell), model))().value == -1
    assert qml.add_noise(plan.measure(bell), model)().value == -1


def test_a_decorators_rates_are_kept(plan):
    decorated = ht.tailor_measurements(qnode(50_000, readout=(0.1, 0.1)), readout_errors=0.1)
    assert_close(plan.measure(decorated)(), exact(TERMS))
    assert_close(plan.measure(decorated).update(diff_method=None)(), exact(TERMS))
    assert plan.measure(decorated, noise=False)().value < exact(TERMS) - 0.3


def test_transforms_that_miss_or_replace_the_samples_are_pointed_out(plan):
    plain = qml.QNode(circuit, qml.device("default.mixed", wires=3), shots=100)
    flips = {qml.noise.meas_eq(qml.expval): qml.noise.partial_wires(qml.BitFlip, 0.1)}
    with pytest.warns(UserWarning, match="meas_map"):
        plan.measure(qml.add_noise(plain, qml.NoiseModel({}, flips)))()
    with pytest.warns(UserWarning, match="meas_map"):
        ht.calibrate(qml.add_noise(plain.device, qml.NoiseModel({}, flips)), "none", shots=1000)
    folding = [1, 3], qml.noise.fold_global, qml.noise.richardson_extrapolate
    for node in (plain, ht.tailor_measurements(plain)):
        with pytest.raises(ValueError, match="single shots"):
            plan.measure(qml.noise.mitigate_with_zne(node, *folding))()


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_the_bars_of_a_run_to_an_error_cover_68_percent(plan):
    noisy = qnode(10**7, **ERRORS)
    measure = plan.measure(noisy, error=0.03, noise=ht.Noise(**ERRORS))
    estimates = [measure() for _ in range(200)]
    values, errors = np.array(estimates).T
    assert errors.max() <= 0.03 and all(estimate.converged for estimate in estimates)
    assert abs(values.mean() - exact(TERMS)) < 3 * 0.03 / np.sqrt(200)
    assert np.mean(np.abs(values - exact(TERMS)) < errors) == pytest.approx(0.68, abs=0.1)
    spent = sum(tape.shots.total_shots for job in noisy.device.jobs for tape in job)
    assert spent == sum(estimate.shots for estimate in estimates)
    assert len(noisy.device.jobs) <= 5 * 200 and errors.mean() > 0.75 * 0.03


@pytest.mark.parametrize("framework", ["pennylane", "jax"])
def test_a_gradient_is_refused_rather_than_zero(framework):
    def rotated(angle):
        qml.RX(angle, 0)
        return qml.expval(qml.Z(0))

    node = qml.QNode(rotated, qml.device("default.qubit"), shots=10)
    measure = ht.plan_measurements({"Z": 1.0}).measure(node)
    with pytest.raises(ValueError, match="cannot be differentiated"):
        pytest.importorskip(framework).grad(lambda angle: measure(angle).value, argnums=0)(0.5)


def test_shots_that_postselection_drops_count_against_the_budget():
    def halved():
        qml.Hadamard(0)
        qml.Hadamard(1)
        qml.measure(1, postselect=0)
        return qml.expval(qml.Z(0))

    node = qml.QNode(halved, qml.device("default.qubit", seed=0), shots=2000, mcm_method="deferred")
    with qml.Tracker(node.device) as tracker, pytest.warns(UserWarning, match="budget ended"):
        estimate = ht.plan_measurements({"Z": 1.0}).measure(node, error=0.01)()
    assert estimate.shots == tracker.totals["shots"] == 2000
    assert estimate.standard_error == pytest.approx(1000**-0.5, rel=0.1)


def test_rounds_learn_where_the_variance_is():
    # Z is certain and X is not, so a plan that knows nothing wastes most of its shots.
    terms = {"Z": 4.0, "X": 1.0}
    node = qml.QNode(lambda: qml.expval(sentence(terms).operation()), NoisyDevice(1), shots=10**7)
    plan = ht.plan_measurements(terms)
    estimate = plan.measure(node, error=0.002)()
    assert_close(estimate, 4)
    assert estimate.converged and estimate.shots < 0.5 * plan.shots_for(0.002, [0])


@pytest.mark.parametrize("allocation", ["optimal", "full"])
def test_a_budget_that_ends_first_is_reported(allocation):
    plan = ht.plan_measurements(TERMS, allocation=allocation)
    with pytest.warns(UserWarning, match="budget ended after"):
        estimate = plan.measure(qnode(3000), error=1e-3)()
    assert not estimate.converged and 2990 < estimate.shots <= 3000
    assert_close(estimate, exact(TERMS))
    copied = pickle.loads(pickle.dumps(estimate))
    assert (copied, copied.shots, copied.converged) == (estimate, estimate.shots, False)


@pytest.mark.parametrize("error", [None, 0.05])
def test_shots_come_in_the_lots_of_the_device(plan, error, monkeypatch):
    monkeypatch.setattr(Backend, "lot_size", lambda self, shots: 100)
    node = qnode(20_000)
    assert_close(plan.measure(node, error=error, twirl=3)(), exact(TERMS))
    assert {tape.shots.total_shots % 100 for job in node.device.jobs for tape in job} == {0}


def test_rates_follow_wires_that_the_compiler_swaps(plan, monkeypatch):
    def swap(self, operations, intended):
        flips = {2 - wire: rates for wire, rates in intended.readout_errors.items()}
        return ht.Connectivity(intended.edges, readout_errors=flips)

    monkeypatch.setattr(Backend, "moves_wires", True)
    monkeypatch.setattr(Backend, "connectivity_after", swap)
    node = qnode(20_000, readout={0: (0.2, 0.1)})
    assert_close(plan.measure(node, noise=ht.Noise({2: (0.2, 0.1)}))(), exact(TERMS))


def test_coefficients_that_were_changed_in_place_are_read():
    torch = pytest.importorskip("torch")
    coefficients = torch.ones(2)
    hamiltonian = qml.Hamiltonian(coefficients, [qml.Z(0), qml.Z(1)])
    plan = ht.plan_measurements(hamiltonian)
    coefficients *= 3
    node = qml.QNode(lambda: qml.expval(hamiltonian), qml.device("default.qubit"), shots=10)
    assert plan.measure(node)().value == 6


@pytest.mark.parametrize("error", [0, -1.0, np.nan, np.inf, True, "0.1", [0.1, 0.1]])
def test_a_bad_error_is_refused(plan, error):
    with pytest.raises(ValueError, match="error must be a positive number"):
        plan.measure(qnode(100), error=error)


def test_an_observable_without_words_takes_no_shots():
    node = qml.QNode(lambda: qml.expval(2 * qml.I(0)), qml.device("default.qubit"), shots=10)
    estimate = ht.plan_measurements({"I": 2.0}).measure(node, error=0.1)()
    assert (estimate, estimate.shots) == ((2, 0), 0)


@pytest.mark.slow
def test_a_list_has_values_errors_and_their_covariance():
    plan, wanted = ht.plan_measurements([TERMS, OTHER]), [exact(TERMS), exact(OTHER)]
    measure = plan.measure(qnode(2000, **ERRORS), noise=ht.Noise(**ERRORS))
    estimates = [measure(TERMS, OTHER) for _ in range(200)]
    values = np.array([estimate.value for estimate in estimates])
    covariance = np.mean([estimate.covariance for estimate in estimates], axis=0)
    assert (np.abs(values.mean(axis=0) - wanted) < 4 * np.sqrt(np.diag(covariance) / 200)).all()
    assert np.cov(values.T) == pytest.approx(covariance, abs=0.3 * covariance.max())
    assert np.diag(estimates[0].covariance) == pytest.approx(estimates[0].standard_error ** 2)
    with pytest.raises(ValueError, match="2 expvals"):
        measure()


def test_each_observable_of_a_list_reaches_its_own_error():
    plan = ht.plan_measurements([TERMS, OTHER])
    estimate = plan.measure(qnode(10**6), error=[0.1, 0.01])(TERMS, OTHER)
    assert_close(estimate, [exact(TERMS), exact(OTHER)])
    assert estimate.standard_error[0] < 0.1 and 0.007 < estimate.standard_error[1] <= 0.01
    assert np.diag(estimate.covariance) == pytest.approx(estimate.standard_error**2)


@pytest.mark.parametrize("error", [None, 0.02])
@pytest.mark.filterwarnings("error")
def test_the_plan_follows_a_new_word(error):
    plan = ht.plan_measurements({word: TERMS[word] for word in TERMS if word != "ZII"}, "none")
    unread = TERMS | {"YXY": 0.8, "IIX": 1.0}
    node = qml.QNode(lambda terms: circuit(terms)[0], NoisyDevice(3), shots=100_000)
    measure = plan.measure(node, error=error)
    assert_close(measure(TERMS), exact(TERMS))
    with pytest.warns(UserWarning, match="no circuit of the given plan reads"):
        assert_close(measure(unread), exact(unread))
    assert_close(measure(TERMS), exact(TERMS))


def test_the_plan_of_a_list_follows_new_words():
    wider = OTHER | {"IIX": 1.0}
    with pytest.warns(UserWarning, match="no circuit of the given plan reads"):
        estimate = ht.plan_measurements([{"ZZZ": 1.0}] * 2).measure(qnode(10_000))(TERMS, wider)
    assert_close(estimate, [exact(TERMS), exact(wider)])


def test_a_decorators_connectivity_admits_a_new_wire():
    decorated = ht.tailor_measurements(qnode(10_000), connectivity="line")
    with pytest.warns(UserWarning, match="no circuit of the given plan reads"):
        assert_close(ht.plan_measurements({"ZZ": 1.0}).measure(decorated)(), exact(TERMS))
