"""What the tapes measure, on narrow and wide registers, and with readout errors."""

import numpy as np
import pennylane as qml
import pytest
import stim
from pennylane import numpy as pnp

import pennylane_ht as ht
from tests.workflow.circuits import (
    ANGLES,
    TERMS,
    assert_same,
    energy_qnode,
    exact,
    exact_gradient,
    operator,
    tapes_of,
)

H = operator(TERMS)
RATES = {0: (0.02, 0.15), 1: (0.1, 0.1), 2: (0.08, 0.01)}


def kinds(qnode, *args):
    return {type(m).__name__ for tape in tapes_of(qnode, *args) for m in tape.measurements}


def test_what_is_measured():
    sampled = energy_qnode(shots=100)
    assert kinds(ht.tailor_measurements(sampled), ANGLES, H) == {"ProbabilityMP"}
    assert kinds(ht.tailor_measurements(sampled, measure="expval"), ANGLES, H) == {"ExpectationMP"}
    assert kinds(ht.tailor_measurements(energy_qnode()), ANGLES, H) == {"ExpectationMP"}


@pytest.mark.parametrize("measure", ["auto", "expval"])
@pytest.mark.parametrize(
    "name", ["default.qubit", "lightning.qubit", "default.mixed", "qiskit.aer"]
)
def test_devices(name, measure):
    if name == "qiskit.aer":
        pytest.importorskip("pennylane_qiskit")
    seed = {"seed_simulator" if name == "qiskit.aer" else "seed": 1}
    device = qml.device(name, wires=3, **seed)
    qnode = ht.tailor_measurements(energy_qnode(device, 20_000), measure=measure)
    with qml.Tracker(device) as tracker:
        assert_same(qnode(ANGLES, H), exact(TERMS), 0.06)
    assert tracker.totals["shots"] == 20_000


@pytest.mark.parametrize("shots", [None, 3000])
@pytest.mark.parametrize("wide", [False, True])
def test_fifty_qubits_on_default_clifford(wide, shots):
    n = 50
    gates = [qml.Hadamard(0)] + [qml.CNOT([q, q + 1]) for q in range(0, n - 1, 1 if wide else 2)]
    gates += [qml.S(3), qml.Hadamard(20), qml.X(31)]
    terms = {
        "I" * q + pair + "I" * (n - q - 2): 0.2 + q / n
        for q in range(n - 1)
        for pair in ("XX", "YY", "ZZ")
    }
    terms["I" * n] = -3.0
    if wide:
        terms["XXXY" + "X" * 16 + "Z" + "X" * 29] = 10.0
    simulator = stim.TableauSimulator()
    names = {"Hadamard": "H", "PauliX": "X"}
    for op in gates:
        simulator.do(stim.Circuit(f"{names.get(op.name, op.name)} {' '.join(map(str, op.wires))}"))
    expected = sum(
        c * simulator.peek_observable_expectation(stim.PauliString(text))
        for text, c in terms.items()
    )

    @ht.tailor_measurements(effort="fast")
    @qml.qnode(qml.device("default.clifford", seed=0), shots=shots)
    def qnode():
        for op in gates:
            qml.apply(op)
        return qml.expval(operator(terms))

    assert qnode() == pytest.approx(expected, abs=1.0 if shots else 1e-8)


def test_several_marginals_share_one_tape():
    rng = np.random.default_rng(0)
    terms = {
        "I" * q + pair + "I" * (13 - q): rng.uniform(-1, 1)
        for q in range(14)
        for pair in ("XX", "YY", "ZZ")
    }
    angles, observable = rng.uniform(-2, 2, 15), operator(terms)
    qnode = ht.tailor_measurements(energy_qnode("lightning.qubit", 100_000), effort="fast")
    tapes = tapes_of(qnode, angles, observable)
    assert max(len(tape.measurements) for tape in tapes) > 1
    assert max(len(m.wires) for tape in tapes for m in tape.measurements) <= 12
    with qml.Tracker(qnode.device) as tracker:
        value = qnode(angles, observable)
    assert tracker.totals["shots"] == 100_000
    assert_same(value, energy_qnode("lightning.qubit")(angles, observable), 0.06)


@qml.transform
def misread(tape):
    flips = [
        qml.QubitChannel(
            [np.diag(np.sqrt([1 - up, 1 - down])), np.sqrt([[0, down], [up, 0]])], wire
        )
        for wire, (up, down) in RATES.items()
    ]
    return [tape.copy(operations=tape.operations + flips)], lambda results: results[0]


class TestReadoutErrors:
    @pytest.mark.slow
    @pytest.mark.parametrize("measure", ["auto", "expval"])
    @pytest.mark.parametrize(("shots", "atol"), [(None, 1e-6), (300_000, 0.012)])
    def test_correction_removes_the_bias(self, shots, atol, measure):
        plain = energy_qnode("default.mixed", shots)
        raw = misread(ht.tailor_measurements(plain))
        assert np.abs(qml.grad(raw)(pnp.array(ANGLES), H) - exact_gradient(TERMS)).max() > 0.03
        corrected = misread(ht.tailor_measurements(plain, readout_errors=RATES, measure=measure))
        assert_same(corrected(ANGLES, H), exact(TERMS), atol)
        assert_same(qml.grad(corrected)(pnp.array(ANGLES), H), exact_gradient(TERMS), atol)

    def test_rates_of_the_connectivity(self):
        chip = ht.Connectivity([(0, 1), (1, 2)], readout_errors=RATES)
        qnode = ht.tailor_measurements(energy_qnode("default.mixed"), chip, readout_errors=True)
        assert_same(misread(qnode)(ANGLES, H), exact(TERMS), 1e-6)

    def test_shared_cache_keeps_corrections_apart(self):
        cache, plain = ht.GroupingCache(), energy_qnode()
        ht.tailor_measurements(plain, cache=cache, readout_errors=RATES)(ANGLES, H)
        assert_same(ht.tailor_measurements(plain, cache=cache)(ANGLES, H), exact(TERMS))

    def test_too_wide_a_word_is_refused(self):
        word = qml.prod(*map(qml.Z, range(30)))
        tape = qml.tape.QuantumScript([], [qml.expval(word)], shots=10)
        with pytest.raises(ValueError, match="one rate for both flips"):
            ht.tailor_measurements(tape, readout_errors=(0.01, 0.02))
        tapes, combine = ht.tailor_measurements(tape, readout_errors=0.01)
        value = combine(qml.execute(tapes, qml.device("default.clifford")))
        assert value == pytest.approx(0.98**-30)
