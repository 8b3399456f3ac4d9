"""Variances, complex sums, matrices and caches give what the dense matrix does."""

import tracemalloc

import numpy as np
import pennylane as qml
import pytest
from pennylane import numpy as pnp
from scipy import sparse

import pennylane_ht as ht
from tests.oracles import dense, random_terms, sentence
from tests.workflow.circuits import ANGLES, TERMS, ansatz, combination, operator, state_of

pytestmark = pytest.mark.filterwarnings("ignore:Cached execution with finite shots")

SHOTS = 10**10
PAIR, FURTHER = {"XXI": 1.0, "YYI": 0.5, "ZZI": -0.7}, {"IIX": 1.0, "IIZ": 0.5}
COMPLEX = {"XXI": 0.7 + 0.2j, "ZZI": -0.9j, "IXY": 0.5, "III": 1 - 2j}


def tailored(measure, shots=SHOTS, qnode=None, **options):
    @ht.tailor_measurements(**options)
    @qml.qnode(qml.device("default.qubit", seed=1), shots=shots, **(qnode or {}))
    def circuit(angles, *arguments):
        ansatz(angles)
        return measure(*arguments)

    return circuit


def mean(matrix, angles=ANGLES):
    state = state_of(angles)
    return state.conj() @ matrix @ state


def variance(matrix, angles=ANGLES):
    return (mean(matrix @ matrix, angles) - mean(matrix, angles) ** 2).real


def slopes(function, angles=ANGLES, step=1e-4):
    steps = step * np.eye(len(angles))
    return np.array([function(angles + s) - function(angles - s) for s in steps]) / (2 * step)


class TestCaches:
    def test_a_shared_cache_tells_two_sums_of_the_same_words_apart(self):
        circuit = tailored(qml.expval, qnode={"cache": {}})
        for terms in ({"XXI": 1.0, "ZII": 1.0}, {"XXI": 1.0, "ZII": -5.0}):
            expected = mean(dense(terms)).real
            assert circuit(ANGLES, operator(terms)) == pytest.approx(expected, abs=1e-3)

    def test_a_hessian(self):
        circuit = tailored(lambda: qml.expval(operator(TERMS)), qnode={"max_diff": 2})
        found = qml.jacobian(qml.grad(circuit))(pnp.array(ANGLES))
        expected = slopes(lambda a: slopes(lambda b: mean(dense(TERMS), b).real, a))
        np.testing.assert_allclose(found, expected, atol=1e-3)

    @pytest.mark.slow
    @pytest.mark.parametrize("options", [{"max_diff": 2}, {"cache": True}])
    def test_the_halves_of_a_variance_stay_independent(self, options):
        @ht.tailor_measurements
        @qml.qnode(qml.device("default.qubit", seed=1), shots=8, **options)
        def circuit():
            qml.RY(2.0, 0)
            return qml.var(qml.Z(0) + 0.5 * qml.X(0))

        expected = 1.25 - (np.cos(2.0) + 0.5 * np.sin(2.0)) ** 2
        assert np.mean([circuit() for _ in range(400)]) == pytest.approx(expected, abs=0.08)


class TestComplexSums:
    @pytest.mark.parametrize("shots", [None, SHOTS])
    def test_the_value(self, shots):
        found = tailored(qml.expval, shots)(ANGLES, operator(COMPLEX))
        assert found == pytest.approx(mean(dense(COMPLEX)), abs=1e-3)

    def test_both_parts_share_the_shots(self):
        circuit = tailored(qml.expval, 1000)
        with qml.Tracker(circuit.device) as tracker:
            circuit(ANGLES, operator(COMPLEX))
        assert tracker.totals["shots"] == 1000

    def test_a_shot_vector_beside_a_real_sum(self):
        circuit = tailored(
            lambda: (qml.expval(operator(COMPLEX)), qml.expval(operator(TERMS))), [SHOTS] * 2
        )
        expected = [mean(dense(COMPLEX)), mean(dense(TERMS))]
        np.testing.assert_allclose(circuit(ANGLES), [expected] * 2, atol=1e-3)

    def test_the_derivative_by_the_gates(self):
        circuit = tailored(lambda: qml.expval(operator(COMPLEX)))
        expected = slopes(lambda angles: mean(dense(COMPLEX), angles))
        found = qml.grad(lambda angles: pnp.imag(circuit(angles)))(pnp.array(ANGLES))
        np.testing.assert_allclose(found, expected.imag, atol=1e-3)
        found = qml.gradients.param_shift(circuit)(pnp.array(ANGLES))
        np.testing.assert_allclose(found, expected, atol=1e-3)

    def test_the_derivative_by_a_coefficient(self):
        circuit = tailored(lambda c: qml.expval(combination([1j * c, 0.5], ["ZZI", "XXI"])), 10**5)
        found = qml.grad(lambda c: pnp.imag(circuit(ANGLES, c)))(pnp.array(0.3))
        assert found == pytest.approx(mean(dense({"ZZI": 1})).real, abs=0.02)


@pytest.mark.parametrize("shots", [None, 20_000])
def test_a_sum_on_qutrits_is_left_to_the_device(shots):
    @ht.tailor_measurements
    @qml.qnode(qml.device("default.qutrit", wires=2), shots=shots)
    def circuit():
        qml.TRY(0.7, 0)
        return qml.expval(qml.GellMann(0, 3) + 0.5 * qml.GellMann(1, 3))

    assert circuit() == pytest.approx(np.cos(0.7) + 0.5, abs=0.03)


def test_a_lone_sparse_matrix_is_expanded():
    matrix = qml.SparseHamiltonian(sparse.csr_matrix(dense(TERMS)), range(3))
    assert tailored(qml.expval)(ANGLES, matrix) == pytest.approx(mean(dense(TERMS)).real, abs=1e-3)


def test_twirling_takes_no_memory_for_its_shots():
    circuit = tailored(lambda: qml.expval(operator(TERMS)), 10**7, twirl=True)
    circuit(ANGLES)
    tracemalloc.start()
    try:
        assert circuit(ANGLES) == pytest.approx(mean(dense(TERMS)).real, abs=3e-3)
        assert tracemalloc.get_traced_memory()[1] < 10**7  # Less than a byte a shot.
    finally:
        tracemalloc.stop()


class TestVariances:
    @pytest.mark.parametrize("shots", [None, SHOTS])
    @pytest.mark.parametrize("terms", [{"ZII": 1.0, "IZI": 1.0}, {"XII": 2.0, "III": 1.0}, TERMS])
    def test_parameter_shift_as_a_transform(self, terms, shots):
        circuit = tailored(lambda: (qml.var(operator(terms)), qml.expval(operator(terms))), shots)
        found = qml.gradients.param_shift(circuit)(pnp.array(ANGLES))
        matrix = dense(terms)
        expected = [slopes(lambda a, f=f: f(matrix, a).real) for f in (variance, mean)]
        np.testing.assert_allclose(found, expected, atol=1e-3)

    @pytest.mark.slow
    def test_a_large_square_is_planned_quickly_with_a_bar(self, capsys):
        terms = random_terms(np.random.default_rng(0), 7, 150)

        @ht.tailor_measurements(progress=True)
        @qml.qnode(qml.device("default.qubit", seed=1), shots=SHOTS)
        def circuit():
            return qml.var(sentence(terms).operation())

        with pytest.warns(UserWarning, match="planned without a guess"):
            found = circuit()
        column = dense(terms)[:, 0]
        assert found == pytest.approx((abs(column[1:]) ** 2).sum(), abs=0.1)
        assert "100%" in capsys.readouterr().err

    @pytest.mark.slow
    def test_a_square_beyond_the_limit_is_left_to_the_device(self):
        terms = random_terms(np.random.default_rng(0), 10, 2400)
        observable = sentence(terms).operation()
        plain = qml.QNode(lambda: qml.var(observable), qml.device("null.qubit"), shots=10)
        with pytest.warns(UserWarning, match="at most 500000 words"):
            ht.tailor_measurements(plain)()


class TestBesideASum:
    """Measurements that 0.1.0 left to the device still work where they cannot be tailored."""

    def check(self, other, expected, **options):
        terms = {text[:2]: value for text, value in PAIR.items()}
        circuit = tailored(lambda: (qml.expval(operator(terms)), other()), 200_000, **options)
        with pytest.warns(UserWarning, match="does not fit"):
            found = circuit(ANGLES)
        np.testing.assert_allclose(found, [mean(dense(PAIR)).real, expected], atol=0.02)

    @pytest.mark.parametrize("limit", [{"connectivity": [(0, 1)]}, {"max_circuits": 1}])
    def test_a_variance(self, limit):
        self.check(lambda: qml.var(qml.X(2) + 0.5 * qml.Z(2)), variance(dense(FURTHER)), **limit)

    @pytest.mark.parametrize("limit", [{"connectivity": [(0, 1)]}, {"max_circuits": 1}])
    def test_a_sum_of_projectors(self, limit):
        def other():
            return qml.expval(qml.Projector([0], 2) + qml.Projector(np.ones(2) / np.sqrt(2), 2))

        self.check(other, mean(dense({"III": 1, "IIZ": 0.5, "IIX": 0.5})).real, **limit)

    def test_a_mean_on_a_wire_that_the_reference_lacks(self):
        expected = mean(dense({"IIZ": 1})).real
        self.check(lambda: qml.expval(qml.Z(2)), expected, reference=[1, 0])

    def test_a_variance_of_one_shot(self):
        with pytest.warns(UserWarning, match="at least 2 shots"):
            assert tailored(lambda: qml.var(qml.Z(0)), 1)(ANGLES) == 0
