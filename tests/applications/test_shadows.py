import numpy as np
import pennylane as qml
import pytest
from scipy import sparse

import pennylane_ht as ht
from tests.noisy_devices import NoisyDevice

BELL = qml.X(0) @ qml.X(1) - qml.Y(0) @ qml.Y(1) + qml.Z(0) @ qml.Z(1)


def ghz(device, shots, width=2):
    def circuit():
        qml.Hadamard(0)
        for wire in range(width - 1):
            qml.CNOT([wire, wire + 1])
        return qml.expval(qml.Z(0))

    return qml.QNode(circuit, device, shots=shots)


def test_the_shots_are_spent_in_one_job_of_capped_size_on_the_edges():
    device = NoisyDevice(3)
    shadow = ht.measure_shadow(ghz(device, 1003), iter([(0, 2), (2, 1)]), max_circuits=40)()
    (job,) = device.jobs
    assert len(job) <= 40 and sum(tape.shots.total_shots for tape in job) == shadow.shots == 1003
    edges = {frozenset(gate.wires) for tape in job for gate in tape.operations if gate.name == "CZ"}
    assert edges == {frozenset((0, 2)), frozenset((1, 2))}


def test_noise_is_corrected():
    errors = {"readout": (0.02, 0.08), "cz": 0.1}
    qnode = ghz(NoisyDevice(2, **errors), 100_000)
    raw = ht.measure_shadow(qnode, seed=0)().expval(BELL)
    value, error = ht.measure_shadow(qnode, noise=ht.Noise(**errors), seed=0)().expval(BELL)
    assert abs(value - 3) < 4 * error < 0.05 and raw.value < 2.5


def test_true_reads_the_rates_of_the_connectivity():
    chip = ht.Connectivity([(0, 1)], errors={(0, 1): 0.08})
    qnode = ghz(qml.device("default.qubit"), 10)
    assert ht.measure_shadow(qnode, chip, noise=True)().noise == ht.Noise({}, {(0, 1): 0.1})
    with pytest.raises(ValueError, match="knows its error rates"):
        ht.measure_shadow(qnode, "line", noise=True)()


@pytest.mark.slow
def test_a_hundred_qubits():
    pytest.importorskip("stim")
    qnode = ghz(qml.device("default.clifford", wires=100, seed=0), 1000, 100)
    shadow = ht.measure_shadow(qnode, "line", max_circuits=100, seed=0)()
    assert shadow.expval(qml.Z(70) @ qml.Z(71)).value == 1
    value, error = shadow.expval(qml.X(70) @ qml.Y(71))
    assert abs(value) < 4 * error


@pytest.mark.parametrize("options", [{}, {"seed": 3}])
def test_seeds_repeat_a_sequence_of_different_calls(options):
    def two_calls():
        take = ht.measure_shadow(ghz(qml.device("default.qubit", seed=1), 200), **options)
        return [take().expval(qml.X(0)) for _ in range(2)]

    first, second = two_calls()
    assert two_calls() == [first, second] and first != second


def test_it_stays_a_qnode_and_takes_a_decorated_one():
    decorated = ht.tailor_measurements(ghz(qml.device("default.qubit", wires=3, seed=0), None))
    shadow = qml.set_shots(ht.measure_shadow(decorated, wires=[1, 0]), 300)()
    assert (shadow.wires, shadow.shots, shadow.expval(BELL).value) == ((0, 1), 300, 3)


def test_projectors_and_matrices_are_expanded_into_words():
    state, matrix = np.array([1, 2j, 0, -2]) / 3, np.arange(16.0).reshape(4, 4) % 5
    matrix += matrix.T

    @qml.qnode(qml.device("default.qubit", seed=0), shots=20_000)
    def circuit():
        qml.StatePrep(state, [1, 0])
        return qml.expval(qml.Z(0))

    shadow, mean = ht.measure_shadow(circuit, seed=0)(), np.vdot(state, matrix @ state).real
    observables, exact = zip(
        (qml.Projector([0, 1], [1, 0]), 4 / 9),
        (qml.Projector(state, [1, 0]), 1),
        (qml.Hermitian(matrix, [1, 0]), mean),
        (qml.SparseHamiltonian(sparse.csr_matrix(matrix), [1, 0]), mean),
        strict=True,
    )
    values, errors = shadow.expval(observables)
    assert (np.abs(values - exact) < 4 * errors).all() and errors.max() < 0.2
    assert [shadow.expval(alone).value for alone in observables] == pytest.approx(values)


def test_bad_arguments_are_refused():
    qnode = ghz(qml.device("default.qubit"), 10)
    for options in ({"max_circuits": 0}, {"seed": -1}, {"connectivity": "maze"}):
        with pytest.raises(ValueError, match=next(iter(options))):
            ht.measure_shadow(qnode, **options)
    with pytest.raises(TypeError, match="expected a QNode"):
        ht.measure_shadow(np.sin)
    with pytest.raises(ValueError, match="wire 1 is not in the connectivity"):
        ht.measure_shadow(qnode, [(0, 2)])()
    with pytest.raises(ValueError, match="one number of shots"):
        ht.measure_shadow(qml.set_shots(qnode, None))()


@pytest.mark.parametrize("method", [None, "deferred", "tree-traversal"])
def test_a_postselected_state(method):
    @qml.qnode(qml.device("default.qubit", seed=0), shots=400, mcm_method=method)
    def selected():
        qml.Hadamard(0)
        qml.CNOT([0, 1])
        qml.measure(0, postselect=1)
        return qml.expval(qml.Z(1))

    assert ht.measure_shadow(selected, wires=[1])().expval(qml.Z(1)).value == pytest.approx(-1)
