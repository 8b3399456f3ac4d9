"""Braket's real SDK and plugin, on its local simulator and on a stand-in for the service."""

import re
from unittest.mock import Mock

import numpy as np
import pennylane as qml
import pytest
from pennylane.exceptions import DeviceError

import pennylane_ht as ht
from pennylane_ht.backends.selection import backend_for
from tests.backends.providers_offline import (
    BraketService,
    ansatz,
    exact_means,
    experiment,
    offline,  # noqa: F401
)

pytest.importorskip("braket.pennylane_plugin")

SETS = {"maximumExecutables": 20, "maximumTotalShots": 50_000}


def check(device, experiments):
    with qml.Tracker(device) as tracker:
        means = backend_for(device).word_means(experiments)
    for own, measured in zip(experiments, means, strict=True):
        assert measured == pytest.approx(exact_means(own), abs=0.14)
    return tracker.totals


@pytest.mark.parametrize("sets", [None, SETS])
def test_one_submission_within_the_range(monkeypatch, sets):
    service = BraketService(shots=(100, 2000), sets=sets)
    wires = ["b", (0, 1), 0]
    totals = check(service.device(monkeypatch, wires), [experiment(wires[::-1])])
    assert service.batches == totals["batches"] == 1
    assert len(service.tasks) == (1 if sets else 4)
    assert totals["shots"] == sum(task.shots for task in service.tasks) == 6500


def test_program_sets_are_split_only_at_their_limit(monkeypatch):
    service = BraketService(sets=SETS | {"maximumTotalShots": 4000})
    check(service.device(monkeypatch), [experiment([0, 1, 2])])
    assert (service.batches, len(service.tasks)) == (1, 2)


def test_too_few_shots_cost_nothing(monkeypatch):
    service = BraketService(shots=(100, 2000))
    backend = backend_for(service.device(monkeypatch))
    assert backend.lot_size(1000) == 100
    with pytest.raises(DeviceError, match="at least 100 shots"):
        backend.lot_size(99)
    with pytest.raises(DeviceError, match="3 circuits with 250 shots"):
        backend.sample([experiment([0, 1, 2], (200, 30, 20))])
    assert not service.tasks


@pytest.mark.parametrize("sets", [None, SETS])
@pytest.mark.parametrize(
    ("pinning", "natives"),
    [("disable_qubit_rewiring", ["cz"]), ("verbatim", ["prx", "iswap"])],
)
def test_pinning_on_a_chip_numbered_from_one(monkeypatch, pinning, natives, sets):
    service = BraketService((1, 2, 3, 4, 5), natives=natives, sets=sets)
    wires = [4, 3, 2]
    device = service.device(monkeypatch, [*wires, 5], **{pinning: True})
    check(device, [experiment(wires), experiment(wires, [10], operations=[qml.X(3)])])
    for source in (source for task in service.tasks for source in task.sources):
        assert set(re.findall(r"\$(\d+)", source)) == {"2", "3", "4"}
        if pinning == "verbatim":
            assert set(re.findall(r"^([a-z]+)(?:\(.*\))? \$", source, re.M)) <= set(natives)
    after = backend_for(device).connectivity_after([], ht.Connectivity.complete(wires))
    assert after.edges == ((2, 3), (3, 4))


def test_a_verbatim_gate_off_the_edges_is_refused(monkeypatch):
    service = BraketService()

    @ht.tailor_measurements
    @qml.qnode(service.device(monkeypatch, verbatim=True), shots=100)
    def energy():
        qml.CNOT([0, 2])
        return qml.expval(qml.Z(0) + qml.X(0))

    with pytest.raises(DeviceError, match=r"wires \[0, 2\] share a gate"):
        energy()
    assert not service.tasks


def test_a_failed_task_is_named_with_what_was_spent(monkeypatch):
    service = BraketService()
    service.fails = lambda number: number == 1
    device = service.device(monkeypatch, max_retries=0)
    pattern = r"40 shots, in task-0 \(30 shots\), task-2 \(10 shots\).*billed: task-1"
    with qml.Tracker(device) as tracker, pytest.raises(DeviceError, match=pattern):
        backend_for(device).sample([experiment([0, 1, 2], (30, 20, 10))])
    assert tracker.totals["shots"] == 40


def test_a_failed_task_is_retried_as_the_device_asks(monkeypatch):
    service = BraketService()
    service.fails = lambda number: number == 1
    assert check(service.device(monkeypatch), [experiment([0, 1, 2])])["shots"] == 6500
    service.fails = lambda number: True
    with pytest.raises(DeviceError, match="no vacuum"):
        check(service.device(monkeypatch, max_retries=2), [experiment([0, 1, 2], [10])])
    assert len(service.tasks) == 4 + 3


def test_only_the_failed_circuit_of_a_program_set_runs_again(monkeypatch):
    service = BraketService(sets=SETS)
    service.fails_in_set = lambda number, place: (number, place) == (0, 3)
    assert check(service.device(monkeypatch), [experiment([0, 1, 2])])["shots"] == 6500
    first, second = service.tasks
    assert second.sources == [first.sources[3]]
    assert second.shots == first.shots // len(first.sources)


def test_a_failure_that_is_not_retryable_gives_brakets_reason(monkeypatch):
    service = BraketService(sets=SETS)
    service.fails_in_set, service.is_retryable = (lambda number, place: place == 3), False
    with pytest.raises(DeviceError, match="1 of the circuits failed: a laser"):
        check(service.device(monkeypatch), [experiment([0, 1, 2])])
    assert len(service.tasks) == 1


def test_a_task_that_outlasts_the_polling_is_cancelled_and_not_sent_again(monkeypatch):
    service = BraketService(sets=SETS)
    service.waits = lambda number: True
    with pytest.raises(DeviceError, match="task-0 is still QUEUED"):
        check(service.device(monkeypatch, poll_timeout_seconds=0.01), [experiment([0, 1, 2])])
    assert (len(service.tasks), service.cancelled) == (1, ["task-0"])


def test_an_idle_wire_gets_a_gate_that_the_device_has(monkeypatch):
    service = BraketService()
    service.gates.remove("i")
    check(service.device(monkeypatch), [experiment([0, 1, 2], [3000], operations=[qml.X(1)])])
    assert not re.search(r"^i ", service.tasks[0].sources[0], re.M)


def test_ionqs_limit_on_gates_is_checked_before_any_task(monkeypatch):
    service = BraketService()
    service.maker = "ionq"
    deep = experiment([0, 1, 2], operations=[qml.RX(0.1, 0)] * 2001)
    with pytest.raises(DeviceError, match="gates, but Braket takes 2,000"):
        check(service.device(monkeypatch), [experiment([0, 1, 2]), deep])
    assert not service.tasks


def test_program_sets_keep_the_limit_on_bytes(monkeypatch):
    from pennylane_ht.backends.braket import aws

    service, sizes = BraketService(sets=SETS), []
    create = service.create_quantum_task
    service.create_quantum_task = lambda **task: sizes.append(len(task["action"])) or create(**task)
    check(service.device(monkeypatch), [experiment([0, 1, 2])])
    monkeypatch.setattr(aws, "MAX_PAYLOAD", most := sizes.pop() // 2)
    check(service.device(monkeypatch), [experiment([0, 1, 2], angle=a) for a in (0.4, 0.5, 0.6)])
    assert len(sizes) > 1 and max(sizes) <= most


def test_tasks_made_before_a_refusal_are_named(monkeypatch):
    service = BraketService()
    service.refuses = lambda number: number == 2
    pattern = r"quota exceeded.*task-0 \(3 shots\), task-1 \(2 shots\)"
    with pytest.raises(DeviceError, match=pattern):
        backend_for(service.device(monkeypatch)).sample([experiment([0, 1, 2], (3, 2, 1))])


@pytest.mark.parametrize("parallel", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_local_simulator(parallel):
    device = qml.device("braket.local.qubit", wires=[2, 0, 1], parallel=parallel, max_parallel=1)
    device._device.run_batch = Mock(wraps=device._device.run_batch)
    assert check(device, [experiment([0, 1, 2])])["shots"] == 6500
    assert device._device.run_batch.call_count == parallel


def test_ordinary_tapes_give_the_plain_results(monkeypatch):
    service = BraketService(sets=SETS)
    device = service.device(monkeypatch, [2, 0, 1])
    lists = [
        [qml.probs(wires=[1, 0])],
        [qml.expval(qml.X(0) @ qml.Y(1)), qml.var(2 * qml.X(0)), qml.expval(qml.Z(2))],
        [qml.probs(op=qml.Y(1))],
    ]
    tapes = [qml.tape.QuantumScript(ansatz([0, 1, 2]), m, 4000 + i) for i, m in enumerate(lists)]
    tapes.append(qml.tape.QuantumScript([qml.X(0)], [qml.sample(wires=[0, 2])], (7, 3)))
    *results, samples = backend_for(device).preprocess_and_execute(tapes, None)
    exact = qml.execute([t.copy(shots=None) for t in tapes[:3]], qml.device("default.qubit"))
    for result, value in zip(results, exact, strict=True):
        assert np.array(result) == pytest.approx(np.array(value), abs=0.2)
    assert [part.tolist() for part in samples] == [[[1, 0]] * 7, [[1, 0]] * 3]
    assert service.batches == 1
