"""Whole minimisations, judged by exact energies and by SciPy's minimum."""

import numpy as np
import pennylane as qml
import pytest
import scipy.optimize
from pennylane import X, Y, Z

import pennylane_ht as ht
from tests.measuring.ansatzes import HARTREE_FOCK, trihydrogen

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error:(minimize|tailor_measurements)")]

SINGLES, DOUBLES = qml.qchem.excitations(2, 6)
PAIR = 0.6 * X(0) @ X(1) + 0.8 * Z(0) + 0.3 * Z(1)


def tailored(function, shots=10**7, device=None, seed=0, **options):
    qnode = qml.QNode(function, device or qml.device("default.qubit", seed=seed), shots=shots)
    return ht.tailor_measurements(qnode, effort="fast", **options)


def molecule(x, bond=1.3):
    qml.AllSinglesDoubles(x, range(6), HARTREE_FOCK, singles=SINGLES, doubles=DOUBLES)
    return qml.expval(trihydrogen(bond))


def pair(x):
    qml.RY(x[0], 0)
    qml.CNOT([0, 1])
    qml.RY(x[1], 1)
    return qml.expval(PAIR)


def height_of(result, function, device="default.qubit", real=lambda x: x):
    """The exact energy of a result's angles, and its height above the minimum nearby."""
    plain, x = qml.QNode(function, qml.device(device)), np.array(result.x.tolist())

    def exact(flat):
        return float(plain(real(flat.reshape(x.shape))))

    options = {"initial_tr_radius": 0.05, "final_tr_radius": 1e-3}
    lowest = scipy.optimize.minimize(exact, x.ravel(), method="COBYQA", options=options).fun
    return exact(x), exact(x) - lowest


def assert_found(result, function, error=1.6e-3, **how):
    energy, height = height_of(result, function, **how)
    assert result.converged and np.hypot(result.standard_error, result.remaining) <= error
    assert abs(result.energy - energy) <= 4 * result.standard_error
    assert height < 2 * error


def test_a_molecule_and_the_account_of_its_shots():
    qnode, seen = tailored(molecule), []
    with qml.Tracker(qnode.device) as tracker:
        result = ht.minimize(qnode, np.zeros(8), args=(1.3,), callback=seen.append)
    assert_found(result, molecule)
    assert tracker.totals["shots"] == result.shots < 200_000
    assert seen == list(result.history) and np.array_equal(seen[-1].x, result.x)
    shots = [step.shots for step in seen]
    assert shots == sorted(set(shots)) and shots[-1] < result.shots / 2


def test_the_error_bar_and_the_height_are_honest():
    results = [ht.minimize(tailored(pair, seed=s), [2.0, 0.5], error=5e-3) for s in range(30)]
    energies, heights = np.array([height_of(result, pair) for result in results]).T
    scores = [(r.energy - e) / r.standard_error for r, e in zip(results, energies, strict=True)]
    assert all(result.converged for result in results)
    assert abs(np.mean(scores)) < 0.6 and 0.5 < np.std(scores) < 1.4
    assert 0.2 < heights.mean() / np.mean([result.remaining for result in results]) < 1.7


def hardware_efficient(x):
    for layer in range(2):
        for wire in range(4):
            qml.RY(x[layer, wire], wire)
        for wire in range(layer, 3, 2):
            qml.CNOT([wire, wire + 1])
    return qml.expval(qml.sum(*(p(w) @ p(w + 1) for w in range(3) for p in (X, Y, Z))))


def qaoa(x):
    edges = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2), (3, 4)]
    cost = qml.Hamiltonian([0.5] * len(edges), [Z(a) @ Z(b) for a, b in edges])
    for wire in range(5):
        qml.Hadamard(wire)
    for gamma, beta in x:
        qml.qaoa.cost_layer(gamma, cost)
        qml.qaoa.mixer_layer(beta, qml.qaoa.x_mixer(range(5)))
    return qml.expval(cost)


def geometry(x):
    qml.RY(x[0], 0)
    return qml.expval(np.cos(x[1]) * Z(0) + 0.5 * X(0) + (x[1] - 0.6) ** 2 * qml.I(0))


def matrix(x):
    qml.QubitUnitary(qml.RY(x[0], 0).matrix(), 0)
    qml.evolve(Y(0) @ X(1) + 0.4 * Y(1) @ Z(0) + 0.2 * X(1), x[1])
    return qml.expval(PAIR)


ANSATZES = {
    "hardware-efficient": (hardware_efficient, np.random.default_rng(0).uniform(-1, 1, (2, 4))),
    "QAOA": (qaoa, np.array([[0.2, -0.3], [0.4, -0.2]])),
    "QAOA from its saddle": (qaoa, np.zeros((1, 2))),
    "nonlinear angles": (lambda x: pair([x[0] ** 3 + x[0], np.sin(x[0] * x[1])]), np.ones(2)),
    "degrees, and an idle x": (lambda x: pair(np.radians(x)), np.array([100.0, 20.0, 5.0])),
    "moving observable": (geometry, np.array([2.0, 0.3])),
    "an exponent": (lambda x: (qml.pow(qml.RY(1.0, 0), x[0]), pair([0, x[1]]))[1], np.ones(2)),
    "a cube from zero": (lambda x: pair([x[0] ** 3 + 1, x[1]]), np.zeros(2)),
    "a minimum at the edge": (lambda x: pair([np.sin(x[0]), np.clip(x[1], -1, 1)]), np.ones(2)),
    "a slow matrix": (lambda x: matrix([x[0] / 1000, 0.3]), np.array([2000.0])),
    "a global phase": (lambda x: (qml.GlobalPhase(x[0]), pair(x))[1], np.array([2.0, 0.5])),
    "gates without a rule": (matrix, np.array([2.0, 0.3])),
}


@pytest.mark.parametrize("name", ANSATZES)
def test_any_ansatz(name):
    function, start = ANSATZES[name]
    result = ht.minimize(tailored(function, 10**8), start, error=0.01)
    assert result.x.shape == start.shape
    assert_found(result, function, 0.01)


def test_an_x_in_the_observable_alone_may_have_any_scale():
    def function(x):
        qml.RY(x[0], 0)
        return qml.expval(0.4 * Z(0) + 1e-6 * (x[1] - 300) ** 2 * qml.I(0))

    result = ht.minimize(tailored(function), [2.0, 75.0])
    assert result.converged and result.x[1] == pytest.approx(300, abs=50)


def test_postselection():
    def function(x):
        qml.RY(x[0], 0)
        qml.CRY(1.5, [0, 1])
        qml.measure(1, postselect=0)
        return qml.expval(Z(0) + X(0))

    qnode = tailored(function, 10**8).update(mcm_method="deferred")
    assert_found(ht.minimize(qnode, [-1.0], error=0.02), function, 0.02)


def test_a_maximum_is_left():
    result = ht.minimize(tailored(lambda x: (qml.RY(x, 0), qml.expval(Z(0)))[1]), 0.0)
    assert result.converged and np.cos(result.x) < -0.995 and np.shape(result.x) == ()


def test_the_minimum_of_a_circuit_with_a_channel():
    def function(x):
        qml.RY(x[0], 0)
        qml.AmplitudeDamping(0.3, 0)
        return pair([0.5, x[1]])

    result = ht.minimize(
        tailored(function, device=qml.device("default.mixed", seed=0)), [1.5, 0.5], error=0.01
    )
    assert_found(result, function, 0.01, device="default.mixed")


class Miscalibrated(qml.devices.Device):
    """It runs other angles than it is told, and nothing says so."""

    def __init__(self, real):
        super().__init__()
        self.real, self.inner = real, qml.device("default.qubit", seed=0)

    def execute(self, circuits, execution_config=None):
        def changed(tape):
            places = [k for k, value in enumerate(tape.get_parameters(False)) if not np.ndim(value)]
            angles = self.real(np.array([tape.get_parameters(False)[k] for k in places]))
            return tape.bind_new_parameters(list(angles), places)

        return self.inner.execute(tuple(map(changed, circuits)))


def plain_excitations(x):
    qml.BasisState(HARTREE_FOCK, range(6))
    for k, wires in enumerate(DOUBLES + SINGLES):
        (qml.DoubleExcitation if len(wires) == 4 else qml.SingleExcitation)(x[k], wires)
    return qml.expval(trihydrogen(1.3))


@pytest.mark.parametrize(
    ("function", "start", "real"),
    [
        (plain_excitations, np.zeros(8), lambda x: 1.15 * x + 0.1 * np.cos(np.arange(8))),
        (pair, np.array([2.0, 0.5]), lambda x: 0.4 * x),
    ],
)
def test_the_steps_follow_the_device_and_not_the_guess(function, start, real):
    result = ht.minimize(tailored(function, device=Miscalibrated(real)), start, error=4e-3)
    assert_found(result, function, 4e-3, real=real)


def test_a_guessed_minimum_that_is_the_devices_maximum_is_found_out():
    def function(x):
        qml.RY(x[0], 0)
        return qml.expval(-Z(0))

    result = ht.minimize(
        tailored(function, device=Miscalibrated(lambda x: x + np.pi)), [0.0], error=0.02
    )
    assert result.converged and result.energy < -0.95


def test_the_budget_is_never_passed_and_its_end_is_reported():
    for budget, has_steps in ((60, False), (4000, True)):
        qnode = tailored(molecule, budget)
        with qml.Tracker(qnode.device) as tracker, pytest.warns(UserWarning, match="budget ended"):
            result = ht.minimize(qnode, np.zeros(8))
        energy, height = height_of(result, molecule)
        assert tracker.totals["shots"] == result.shots <= budget
        assert not result.converged and bool(result.history) == has_steps
        assert abs(result.energy - energy) < 4 * result.standard_error
        assert (height < 0.01) == has_steps


def test_a_flat_valley_is_not_taken_for_a_minimum():
    def valley(x):
        qml.RY(x[0], 0)
        qml.RY(x[1], 1)
        return qml.expval(X(0) + Z(0) + 0.004 * Z(1) + X(1) @ Y(0))

    with pytest.warns(UserWarning, match="not converged"):
        result = ht.minimize(tailored(valley, 20_000), [-2.0, 1.0], error=2e-3)
    assert not result.converged and result.remaining > height_of(result, valley)[1] / 4


def test_ctrl_c_keeps_the_last_step():
    seen = []

    def interrupt(step):
        seen.append(step)
        if len(seen) == 2:
            raise KeyboardInterrupt

    with pytest.warns(UserWarning, match="interrupted"):
        result = ht.minimize(tailored(pair), [2.0, 0.5], callback=interrupt)
    assert np.array_equal(result.x, seen[1].x) and result.shots == seen[1].shots
    assert not result.converged and np.isnan(result.energy)


def test_ctrl_c_keeps_the_energy_so_far():
    whole, jobs = (
        ht.minimize(tailored(pair, device=Miscalibrated(np.array)), [2.0, 0.5], error=5e-3),
        [],
    )
    device = Miscalibrated(np.array)

    def execute(circuits, execution_config=None):
        jobs.append(circuits)
        if len(jobs) == len(whole.history) + 3:
            raise KeyboardInterrupt
        return Miscalibrated.execute(device, circuits)

    device.execute = execute
    with pytest.warns(UserWarning, match="interrupted"):
        result = ht.minimize(tailored(pair, device=device), [2.0, 0.5], error=5e-3)
    assert (
        np.array_equal(result.x, whole.x) and whole.history[-1].shots < result.shots < whole.shots
    )
    assert abs(result.energy - height_of(result, pair)[0]) < 4 * result.standard_error < 1


def test_a_callback_can_end_the_steps():
    with pytest.warns(UserWarning, match="callback stopped it"):
        result = ht.minimize(tailored(pair), [1.0, 0.5], callback=lambda step: True)
    assert len(result.history) == 1
    assert abs(result.energy - height_of(result, pair)[0]) < 4 * result.standard_error


def test_an_error_on_the_way_names_the_last_angles():
    with pytest.raises(ZeroDivisionError) as caught:
        ht.minimize(tailored(pair), [1.0, 0.5], callback=lambda step: 1 / 0)
    assert "shots to reach x = [" in caught.value.__notes__[0]


def test_progress_is_shown(capsys):
    ht.minimize(tailored(pair), [2.0, 0.5], error=0.02, progress=True)
    assert "Minimising" in capsys.readouterr().err


@pytest.mark.parametrize("framework", ["pennylane.numpy", "jax.numpy", "torch"])
def test_x_keeps_its_framework(framework):
    module = pytest.importorskip(framework)
    start = (
        module.asarray([2.0, 0.5]) if framework != "pennylane.numpy" else module.array([2.0, 0.5])
    )
    result = ht.minimize(tailored(lambda x: pair([x[0], module.sin(x[1])])), start, error=0.01)
    assert type(result.x) is type(start) and result.x.dtype == start.dtype
    assert_found(result, lambda x: pair([x[0], np.sin(x[1])]), 0.01)


def test_a_plain_qnode_is_tailored_and_a_seed_repeats_the_run():
    first, second = (
        ht.minimize(qml.QNode(pair, qml.device("default.qubit", seed=3), shots=10**7), [2, 1])
        for _ in range(2)
    )
    assert_found(first, pair)
    assert (first.energy, first.shots, *first.x) == (second.energy, second.shots, *second.x)


def test_readout_errors_are_corrected_as_the_decorator_asks():
    device = qml.device("default.mixed", seed=0)
    flips = qml.NoiseModel(
        {}, meas_map={qml.noise.meas_eq(qml.sample): qml.noise.partial_wires(qml.BitFlip, 0.05)}
    )
    qnode = qml.add_noise(tailored(pair, device=device, noise=ht.Noise(readout=0.05)), flips)
    assert_found(ht.minimize(qnode, [2.0, 0.5], error=0.01), pair, 0.01)


def test_a_constant_energy_is_at_its_minimum():
    result = ht.minimize(tailored(lambda x: (qml.RZ(x, 0), qml.expval(2 * qml.I(0)))[1]), 0.3)
    assert result.converged and (result.energy, result.shots) == (2, 0)


@pytest.mark.parametrize(
    ("function", "shots", "keywords", "kind", "message"),
    [
        (lambda x: qml.probs(0), 100, {}, ValueError, "one expval"),
        (lambda x: qml.var(Z(0)), 100, {}, ValueError, "one expval"),
        (lambda x: (pair(x), qml.expval(Z(0))), 100, {}, ValueError, "one expval"),
        (
            lambda x: qml.expval(qml.Hadamard(0) @ qml.S(1)),
            100,
            {},
            (TypeError, ValueError),
            "Pauli|Hermitian",
        ),
        (pair, None, {}, ValueError, "one number of shots"),
        (pair, (100, 100), {}, ValueError, "one number of shots"),
        (pair, 1, {}, ValueError, "at least"),
        (pair, 100, {"x0": [[1.0, 2.0], [3.0, 4.0]]}, ValueError, "does not broadcast"),
        (pair, 100, {"x0": [np.nan, 0]}, ValueError, "x0 must"),
        (pair, 100, {"x0": {"a": 1}}, ValueError, "x0 must"),
        (pair, 100, {"x0": []}, ValueError, "x0 must"),
        (pair, 100, {"error": 0}, ValueError, "error must"),
        (pair, 100, {"args": PAIR}, TypeError, "args must"),
        (pair, 100, {"callback": 3}, TypeError, "callback must"),
    ],
)
def test_bad_input_is_refused_before_a_shot(function, shots, keywords, kind, message):
    qnode = tailored(function, shots)
    with qml.Tracker(qnode.device) as tracker, pytest.raises(kind, match=message):
        ht.minimize(qnode, **{"x0": [1.0, 2.0]} | keywords)
    assert not tracker.totals


def test_a_function_is_no_qnode():
    with pytest.raises(TypeError, match="minimize expected a QNode"):
        ht.minimize(np.cos, 0.0)
