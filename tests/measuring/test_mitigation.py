"""``mitigate=True`` on one QNode, against perfect simulators and dense matrices."""

import warnings

import numpy as np
import pennylane as qml
import pytest

import pennylane_ht as ht
from tests.measuring.noisy_ansatzes import (
    HEISENBERG,
    ISING,
    NoisyGates,
    X,
    Y,
    Z,
    depolarised,
    exact,
    excitation,
    hydrogen,
    is_reference,
    layers,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*may still be off", "error:.*not to be trusted")

ANGLES = np.array([0.5, -0.4, 0.3, 0.6])


def mitigated(ansatz, observables, device, shots=None, noise_after=None, diff="best", **options):
    def circuit(x):
        ansatz(x)
        if noise_after:
            noise_after()
        if isinstance(observables, list):
            return [qml.expval(own) for own in observables]
        return qml.expval(observables)

    plain = qml.QNode(circuit, device, shots=shots, diff_method=diff)
    return ht.tailor_measurements(plain, **{"mitigate": True} | options)


def qaoa(x):
    for wire in range(3):
        qml.Hadamard(wire)
    qml.IsingZZ(x[0], [0, 1])
    qml.MultiRZ(x[1], [1, 2])
    for wire in range(3):
        qml.RX(x[2], wire)


def singlets(x):
    for wire in (0, 2):
        qml.X(wire), qml.X(wire + 1), qml.Hadamard(wire), qml.CNOT([wire, wire + 1])
    qml.IsingXX(x[0], [1, 2]), qml.IsingYY(x[1], [1, 2]), qml.IsingZZ(x[2], [0, 1])


def by_hand(x):
    """The quarter turns and the half turn are constants of the circuit."""
    qml.RX(np.pi, 0), qml.RX(np.pi / 2, 1), qml.Hadamard(2)
    qml.CNOT([1, 2]), qml.RZ(x[0], 2), qml.CNOT([1, 2])
    qml.RX(-np.pi / 2, 1), qml.Hadamard(2), qml.T(0)


ANSATZES = {
    "excitation": (excitation, hydrogen),
    "layers": (layers, lambda: ISING),
    "QAOA": (qaoa, lambda: ISING),
    "singlets": (singlets, lambda: HEISENBERG),
    "by hand": (by_hand, lambda: ISING),
    "UCCSD": (
        lambda x: qml.UCCSD(
            x[:2], range(4), [[0, 1, 2]], [[[0, 1], [2, 3]]], init_state=np.array([1, 1, 0, 0])
        ),
        hydrogen,
    ),
    "square weights": (
        lambda x: qml.BasicEntanglerLayers(np.outer(x[:3], x[1:]), range(3)),
        lambda: ISING,
    ),
    "Rot": (
        lambda x: qml.StronglyEntanglingLayers(np.outer(x[:3], x[1:])[None], range(3)),
        lambda: ISING,
    ),
    "Trotter": (lambda x: qml.TrotterProduct(ISING.simplify(), x[0], 2), lambda: ISING),
    "evolution": (lambda x: qml.ApproxTimeEvolution(ISING, x[0], 1), lambda: ISING),
    "exp": (lambda x: (qml.exp(X(0) @ Y(1), 1j * x[0]), qml.CRY(x[1], [1, 2])), lambda: ISING),
    "Mottonen": (
        lambda x: qml.MottonenStatePreparation(x / np.linalg.norm(x), [0, 1]),
        lambda: X(0) + Z(0) @ X(1),
    ),
}


@pytest.mark.parametrize("name", ANSATZES)
def test_noise_that_only_dilutes_the_state_is_removed_exactly(name):
    ansatz, observable = ANSATZES[name][0], ANSATZES[name][1]()
    device, right = qml.device("default.mixed"), exact(ansatz, observable, ANGLES)
    given = ansatz, observable, device, None, lambda: depolarised(observable.wires, 0.4)
    assert abs(mitigated(*given, mitigate=False)(ANGLES) - right) > 0.04
    assert mitigated(*given)(ANGLES) == pytest.approx(right, abs=3e-5)


def test_the_value_is_that_of_the_formula_on_dense_matrices():
    """H2 has the sector {1100, 0011}, in which the factor is the difference of their chances."""
    device, matrix = NoisyGates(4, 0.03), qml.matrix(hydrogen(), range(4)).real
    sector = np.ix_([12, 3], [12, 3])
    own, reference = (
        device.state(qml.tape.make_qscript(excitation)([angle]).operations)[sector].real
        for angle in (0.9, 0.0)
    )
    signal = matrix[sector] - matrix[12, 12] * np.eye(2)
    factor = reference[0, 0] - reference[1, 1]
    expected = matrix[12, 12] + np.trace(signal @ (own - reference)) / factor
    node = mitigated(excitation, hydrogen(), device, 4_000_000)
    found = ht.plan_measurements(hydrogen()).measure(node)([0.9])
    assert found.value == pytest.approx(expected, abs=4 * found.standard_error)
    assert found.standard_error < 1e-3 and found.shots == 4_000_000
    survival, correction, likely_bias = found.mitigation
    assert survival == pytest.approx(factor, abs=0.005)
    assert -0.3 < correction < -0.1
    distance = abs(expected - matrix[12, 12])
    assert likely_bias == pytest.approx(-np.log(factor) * distance / 4, rel=0.1)


def test_an_error_far_from_a_word_does_not_count_for_it():
    def circuit(x):
        for wire in range(6):
            qml.RY(x[0], wire)
            qml.DepolarizingChannel(0.1, wire)

    field = sum(X(wire) + Z(wire) for wire in range(6))
    found = mitigated(circuit, field, qml.device("default.mixed"))([0.8])
    assert found == pytest.approx(6 * (np.sin(0.8) + np.cos(0.8)), abs=1e-4)


@pytest.mark.parametrize("name", ["excitation", "layers", "singlets"])
def test_on_a_noiseless_device_no_mean_changes(name):
    ansatz, observable = ANSATZES[name][0], ANSATZES[name][1]()
    device, right = qml.device("default.qubit", seed=0), exact(ansatz, observable, ANGLES)
    assert mitigated(ansatz, observable, device)(ANGLES) == pytest.approx(right, abs=1e-12)
    node = mitigated(ansatz, observable, device, 2000)
    values = [node(ANGLES) for _ in range(100)]
    assert np.mean(values) == pytest.approx(right, abs=4 * np.std(values) / 10)


@pytest.mark.parametrize("shots", [400, 1001, 50_000])
def test_one_batch_spends_just_the_total_with_the_same_readouts(shots):
    device = NoisyGates(4)
    with qml.Tracker(device) as tracker:
        mitigated(excitation, hydrogen(), device, shots)([0.3])
    (job,) = device.jobs
    assert tracker.totals["shots"] == shots
    own, reference = (
        {repr(tape.operations[2:]) for tape in job if is_reference(tape) == kind}
        for kind in (False, True)
    )
    assert own <= reference
    assert {tape.operations[1].name for tape in job} == {"DoubleExcitation"}
    (report,) = tracker.history["mitigation"]
    assert 0.7 < report.survival < 1


def test_the_shots_go_where_the_variance_is():
    """The state is nearly an eigenstate of X, whereas the reference is far from one."""
    device = NoisyGates(1)
    mitigated(lambda x: qml.RY(x[0], 0), X(0), device, 10_000)([1.5])
    own = sum(tape.shots.total_shots for tape in device.jobs[0] if not is_reference(tape))
    assert 2000 <= own < 3500


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"twirl": True},
        {"noise": ht.Noise(readout=(0.02, 0.06)), "twirl": 2},
        {"noise": ht.Noise(readout=(0.02, 0.06)), "symmetries": True},
        {"guess": False, "allocation": "uniform"},
        {"learn": True},
        {"measure": "expval"},
        {"plan": ht.plan_measurements(hydrogen(), reference=[1, 1, 0, 0], symmetries=True)},
        {"grouping": ht.group_terms(hydrogen())},
    ],
    ids=lambda options: " ".join(options),
)
def test_other_options_and_readout_errors(options):
    device = NoisyGates(4, 0.01, flips=(0.02, 0.06))
    node, right = (
        mitigated(excitation, hydrogen(), device, 300_000, **options),
        exact(excitation, hydrogen(), [0.3]),
    )
    with warnings.catch_warnings(action="error"):
        assert np.mean([node([0.3]) for _ in range(2)]) == pytest.approx(right, abs=0.01)
    assert mitigated(excitation, hydrogen(), device, 10_000, mitigate=False)([0.3]) - right > 0.15


def test_error_bars_and_covariances_match_the_scatter():
    sums = [ISING, X(0) + X(1), Z(0) @ Z(1)]
    node = mitigated(layers, sums, NoisyGates(3, 0.15, flips=(0.02, 0.05)), 3000, twirl=2, seed=0)
    measure = ht.plan_measurements(sums).measure(node)
    found = [measure(2 * ANGLES) for _ in range(150)]
    scatter = np.cov([own.value for own in found], rowvar=False)
    claimed = np.mean([own.covariance for own in found], axis=0)
    sizes = np.sqrt(np.outer(claimed.diagonal(), claimed.diagonal()))
    assert scatter / sizes == pytest.approx(claimed / sizes, abs=0.3)
    assert found[0].mitigation.correction.shape == (3,)


def test_rounds_reach_an_error():
    node = mitigated(excitation, hydrogen(), NoisyGates(4, 0.02), 10**7)
    measure = ht.plan_measurements(hydrogen()).measure(node, error=8e-3)
    found = [measure([0.3]) for _ in range(40)]
    assert all(own.converged and own.shots < 100_000 for own in found)
    errors = np.array([own.value for own in found]) - exact(excitation, hydrogen(), [0.3])
    assert abs(errors.mean()) < 5e-3 and 5e-3 < errors.std() < 11e-3


def test_density_matrices_inherit_the_option():
    node = mitigated(excitation, hydrogen(), NoisyGates(4, 0.02), 400_000)
    found = ht.measure_density_matrices(node, "jordan_wigner")([0.8])
    expected = np.diag(np.repeat([np.cos(0.4) ** 2, np.sin(0.4) ** 2], 2))
    assert found.one_body == pytest.approx(expected, abs=0.02)


def test_a_shadow_says_that_it_is_not_mitigated():
    node = mitigated(layers, ISING, NoisyGates(3), 1000)
    with pytest.warns(UserWarning, match="no effect on a shadow"):
        ht.measure_shadow(node, max_circuits=4)(ANGLES)


def test_a_broadcast_a_shot_vector_and_a_variance():
    def circuit(x):
        layers(x)
        depolarised(range(3), 0.3)
        return qml.expval(ISING), qml.var(X(0) + Z(1))

    device = qml.device("default.mixed", wires=3, seed=0)
    node = ht.tailor_measurements(qml.QNode(circuit, device), mitigate=True)
    x = np.column_stack([ANGLES, -2 * ANGLES])
    perfect = qml.QNode(lambda x: (layers(x), (qml.expval(ISING), qml.var(X(0) + Z(1))))[1], device)
    assert np.array(node(x)) == pytest.approx(np.array(perfect(x)), abs=1e-4)
    first, second = np.array(qml.set_shots(node, [200_000] * 2)(x))
    assert (first != second).all()
    assert (first + second) / 2 == pytest.approx(np.array(perfect(x)), abs=0.06)


@pytest.mark.parametrize("diff", ["parameter-shift", ht.commutator_grad, "hadamard"])
@pytest.mark.parametrize("x", [ANGLES, 0 * ANGLES])
def test_gradients(diff, x):
    x, device = qml.numpy.array(x), qml.device("default.mixed", wires=4, seed=0)
    if diff == "hadamard":  # Its tapes are made from ours, after the split.
        node = mitigated(layers, ISING, device, None, lambda: depolarised(range(3), 0.3), diff)
        node = node.update(gradient_kwargs={"aux_wire": 3})
    else:
        node = mitigated(layers, ISING, device, 400_000, lambda: depolarised(range(3), 0.3), diff)
    right = qml.grad(exact, argnums=2)(layers, ISING, x)
    assert np.abs(right).max() > 0.9
    assert qml.grad(node)(x) == pytest.approx(right, abs=0.05)


def test_shifted_tapes_pay_only_for_the_factors():
    device, x = NoisyGates(4, 0.02), qml.numpy.array([0.7])
    node = mitigated(excitation, hydrogen(), device, 200_000, diff="parameter-shift")
    slope = qml.gradients.param_shift(node)(x)
    assert slope == pytest.approx(qml.grad(exact, argnums=2)(excitation, hydrogen(), x), abs=0.02)
    (job,) = device.jobs
    references = [tape.shots.total_shots for tape in job if is_reference(tape)]
    assert len(references) == 1 and references[0] < 0.15 * 4 * 200_000
    assert sum(tape.shots.total_shots for tape in job) <= 4 * 200_000


def with_noise_model(node):
    def after_cnot(op, **_):
        depolarised(range(3), 0.15)

    return qml.add_noise(node, qml.NoiseModel({qml.noise.op_eq(qml.CNOT): after_cnot}))


@pytest.mark.parametrize("framework", ["autograd", "jax", "jit", "torch"])
@pytest.mark.parametrize("shots", [None, 300_000])
def test_angles_and_coefficients_are_differentiated_behind_a_noise_model(framework, shots):
    words = [X(0), Z(0) @ Z(1), Y(1) @ Z(2), X(1) @ X(2)]

    def circuit(x):
        layers(x)
        return qml.expval(qml.dot([x[4], 0.5, x[5], -1.0], words) + 2 * qml.I(0))

    x = np.append(ANGLES, [0.7, -1.1])
    perfect = qml.QNode(circuit, qml.device("default.qubit"))
    plain = qml.QNode(circuit, qml.device("default.mixed", wires=3, seed=0), shots=shots)
    node = with_noise_model(ht.tailor_measurements(plain, mitigate=True))
    if framework == "autograd":
        value, slopes = node(x), qml.grad(node)(qml.numpy.array(x))
    elif framework == "torch":
        given = pytest.importorskip("torch").tensor(x, requires_grad=True)
        (value := node(given)).backward()
        value, slopes = value.item(), given.grad.numpy()
    else:
        jax = pytest.importorskip("jax")
        both = jax.value_and_grad(node)
        value, slopes = (jax.jit(both) if framework == "jit" else both)(jax.numpy.array(x))
    close = 0.05 if shots else 1e-4
    assert float(value) == pytest.approx(perfect(x), abs=close)
    assert np.array(slopes) == pytest.approx(qml.grad(perfect)(qml.numpy.array(x)), abs=close)


def test_a_gradient_transform_on_the_tapes_is_refused():
    node = with_noise_model(mitigated(layers, ISING, qml.device("default.mixed"), 1000))
    with pytest.raises(ValueError, match="differentiate the QNode itself"):
        qml.gradients.param_shift(node)(qml.numpy.array(ANGLES))
    tape = qml.tape.QuantumScript([qml.RY(0.4, 0)], [qml.expval(X(0) + Z(0))])
    tapes, combine = ht.tailor_measurements(tape, mitigate=True)
    device = qml.device("default.qubit")
    assert combine(qml.execute(tapes, device)) == pytest.approx(np.sin(0.4) + np.cos(0.4), abs=1e-5)
    with pytest.warns(UserWarning, match="no trainable"):
        shifted, slopes = qml.gradients.param_shift(tapes)
    with pytest.raises(ValueError, match="differentiate the QNode itself"):
        combine(slopes(qml.execute(shifted, device)))


def test_pennylanes_compiler_keeps_the_references_gates():
    device = NoisyGates(3, 0.05)

    def circuit(x):
        qml.CNOT([0, 1]), qml.RX(x[0] / 2, 0), qml.RX(x[0] / 2, 0), qml.CNOT([0, 1])

    qml.compile(mitigated(circuit, Z(0) + Z(1), device, 1000))([0.5])
    assert {sum(g.name == "CNOT" for g in tape.operations) for tape in device.jobs[0]} == {2}


@pytest.mark.parametrize("with_error_bars", [False, True])
def test_a_compiler_keeps_the_circuits_gates_at_an_angle_of_zero(with_error_bars):
    def circuit(x):
        qml.RY(x[0], 0), qml.CNOT([0, 1]), qml.RY(x[1], 0), qml.CNOT([0, 1])

    device = NoisyGates(2, 0.1)
    node = qml.transforms.single_qubit_fusion(mitigated(circuit, Z(0) + Z(1), device, 1000))
    node = qml.transforms.cancel_inverses(node)
    (ht.plan_measurements(Z(0) + Z(1)).measure(node) if with_error_bars else node)([0.5, 0.0])
    assert {sum(g.name == "CNOT" for g in tape.operations) for tape in device.jobs[0]} == {2}


@pytest.mark.parametrize("other", [lambda: qml.probs(0), lambda: qml.expval(qml.Projector([0], 0))])
@pytest.mark.parametrize("is_alone", [False, True])
def test_a_measurement_that_is_not_corrected_is_named(other, is_alone):
    def circuit():
        qml.RY(0.3, 0)
        return other() if is_alone else (qml.expval(X(0)), other())

    node = qml.QNode(circuit, qml.device("default.mixed"), shots=1000)
    with pytest.warns(UserWarning, match="corrects only means and variances.*(probs|Projector)"):
        ht.tailor_measurements(node, mitigate=True)()


def test_plan_of_shows_the_words_that_run():
    node = mitigated(excitation, hydrogen(), NoisyGates(4), 10_000)
    plan = ht.plan_of(node)([0.3])
    state = qml.QNode(lambda: (excitation([0.3]), qml.state())[1], qml.device("default.qubit"))()
    matrix = plan.terms.sentence().to_mat(range(4))
    assert np.vdot(state, matrix @ state).real == pytest.approx(
        exact(excitation, hydrogen(), [0.3])
    )


@pytest.mark.parametrize(
    ("gates", "cause"),
    [
        (lambda x: (qml.Hadamard(0), qml.CNOT([0, 1])), "no gate has an angle"),
        (lambda x: (qml.RY(x[0], 0), qml.measure(0)), "measures or postselects"),
        (
            lambda x: (qml.Hadamard(0), qml.T(0), qml.RY(x[0], 1)),
            r"X\(0\) no simple value, as T on",
        ),
        (lambda x: (qml.StatePrep(np.array([0.6, 0.8]), 0), qml.RY(x[0], 1)), "no simple value"),
        (lambda x: (qml.Hadamard(0), qml.CNOT([0, 2]), qml.RY(x[0], 1)), "no simple value"),
    ],
)
def test_a_circuit_without_a_usable_reference_is_refused_before_any_shot(gates, cause):
    device = qml.device("default.qubit", wires=4)
    with (
        qml.Tracker(device) as tracker,
        pytest.raises(ValueError, match=f"no usable reference.*{cause}"),
    ):
        mitigated(gates, X(0) + Z(1), device, 1000)([0.3])
    assert not tracker.totals


@pytest.mark.parametrize("options", [{}, {"measure": "expval"}])
def test_too_little_survives(options):
    with pytest.raises(ValueError, match=r"only \d\.\d% of its reference has survived"):
        mitigated(excitation, hydrogen(), NoisyGates(4, 0.35), 50_000, **options)([0.3])


def test_under_jit_too_little_gives_nan():
    jax = pytest.importorskip("jax")
    node = mitigated(
        layers, ISING, qml.device("default.mixed"), None, lambda: depolarised(range(3), 0.98)
    )
    assert np.isnan(jax.jit(node)(jax.numpy.array(ANGLES)))


def test_catalyst_is_refused():
    pytest.importorskip("catalyst")
    node = mitigated(layers, ISING, qml.device("lightning.qubit", wires=3), 1000)
    with pytest.raises(ValueError, match="a QNode outside"):
        qml.qjit(node)(ANGLES)


def test_bad_values_and_too_few_shots():
    with pytest.raises(TypeError, match="mitigate must be True, False or None"):
        ht.tailor_measurements(mitigate="yes")
    with pytest.raises(ValueError, match="at least 400 shots, got 399"):
        mitigated(layers, ISING, NoisyGates(3), 399)(ANGLES)


@pytest.mark.parametrize("from_reference", [False, True])
def test_a_hidden_compiler_that_removes_gates_from_one_run_is_noticed(from_reference):
    def compiler(gates):
        return [
            g for g in gates if g.name != "DoubleExcitation" or (g.data[0] > 1e-3) == from_reference
        ]

    with pytest.warns(UserWarning, match="not to be trusted.*compiler may have removed"):
        mitigated(excitation, hydrogen(), NoisyGates(4, 0.02, compiler=compiler), 50_000)([0.3])


def test_a_large_bias_that_is_left_is_named_once():
    node = mitigated(excitation, hydrogen(2.0), NoisyGates(4, 0.05), 400_000)
    with pytest.warns(UserWarning, match=r"\d\d% of the reference has survived.*off by") as caught:
        node([1.1]), node([1.1])
    assert len(caught) == 1


def rated_line(rate):
    edges = [(0, 1), (1, 2), (2, 3)]
    return ht.Connectivity(edges, errors=dict.fromkeys(edges, rate))


@pytest.mark.parametrize(
    "options", [{"noise": ht.Noise(cz=0.01)}, {"connectivity": rated_line(0.008)}]
)
def test_without_it_known_rates_warn_once(options):
    node = mitigated(excitation, hydrogen(), NoisyGates(4), 20_000, mitigate=None, **options)
    with pytest.warns(UserWarning, match=r"fail in 13\.1% of the shots.*mitigate=True") as caught:
        node([0.3]), node([0.4])
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("ansatz", "shots", "options"),
    [
        (excitation, 20_000, {"mitigate": False, "noise": ht.Noise(cz=0.01)}),
        (excitation, 20_000, {"noise": ht.Noise(cz=1e-4)}),
        (excitation, 100, {"noise": ht.Noise(cz=0.01)}),
        (excitation, 20_000, {}),
        (lambda x: qml.RY(x[0], 0), 20_000, {"noise": ht.Noise(cz=0.01)}),
    ],
)
def test_no_warning_where_no_large_bias_is_predicted_or_it_is_accepted(ansatz, shots, options):
    with warnings.catch_warnings(action="error"):
        mitigated(ansatz, hydrogen(), NoisyGates(4), shots, **{"mitigate": None} | options)([0.3])
