"""Values and derivatives in every framework, against dense matrices and the plain QNode."""

from contextlib import nullcontext

import numpy as np
import pennylane as qml
import pytest
from pennylane import I, X, Y, Z
from pennylane import numpy as pnp

import pennylane_ht as ht
from tests.workflow.circuits import (
    ANGLES,
    TERMS,
    ansatz,
    assert_same,
    combination,
    energy_qnode,
    exact,
    exact_gradient,
    operator,
    tapes_of,
)

H = operator(TERMS)
COEFFICIENTS = np.array(list(TERMS.values()))
MEANS = np.array([exact({text: 1}) for text in TERMS])
METHODS = [
    ("default.qubit", "backprop", None, 1e-8),
    ("default.qubit", "parameter-shift", None, 1e-8),
    ("default.qubit", "adjoint", None, 1e-8),
    ("default.qubit", "finite-diff", None, 1e-5),
    ("lightning.qubit", "adjoint", None, 1e-8),
    ("default.qubit", "parameter-shift", 100_000, 0.04),
    ("lightning.qubit", "best", 100_000, 0.04),
]

pytestmark = pytest.mark.filterwarnings("error:tailor_measurements")


@pytest.fixture
def jax():
    jax = pytest.importorskip("jax")
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield jax
    jax.config.update("jax_enable_x64", before)


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


def model(device="default.qubit", method="best", shots=None, tailoring=None, **options):
    if isinstance(device, str):
        device = qml.device(device, wires=3, seed=7)

    @qml.qnode(device, diff_method=method, shots=shots, **options)
    def energy(angles, coefficients):
        ansatz(angles)
        return qml.expval(combination(coefficients))

    return ht.tailor_measurements(energy, **(tailoring or {"effort": "fast"}))


def exact_hessian():
    steps = np.pi / 2 * np.eye(3)
    rows = [exact_gradient(TERMS, ANGLES + s) - exact_gradient(TERMS, ANGLES - s) for s in steps]
    return np.array(rows) / 2


@pytest.mark.parametrize(("device", "method", "shots", "atol"), METHODS)
class TestGatesAndCoefficients:
    @pytest.mark.slow
    def test_autograd(self, device, method, shots, atol):
        qnode = model(device, method, shots)
        gradient = qml.grad(qnode)(pnp.array(ANGLES), pnp.array(COEFFICIENTS))
        assert_same(gradient, (exact_gradient(TERMS), MEANS), atol)

    def test_torch(self, torch, device, method, shots, atol):
        inputs = [torch.tensor(given, requires_grad=True) for given in (ANGLES, COEFFICIENTS)]
        value = model(device, method, shots)(*inputs)
        assert_same(value, exact(TERMS), atol)
        assert_same(torch.autograd.grad(value, inputs), (exact_gradient(TERMS), MEANS), atol)

    @pytest.mark.parametrize("jit", [False, True])
    def test_jax(self, jax, jit, device, method, shots, atol):
        qnode = model(device, method, shots, {"plan": ht.plan_measurements(H, effort="fast")})
        function = jax.value_and_grad(qnode, argnums=(0, 1))
        inputs = map(jax.numpy.array, (ANGLES, COEFFICIENTS))
        got = (jax.jit(function) if jit else function)(*inputs)
        assert_same(got, (exact(TERMS), (exact_gradient(TERMS), MEANS)), atol)


@pytest.mark.parametrize("shots", [None, 20_000])
def test_spsa(shots):
    keywords = {"h": 0.1, "num_directions": 60, "sampler_rng": np.random.default_rng(0)}
    qnode = model(method="spsa", shots=shots, gradient_kwargs=keywords)
    gradient = qml.grad(qnode)(pnp.array(ANGLES), pnp.array(COEFFICIENTS))
    assert_same(gradient[0], exact_gradient(TERMS), 0.25)
    assert_same(gradient[1], MEANS, 0.06)


@pytest.mark.parametrize(
    ("method", "shots"), [("direct-hadamard", 100_000), ("reversed-direct-hadamard", None)]
)
def test_hadamard_gradient(method, shots):
    gradient = qml.grad(model(method=method, shots=shots))(pnp.array(ANGLES), COEFFICIENTS)
    assert_same(gradient, exact_gradient(TERMS), 0.04)


@pytest.mark.parametrize("device", ["default.qubit", "lightning.qubit"])
def test_adjoint_with_device_vjp(device):
    gradient = qml.grad(model(device, "adjoint", device_vjp=True))
    assert_same(gradient(*map(pnp.array, (ANGLES, COEFFICIENTS))), (exact_gradient(TERMS), MEANS))


@pytest.mark.slow
@pytest.mark.parametrize(("shots", "atol"), [(None, 1e-8), (100_000, 0.04)])
@pytest.mark.parametrize("kept", [0, 2])
def test_gradient_at_zero_coefficients(kept, shots, atol):
    coefficients = pnp.array(np.where(np.arange(len(TERMS)) < kept, COEFFICIENTS, 0.0))
    assert_same(qml.grad(model(shots=shots))(ANGLES, coefficients), MEANS, atol)


def test_coefficient_gradient_with_a_reference():
    qnode = model(shots=400_000, tailoring={"reference": [1, 0, 1], "trust": 0.5})
    assert_same(qml.grad(qnode)(ANGLES, pnp.array(COEFFICIENTS)), MEANS, 0.04)


def test_coefficients_inside_products_and_repeats():
    def circuit(a):
        ansatz(ANGLES)
        observable = (X(0) * a[0] + Z(0)) @ (Y(1) * a[1]) + X(0) @ Y(1) * a[0] ** 2 + 2 * Z(2)
        return qml.expval(observable + (X(2) * (1j * a[1])) @ Y(2)), qml.expval(I(0) * a[1])

    def stacked(qnode):
        return qml.jacobian(lambda a: qml.math.stack(qnode(a)))(pnp.array([0.3, -0.8]))

    xy, zy, z = (exact({text: 1}) for text in ("XYI", "ZYI", "IIZ"))
    expected = np.array([[(-0.8 + 0.6) * xy, 0.3 * xy + zy - z], [0, 1]])
    qnode = ht.tailor_measurements(qml.QNode(circuit, qml.device("default.qubit")))
    assert_same(stacked(qnode), expected)


@pytest.mark.filterwarnings("ignore:Cached execution")
class TestSecondDerivatives:
    @pytest.mark.slow
    @pytest.mark.parametrize(
        ("method", "shots", "atol"),
        [("backprop", None, 1e-8), ("parameter-shift", None, 1e-8), ("best", 100_000, 0.04)],
    )
    def test_autograd(self, method, shots, atol):
        qnode = model(method=method, shots=shots, max_diff=2)
        hessian = qml.jacobian(qml.grad(qnode, argnums=0))
        gates, mixed = hessian(pnp.array(ANGLES), pnp.array(COEFFICIENTS))
        assert_same(gates, exact_hessian(), atol)
        assert_same(mixed, np.array([exact_gradient({text: 1}) for text in TERMS]).T, atol)

    @pytest.mark.slow
    @pytest.mark.parametrize("shots", [None, (100_000, 100_000)])
    def test_autograd_with_several_expectation_values(self, shots):
        @ht.tailor_measurements(measure="expval")
        @qml.qnode(qml.device("default.qubit", seed=0), diff_method="parameter-shift", max_diff=2)
        def qnode(angles):
            ansatz(angles)
            return qml.expval(H), qml.expval(-3 * H)

        def cost(angles):
            values = qml.set_shots(qnode, shots)(angles)
            return sum(values[1] if shots else values)

        with pytest.warns(UserWarning, match="more shots") if shots else nullcontext():
            hessian = qml.jacobian(qml.grad(cost))(pnp.array(ANGLES))
        assert_same(hessian, -2 * exact_hessian(), 0.06 if shots else 1e-8)

    def test_autograd_across_gates_and_coefficients(self):
        qnode = model(method="parameter-shift", max_diff=2)
        angles = pnp.array(ANGLES)
        mixed = qml.jacobian(lambda c: qml.grad(qnode, argnums=0)(angles, c))
        expected = np.array([exact_gradient({text: 1}) for text in TERMS]).T
        assert_same(mixed(pnp.array(COEFFICIENTS)), expected)

    def test_jax(self, jax):
        qnode = model(method="parameter-shift", max_diff=2)
        hessian = jax.hessian(lambda x: qnode(x[:3], x[3:]))
        got = hessian(jax.numpy.concatenate([ANGLES, COEFFICIENTS]))
        assert_same(got[:3, :3], exact_hessian())
        assert_same(got[3:, :3], np.array([exact_gradient({text: 1}) for text in TERMS]))

    def test_torch(self, torch):
        qnode = model(method="parameter-shift", max_diff=2)
        got = torch.autograd.functional.hessian(
            lambda angles: qnode(angles, COEFFICIENTS), torch.tensor(ANGLES)
        )
        assert_same(got, exact_hessian())


class TestGradientTransforms:
    """These run the post-processing on Jacobians, where an added offset would leak."""

    @pytest.mark.slow
    @pytest.mark.parametrize(("shots", "atol"), [(None, 1e-6), (100_000, 0.04)])
    @pytest.mark.parametrize("hybrid", [True, False])
    def test_offset_does_not_leak(self, hybrid, shots, atol):
        qnode = ht.tailor_measurements(energy_qnode(shots=shots))
        shifted = operator(TERMS | {"III": 1000.0})
        gradient = qml.gradients.param_shift(qnode, hybrid=hybrid)(pnp.array(ANGLES), shifted)
        assert_same(np.array(gradient), exact_gradient(TERMS), atol)

    @pytest.mark.slow
    @pytest.mark.parametrize("shots", [100_000, (100_000, 80_000, 100_000)])
    @pytest.mark.parametrize("broadcast", [False, True])
    def test_several_arguments_and_measurements(self, broadcast, shots):
        @qml.qnode(qml.device("default.qubit", seed=0), shots=shots)
        def plain(first, rest):
            qml.RX(np.array([0.1, 0.7]) if broadcast else 0.2, 1)
            ansatz([first, *rest])
            return qml.expval(H), qml.probs(0), qml.expval(X(1) + 3 * I(0))

        inputs = pnp.array(ANGLES[0]), pnp.array(ANGLES[1:])
        got = qml.gradients.param_shift(ht.tailor_measurements(plain))(*inputs)
        assert_same(got, qml.gradients.param_shift(plain)(*inputs), 0.04)

    def test_hessian(self):
        qnode = ht.tailor_measurements(energy_qnode(shots=100_000))
        got = qml.gradients.param_shift_hessian(qnode)(pnp.array(ANGLES), H)
        assert_same(got, exact_hessian(), 0.04)

    def test_finite_differences(self):
        qnode = ht.tailor_measurements(energy_qnode())
        got = qml.gradients.finite_diff(qnode)(pnp.array(ANGLES), H)
        assert_same(got, exact_gradient(TERMS), 1e-5)

    def test_jax(self, jax):
        qnode = ht.tailor_measurements(energy_qnode(shots=100_000))
        got = qml.gradients.param_shift(qnode)(jax.numpy.array(ANGLES), H)
        assert_same(got, exact_gradient(TERMS), 0.04)

    @pytest.mark.slow
    def test_fewer_shots_than_circuits(self):
        qnode = ht.tailor_measurements(energy_qnode(shots=3), "none")
        terms = TERMS | {"XXI": 3.0, "YZX": 0.1, "ZYY": 0.2, "XZX": 0.1}
        gradient = qml.gradients.param_shift(qnode)
        values = np.array([gradient(pnp.array(ANGLES), operator(terms)) for _ in range(60)])
        error = values.mean(axis=0) - exact_gradient(terms)
        assert (np.abs(error) < 4 * values.std(axis=0) / np.sqrt(60)).all()

    @pytest.mark.parametrize("method", ["parameter-shift", "transform"])
    def test_gate_that_reaches_no_measured_wire(self, method):
        @ht.tailor_measurements
        @qml.qnode(qml.device("default.qubit", seed=0), shots=1000)
        def qnode(angle):
            qml.RY(angle, 2)
            return qml.expval(X(0) + Z(0) + Z(1) + 5 * I(0))

        gradient = qml.gradients.param_shift if method == "transform" else qml.grad
        assert gradient(qnode)(pnp.array(0.3)) == 0


class TestAbstractCoefficients:
    @pytest.mark.parametrize("wrap", ["jit", "vmap"])
    @pytest.mark.parametrize(("shots", "atol"), [(None, 1e-8), (100_000, 0.04)])
    def test_one_warning_and_the_right_result(self, jax, wrap, shots, atol):
        qnode = model(shots=shots)
        rows = np.stack([COEFFICIENTS, -2 * COEFFICIENTS])
        with pytest.warns(UserWarning, match="abstract.*plan=") as caught:
            for _ in range(2):
                if wrap == "vmap":
                    got = jax.vmap(lambda c: qnode(ANGLES, c))(rows)
                else:
                    got = np.array([jax.jit(lambda c: qnode(ANGLES, c))(row) for row in rows])
        assert [w.filename for w in caught if "abstract" in str(w.message)] == [__file__]
        assert_same(got, exact(TERMS) * np.array([1, -2]), 2 * atol)

    @pytest.mark.parametrize("source", ["cache", "grouping", "plan"])
    def test_known_circuits_are_used(self, jax, source):
        cache = ht.GroupingCache()
        options = {"cache": cache, "guess": False}
        if source != "cache":
            options[source] = (ht.group_terms if source == "grouping" else ht.plan_measurements)(H)
        qnode = model(shots=1000, tailoring=options, method=None)
        known = [(tape.shots, tape.operations) for tape in tapes_of(qnode, ANGLES, COEFFICIENTS)]
        traced = []
        jax.make_jaxpr(lambda c: traced.extend(tapes_of(qnode, ANGLES, c)))(COEFFICIENTS)
        assert [tape.operations for tape in traced] == [gates for _, gates in known]
        assert source == "grouping" or [t.shots for t in traced] == [shots for shots, _ in known]
        assert cache.searches == (source == "cache")

    def test_a_blind_search_does_not_serve_known_coefficients(self, jax):
        cache = ht.GroupingCache()
        qnode = model(tailoring={"cache": cache})
        with pytest.warns(UserWarning, match="abstract"):
            jax.jit(qnode)(ANGLES, COEFFICIENTS)
        qnode(ANGLES, COEFFICIENTS)
        assert cache.searches == 2

    def test_closed_over_coefficients_are_known(self, jax):
        qnode, constants = model(shots=50_000), jax.numpy.array(COEFFICIENTS)
        batch = jax.numpy.stack([ANGLES, -ANGLES])
        got = jax.jit(jax.vmap(lambda angles: qnode(angles, constants)))(batch)
        assert_same(got, np.array([exact(TERMS), exact(TERMS, -ANGLES)]), 0.05)

    def test_reference_that_cannot_be_used(self, jax):
        qnode = model(shots=100, tailoring={"grouping": ht.group_terms(H), "reference": [0, 0, 0]})
        with pytest.warns(UserWarning, match="reference is not used"):
            jax.jit(qnode)(ANGLES, COEFFICIENTS)

    def test_jit_does_not_freeze_a_draw(self, jax):
        qnode = model(shots=1)
        compiled = jax.jit(lambda angles: qnode(angles, COEFFICIENTS))
        with qml.Tracker(qnode.device) as tracker:
            values = [float(compiled(ANGLES)) for _ in range(300)]
        assert tracker.totals["shots"] == 300
        assert abs(np.mean(values) - exact(TERMS)) < 4 * np.std(values) / np.sqrt(300)

    def test_an_early_split_under_jit_draws_nothing(self, jax):
        qnode = qml.compile(model(shots=1))
        compiled = jax.jit(lambda angles: qnode(angles, COEFFICIENTS))
        with pytest.warns(UserWarning, match="too few"):
            values = [compiled(ANGLES) for _ in range(300)]
        assert abs(np.mean(values) - exact(TERMS)) < 4 * np.std(values) / np.sqrt(300)

    def test_device_with_a_jax_key(self, jax):
        @jax.jit
        def energy(key, angles):
            return model(qml.device("default.qubit", seed=key), shots=50_000)(angles, COEFFICIENTS)

        assert_same(energy(jax.random.PRNGKey(0), ANGLES), exact(TERMS), 0.05)

    def test_no_tracer_outlives_its_trace(self, jax):
        step = qml.CompilePipeline(ht.tailor_measurements())

        def count(c):
            tape = qml.tape.QuantumScript([], [qml.expval(combination(c))], shots=1000)
            return len(step(tape)[0])

        known = count(COEFFICIENTS)
        with jax.checking_leaks():
            assert jax.jit(count)(COEFFICIENTS) == known > 1


class TestTorch:
    @pytest.mark.parametrize("shots", [None, 100])
    @pytest.mark.parametrize("gates", ["float32", "float64", "numpy"])
    @pytest.mark.parametrize("weights", ["float32", "float64", "numpy"])
    def test_result_types(self, torch, gates, weights, shots):
        def convert(values, kind):
            return values if kind == "numpy" else torch.tensor(values, dtype=getattr(torch, kind))

        @qml.qnode(qml.device("default.qubit"), shots=shots)
        def plain(angles, coefficients):
            ansatz(angles)
            return qml.expval(combination(coefficients)), qml.probs(0), qml.expval(Z(0))

        inputs = convert(ANGLES, gates), convert(COEFFICIENTS, weights)
        for got, expected in zip(
            ht.tailor_measurements(plain)(*inputs), plain(*inputs), strict=True
        ):
            assert qml.math.get_interface(got) == qml.math.get_interface(expected)
            assert (got.shape, got.dtype) == (expected.shape, expected.dtype)

    def test_coefficients_updated_in_place(self, torch):
        coefficients = torch.tensor(COEFFICIENTS, requires_grad=True)
        observable, qnode = combination(coefficients), ht.tailor_measurements(energy_qnode())
        optimiser = torch.optim.SGD([coefficients], lr=1.0)
        for step in range(3):
            optimiser.zero_grad()
            value = qnode(ANGLES, observable)
            assert_same(value, (COEFFICIENTS - step * MEANS) @ MEANS)
            value.backward()
            optimiser.step()


def test_nuclear_forces():
    def circuit(coordinates):
        molecule = qml.qchem.Molecule(["H", "H"], coordinates)
        hamiltonian, _ = qml.qchem.molecular_hamiltonian(molecule, args=[coordinates])
        qml.BasisState(np.array([1, 1, 0, 0]), range(4))
        qml.DoubleExcitation(0.2, range(4))
        return qml.expval(hamiltonian)

    plain = qml.QNode(circuit, qml.device("default.qubit", seed=0))
    coordinates = pnp.array([[0.0, 0.0, 0.0], [0.0, 0.0, 1.2]])
    expected = qml.grad(plain)(coordinates)
    assert abs(expected[1, 2]) > 0.05
    for shots, atol in ((None, 1e-8), (100_000, 0.005)):
        qnode = ht.tailor_measurements(qml.set_shots(plain, shots))
        assert_same(qml.grad(qnode)(coordinates), expected, atol)


class TestCatalyst:
    pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

    @pytest.fixture(autouse=True)
    def _needs_catalyst(self, jax):
        pytest.importorskip("catalyst")

    def test_analytic(self):
        qnode = model("lightning.qubit", tailoring={"grouping": ht.group_terms(H)})
        compiled = qml.qjit(lambda angles: qnode(angles, COEFFICIENTS))
        assert_same(compiled(ANGLES), exact(TERMS))

    def test_every_circuit_gets_all_shots_and_the_user_is_told(self):
        qnode = model("lightning.qubit", shots=50_000, tailoring={"plan": ht.plan_measurements(H)})
        with pytest.warns(UserWarning, match="Catalyst"):
            got = qml.qjit(lambda angles: qnode(angles, COEFFICIENTS), seed=1)(ANGLES)
        assert_same(got, exact(TERMS), 0.04)

    @pytest.mark.parametrize("shots", [None, 200_000])
    def test_a_gradient(self, shots):
        @ht.tailor_measurements
        @qml.qnode(qml.device("lightning.qubit", 3), shots=shots, diff_method="parameter-shift")
        def energy(angles):
            ansatz(angles)
            return qml.expval(qml.Z(0) @ qml.Z(1) + 0.5 * qml.X(2))

        with pytest.warns(UserWarning, match="Catalyst") if shots else nullcontext():
            got = qml.qjit(qml.grad(energy), seed=1)(ANGLES)
        assert_same(got, exact_gradient({"ZZI": 1.0, "IIX": 0.5}), 0.02 if shots else 1e-8)

    def test_a_loop(self):
        @ht.tailor_measurements
        @qml.qnode(qml.device("lightning.qubit", 3), shots=200_000)
        def energy(angles):
            @qml.for_loop(0, 3, 1)
            def turn(wire):
                qml.RY(angles[wire], wires=wire)

            turn()
            return qml.expval(qml.Z(0) @ qml.Z(1) + 0.5 * qml.X(2))

        with pytest.warns(UserWarning, match="Catalyst cannot repeat its loops"):
            got = qml.qjit(energy, seed=1)(ANGLES)
        assert_same(got, np.cos(ANGLES[:2]).prod() + 0.5 * np.sin(ANGLES[2]), 0.02)
