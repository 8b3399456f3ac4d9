"""One state for all circuits gives the distribution of running each circuit from the start."""

import numpy as np
import pennylane as qml
import pytest
from pennylane import numpy as pnp
from scipy import stats

import pennylane_ht as ht
from pennylane_ht.backends.base import Backend
from pennylane_ht.backends.selection import backend_for
from pennylane_ht.estimation.schedule import Experiment, Readout
from tests.workflow.circuits import ANGLES, TERMS, ansatz, energy_qnode, exact, operator

DEVICES = ["default.qubit", "lightning.qubit", "default.mixed"]
CLIFFORDS = ["I", "H", "S", "HSH", "HS", "SH"]
H = operator(TERMS)


class Counted(qml.operation.Operation):
    """An RY that counts how often a simulator asks for its matrix."""

    num_params, calls = 1, 0

    @staticmethod
    def compute_matrix(angle):
        Counted.calls += 1
        return qml.RY.compute_matrix(angle)


def random_gates(rng, wires, mixed):
    gates = []
    for _ in range(2):
        gates += [qml.Rot(*rng.uniform(-3, 3, 3), wires=[wire]) for wire in wires]
        gates += [qml.CNOT([wires[k], wires[k + 1]]) for k in range(len(wires) - 1)]
    return gates + [qml.AmplitudeDamping(0.3, wires=[wires[1]])] * mixed


def p_value(tally, chances):
    seen = np.zeros(len(chances))
    seen[tally.bits @ (1 << np.arange(tally.bits.shape[1]))[::-1]] = tally.counts
    expected = chances * seen.sum()
    assert not seen[expected < 1e-9].any()
    rare = expected < 5
    pooled = [np.append(part[~rare], part[rare].sum()) for part in (seen, expected + 1e-9)]
    return stats.chisquare(*(part if rare.any() else part[:-1] for part in pooled)).pvalue


@pytest.mark.slow
@pytest.mark.parametrize("name", DEVICES)
@pytest.mark.parametrize("shots", [250, 40_000], ids=["shot by shot", "multinomial"])
def test_outcomes_follow_the_exact_distribution(name, shots):
    """Five of six wires are measured, out of order, after every Clifford with and without a CZ."""
    rng, wires = np.random.default_rng(1), ["b", 3, "a", 0, 7, 1]
    gates, measured = random_gates(rng, wires, name == "default.mixed"), (0, 1, 3, "a", "b")
    circuits = [
        ht.ReadoutCircuit(
            dict(zip(measured, np.roll(CLIFFORDS, turn).tolist(), strict=False)),
            [edge for edge in [(0, 1), (1, "b"), (3, "a"), (0, "b")] if rng.random() < 0.5],
        )
        for turn in range(18)
    ]
    backend = backend_for(qml.device(name, wires=wires, seed=2))
    assert backend.samples_directly
    (tallies,) = backend.sample(
        [Experiment(gates, measured, [Readout(c, shots) for c in circuits])]
    )
    tapes = [
        qml.tape.QuantumScript(gates + c.operations(), [qml.probs(measured)]) for c in circuits
    ]
    truth = qml.execute(tapes, qml.device(name, wires=wires))
    assert all(tally.counts.sum() == shots for tally in tallies)
    p_values = list(map(p_value, tallies, truth))
    assert min(p_values) > 1e-4 and stats.kstest(p_values, "uniform").pvalue > 1e-3


def test_impossible_outcomes_never_appear():
    gates = [qml.X(0), qml.Hadamard(1)]
    experiment = Experiment(gates, (0, 1, 2), [Readout(ht.ReadoutCircuit(), 20)] * 200)
    (tallies,) = backend_for(qml.device("default.qubit", seed=0)).sample([experiment])
    assert {tuple(row) for tally in tallies for row in tally.bits} == {(1, 0, 0), (1, 1, 0)}


@pytest.mark.slow
@pytest.mark.parametrize("name", DEVICES)
def test_estimates_are_distributed_as_tape_by_tape(name):
    plan = ht.plan_measurements(H)
    shared, apart = (
        ht.tailor_measurements(energy_qnode(name, (12,) * 300), plan=plan, measure=measure)(
            ANGLES, H
        )
        for measure in ("auto", "expval")
    )
    assert stats.ks_2samp(np.round(shared, 9), np.round(apart, 9)).pvalue > 1e-3
    assert stats.ttest_1samp(shared, exact(TERMS)).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", DEVICES)
def test_the_device_seed_fixes_the_samples(name):
    def run(seed):
        qnode = ht.tailor_measurements(energy_qnode(name, 500, seed))
        return [qnode(ANGLES, H) for _ in range(3)]

    assert run(1) == run(1) != run(2)
    assert len(set(run(1))) == 3


@pytest.mark.slow
@pytest.mark.parametrize("name", DEVICES)
@pytest.mark.parametrize("shots", [None, 50_000, (50_000, 60_000)])
@pytest.mark.parametrize("early", [False, True])
def test_the_state_is_prepared_once(name, shots, early):
    device = qml.device(name, wires=[2, 0, 1], seed=0)

    @ht.tailor_measurements
    @qml.qnode(device, shots=shots, diff_method=None)
    def energy():
        qml.RY(0.0, 2)
        ansatz(ANGLES)
        return qml.expval(H)

    if early:
        energy = qml.transform(lambda tape: ([tape], lambda results: results[0]))(energy)
    with qml.Tracker(device) as tracker:
        assert np.allclose(energy(), exact(TERMS), atol=0.04 if shots else 1e-9)
    assert tracker.totals["simulations"] == tracker.totals["batches"] == 1
    assert tracker.totals.get("shots") == qml.measurements.Shots(shots).total_shots


def test_the_tracker_is_right_about_that():
    @ht.tailor_measurements(reference=[0, 0, 0])
    @qml.qnode(qml.device("default.qubit"), shots=1000)
    def energy():
        Counted(0.3, 0)
        return qml.expval(H)

    energy()
    Counted.calls = 0
    qml.QNode(lambda: (Counted(0.3, 0), qml.probs(0))[1], qml.device("default.qubit"))()
    once, Counted.calls = Counted.calls, 0
    with qml.Tracker(energy.device) as tracker:
        energy()
    assert tracker.totals["executions"] > 2 >= Counted.calls / once
    assert any("CZ" in resources.gate_types for resources in tracker.history["resources"])


def test_finite_differences_do_not_share_a_state():
    qnode = qml.compile(ht.tailor_measurements(energy_qnode(diff_method="finite-diff")))
    plain = energy_qnode()
    x = pnp.array(ANGLES)
    assert qml.grad(qnode)(x, H) == pytest.approx(qml.grad(plain)(x, H), abs=1e-5)


def test_noise_that_reaches_the_readout_gates_is_simulated_circuit_by_circuit():
    noisy = qml.noise.insert(qml.device("default.mixed"), qml.BitFlip, 0.1)
    chain = qml.device("lightning.qubit", wires=2, mcmc=True, kernel_name="Local", num_burnin=1)
    for device in (noisy, qml.device("default.mixed", readout_prob=0.1), chain):
        assert type(backend_for(device)) is Backend


def test_a_parameter_that_is_not_a_number():
    with pytest.raises(ValueError, match=r"NaN|finite"):
        ht.tailor_measurements(energy_qnode(shots=100))(np.array([np.nan, 0, 0]), H)


@pytest.mark.parametrize("name", ["default.qubit", "lightning.qubit", "default.mixed"])
@pytest.mark.parametrize("options", [{}, {"readout_errors": (0.0, 0.2)}])
def test_each_state_of_a_broadcast_gets_its_own_shots(name, options):
    """Nothing misreads here, so a correction turns each Z into (Z - 0.2) / 0.8."""

    def both(angles):
        qml.RY(angles, "b")
        qml.RX(0.3, "a")
        return qml.expval(qml.Z("b") + 2 * qml.I("a")), qml.probs("a"), qml.expval(qml.X("b"))

    angles, device = np.linspace(0, 3, 7), qml.device(name, wires=["a", "b"], seed=0)
    node = ht.tailor_measurements(qml.QNode(both, device, shots=[40_000, 50_000]), **options)
    shift = 0.2 if options else 0
    with qml.Tracker(device) as tracker:
        results = node(angles)
    for z, probabilities, x in results:
        assert z == pytest.approx(2 + (np.cos(angles) - shift) / (1 - shift), abs=0.035)
        assert x == pytest.approx((np.sin(angles) - shift) / (1 - shift), abs=0.035)
        assert np.shape(probabilities) == (7, 2)
    assert sum(tracker.history["shots"][: 7 * 4]) == 7 * 90_000


BROADCAST_GATES = {
    "MultiRZ": lambda x: qml.MultiRZ(x, [0, 1]),
    "PauliRot": lambda x: qml.PauliRot(x, "ZY", [0, 1]),
    "PCPhase": lambda x: qml.PCPhase(x, 1, [0, 1]),
    "IQPEmbedding": lambda x: qml.IQPEmbedding(np.stack([x, x], -1), [0, 1]),
}


@pytest.mark.parametrize("name", ["default.qubit", "lightning.qubit", "default.mixed"])
@pytest.mark.parametrize("gate", BROADCAST_GATES)
@pytest.mark.parametrize("guess", [None, True])
def test_gates_whose_copies_keep_their_batch_size(name, gate, guess):
    def circuit(angles):
        qml.Hadamard(0)
        BROADCAST_GATES[gate](angles)
        return qml.expval(qml.Z(0) @ qml.Z(1) + qml.X(0) + qml.X(1))

    angles, exact = np.linspace(0, 2, 4), qml.QNode(circuit, qml.device("default.qubit"))
    node = qml.QNode(circuit, qml.device(name, wires=2, seed=0), shots=20_000)
    found = ht.tailor_measurements(node, guess=guess)(angles)
    assert found.tolist() == pytest.approx([float(exact(angle)) for angle in angles], abs=0.08)
