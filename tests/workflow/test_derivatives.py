"""Derivatives with shots, for gates whose shift rule PennyLane lacks or gets wrong.

The expected values come from SciPy's matrix exponential and central differences.
"""

import warnings
from functools import reduce

import numpy as np
import pennylane as qml
import pytest
from pennylane import numpy as pnp
from scipy.linalg import expm

import pennylane_ht as ht
from tests.oracles import dense
from tests.workflow.circuits import operator

SHOTS = 10**12  # Simulators draw counts, so these cost no more than a few.
TERMS = {"XXI": 1.0, "ZII": 0.5, "YYI": 0.3, "IZX": -0.7, "XIY": 0.4}
CLASHING = {"XXI": 0.6, "ZII": 0.4, "IYZ": -0.9}
COMMUTING = {"XXI": 0.6, "ZZI": 0.25, "IIY": -0.9}
TURNS = [0.4, -0.7, 1.1]


def exponential(terms, time):
    return expm(-1j * time * dense(terms))


def in_turn(pairs, time):
    return reduce(lambda done, pair: exponential(dict([pair]), time) @ done, pairs, np.eye(8))


def trotter(time):
    """Second order, in two steps."""
    pairs = list(CLASHING.items())
    return in_turn((pairs + pairs[::-1]) * 2, -time / 4)


def weighted(texts, values):
    return qml.dot(values, [operator({text: 1.0}) for text in texts])


def controlled(matrix):
    return np.kron(np.diag([1, 0]), np.eye(4)) + np.kron(np.diag([0, 1]), matrix)


def on_last_two(terms):
    return qml.map_wires(operator(terms), {0: 1, 1: 2})


class OwnRotation(qml.operation.Operation):
    """It has a decomposition, but no shift rule."""

    num_params, grad_method = 1, "F"

    @staticmethod
    def compute_decomposition(angle, wires):
        return [qml.IsingXX(2 * angle, wires), qml.RZ(3 * angle, wires[0])]


class OnlyMatrix(qml.operation.Operation):
    num_params, grad_method = 1, "F"

    @staticmethod
    def compute_matrix(angle):
        return qml.RX.compute_matrix(angle)


PAIR = {"XX": 0.6, "ZI": 0.4, "II": 0.3}
GATES = {
    "exp of a word": (
        lambda a: qml.exp(operator({"XYI": 1.0}), 1j * a),
        lambda a: exponential({"XYI": 1.0}, -a),
    ),
    "exp of commuting words": (
        lambda a: qml.exp(operator(COMMUTING), -1j * a),
        lambda a: exponential(COMMUTING, a),
    ),
    "exp of clashing words": (
        lambda a: qml.exp(operator(CLASHING), -1j * a),
        lambda a: exponential(CLASHING, a),
    ),
    "exp with the angle inside": (
        lambda a: qml.exp(qml.s_prod(1j * a, operator({"XYI": 1.0}))),
        lambda a: exponential({"XYI": 1.0}, -a),
    ),
    "evolve of commuting words": (
        lambda a: qml.evolve(operator(COMMUTING), a),
        lambda a: exponential(COMMUTING, a),
    ),
    "evolve of clashing words": (
        lambda a: qml.evolve(operator(CLASHING), a),
        lambda a: exponential(CLASHING, a),
    ),
    "evolve with trained terms": (
        lambda a: qml.evolve(weighted(CLASHING, [a, 2 * a**2, 0.7]), 1.3),
        lambda a: exponential(dict(zip(CLASHING, [a, 2 * a**2, 0.7], strict=True)), 1.3),
    ),
    "TrotterProduct": (
        lambda a: qml.TrotterProduct(operator(CLASHING), a, n=2, order=2),
        trotter,
    ),
    "TrotterProduct with trained terms": (
        lambda a: qml.TrotterProduct(
            weighted(CLASHING, [a * c for c in CLASHING.values()]), 1.0, n=2, order=2
        ),
        trotter,
    ),
    "ApproxTimeEvolution": (
        lambda a: qml.ApproxTimeEvolution(operator(CLASHING), a, 1),
        lambda a: in_turn(CLASHING.items(), a),
    ),
    "CommutingEvolution": (
        lambda a: qml.CommutingEvolution(operator(COMMUTING), a),
        lambda a: exponential(COMMUTING, a),
    ),
    "adjoint": (
        lambda a: qml.adjoint(qml.TrotterProduct(operator(CLASHING), a, n=2, order=2)),
        lambda a: trotter(a).conj().T,
    ),
    "ctrl": (
        lambda a: qml.ctrl(qml.exp(on_last_two(PAIR), -1j * a), 0),
        lambda a: controlled(exponential(PAIR, a)),
    ),
    "pow": (
        lambda a: qml.pow(qml.exp(operator(CLASHING), -1j * a), 2),
        lambda a: exponential(CLASHING, 2 * a),
    ),
    "prod": (
        lambda a: qml.prod(qml.exp(operator({"XYI": 1.0}), 1j * a), qml.RX(2 * a, 2)),
        lambda a: in_turn([("IIX", 1.0), ("XYI", -1.0)], a),
    ),
    "evolve with two eigenvalues": (
        lambda a: qml.evolve(qml.X(0) + qml.Y(0) + qml.Z(0), a),
        lambda a: exponential({"XII": 1, "YII": 1, "ZII": 1}, a),
    ),
    "SpecialUnitary": (
        lambda a: qml.SpecialUnitary(qml.math.stack([a, 2 * a, -a * a]), 0),
        lambda a: exponential({"XII": a, "YII": 2 * a, "ZII": -a * a}, -1),
    ),
    "a user's gate": (
        lambda a: OwnRotation(a, [0, 1]),
        lambda a: in_turn([("XXI", 1.0), ("ZII", 1.5)], a),
    ),
}


def energy(gate, device="default.qubit", shots=SHOTS, **options):
    @ht.tailor_measurements
    @qml.qnode(qml.device(device, wires=3, seed=3), shots=shots, **options)
    def circuit(angle):
        for wire, turn in enumerate(TURNS):
            qml.RY(turn, wire)
        gate(angle)
        return qml.expval(operator(TERMS))

    return circuit


def exact(matrix, angle):
    state = matrix(angle) @ reduce(np.kron, [[np.cos(t / 2), np.sin(t / 2)] for t in TURNS])
    return np.real(state.conj() @ dense(TERMS) @ state)


def slope(matrix, angle, step=1e-5):
    return (exact(matrix, angle + step) - exact(matrix, angle - step)) / (2 * step)


def by_autograd(circuit, angle):
    return qml.grad(circuit)(pnp.array(angle))


def by_transform(circuit, angle):
    return qml.gradients.param_shift(circuit)(pnp.array(angle))


def by_torch(circuit, angle):
    torch = pytest.importorskip("torch")
    angle = torch.tensor(angle, dtype=torch.float64, requires_grad=True)
    circuit(angle).backward()
    return angle.grad


def by_jax(circuit, angle, wrap=lambda function: function):
    jax = pytest.importorskip("jax")
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    try:
        return float(wrap(jax.grad(circuit))(angle))
    finally:
        jax.config.update("jax_enable_x64", before)


def by_jit(circuit, angle):
    return by_jax(circuit, angle, pytest.importorskip("jax").jit)


SLOW_WAYS = [by_transform, by_torch, by_jax, by_jit]


@pytest.mark.filterwarnings("error:.*finite difference", "ignore:.*under jit")
@pytest.mark.parametrize(
    "derivative", [by_autograd, *(pytest.param(way, marks=pytest.mark.slow) for way in SLOW_WAYS)]
)
@pytest.mark.parametrize("name", GATES)
def test_the_derivative_of_an_exponential(name, derivative):
    if (name, derivative) == ("SpecialUnitary", by_jit):
        pytest.skip("PennyLane's own rule is kept for JAX, and fails under jit")
    gate, matrix = GATES[name]
    assert abs(slope(matrix, 0.9)) > 0.02
    assert float(derivative(energy(gate), 0.9)) == pytest.approx(slope(matrix, 0.9), abs=1e-4)


@pytest.mark.parametrize("name", ["evolve of commuting words", "exp of clashing words"])
@pytest.mark.parametrize("method", ["best", "backprop"])
def test_backpropagation_without_shots(name, method):
    gate, matrix = GATES[name]
    circuit = energy(gate, shots=None, diff_method=method)
    assert circuit(pnp.array(0.9)) == pytest.approx(exact(matrix, 0.9))
    assert by_autograd(circuit, 0.9) == pytest.approx(slope(matrix, 0.9))


@pytest.mark.parametrize("name", ["evolve of commuting words", "evolve with trained terms"])
def test_the_value_at_a_tensor_that_is_not_being_differentiated(name):
    gate, matrix = GATES[name]
    assert energy(gate)(pnp.array(0.9)) == pytest.approx(exact(matrix, 0.9), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["exp of clashing words", "evolve with trained terms"])
def test_the_value_under_jit(name):
    jax, (gate, matrix) = pytest.importorskip("jax"), GATES[name]
    assert jax.jit(energy(gate))(0.9) == pytest.approx(exact(matrix, 0.9), abs=1e-4)


@pytest.mark.parametrize("name", ["exp of a word", "evolve of clashing words", "TrotterProduct"])
@pytest.mark.parametrize("angle", [0.0, -2.9])
def test_the_derivative_at_zero_and_at_a_large_angle(name, angle):
    gate, matrix = GATES[name]
    assert by_autograd(energy(gate), angle) == pytest.approx(slope(matrix, angle), abs=1e-3)


@pytest.mark.parametrize("name", ["exp of a word", "exp of clashing words", "TrotterProduct"])
def test_the_second_derivative(name):
    gate, matrix = GATES[name]
    expected = (slope(matrix, 0.901) - slope(matrix, 0.899)) / 0.002
    found = qml.grad(qml.grad(energy(gate, max_diff=2)))(pnp.array(0.9))
    assert found == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("name", ["exp of a word", "TrotterProduct"])
@pytest.mark.parametrize("device", ["lightning.qubit", "default.mixed"])
def test_other_devices(name, device):
    gate, matrix = GATES[name]
    circuit = energy(gate, device, 400_000)
    assert by_autograd(circuit, 0.9) == pytest.approx(slope(matrix, 0.9), abs=0.03)
    assert circuit(0.9) == pytest.approx(exact(matrix, 0.9), abs=0.02)


def test_a_right_rule_with_fewer_shifts_is_kept():
    circuit = energy(GATES["evolve with two eigenvalues"][0], shots=1000)
    with qml.Tracker(circuit.device) as tracker:
        by_autograd(circuit, 0.9)
    assert tracker.totals["shots"] <= 3000


@pytest.mark.slow
def test_the_range_of_the_quadrature_under_jit_is_named():
    with pytest.warns(UserWarning, match="at most 12 radians"):
        pytest.importorskip("jax").jit(energy(GATES["evolve with trained terms"][0])).trace(0.9)


@pytest.mark.parametrize("shots", [None, SHOTS])
@pytest.mark.parametrize(
    "name",
    ["TrotterProduct", "ApproxTimeEvolution", "CommutingEvolution", "evolve of commuting words"],
)
def test_an_evolution_over_several_times(name, shots):
    (gate, matrix), times = GATES[name], np.array([0.1, 0.7])
    expected = [exact(matrix, time) for time in times]
    assert energy(gate, shots=shots)(times) == pytest.approx(expected, abs=1e-4)


def test_a_batch_that_a_users_gate_hides_is_refused():
    with pytest.raises(ValueError, match="batch_size does not match"):
        energy(lambda a: OwnRotation(a, [0, 1]))(np.array([0.1, 0.7]))


def test_an_exponential_that_depends_on_a_measurement():
    def gate(angle):
        qml.cond(qml.measure(2), qml.exp)(operator({"XY": 1.0}), 1j * angle)

    def value(angle):
        kept = [np.kron(np.eye(4), np.diag(bit)) for bit in np.eye(2)]
        branches = [kept[0], exponential({"XYI": 1.0}, -angle) @ kept[1]]
        return sum(exact(lambda _, branch=branch: branch, angle) for branch in branches)

    circuit = ht.tailor_measurements(
        qml.QNode(
            energy(gate).func,
            qml.device("default.qubit", seed=1),
            shots=10**6,
            mcm_method="deferred",
        )
    )
    expected = (value(0.901) - value(0.899)) / 0.002
    assert by_autograd(circuit, 0.9) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("device", ["default.qubit", "lightning.qubit"])
def test_a_tapered_vqe_leaves_hartree_fock(device):
    hamiltonian, _ = qml.qchem.molecular_hamiltonian(
        ["H", "H"], np.array([[0, 0, -0.6614], [0, 0, 0.6614]])
    )
    generators = qml.symmetry_generators(hamiltonian)
    flips = qml.paulix_ops(generators, 4)
    sector = qml.qchem.optimal_sector(hamiltonian, generators, 2)
    tapered = qml.taper(hamiltonian, generators, flips, sector)
    bits = qml.qchem.taper_hf(generators, flips, sector, num_electrons=2, num_wires=4)
    excitation = qml.taper_operation(
        qml.DoubleExcitation, generators, flips, sector, range(4), op_wires=range(4)
    )

    def ansatz(angle):
        qml.BasisState(bits, tapered.wires)
        excitation(angle)
        return qml.expval(tapered)

    exact_energy = qml.QNode(ansatz, qml.device("default.qubit"))
    expected = (exact_energy(0.101) - exact_energy(0.099)) / 0.002
    circuit = ht.tailor_measurements(qml.QNode(ansatz, qml.device(device, seed=1), shots=10**6))
    assert abs(expected) > 0.05
    assert by_autograd(circuit, 0.1) == pytest.approx(expected, abs=3e-3)


def test_a_gate_that_has_only_a_matrix_is_named_with_its_step():
    with pytest.warns(UserWarning, match="OnlyMatrix is a finite difference with the step 1e-07"):
        by_autograd(energy(lambda a: OnlyMatrix(a, 0), shots=100), 0.9)


@pytest.mark.parametrize(("method", "step"), [("finite-diff", "1e-07"), ("spsa", "1e-05")])
def test_a_tiny_step_is_named(method, step):
    with pytest.warns(UserWarning, match=f"RX is a finite difference with the step {step}"):
        by_autograd(energy(lambda a: qml.RX(a, 0), shots=100, diff_method=method), 0.9)


def test_the_step_of_a_gradient_transform_is_named():
    with pytest.warns(UserWarning, match="RX is a finite difference with the step 1e-07"):
        qml.gradients.finite_diff(energy(lambda a: qml.RX(a, 0), shots=100))(pnp.array(0.9))


@pytest.mark.parametrize("name", ["exp of a word", "evolve with trained terms"])
@pytest.mark.parametrize(("shots", "step"), [(SHOTS, 0.02), (None, 1e-7)])
def test_a_fitting_step_is_right_and_quiet(name, shots, step):
    gate, matrix = GATES[name]
    keywords = {"h": step, "approx_order": 2, "strategy": "center"}
    circuit = energy(gate, shots=shots, diff_method="finite-diff", gradient_kwargs=keywords)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*finite difference")
        assert by_autograd(circuit, 0.9) == pytest.approx(slope(matrix, 0.9), abs=5e-3)


def test_a_gate_that_must_keep_its_parameters_is_named():
    circuit = energy(lambda a: qml.exp(qml.X(0), 1j * a), gradient_kwargs={"argnum": [0]})
    with pytest.warns(UserWarning, match="the derivative by Exp may be wrong"):
        by_autograd(circuit, 0.9)
