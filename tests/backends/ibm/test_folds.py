"""Folded circuits as they reach the providers' fake backends."""

import numpy as np
import pennylane as qml
import pytest
from pennylane import numpy as pnp

import pennylane_ht as ht
from tests.backends.providers_offline import BraketService, line, offline, spy  # noqa: F401

pytest.importorskip("pennylane_qiskit")

from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error
from qiskit_ibm_runtime import SamplerV2

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*(local testing mode|QubitProperties|IBMFractional)"),
    pytest.mark.filterwarnings("ignore:.*(was applied first|compiler chooses)"),
    pytest.mark.filterwarnings("error:.*(SWAPs|other qubits than|Braket's compiler)"),
]

X, Y, Z = qml.X, qml.Y, qml.Z
DIAGONAL = Z(0) + 0.5 * Z(1) - 0.7 * Z(2) + 0.3 * Z(3)
BELL = X(0) @ X(1) - Y(0) @ Y(1) + Z(0) @ Z(1)


def chain(angle):
    qml.RY(angle, 0)
    for wire in range(3):
        qml.CNOT([wire, wire + 1])


def crossing(angle):
    qml.BasisState(np.array([0, 1, 0, 0]), range(4))
    qml.RY(angle, 0)
    for pair in ([0, 2], [1, 3], [0, 3]):
        qml.CNOT(pair)
        qml.RY(0.3, pair[1])


def composite(angle):
    qml.StatePrep(np.array([1, 2j, 0, -1]) / np.sqrt(6), [2, 0])
    qml.DoubleExcitation(angle, range(4))
    qml.Toffoli([0, 1, 3])
    qml.Barrier([0, 3])
    qml.ISWAP([0, 3])
    qml.GlobalPhase(0.2)
    qml.adjoint(qml.S(1))
    qml.QubitUnitary(qml.matrix(qml.CRY(1.1, [0, 1])), [3, 1])


def remote(backend=None, layout=(0, 1, 2, 3)):
    options = {"resilience_level": 0, "options": {"simulator": {"seed_simulator": 1}}}
    if layout:
        options["initial_layout"] = list(layout)
    return qml.device("qiskit.remote", wires=4, backend=backend or line(7), **options)


def qnode(ansatz, device=None, observable=DIAGONAL, shots=4000):
    def circuit(angle):
        ansatz(angle)
        return qml.expval(observable)

    if device is None:
        return qml.QNode(circuit, qml.device("default.qubit"))
    return qml.QNode(circuit, device, shots=shots)


def mean(scales, energies):
    return sum(energies) / len(energies)


def zne(node, scales=(1, 3, 5), folding=qml.noise.fold_global, extrapolate=mean):
    return qml.noise.mitigate_with_zne(node, scales, folding, extrapolate)


def each_gate(tape, scale):
    ops = [g for op in tape.operations for g in [op, *[qml.adjoint(op), op] * (scale // 2)]]
    return tape.copy(operations=ops)


def each_cnot(tape, scale):
    ops = [g for op in tape.operations for g in [op] * (scale if op.name == "CNOT" else 1)]
    return tape.copy(operations=ops)


def decomposed(node):
    return qml.decompose(node, gate_set={"RX", "RY", "RZ", "CNOT", "GlobalPhase"})


def counts(jobs):
    circuits = [pub[0].data for job in jobs for pub in job.pubs]
    return [sum(len(g.qubits) == 2 and g.name != "barrier" for g in own) for own in circuits]


def measured_qubits(jobs):
    circuits = [pub[0].data for job in jobs for pub in job.pubs]
    return {frozenset((g.qubits, g.clbits) for g in own if g.clbits) for own in circuits}


tailor = ht.tailor_measurements
WAYS = {
    "after": lambda node: zne(tailor(node)),
    "before": lambda node: tailor(zne(node)),
    "each gate": lambda node: zne(tailor(node), folding=each_gate),
    "each CNOT": lambda node: zne(tailor(node), folding=each_cnot),
    "decomposed first": lambda node: zne(decomposed(tailor(node))),
    "decomposed last": lambda node: decomposed(zne(tailor(node))),
}


@pytest.fixture
def jobs(monkeypatch):
    return spy(monkeypatch, SamplerV2)


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("backend", [line(4), AerSimulator()], ids=["line", "all pairs"])
def test_three_cnots_become_nine_and_fifteen(jobs, way, backend):
    energy = WAYS[way](qnode(chain, remote(backend)))(0.9)
    assert counts(jobs) == [3, 9, 15]
    assert energy == pytest.approx(qnode(chain)(0.9), abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("layout", [(0, 1, 2, 3), (0, 2, 3, 6), None])
def test_every_scale_has_the_same_route(jobs, way, layout):
    def triangle(angle):
        crossing(angle)
        qml.CNOT([2, 3])

    energy = WAYS[way](qnode(triangle, remote(layout=layout)))(0.9)
    once = counts(jobs)[0]
    assert once > 4 and counts(jobs) == [once, 3 * once, 5 * once]
    assert len(measured_qubits(jobs)) == 1
    assert energy == pytest.approx(qnode(triangle)(0.9), abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("ansatz", [crossing, composite])
@pytest.mark.parametrize("is_first", [False, True])
def test_folding_the_qnode_itself(jobs, ansatz, is_first):
    node = qnode(ansatz, remote())
    for scale in (1, 3):
        fold = qml.noise.fold_global(scale_factor=scale)
        folded = tailor(fold(node)) if is_first else fold(tailor(node))
        assert folded(0.9) == pytest.approx(qnode(ansatz)(0.9), abs=0.1)
    assert counts(jobs)[1] == 3 * counts(jobs)[0] and len(measured_qubits(jobs)) == 1


def test_whole_folds_are_still_optimised_and_leave_the_qnode_alone(jobs):
    def cancelling(angle):
        chain(angle)
        qml.RZ(angle, 2)
        qml.CNOT([2, 3])

    tailored = tailor(qnode(cancelling, remote()))
    zne(tailored)(0.9)
    zne(tailored, folding=each_gate)(0.9)
    tailored(0.9)
    assert counts(jobs) == [2, 6, 10, 4, 12, 20, 2]


def test_scales_between_the_odd_numbers(jobs):
    scales = [1, 1.5, 2, 3, 4.5]
    zne(tailor(qnode(chain, remote())), scales)(0.9)
    assert counts(jobs) == [3, 5, 7, 9, 15]
    jobs.clear()
    energy = zne(tailor(qnode(crossing, remote())), scales)(0.9)
    assert (np.diff(counts(jobs)) > 0).all() and len(measured_qubits(jobs)) == 1
    assert energy == pytest.approx(qnode(crossing)(0.9), abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["after", "before", "each gate"])
def test_gradient(jobs, way):
    angle = pnp.array(0.9)
    gradient = qml.grad(WAYS[way](qnode(crossing, remote(), shots=10_000)))(angle)
    assert gradient == pytest.approx(qml.grad(qnode(crossing))(angle), abs=0.06)
    once = min(counts(jobs))
    assert set(counts(jobs)) == {once, 3 * once, 5 * once}


@pytest.mark.slow
def test_gradient_through_an_evolution(jobs):
    def evolved(time):
        qml.Hadamard(0)
        qml.evolve(X(0) @ Y(2) + 0.5 * Z(1) @ X(3), time)

    time, tailored = pnp.array(0.9), tailor(qnode(evolved, remote()), guess=False)
    gradient = qml.grad(zne(tailored, [1, 3]))(time)
    assert gradient == pytest.approx(qml.grad(qnode(evolved))(time), abs=0.15)
    assert set(counts(jobs)) == {min(counts(jobs)), 3 * min(counts(jobs))}


@pytest.mark.slow
def test_noise_grows_with_the_scale_and_is_extrapolated_away(jobs):
    def pair(_):
        qml.Hadamard(0)
        qml.CNOT([0, 1])

    model, seen = NoiseModel(), []
    model.add_all_qubit_quantum_error(depolarizing_error(0.05, 2), "cx")
    chip = AerSimulator.from_backend(line(4), noise_model=model)

    def extrapolate(scales, energies):
        seen.extend(energies)
        return qml.noise.exponential_extrapolate(scales, energies)

    tailored = tailor(qnode(pair, remote(chip), BELL, 40_000), grouping=ht.group_terms(BELL))
    assert zne(tailored, extrapolate=extrapolate)(0.0) == pytest.approx(3, abs=0.05)
    assert counts(jobs) == [2, 6, 10]  # The readout's CZ is folded too.
    assert seen == pytest.approx(3 * 0.95 ** np.array([2, 6, 10]), abs=0.04)


@pytest.mark.slow
def test_error_rates_follow_the_wires_at_every_scale():
    model, rates = NoiseModel(["cx", "rz", "sx", "x"]), [0.0, 0.2, 0.1, 0.0]
    for qubit, rate in enumerate(rates):
        model.add_readout_error(ReadoutError([[1 - rate, rate], [rate, 1 - rate]]), [qubit])
    device = remote(AerSimulator.from_backend(line(4), noise_model=model))
    node = qnode(crossing, device, shots=20_000)
    tailored = tailor(node, readout_errors=dict(enumerate(rates)))
    energies = zne(tailored, [1, 2, 3], extrapolate=lambda _, each: np.array(each))(0.9)
    assert energies == pytest.approx([qnode(crossing)(0.9)] * 3, abs=0.04)


@pytest.mark.filterwarnings("ignore:.*no working edge")
def test_a_fixed_readout_off_the_edges_is_routed_alike(jobs):
    plan = ht.plan_measurements(BELL, "line")
    with pytest.warns(UserWarning, match="needs SWAPs"):
        node = qnode(lambda _: qml.X(0), remote(layout=(0, 2, 1, 3)), BELL)
        energy = zne(tailor(node, plan=plan))(0.0)
    assert counts(jobs) == [4, 12, 20] and energy == pytest.approx(-1, abs=0.06)


@pytest.mark.slow
def test_braket_keeps_folds_only_in_verbatim_circuits(monkeypatch):
    service = BraketService((0, 1, 2, 3))
    energy = zne(tailor(qnode(chain, service.device(monkeypatch, 4, verbatim=True))))(0.9)
    assert [task.sources[0].count("cz ") for task in service.tasks] == [3, 9, 15]
    assert energy == pytest.approx(qnode(chain)(0.9), abs=0.06)
    tailored = tailor(qnode(chain, service.device(monkeypatch, 4, disable_qubit_rewiring=True)))
    tailored(0.9)
    with pytest.warns(UserWarning, match="may cancel folded gates"):
        zne(tailored)(0.9)
