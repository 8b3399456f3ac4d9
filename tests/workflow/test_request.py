"""Variances, and sums with terms that are not Pauli words, against dense matrices."""

import numpy as np
import pennylane as qml
import pytest
from pennylane import X, Z
from pennylane import numpy as pnp

import pennylane_ht as ht
from tests.oracles import dense, random_terms
from tests.workflow.circuits import ANGLES, TERMS, ansatz, exact, operator, state_of

H = operator(TERMS)
MATRIX = np.array([[1, 2j, 0, 1], [-2j, 0, 1, 0], [0, 1, -1, 1j], [1, 0, -1j, 0.5]])


def tailored(ending, shots, device="default.qubit", **options):
    def circuit(angles):
        ansatz(angles)
        return ending()

    return ht.tailor_measurements(
        qml.QNode(circuit, qml.device(device, seed=0), shots=shots), **options
    )


def variance(terms, angles=ANGLES):
    image = dense(terms) @ state_of(angles)
    return np.vdot(image, image).real - exact(terms, angles) ** 2


def assert_mean(values, expected):
    assert abs(np.mean(values) - expected) < 4 * np.std(values) / np.sqrt(len(values))


class TestVariance:
    @pytest.mark.slow
    @pytest.mark.parametrize("shots", [2, 3, 40])
    def test_is_unbiased_at_any_budget(self, shots):
        terms = {"XXI": 0.7, "ZZI": 0.9, "IIZ": 0.4, "ZII": -0.5, "III": 30.0}
        values = tailored(lambda: qml.var(operator(terms)), (shots,) * 1000)(ANGLES)
        assert_mean(values, variance(terms))

    def test_one_word_is_unbiased_too(self):
        values = tailored(lambda: qml.var(Z(2)), (2,) * 1000)(ANGLES)
        assert_mean(values, variance({"IIZ": 1.0}))

    @pytest.mark.slow
    @pytest.mark.parametrize("seed", range(3))
    def test_random_sums(self, seed):
        terms = random_terms(np.random.default_rng(seed), 3, 12)
        value = tailored(lambda: qml.var(operator(terms)), 10**8)(ANGLES)
        assert value == pytest.approx(variance(terms), rel=0.005)

    @pytest.mark.parametrize("measure", ["auto", "expval"])
    def test_shares_the_shots_with_means(self, measure):
        qnode = tailored(
            lambda: (qml.expval(H), qml.var(H), qml.probs(0)), 100_001, measure=measure
        )
        with qml.Tracker(qnode.device) as tracker:
            mean, spread, probabilities = qnode(ANGLES)
        assert (mean, spread) == pytest.approx((exact(TERMS), variance(TERMS)), abs=0.08)
        assert probabilities.shape == (2,)
        assert tracker.totals["shots"] == 2 * 100_001

    @pytest.mark.parametrize("shots", [None, 200_000])
    @pytest.mark.parametrize("early", [False, True])
    def test_gradient(self, shots, early):
        """The plain QNode gets this wrong with parameter shift."""
        qnode = tailored(lambda: qml.var(H), shots).update(diff_method="parameter-shift")
        qnode = qml.compile(qnode) if early else qnode
        steps = 1e-5 * np.eye(3)
        slopes = [(variance(TERMS, ANGLES + s) - variance(TERMS, ANGLES - s)) / 2e-5 for s in steps]
        assert qml.grad(qnode)(pnp.array(ANGLES)) == pytest.approx(
            slopes, abs=0.08 if shots else 1e-7
        )
        found = qml.gradients.param_shift(qnode)(pnp.array(ANGLES))
        assert found == pytest.approx(slopes, abs=0.08 if shots else 1e-7)

    @pytest.mark.slow
    def test_gradient_under_jit(self):
        jax = pytest.importorskip("jax")
        qnode = tailored(lambda: qml.var(H), 10**6)
        expected = qml.grad(qnode)(pnp.array(ANGLES))
        assert np.array(jax.jit(jax.grad(qnode))(ANGLES)) == pytest.approx(expected, abs=0.05)

    def test_param_shift_is_right_for_one_word(self):
        qnode, x = tailored(lambda: qml.var(2 * Z(1)), 10**6), pnp.array(ANGLES)
        assert qml.gradients.param_shift(qnode)(x) == pytest.approx(qml.grad(qnode)(x), abs=0.03)

    def test_gradient_of_a_coefficient(self):
        @ht.tailor_measurements
        @qml.qnode(qml.device("default.qubit", seed=0), shots=100_000)
        def spread(a):
            return qml.var(X(0) * a + Z(0))

        assert qml.grad(spread)(pnp.array(0.7)) == pytest.approx(1.4, abs=0.03)

    def test_broadcasting(self):
        values = tailored(lambda: qml.var(H), 10**7)(np.stack([ANGLES, -ANGLES], 1))
        assert values == pytest.approx([variance(TERMS), variance(TERMS, -ANGLES)], abs=0.01)

    def test_constant(self):
        assert tailored(lambda: qml.var(3 * qml.I(0)), 10)(ANGLES) == 0


class TestMatricesInASum:
    @pytest.mark.parametrize("shots", [None, 10**7])
    @pytest.mark.parametrize(
        "term",
        [
            qml.Projector([0, 1], [2, 0]),
            qml.Projector(np.array([1, 1j]) / np.sqrt(2), 1),
            qml.Hermitian(MATRIX, [2, 0]),
            0.5 * qml.Hadamard(1) @ qml.Projector([1], 0) @ X(2),
        ],
        ids=["basis state", "state vector", "Hermitian", "product"],
    )
    def test_value_and_shots(self, term, shots):
        state, matrix = state_of(ANGLES), qml.matrix(term, wire_order=range(3))
        qnode = tailored(lambda: qml.expval(H + term), shots)
        with qml.Tracker(qnode.device) as tracker:
            value = qnode(ANGLES)
        assert value == pytest.approx(exact(TERMS) + np.vdot(state, matrix @ state).real, abs=0.008)
        assert tracker.totals.get("shots") == shots

    def test_the_matrix_is_differentiable(self):
        @ht.tailor_measurements
        @qml.qnode(qml.device("default.qubit", seed=0), shots=100_000)
        def circuit(a):
            qml.RY(0.4, 0)
            return qml.expval(Z(0) + qml.Hermitian(a * np.array([[0, 1], [1, 0]]), 0))

        assert qml.grad(circuit)(pnp.array(2.0)) == pytest.approx(np.sin(0.4), abs=0.02)

    def test_other_functions_take_such_sums(self):
        plan = ht.plan_measurements(X(0) + qml.Projector([1], 0))
        assert plan.offset == 0.5 and len(plan) == 2

    def test_a_large_matrix_is_left_to_the_device_with_a_warning(self):
        wide = Z(0) + qml.Projector([0] * 7, range(3, 10))
        with pytest.warns(UserWarning, match="Projector acts on 7 wires"):
            assert tailored(lambda: qml.expval(wide), 20_000)(ANGLES) == pytest.approx(
                1 + exact({"ZII": 1.0}), abs=0.03
            )
        with pytest.raises(TypeError, match="only up to 6"):
            ht.group_terms(wide)
