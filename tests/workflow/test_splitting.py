"""Results keep the shape, order, type and meaning that they have without the transform."""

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
    energy_qnode,
    operator,
    tapes_of,
)

H = operator(TERMS)
MATRIX = np.array([[0.5, 1 - 1j], [1 + 1j, -2]])
RETURNS = {
    "one": lambda: qml.expval(H),
    "tuple of one": lambda: (qml.expval(H),),
    "list": lambda: [qml.expval(H), qml.expval(X(0) @ X(1)), qml.expval(-2 * Y(2))],
    "mixed": lambda: (qml.probs([2, 0]), qml.expval(H), qml.var(Z(1)), qml.expval(Y(0))),
    "one other": lambda: (qml.expval(H), qml.probs(1)),
    "partly hermitian": lambda: (qml.expval(X(0) + qml.Hermitian(MATRIX, 1)), qml.expval(H)),
    "nothing to do": lambda: qml.probs(0),
    "identity": lambda: (qml.expval(2.5 * I(1)), qml.expval(I(0))),
    "zero": lambda: (qml.expval(0.0 * X(0)), qml.expval(X(1) - X(1) + I(1))),
    "idle wires": lambda: qml.expval(X(0) @ Z(4) + Z(3) - Y(3) @ Y(4) + Z(3) @ Z(4)),
    "nested": lambda: qml.expval(2 * (X(0) + 0.5 * Y(1)) @ (Z(2) - 3 * X(2)) + qml.adjoint(Y(0))),
    "phases": lambda: qml.expval(1j * X(0) @ Y(0) + (X(1) + Z(1)) @ (X(1) + Z(1))),
}


def pair(returns, device="default.qubit", shots=None, wires=None):
    """The tailored QNode, and the plain analytic one."""

    def circuit(angles):
        ansatz(angles)
        return returns()

    qnode = qml.QNode(circuit, qml.device(device, wires=wires, seed=2), shots=shots)
    return ht.tailor_measurements(qnode), qml.QNode(circuit, qml.device("default.qubit", wires))


@pytest.mark.parametrize("broadcast", [False, True])
@pytest.mark.parametrize("name", RETURNS)
def test_analytic_results(name, broadcast):
    angles = np.stack([ANGLES, -2 * ANGLES], axis=1) if broadcast else ANGLES
    tailored, plain = pair(RETURNS[name])
    assert_same(tailored(angles), plain(angles))


@pytest.mark.slow
@pytest.mark.parametrize("device", ["default.qubit", "lightning.qubit", "default.mixed"])
@pytest.mark.parametrize("shots", [40_000, (40_000, 30_000, 40_000)])
@pytest.mark.parametrize("broadcast", [False, True])
@pytest.mark.parametrize("name", ["one", "list", "mixed", "one other", "identity", "idle wires"])
def test_sampled_results(name, broadcast, shots, device):
    angles = np.stack([ANGLES, -2 * ANGLES], axis=1) if broadcast else ANGLES
    tailored, plain = pair(RETURNS[name], device, shots, wires=5)
    expected = plain(angles) if shots == 40_000 else (plain(angles),) * 3
    assert_same(tailored(angles), expected, atol=0.07)


@pytest.mark.parametrize("size", [1, 4, 8])
@pytest.mark.parametrize("device", ["default.qubit", "lightning.qubit"])
def test_batch_size_may_equal_the_number_of_outcomes(device, size):
    angles = np.random.default_rng(0).uniform(-2, 2, (3, size))
    plain = energy_qnode(device, shots=50_000)
    assert_same(ht.tailor_measurements(plain)(angles, H), plain(angles, H), atol=0.06)


def test_dictionary_of_results():
    tailored, plain = pair(lambda: {"energy": qml.expval(H), "probs": qml.probs(0)})
    assert_same(list(tailored(ANGLES).values()), list(plain(ANGLES).values()))


@pytest.mark.parametrize("shots", [None, 100])
@pytest.mark.parametrize("make", [np.array, pnp.array])
def test_result_type(make, shots):
    plain = energy_qnode(shots=shots)
    got, expected = ht.tailor_measurements(plain)(make(ANGLES), H), plain(make(ANGLES), H)
    assert qml.math.get_interface(got) == qml.math.get_interface(expected)
    assert (got.shape, got.dtype) == (expected.shape, expected.dtype)


@pytest.mark.parametrize("wireless", [qml.probs, qml.state])
@pytest.mark.parametrize("gates", [(0,), (0, 2), (2, 1), ("b",)])
def test_wireless_measurement_keeps_the_wires_of_the_observable(gates, wireless):
    @qml.qnode(qml.device("default.qubit"))
    def plain():
        for number, wire in enumerate(gates):
            qml.RY(0.4 + number, wire)
        return qml.expval(Z(3) + X(1) @ Z(0)), wireless()

    assert_same(ht.tailor_measurements(plain)(), plain())


def test_samples_and_counts_get_all_shots():
    tailored, _ = pair(lambda: (qml.sample(), qml.expval(H + Z(3)), qml.counts(Z(0))), shots=50)
    samples, _, counts = tailored(ANGLES)
    assert samples.shape == (50, 4)
    assert sum(counts.values()) == 50


@pytest.mark.parametrize("shots", [None, 10, (5, 5)])
def test_empty_observable(shots):
    tailored, _ = pair(lambda: qml.expval(qml.Hamiltonian([], [])), shots=shots)
    assert_same(tailored(ANGLES), (0.0, 0.0) if shots == (5, 5) else 0.0)


def test_batched_coefficients_are_left_to_the_device():
    tailored, plain = pair(lambda: qml.expval(qml.s_prod(np.array([1.0, 2.0]), Z(0))))
    (tape,) = tapes_of(tailored, ANGLES)
    qml.assert_equal(tape, tapes_of(plain, ANGLES)[0])


def test_any_wire_labels():
    @qml.qnode(qml.device("default.qubit", seed=0), shots=30_000)
    def plain():
        a, b = 7, "a"
        qml.RY(0.8, a)
        qml.CNOT([a, b])
        return qml.expval(X(a) @ X(b) - Y(a) @ Y(b) + Z(a) + I(b))

    expected = 2 * np.sin(0.8) + np.cos(0.8) + 1
    for shots in (None, 30_000):
        qnode = ht.tailor_measurements(qml.set_shots(plain, shots), [("a", 7)])
        assert qnode() == pytest.approx(expected, abs=0.05)


def test_trainable_params_are_kept():
    gates = [qml.RX(0.1, 0), qml.RY(0.2, 1), qml.RZ(0.3, 0)]
    measurements = [qml.expval(2 * X(0) + 3 * Z(0)), qml.expval(qml.Hermitian(MATRIX, 1))]
    tape = qml.tape.QuantumScript(gates, measurements, trainable_params=[0, 2, 3, 5])
    *readouts, rest = ht.tailor_measurements(tape)[0]
    assert [readout.trainable_params for readout in readouts] == [[0, 2], [0, 2]]
    assert rest.trainable_params == [0, 2, 3]


def test_expectation_values_share_circuits():
    tailored, _ = pair(lambda: [qml.expval(P(0) @ P(1)) for P in (X, Y, Z)], shots=90)
    (tape,) = tapes_of(tailored, ANGLES)
    assert tape.shots.total_shots == 90


def test_gates_stay_on_the_edges_and_wires_of_the_observable():
    observable = X(0) @ X(2) + Y(0) @ Y(2) + Z(2) @ X(5)
    edges = [(0, 2), (2, 3), (3, 5), (5, 6)]
    tape = qml.tape.QuantumScript([], [qml.expval(observable)], shots=100)
    gates = [op for part in ht.tailor_measurements(tape, edges)[0] for op in part.operations]
    assert {tuple(op.wires) for op in gates if op.name == "CZ"} == {(0, 2)}
    assert {wire for op in gates for wire in op.wires} <= {0, 2, 5}


def test_results_of_the_wrong_shape_are_refused():
    tape = qml.tape.QuantumScript([qml.RX(0.1, 0)], [qml.expval(X(0) @ X(1) + Z(1))], shots=9)
    tapes, combine = ht.tailor_measurements(tape)
    with pytest.raises(ValueError, match="later transform"):
        combine([np.eye(3)] * len(tapes))


class TestMidCircuitMeasurements:
    @staticmethod
    def qnode(method, shots, postselect=None, device="default.qubit", **options):
        @qml.qnode(qml.device(device, wires=6, seed=4), shots=shots, mcm_method=method, **options)
        def circuit():
            ansatz(ANGLES)
            outcome = qml.measure(1, postselect=postselect)
            qml.cond(outcome, qml.RY)(1.3, 0)
            return qml.expval(H + X(1)), qml.expval(outcome)

        return circuit

    @staticmethod
    def expected(postselect=None):
        state = qml.matrix(ansatz, wire_order=range(3))(ANGLES)[:, 0].reshape(2, 2, 2)
        branches = [state * np.eye(2)[k][None, :, None] for k in (0, 1)]
        branches[1] = np.tensordot(qml.RY(1.3, 0).matrix(), branches[1], 1)
        kept = [b.ravel() * (postselect in (None, k)) for k, b in enumerate(branches)]
        matrix = qml.matrix(H + X(1), wire_order=range(3))
        norms = [np.vdot(b, b).real for b in kept]
        return sum(np.vdot(b, matrix @ b).real for b in kept) / sum(norms), norms[1] / sum(norms)

    @pytest.mark.slow
    @pytest.mark.parametrize("postselect", [None, 1])
    @pytest.mark.parametrize(
        ("method", "shots", "atol"),
        [
            ("deferred", None, 1e-8),
            ("tree-traversal", None, 1e-8),
            ("deferred", 100_000, 0.05),
            ("tree-traversal", 100_000, 0.05),
            ("one-shot", 1500, 0.35),
        ],
    )
    def test_each_method(self, method, shots, atol, postselect):
        got = ht.tailor_measurements(self.qnode(method, shots, postselect))()
        assert_same(got, self.expected(postselect), atol)

    @pytest.mark.parametrize("method", ["deferred", "one-shot", "tree-traversal"])
    def test_lightning(self, method):
        got = ht.tailor_measurements(self.qnode(method, 1500, device="lightning.qubit"))()
        assert_same(got, self.expected(), 0.25)

    @pytest.mark.slow
    @pytest.mark.parametrize("method", ["deferred", "one-shot", "tree-traversal"])
    @pytest.mark.parametrize("shots", [3, 7])
    def test_very_few_shots(self, method, shots):
        qnode = ht.tailor_measurements(self.qnode(method, shots))
        assert sum(tape.shots.total_shots for tape in tapes_of(qnode)[:-1]) == shots
        values = [qnode()[0] for _ in range(100)]
        assert abs(np.mean(values) - self.expected()[0]) < 4 * np.std(values) / 10

    def test_postselection_leaves_no_circuit_empty(self):
        skewed = X(0) + 1e-3 * Y(0) + 1e-3 * Z(0)

        @ht.tailor_measurements
        @qml.qnode(qml.device("default.qubit", seed=0), shots=400, mcm_method="tree-traversal")
        def qnode():
            qml.Hadamard(0)
            qml.Hadamard(1)
            qml.measure(1, postselect=1)
            return qml.expval(skewed)

        assert [qnode() for _ in range(20)] == pytest.approx([1] * 20, abs=0.01)

    def test_hopeless_postselection_is_explained(self):
        @ht.tailor_measurements
        @qml.qnode(qml.device("default.qubit", seed=0), shots=16, mcm_method="one-shot")
        def qnode():
            qml.RX(1e-3, 1)
            qml.measure(1, postselect=1)
            return qml.expval(X(0) + Z(0) @ Z(1))

        with pytest.warns(UserWarning, match="discarded every shot"):
            assert np.isnan(qnode())
