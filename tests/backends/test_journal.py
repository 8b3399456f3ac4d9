"""A run with a journal pays for each job once, and never gets the outcomes of another."""

import copy
import errno
import json
import os
import pickle
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from pennylane import numpy as pnp
from pennylane.exceptions import DeviceError

import pennylane_ht as ht
from tests.backends.killed_runs import ANGLES, STAGES
from tests.backends.providers_offline import (
    BatchingDevice,
    BraketService,
    IBMService,
    bell_energy,
    exact_bell_energy,
    offline,  # noqa: F401
)

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*(local testing mode|QubitProperties|IBMFractional)"),
    pytest.mark.filterwarnings("error:.*journal"),
]

ROOT = Path(__file__).parents[2]
SETS = {"maximumExecutables": 10, "maximumTotalShots": 100_000}


@pytest.fixture(params=["ibm", "braket"])
def service(request):
    return IBMService() if request.param == "ibm" else BraketService(sets=SETS)


def spent_on(device, function):
    """A function's value, and the shots that it took."""
    with qml.Tracker(device) as tracker:
        return function(), tracker.totals.get("shots", 0)


def noisy(rate):
    return qml.noise.insert(qml.device("default.mixed", wires=2), qml.BitFlip, rate, "end")


def interrupt_at(service, *point):
    def reached(*own):
        if own == point:
            service.reached = lambda *_: None
            raise KeyboardInterrupt

    service.reached = reached


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the runs are forks")
@pytest.mark.parametrize(
    ("provider", "plugin"), [("ibm", "pennylane_qiskit"), ("braket", "braket.pennylane_plugin")]
)
def test_a_process_that_is_killed_at_any_stage_pays_for_each_job_once(provider, plugin, tmp_path):
    pytest.importorskip(plugin)
    command = [sys.executable, "-m", "tests.backends.killed_runs", provider, tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=500)
    runs = json.loads(done.stdout or pytest.fail(done.stderr))
    for stage in STAGES:
        killed, resumed, replayed = runs[stage]
        assert killed == -signal.SIGKILL and resumed == replayed, (stage, done.stderr)
        assert resumed["shots"] == [2000] * 3
        assert resumed["values"] == pytest.approx(exact_bell_energy(np.array(ANGLES)), abs=0.15)
    assert any(len(set(resumed["values"])) == 3 for _, resumed, _ in runs.values())
    assert "journal" not in done.stderr


@pytest.mark.parametrize("name", ["default.qubit", "default.mixed", "lightning.qubit"])
@pytest.mark.parametrize("options", [{}, {"twirl": 2}, {"learn": True}, {"measure": "expval"}])
def test_a_loop_of_ones_own_replays_and_goes_on(name, options, tmp_path):
    def descend(steps):
        device, angle, path = qml.device(name, wires=2), pnp.array(0.8), []
        energy = bell_energy(device, journal=ht.Journal(tmp_path), **options)
        with qml.Tracker(device) as tracker:
            for _ in range(steps):
                path.append(angle := angle - 0.3 * qml.grad(energy)(angle))
        return path, tracker.totals["shots"]

    (first, paid), (second, more) = descend(2), descend(3)
    assert second[:2] == first and 2 * more == paid


def test_a_seeded_simulator_goes_on_as_if_it_had_not_stopped(tmp_path):
    def run(count, folder):
        energy = bell_energy(qml.device("default.qubit", seed=1), journal=ht.Journal(folder))
        return [energy(0.8) for _ in range(count)]

    run(2, tmp_path / "stopped")
    assert run(4, tmp_path / "stopped") == run(4, tmp_path / "whole")


@pytest.mark.slow
def test_a_minimisation_resumes(service, monkeypatch, tmp_path):
    def run():
        energy = bell_energy(service.device(monkeypatch, 2), 10**5, journal=ht.Journal(tmp_path))
        return ht.minimize(energy, 2.5, error=0.02)

    interrupt_at(service, "queued", 1)
    with pytest.warns(UserWarning, match="not converged"):
        run()
    result = run()
    assert result.energy == pytest.approx(-np.hypot(0.8, 0.5), abs=0.08)
    assert sum(task.shots for task in service.tasks) == result.shots


@pytest.mark.slow
def test_a_scan_and_its_calibration_replay(tmp_path):
    def circuit(angle, observable):
        qml.RY(angle, 0)
        return qml.expval(observable)

    def run():
        noise = ht.calibrate(device, "line", shots=2000, journal=(journal := ht.Journal(tmp_path)))
        qnode = qml.QNode(circuit, device, shots=10**5)
        energy = ht.tailor_measurements(qnode, "line", noise=noise, journal=journal)
        return ht.scan(energy, 2.5, [qml.Z(0) + r * qml.X(0) for r in (0.2, 0.4)], error=0.02)

    device = noisy(0.02)
    (first, paid), (second, again) = spent_on(device, run), spent_on(device, run)
    assert (paid, again) == (first.shots + 2000, 0) and (first.energies == second.energies).all()


def test_no_outcomes_serve_twice_in_one_run(tmp_path):
    device = qml.device("default.qubit")
    recorded = bell_energy(device, 10**7, journal=ht.Journal(tmp_path))(0.8)
    first = bell_energy(device, 10**7, journal=tmp_path)
    others = bell_energy(device, 10**7, journal=f"{tmp_path}/."), copy.deepcopy(first)
    with ThreadPoolExecutor(2) as pool:
        values = list(pool.map(lambda energy: float(energy(0.8)), [first, first, *others]))
    assert values.count(recorded) == 1


def test_equal_jobs_in_one_batch_keep_their_own_outcomes(monkeypatch, tmp_path):
    service = BraketService()
    device = service.device(monkeypatch, 2)
    first, second = (
        bell_energy(device, (500,) * 3, journal=ht.Journal(tmp_path))(0.8) for _ in range(2)
    )
    assert first == second and len(set(map(float, first))) > 1
    assert sum(task.shots for task in service.tasks) == 1500


class Tilt(qml.operation.Operation):
    angle = 0.1

    def decomposition(self):
        return [qml.RX(self.angle, self.wires)]


def changeable(folder, device=None, angle=0.8, gate=qml.RY, wire=0, word=qml.X, shots=1000, **more):
    def circuit():
        gate(angle, wire)
        Tilt(0)
        return qml.expval(word(0) + qml.Z(1))

    device = device or noisy(0.05)
    qnode = qml.QNode(circuit, device, shots=shots)
    energy = ht.tailor_measurements(qnode, "line", journal=ht.Journal(folder), **more)
    return spent_on(device, energy)[1]


@pytest.mark.parametrize(
    "change",
    [
        {"angle": 0.80001},
        {"gate": qml.RX},
        {"wire": 1},
        {"word": qml.Y},
        {"shots": 1001},
        {"device": noisy(0.1)},
        {"device": qml.device("default.qubit", wires=2)},
        {"device": qml.device("default.mixed", wires=2)},
        "the definition of a gate",
    ],
)
def test_a_run_that_differs_pays_for_its_own_outcomes(change, tmp_path, monkeypatch):
    assert (changeable(tmp_path), changeable(tmp_path)) == (1000, 0)
    if isinstance(change, str):
        monkeypatch.setattr(Tilt, "angle", 0.2)
        change = {}
    with pytest.warns(UserWarning, match="differs from its journal"):
        assert changeable(tmp_path, **change) >= 1000


@pytest.mark.parametrize("change", [{"initial_layout": [1, 2]}, {"optimization_level": 0}, "chip"])
def test_other_qubits_options_or_chips_pay_for_their_own(change, tmp_path, monkeypatch):
    chips, service = pytest.importorskip("qiskit_ibm_runtime.fake_provider"), IBMService()

    def run(chip=chips.FakeManilaV2, **options):
        options = {"initial_layout": [0, 1]} | options
        return changeable(tmp_path, service.device(monkeypatch, 2, chip(), **options))

    assert (run(), run()) == (1000, 0)
    with pytest.warns(UserWarning, match="differs from its journal"):
        assert (run(chips.FakeAthensV2) if change == "chip" else run(**change)) == 1000


def on_a_recalibrated_chip(service, monkeypatch, folder, rates, angles, **options):
    """The energies at some angles, where some edges have new error rates, or None if gone."""
    chip = pytest.importorskip("qiskit_ibm_runtime.fake_provider").FakeManilaV2()
    from qiskit.transpiler import InstructionProperties

    def circuit(angle):
        qml.RY(angle, 0)
        qml.CNOT([0, 1])
        return qml.expval(qml.X(0) @ qml.X(1) + qml.Y(0) @ qml.Y(1) + qml.Z(0) @ qml.Z(1))

    for edge in list(chip.target["cx"]):
        if (rate := rates.get(tuple(sorted(edge)), 0.02)) is None:
            del chip.target["cx"][edge]
        else:
            chip.target.update_instruction_properties("cx", edge, InstructionProperties(3e-7, rate))
    qnode = qml.QNode(circuit, service.device(monkeypatch, 2, chip, **options), shots=1000)
    energy = ht.tailor_measurements(qnode, "line", noise=True, journal=ht.Journal(folder))
    return [energy(angle) for angle in angles]


def test_outcomes_are_corrected_only_with_the_rates_of_their_day(tmp_path, monkeypatch):
    shared = (service := IBMService()), monkeypatch, tmp_path
    run = partial(on_a_recalibrated_chip, *shared, initial_layout=[0, 1])
    first = run({(0, 1): 0.01}, [0.1, 0.2])
    assert first == run({(0, 1): 0.03, (3, 4): None}, [0.1, 0.2]) and len(service.tasks) == 2
    with pytest.warns(UserWarning, match="differs from its journal"):
        run({(0, 1): 0.03}, [0.3, 0.2])
    assert len(service.tasks) == 4


def test_a_free_layout_stays_when_other_qubits_become_the_best(tmp_path, monkeypatch):
    run = partial(on_a_recalibrated_chip, service := IBMService(), monkeypatch, tmp_path)
    best, others = {(0, 1): 0.001, (3, 4): 0.2}, {(0, 1): 0.2, (3, 4): 0.001}
    assert run(best, [0.1, 0.2]) == run(others, [0.1, 0.2]) and len(service.tasks) == 2


@pytest.mark.parametrize("library", ["cirq", "qiskit"])
def test_a_simulator_with_other_noise_pays_for_its_own(library, tmp_path):
    pytest.importorskip(f"pennylane_{library}")

    def run(rate):
        if library == "cirq":
            import cirq

            simulator = cirq.Simulator(noise=cirq.bit_flip(rate))
            device = qml.device("cirq.simulator", wires=2, simulator=simulator)
        else:
            from qiskit.providers.fake_provider import GenericBackendV2

            (chip := GenericBackendV2(2, seed=1)).target["measure"][0,].error = rate
            device = qml.device("qiskit.remote", wires=2, backend=chip, resilience_level=0)
        return spent_on(device, lambda: bell_energy(device, 50, journal=ht.Journal(tmp_path))(0.8))

    assert run(0.01)[1] == 50 and run(0.01)[1] == 0
    with pytest.warns(UserWarning, match="differs from its journal"):
        assert run(0.4)[1] == 50


@pytest.mark.parametrize("seed", [None, 1])
def test_a_simulator_never_draws_a_replayed_job_again(seed, tmp_path):
    def run(*angles):
        device = qml.device("default.qubit", seed=seed)
        energy = bell_energy(device, 10**7, guess=False, journal=ht.Journal(tmp_path))
        return [*map(energy, angles)]

    first, second = run(0.1, 0.2)
    *replayed, new = run(0.2, 0.1, 0.2)
    assert replayed == [second, first] and new != second


def test_a_retry_among_equal_tasks_replays_in_its_place(monkeypatch, tmp_path):
    service = BraketService()
    service.fails, device = (lambda number: number == 0), service.device(monkeypatch, 2)
    first, second = (
        bell_energy(device, (5000,) * 3, journal=ht.Journal(tmp_path))(0.8) for _ in range(2)
    )
    assert first == second and len(service.tasks) == 10


def test_submit_today_and_come_back_tomorrow(monkeypatch, tmp_path):
    def run():
        device = service.device(monkeypatch, 2, poll_timeout_seconds=0.2, max_parallel=None)
        return bell_energy(device, journal=ht.Journal(tmp_path))(0.8)

    service = BraketService()
    service.waits = lambda number: True
    with pytest.raises(DeviceError, match=r"still QUEUED.*The journal keeps these jobs"):
        run()
    assert len(service.tasks) == 3 and not service.cancelled
    service.waits = lambda number: False
    assert run() == pytest.approx(exact_bell_energy(0.8), abs=0.15) and len(service.tasks) == 3


def test_a_second_run_buys_only_the_circuit_that_failed(monkeypatch, tmp_path):
    def run():
        return bell_energy(service.device(monkeypatch, 2), journal=ht.Journal(tmp_path))(0.8)

    service = BraketService(sets=SETS)
    service.fails_in_set, service.is_retryable = (lambda *place: place == (0, 3)), False
    with pytest.raises(DeviceError, match="a laser"):
        run()
    assert run() == run() == pytest.approx(exact_bell_energy(0.8), abs=0.15)
    assert [len(task.sources) for task in service.tasks] == [10, 1]


def test_a_job_that_ibm_has_failed_is_sent_again_and_one_out_of_reach_is_not(monkeypatch, tmp_path):
    service = IBMService()
    energy = bell_energy(service.device(monkeypatch), journal=tmp_path)
    from qiskit_ibm_runtime.exceptions import RuntimeJobFailureError

    errors = [ConnectionError("no network"), RuntimeJobFailureError("calibrating")]

    def reached(stage, number):
        if (stage, number) == ("queued", 0):
            raise errors.pop(0)

    service.reached = reached
    for message in ("no network", "calibrating"):
        with pytest.raises(DeviceError, match=message):
            energy(0.8)
        assert len(service.tasks) == 1
    assert energy(0.8) == pytest.approx(exact_bell_energy(0.8), abs=0.15)


def test_a_job_that_the_account_cannot_find_is_not_sent_again(monkeypatch, tmp_path):
    service, other = IBMService(), IBMService()
    interrupt_at(service, "queued", 0)
    with pytest.raises(KeyboardInterrupt):
        bell_energy(service.device(monkeypatch), journal=ht.Journal(tmp_path))(0.8)
    with pytest.raises(DeviceError, match="job-0, which this account cannot find"):
        bell_energy(other.device(monkeypatch), journal=ht.Journal(tmp_path))(0.8)
    assert not other.tasks


def test_a_plugin_that_cannot_fetch_a_job_warns_before_it_pays_again(monkeypatch, tmp_path):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    device = qml.devices.LegacyDeviceFacade(BatchingDevice(2))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(BatchingDevice, "batch_execute", interrupted)
        bell_energy(device, journal=ht.Journal(tmp_path))(0.8)
    with pytest.warns(UserWarning, match="may be billed twice"):
        value = bell_energy(device, journal=ht.Journal(tmp_path))(0.8)
    assert bell_energy(device, journal=ht.Journal(tmp_path))(0.8) == value


@pytest.mark.parametrize("writes", range(4))
def test_a_full_disk_loses_nothing(service, writes, monkeypatch, tmp_path):
    """The four files are the header, the job, the job with its id, and the outcomes."""

    def run():
        return bell_energy(service.device(monkeypatch, 2), journal=ht.Journal(tmp_path))(0.8)

    def fsync(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    room, first = iter(range(writes)), None
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        if writes < 2:
            with pytest.raises(OSError, match="No space left"):
                run()
            assert not service.tasks
        else:
            with pytest.warns(UserWarning, match="could not record.*No space left"):
                first = run()
    assert first in (None, run()) and len(service.tasks) == 1


def test_the_folder_holds_json_and_no_credential(tmp_path):
    class WithKey(BatchingDevice):
        def __init__(self, api_key):
            super().__init__(2)
            self.api_key = api_key

    for key, jobs in (("first-secret", 1), ("second-secret", 0)):
        device = qml.devices.LegacyDeviceFacade(plugin := WithKey(key))
        bell_energy(device, journal=ht.Journal(tmp_path))(0.8)
        assert len(plugin.sent) == jobs
    texts = [text for path in tmp_path.iterdir() if (text := path.read_text())]
    assert [json.loads(text)["version"] for text in texts] == [1, 1, 1]
    assert "secret" not in "".join(texts)


@pytest.mark.parametrize("damage", ["cut", "edited", "swapped", "pickle", "later"])
def test_a_damaged_file_is_named_and_never_used(damage, tmp_path):
    def run():
        energy = bell_energy(qml.device("default.qubit"), journal=ht.Journal(tmp_path))
        return energy(0.8), energy(0.8)

    run()
    path, other = sorted(tmp_path.glob("outcomes-*"))
    text = path.read_bytes()
    path.write_bytes(
        {
            "cut": text[:-40],
            "edited": text.replace(b'"<f8"', b'">f8"'),
            "swapped": other.read_bytes(),
            "pickle": pickle.dumps([0.5]),
            "later": text.replace(b'"version": 1', b'"version": 2'),
        }[damage]
    )
    with pytest.raises(ValueError, match=f"{path.name} is not.*Delete it"):
        run()


SAMPLE_VALUES = [1.0372740269556524, 1.02]


def sample_run(folder, monkeypatch):
    """The run of ``tests/data/journal-1``. Its jobs rest on no choice of the planner's."""
    chips, service = pytest.importorskip("qiskit_ibm_runtime.fake_provider"), IBMService()

    def circuit():
        qml.RY(0.8, 0)
        qml.CNOT([0, 1])
        return qml.expval(qml.Z(0) + 0.5 * qml.Z(1))

    chip = service.device(monkeypatch, 2, chips.FakeManilaV2(), initial_layout=[0, 1])
    journal, options = ht.Journal(folder), ({"noise": True}, {"twirl": 2})
    runs = zip((chip, qml.device("default.qubit")), options, strict=True)
    return [
        float(ht.tailor_measurements(qml.QNode(circuit, d, shots=1000), journal=journal, **own)())
        for d, own in runs
    ], service.tasks


def test_a_journal_of_version_1_replays(tmp_path, monkeypatch):
    folder = shutil.copytree(ROOT / "tests/data/journal-1", tmp_path / "journal")
    assert sample_run(folder, monkeypatch) == (pytest.approx(SAMPLE_VALUES, abs=1e-12), [])


def test_bad_journals(tmp_path):
    (file := tmp_path / "file").touch()
    with pytest.raises(NotADirectoryError, match="must be a folder"):
        bell_energy(qml.device("default.qubit"), journal=file)
    for value in (True, "", 3):
        with pytest.raises(TypeError, match="path of a folder"):
            bell_energy(qml.device("default.qubit"), journal=value)
    tape = qml.tape.QuantumScript([], [qml.expval(qml.X(0))], shots=10)
    with pytest.raises(ValueError, match="needs a QNode"):
        ht.tailor_measurements(tape, journal=tmp_path)


def test_a_copy_in_another_process_refuses_to_replay(tmp_path, monkeypatch):
    energy = bell_energy(qml.device("default.qubit"), journal=ht.Journal(tmp_path))
    monkeypatch.setattr(os, "getpid", lambda: 1)
    with pytest.raises(RuntimeError, match="folder of its own"):
        energy(0.8)
