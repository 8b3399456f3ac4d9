"""A forecast equals what the provider then gets, and leaves no trace."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pennylane as qml
import pytest
from pennylane import numpy as pnp

import pennylane_ht as ht
from tests.backends.providers_offline import (
    BatchingDevice,
    BraketService,
    IBMService,
    bell_energy,
    offline,  # noqa: F401
)

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(local testing mode|QubitProperties|IBMFractional)"
)

ANGLE = pnp.array(0.8)
SERVICES = {
    "ibm": IBMService,
    "tasks": lambda: BraketService(shots=(100, 700)),
    "sets": lambda: BraketService(sets={"maximumExecutables": 10, "maximumTotalShots": 3000}),
}
CALLS = {
    "energy": lambda energy: energy(ANGLE),
    "shifts": lambda energy: qml.grad(energy)(ANGLE),
    "commutators": lambda energy: qml.grad(energy.update(diff_method=ht.commutator_grad))(ANGLE),
    "calibration": lambda energy: ht.calibrate(energy.device, "line", shots=5003),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize("provider", SERVICES)
def test_it_is_what_the_provider_then_gets(provider, call, monkeypatch):
    service = SERVICES[provider]()
    energy = bell_energy(device := service.device(monkeypatch, 2), 2003, twirl=2)
    with qml.Tracker(device) as tracker:
        bill = ht.forecast(lambda: call(energy))
        assert not (service.tasks or tracker.totals or bill.is_estimate)
        call(energy)
    assert (bill.shots, bill.jobs) == (sum(t.shots for t in service.tasks), len(service.tasks))
    assert bill.circuits == tracker.totals["executions"] and bill.low == bill.high
    assert bill.price is None


@pytest.mark.parametrize("measure", ["auto", "expval"])
@pytest.mark.parametrize("name", ["default.qubit", "default.mixed"])
def test_a_simulators_shots_with_a_broadcast_and_a_shot_vector(name, measure):
    energy = bell_energy(device := qml.device(name, wires=2), (100, 300), measure=measure)
    bill = ht.forecast(lambda: energy(np.array([0.1, 0.2])))
    with qml.Tracker(device) as tracker:
        energy(np.array([0.1, 0.2]))
    assert bill.shots == tracker.totals["shots"] == 800


def test_a_batching_plugin_gets_nothing():
    energy = bell_energy(qml.devices.LegacyDeviceFacade(plugin := BatchingDevice(2)))
    bill = ht.forecast(lambda: energy(0.8))
    energy(0.8)
    assert (bill.jobs, bill.circuits) == (len(plugin.sent), len(plugin.sent[0]))


def test_the_time_follows_ibms_rule(monkeypatch):
    chip = pytest.importorskip("qiskit_ibm_runtime.fake_provider").FakeManilaV2()
    device = IBMService().device(monkeypatch, 2, chip, initial_layout=[0, 1])
    bill = ht.forecast(lambda: bell_energy(device, 100_000)(0.8), prices={"second": 1.6})
    length = sum(chip.target[name][on].duration for name, on in (("cx", (0, 1)), ("measure", (0,))))
    assert bill.seconds == pytest.approx(2 + 100_000 * (250e-6 + length), abs=0.02)
    assert bill.price == pytest.approx(1.6 * bill.seconds)
    assert "seconds" in str(bill) and "estimate" not in str(bill)


def test_prices_come_from_the_device_the_user_or_amazons_list(monkeypatch):
    service = BraketService()
    service.shot_price = 0.08
    energy = bell_energy(service.device(monkeypatch, 2))
    with pytest.warns(UserWarning, match="leaves out the fee for each task"):
        assert ht.forecast(lambda: energy(0.8)).price == pytest.approx(160)
    assert ht.forecast(lambda: energy(0.8), prices={"job": 2}).price == pytest.approx(166)
    assert ht.forecast(lambda: energy(0.8), prices={"job": 2, "shot": 0}).price == 6
    rows = [{"DeviceName": "Chip", "PricePerUnit": "0.5"}, {"DeviceName": "x", "PricePerUnit": "9"}]
    monkeypatch.setattr("braket.tracking.pricing.price_search", lambda **_: rows)
    assert ht.forecast(lambda: energy(0.8), prices=True).price == pytest.approx(161.5)


@pytest.mark.parametrize("options", [{"twirl": 2}, {"learn": True}, {"shots": 2}])
@pytest.mark.parametrize("seeded", ["device", "numpy"])
def test_the_next_results_are_as_without_it(options, seeded, tmp_path):
    def run(folder, forecasts):
        np.random.seed(5)
        device = qml.device("default.qubit", seed=3 if seeded == "device" else "global")
        energy = bell_energy(device, cache=(cache := ht.GroupingCache(folder=folder)), **options)
        values = []
        for angle in (0.8, 0.9, 2.0):
            for _ in range(forecasts):
                ht.forecast(lambda: (energy(1.3), qml.grad(energy)(ANGLE), np.random.random()))
            values += [len(cache), cache.searches, len([*folder.rglob("*.*")]), energy(angle)]
        return values, np.random.random()

    assert run(tmp_path / "with", 1) == run(tmp_path / "without", 0)


def test_simulated_results_stay_out_of_pennylanes_cache():
    device, cache = qml.devices.LegacyDeviceFacade(plugin := BatchingDevice(2)), {}
    energy = bell_energy(device).update(cache=cache)
    assert ht.forecast(lambda: energy(0.8)).jobs == 1 and not cache
    energy(0.8)
    assert len(plugin.sent) == len(cache) == 1


@pytest.mark.parametrize("decorate", [ht.tailor_measurements, lambda qnode: qnode])
def test_a_plugin_that_has_default_shots_is_stopped(decorate, monkeypatch):
    device = IBMService().device(monkeypatch)

    class Logged(type(device)):
        def execute(self, *_):
            raise AssertionError("it has run")

    qnode = qml.QNode(lambda: qml.expval(qml.X(0)), Logged(2, device.backend))
    with pytest.raises(ValueError, match="without shots"):
        ht.forecast(decorate(qnode))


def test_what_a_journal_has_paid_for_is_not_counted(monkeypatch, tmp_path):
    def run(count):
        energy = bell_energy(device, journal=ht.Journal(tmp_path / "journal"), twirl=2)
        return [energy(0.8) for _ in range(count)]

    device = (service := IBMService()).device(monkeypatch)
    assert ht.forecast(lambda: run(3)).jobs == 3 and not list(tmp_path.iterdir())
    run(2)
    assert ht.forecast(lambda: run(3)).shots == 2000
    run(3)
    assert ht.forecast(lambda: run(3)).shots == 0 and len(service.tasks) == 3


@pytest.mark.slow
def test_a_minimisation_gets_an_estimate_whose_range_holds_the_runs():
    def run(seed):
        energy = bell_energy(qml.device("default.qubit", seed=100 + seed), 10**6)
        return ht.minimize(energy, 2.5, error=0.005)

    bill = ht.forecast(lambda: run(0))
    assert bill.is_estimate and "An estimate" in str(bill)
    assert bill.low.shots < bill.shots < bill.high.shots < 10 * bill.low.shots
    assert sum(bill.low.shots <= run(seed).shots <= bill.high.shots for seed in range(10)) >= 8
    assert ht.forecast(lambda: run(0)) == bill


def wide(qubits):
    def circuit(angle):
        qml.RY(angle, 0)
        return qml.expval(qml.sum(*(p(wire) for wire in range(qubits) for p in (qml.X, qml.Z))))

    device = qml.devices.LegacyDeviceFacade(BatchingDevice(qubits))
    return ht.tailor_measurements(qml.QNode(circuit, device, shots=1000), "none")


@pytest.mark.slow
def test_only_an_estimate_needs_a_size_that_can_be_simulated():
    assert ht.forecast(lambda: qml.grad(wide(40))(ANGLE)).jobs == 2
    with pytest.raises(ValueError, match="at most 24 qubits"):
        ht.forecast(lambda: ht.minimize(wide(40), 0.3, error=0.5))


def test_a_plain_qnode_is_stopped_before_it_spends(monkeypatch):
    device = (service := BraketService()).device(monkeypatch)
    plain = qml.QNode(lambda: qml.expval(qml.Z(0)), device, shots=10)
    with pytest.raises(ValueError, match="Decorate that QNode"):
        ht.forecast(plain)
    assert not service.tasks and plain() == 1
    assert ht.forecast(qml.QNode(plain.func, qml.device("default.qubit"))).shots == 0


def test_another_thread_neither_spends_nor_gets_simulated_outcomes():
    energy = bell_energy(qml.devices.LegacyDeviceFacade(plugin := BatchingDevice(2)))
    with ThreadPoolExecutor(1) as pool, pytest.raises(RuntimeError, match="another thread"):
        ht.forecast(lambda: pool.submit(energy, 0.8).result())
    assert not plugin.sent


@pytest.mark.slow
def test_a_compiled_function_is_forecast_and_then_runs_on_the_device():
    jax = pytest.importorskip("jax")
    energy = jax.jit(bell_energy(device := qml.device("default.qubit", seed=1)))
    with qml.Tracker(device) as tracker:
        assert ht.forecast(lambda: energy(0.8)).shots == 2000 and not tracker.totals
        energy(0.8).block_until_ready()
    assert tracker.totals["shots"] == 2000


def test_bad_arguments():
    with pytest.raises(TypeError, match="needs a function"):
        ht.forecast(0.3)
    with pytest.raises(ValueError, match="rehearsals"):
        ht.forecast(int, rehearsals=1)
    with pytest.raises(ValueError, match="being forecast"):
        ht.forecast(lambda: ht.forecast(int))
