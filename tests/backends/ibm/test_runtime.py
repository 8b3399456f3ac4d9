"""PennyLane-Qiskit's real devices, on Aer and on IBM's fake backends."""

import json
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pennylane as qml
import pytest
from pennylane.exceptions import DeviceError

import pennylane_ht as ht
from pennylane_ht.backends.base import Backend
from pennylane_ht.backends.jobs import SamplingRequest
from pennylane_ht.backends.selection import backend_for
from pennylane_ht.estimation.schedule import Experiment, Readout
from tests.backends.providers_offline import (
    ansatz,
    exact_means,
    experiment,
    line,
    offline,  # noqa: F401
    shots_of,
    spy,
)

pytest.importorskip("pennylane_qiskit")

from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import EstimatorV2, RuntimeEncoder, SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from pennylane_ht.backends.ibm import jobs as ibm_jobs
from pennylane_ht.backends.ibm import runtime

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(local testing mode|QubitProperties|IBMFractional)"
)

CROSSING = [qml.RY(0.9, 0), qml.RY(0.5, 1), qml.CNOT([0, 2]), qml.CNOT([1, 3]), qml.CNOT([0, 3])]


def remote(wires=3, backend=None, **options):
    return qml.device("qiskit.remote", wires=wires, backend=backend or AerSimulator(), **options)


def two_qubit_gates(circuit):
    return sum(len(gate.qubits) == 2 and gate.name != "barrier" for gate in circuit.data)


def check(device, experiments, backend=None):
    with qml.Tracker(device) as tracker:
        means = (backend or backend_for(device)).word_means(experiments)
    for own, measured in zip(experiments, means, strict=True):
        assert measured == pytest.approx(exact_means(own), abs=0.14)
    return tracker.totals


@pytest.mark.parametrize("wires", [[0, 1, 2], [2, 0, 1], ["b", (0, 1), 7]])
def test_one_job_with_one_lot_and_a_table_for_each_readout(monkeypatch, wires):
    jobs = spy(monkeypatch, SamplerV2)
    totals = check(remote(wires), [experiment(wires[::-1], angle=a) for a in (0.4, 2.0)])
    (job,) = jobs
    assert len({pub[2] for pub in job.pubs}) == 1
    assert shots_of(job) == [6000, 4000, 3000]
    assert all(set(pub[1].ravel()) == {0.4, 2.0} for pub in job.pubs)
    assert (totals["shots"], totals["batches"]) == (13_000, 1)


@pytest.mark.parametrize("name", ["qiskit.aer", "qiskit.basicsim"])
def test_legacy_devices(name):
    wires = ["b", 1, 0]
    assert check(qml.device(name, wires=wires), [experiment(wires[::-1])])["shots"] == 6500


def test_other_devices_get_the_generic_backend():
    from pennylane_qiskit import RemoteDevice

    class Own(RemoteDevice):
        def execute(self, circuits, execution_config=None):
            return ()

    for device in (Own(2, AerSimulator()), qml.device("qiskit.aer", wires=2, method="statevector")):
        assert type(backend_for(device)) is Backend


def test_gates_with_arrays_and_without_effect():
    state = np.array([1, 2j, 0, -1]) / np.sqrt(6)
    gates = [
        qml.StatePrep(state, [2, 0]),
        qml.GlobalPhase(0.3),
        qml.QubitUnitary(qml.matrix(qml.CRY(1.1, [0, 1])), [0, 1]),
        qml.Identity([0, 1]),
        qml.Barrier([0, 1]),
        qml.SWAP([1, 2]),
        qml.SingleExcitation(0.8, [0, 2]),
    ]
    check(remote(), [experiment([0, 1, 2], operations=gates)])


@pytest.mark.parametrize("options", [{"initial_layout": [1, 2, 3, 4]}, {}])
def test_readouts_follow_the_wires_and_need_no_swap(monkeypatch, options):
    jobs, device = spy(monkeypatch, SamplerV2), remote(4, line(6), **options)
    backend, shifted = backend_for(device), [qml.RY(0.0, 0), *CROSSING[1:]]
    after = backend.connectivity_after(CROSSING, ht.Connectivity.line(4))
    assert backend.connectivity_after(shifted, ht.Connectivity.line(4)) == after
    assert after.edges and all(abs(after.layout[a] - after.layout[b]) == 1 for a, b in after.edges)
    supports = experiment(range(4)).readouts[0].supports
    readouts = [Readout(ht.ReadoutCircuit(edges=e), 2000, supports) for e in ((), after.edges)]
    check(device, [Experiment(g, (0, 1, 2, 3), readouts) for g in (CROSSING, shifted)], backend)
    bare, entangled = (two_qubit_gates(pub[0]) for pub in jobs[0].pubs[:2])
    assert bare <= 12 and entangled == bare + len(after.edges)


def test_error_rates_belong_to_the_qubits():
    chip = FakeManilaV2()
    backend = backend_for(remote(4, chip, initial_layout=[0, 1, 2, 3]))
    after, own = (
        backend.connectivity_after(CROSSING, ht.Connectivity.line(4)),
        ht.device_connectivity(chip),
    )
    assert dict(after.layout) != {wire: wire for wire in range(4)}
    assert after.readout_errors == {w: own.readout_errors[q] for w, q in after.layout.items()}
    for (a, b), rate in after.errors.items():
        assert rate == own.errors[tuple(sorted((after.layout[a], after.layout[b])))]
    # What the user gives by wire holds for the qubit that the wire starts on.
    given = ht.Connectivity([(0, 1), (2, 3)], readout_errors={w: (w / 10, 0) for w in range(4)})
    after = backend.connectivity_after(CROSSING, given)
    assert after.readout_errors == {w: (q / 10, 0) for w, q in after.layout.items()}
    assert all({after.layout[a], after.layout[b]} != {1, 2} for a, b in after.edges)


def test_a_free_layout_keeps_unentangled_wires_together():
    backend = backend_for(remote(4, line(9)))
    gates = [qml.RY(0.3, wire) for wire in range(4)]
    assert len(backend.connectivity_after(gates, ht.Connectivity.line(4)).edges) == 3


def test_a_readout_off_the_edges_is_routed_with_a_warning():
    with pytest.warns(UserWarning, match="needs SWAPs"):
        gates = [qml.RY(0.3, 0), qml.RX(2.0, 1), qml.RY(1.2, 2)]
        device = remote(3, line(3), initial_layout=[0, 2, 1])
        check(device, [experiment([0, 1, 2], operations=gates)])


@pytest.mark.filterwarnings("ignore:Providing `coupling_map`", "error:.*SWAPs")
@pytest.mark.parametrize(
    "options",
    [
        {"coupling_map": [[0, 1], [1, 2]], "basis_gates": ["cx", "rz", "sx"]},
        {"compile_backend": FakeManilaV2(), "optimization_level": 0},
        {"compile_backend": FakeManilaV2(), "optimization_level": 3, "scheduling_method": "alap"},
    ],
)
def test_transpiler_options(monkeypatch, options):
    jobs = spy(monkeypatch, SamplerV2)
    check(remote(initial_layout=[0, 1, 2], **options), [experiment([0, 1, 2])])
    names = set(jobs[0].pubs[1][0].count_ops()) - {"x", "barrier", "measure"}
    assert names == {"cx", "rz", "sx"} | ({"delay"} if "scheduling_method" in options else set())


def test_repeated_czs_are_not_cancelled(monkeypatch):
    jobs = spy(monkeypatch, SamplerV2)
    readout = Readout(ht.ReadoutCircuit(), 10, gates=[qml.CZ([0, 1])] * 4)
    device = remote(2, line(2))
    backend_for(device).sample([Experiment([], (0, 1), [readout])])
    assert two_qubit_gates(jobs[0].pubs[0][0]) == 4


def test_a_readout_tape_keeps_the_layout_of_its_preparation(monkeypatch):
    jobs, device = spy(monkeypatch, SamplerV2), remote(4, line(4), initial_layout=[0, 1, 2, 3])
    backend = backend_for(device)
    edges = backend.connectivity_after(CROSSING, ht.Connectivity.line(4)).edges
    gates = [[], ht.ReadoutCircuit(edges=edges).operations()]
    backend.execute([qml.tape.QuantumScript(CROSSING + g, [qml.probs()], 9) for g in gates], None)
    assert np.diff([two_qubit_gates(pub[0]) for pub in jobs[0].pubs]) == 3


def test_jobs_are_split_only_at_the_limit_on_shots(monkeypatch):
    jobs = spy(monkeypatch, SamplerV2)
    monkeypatch.setattr(runtime, "MAX_EXECUTIONS", 2500)
    assert check(remote(), [experiment([0, 1, 2])])["shots"] == 6500
    assert len(jobs) == 3 and max(sum(shots_of(job)) for job in jobs) <= 2500


def test_jobs_keep_the_limit_on_what_ibms_encoder_writes(monkeypatch):
    jobs, rng = spy(monkeypatch, SamplerV2), np.random.default_rng(0)

    def layers():
        pairs = ((qml.RY(a, k % 3), qml.CZ([k % 2, 2])) for k, a in enumerate(rng.random(60)))
        return [gate for pair in pairs for gate in pair]

    def size(job):
        return len(json.dumps([*map(SamplerPub.coerce, job.pubs)], cls=RuntimeEncoder))

    experiments = [experiment([0, 1, 2], operations=layers()) for _ in range(3)]
    check(remote(), experiments)
    monkeypatch.setattr(ibm_jobs, "MAX_PAYLOAD", most := size(jobs.pop()) - 1)
    check(remote(), experiments)
    assert len(jobs) > 1 and max(map(size, jobs)) <= most


@pytest.mark.parametrize(
    ("limit", "name"), [("MAX_INSTRUCTIONS", "control instructions"), ("MAX_PAYLOAD", "bytes")]
)
def test_a_circuit_beyond_a_limit_costs_nothing(monkeypatch, limit, name):
    jobs = spy(monkeypatch, SamplerV2)
    monkeypatch.setattr(ibm_jobs, limit, 50)
    with pytest.raises(DeviceError, match=f"{name}, but IBM takes 50"):
        check(remote(), [experiment([0, 1, 2])])
    assert not jobs


def test_a_failure_names_the_jobs_and_cancels_the_rest(monkeypatch):
    monkeypatch.setattr(runtime, "MAX_EXECUTIONS", 30)
    run, jobs = SamplerV2.run, []

    def second_fails(self, pubs):
        job = Mock(wraps=run(self, pubs), job_id=Mock(return_value=f"job-{len(jobs)}"))
        job.result.side_effect = RuntimeError("calibrating") if len(jobs) == 1 else None
        jobs.append(job)
        return job

    monkeypatch.setattr(SamplerV2, "run", second_fails)
    device = remote()
    pattern = r"calibrating.*30 shots, in job-0 \(30 shots\).*job-1, job-2"
    with qml.Tracker(device) as tracker, pytest.raises(DeviceError, match=pattern):
        backend_for(device).sample([experiment([0, 1, 2], (30, 30, 30))])
    assert tracker.totals["shots"] == 30
    assert [job.cancel.called for job in jobs] == [False, False, True]


@pytest.mark.parametrize("options", [{"resilience_level": 1}, {"seed_estimator": 7}])
def test_the_estimator_gets_the_mitigation_that_was_asked_for(monkeypatch, options):
    samplers, estimators = spy(monkeypatch, SamplerV2), spy(monkeypatch, EstimatorV2)
    device = remote(4, line(5), initial_layout=[4, 3, 2, 1], **options)
    own = experiment([0, 1, 2, 3], [3000], operations=CROSSING)
    flips = np.array([True, False, False, False])
    flipped = replace(own, readouts=[replace(own.readouts[0], gates=[qml.X(0)], flips=flips)])
    with qml.Tracker(device) as tracker:
        for means in backend_for(device).word_means([own, flipped]):
            assert means == pytest.approx(exact_means(own), abs=0.1)
    assert (len(samplers), len(estimators), tracker.totals["shots"]) == (0, 1, 6000)
    assert all(getattr(estimators[0].options, k) == v for k, v in options.items())
    backend_for(device).sample([own])
    assert len(samplers) == 1


@pytest.mark.parametrize(
    ("options", "readout", "gates"),
    [
        ({}, False, False),
        ({"resilience_level": 0}, False, False),
        ({"seed_estimator": 7}, True, False),
        ({"options": {"resilience_level": 2}}, True, True),
        ({"resilience": {"measure_mitigation": False, "pec_mitigation": True}}, False, True),
    ],
)
def test_only_real_backends_mitigate(monkeypatch, options, readout, gates):
    assert not backend_for(remote(**options)).corrects_readout
    monkeypatch.setattr(runtime, "IBMBackend", AerSimulator)
    backend = backend_for(remote(**options))
    assert (backend.corrects_readout, backend.corrects_gates) == (readout, gates)


def test_ordinary_tapes_give_the_plain_results(monkeypatch):
    jobs, device = spy(monkeypatch, SamplerV2), remote([2, 0, 1])
    hermitian = qml.Hermitian(np.array([[1, 0.5j], [-0.5j, 0]]), 2)
    lists = [
        [qml.probs(wires=[1, 0])],
        [qml.expval(qml.X(0) @ qml.Y(1)), qml.var(2 * qml.X(0)), qml.expval(qml.Z(0) + 2)],
        [qml.expval(hermitian), qml.expval(qml.Hadamard(1))],
        [qml.probs()],
    ]
    tapes = [qml.tape.QuantumScript(ansatz([0, 1, 2]), m, 6000 + i) for i, m in enumerate(lists)]
    tapes.append(qml.tape.QuantumScript([qml.X(0)], [qml.counts(wires=[0, 2])], (7, 3)))
    with pytest.warns(UserWarning, match="pauli_rep"):
        *results, counts = backend_for(device).preprocess_and_execute(tapes, None)
    simulator = qml.device("default.qubit", wires=[2, 0, 1])
    exact = qml.execute([tape.copy(shots=None) for tape in tapes[:-1]], simulator)
    for result, value in zip(results, exact, strict=True):
        assert np.array(result) == pytest.approx(np.array(value), abs=0.12)
    assert counts == ({"10": 7}, {"10": 3})
    assert len(jobs) == 3  # The counts need lots of just 7 and 3 shots.


def test_the_repeats_of_a_circuit_share_no_shots_on_noisy_aer():
    from qiskit_aer.noise import NoiseModel, depolarizing_error

    (model := NoiseModel()).add_all_qubit_quantum_error(depolarizing_error(0.1, 1), ["h", "u2"])
    device = remote(1, AerSimulator(noise_model=model, method="statevector"))
    requests = [SamplingRequest([qml.H(0)], [], (0,), shots) for shots in (6000, 3000)]
    bits = backend_for(device).run(requests)[0][:, 0]
    assert len({bits[k : k + 64].tobytes() for k in range(len(bits) - 64)}) == len(bits) - 64
