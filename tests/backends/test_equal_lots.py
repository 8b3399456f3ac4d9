"""Decorated QNodes keep each provider's rules on shots, and plan for its prices."""

import math

import numpy as np
import pennylane as qml
import pytest
from pennylane import numpy as pnp

import pennylane_ht as ht
from tests.backends.providers_offline import (
    BatchingDevice,
    BraketService,
    bell_energy,
    exact_bell_energy,
    line,
    offline,  # noqa: F401
    shots_of,
    spy,
)
from tests.oracles import random_terms

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(local testing mode|QubitProperties|IBMFractional)"
)


def legacy(wires=2, **options):
    plugin = BatchingDevice(wires, **options)
    return qml.devices.LegacyDeviceFacade(plugin), plugin.sent


def test_a_batching_plugin_gets_an_energy_and_a_calibration_as_one_job_each():
    device, sent = legacy()
    assert bell_energy(device, 20_000)(0.8) == pytest.approx(exact_bell_energy(0.8), abs=0.05)
    assert max(ht.calibrate(device, "line", shots=10_000).readout[0]) < 0.01
    assert [len(set(job)) for job in sent] == [1, 1]
    assert sum(sent[0]) == 20_000 and 9500 <= sum(sent[1]) <= 10_000


def test_lots_are_large_enough_for_debiasing_or_there_is_a_warning():
    device, sent = legacy(error_mitigation={"debiasing": True})
    bell_energy(device, 4000)(0.8)
    assert min(sent[0]) >= 500 and sum(sent[0]) == 4000
    with pytest.warns(UserWarning, match="debiases only jobs with 500"):
        bell_energy(device, 900)(0.8)
    assert sum(sent[1]) <= 900


def twirled_shots(job):
    """What IBM runs, by the formulas in the docstring of ``TwirlingOptions``."""
    twirling, total = job.options.twirling, 0
    for (_, _, shots), with_rows in zip(job.pubs, shots_of(job), strict=True):
        copies, each = (
            own if isinstance(own, int) else None
            for own in (twirling.num_randomizations, twirling.shots_per_randomization)
        )
        each = each or (math.ceil(shots / copies) if copies else max(64, math.ceil(shots / 32)))
        total += with_rows // shots * each * (copies or math.ceil(shots / each))
    return total


@pytest.mark.parametrize("shots", [50, 1000, 10_007])
@pytest.mark.parametrize("fixed", [{}, {"num_randomizations": 10}, {"shots_per_randomization": 7}])
def test_ibms_twirling_keeps_the_budget(monkeypatch, shots, fixed):
    runtime = pytest.importorskip("qiskit_ibm_runtime")
    jobs, twirling = spy(monkeypatch, runtime.SamplerV2), {"enable_gates": True, **fixed}
    options = {"twirling": twirling, "resilience_level": 0, "initial_layout": [0, 1]}
    device = qml.device("qiskit.remote", wires=2, backend=line(2), **options)
    with qml.Tracker(device) as tracker:
        qml.grad(bell_energy(device, shots))(pnp.array(0.8))
    assert 2.4 * shots <= sum(map(twirled_shots, jobs)) == tracker.totals["shots"] <= 3 * shots


@pytest.mark.parametrize("twirl", [False, 2])
def test_a_gradient_compiles_its_ansatz_once_and_sends_tables(monkeypatch, twirl):
    runtime = pytest.importorskip("qiskit_ibm_runtime")
    jobs, angles = spy(monkeypatch, runtime.SamplerV2), pnp.linspace(0.1, 1.2, 12)

    def circuit(angles):
        for k, angle in enumerate(angles):
            (qml.RY if k % 4 < 2 else qml.RX)(angle, k % 2)
            qml.CZ([0, 1])
        return qml.expval(qml.X(0) + 0.5 * qml.Z(0) @ qml.Y(1) + 0.2 * qml.Y(0))

    options = {"resilience_level": 0, "initial_layout": [1, 0]}
    device = qml.device("qiskit.remote", wires=2, backend=line(2), **options)
    energy = ht.tailor_measurements(qml.QNode(circuit, device, shots=4000), "none", twirl=twirl)
    exact = qml.grad(qml.QNode(circuit, qml.device("default.qubit")))(angles)
    assert qml.grad(energy)(angles) == pytest.approx(exact, abs=0.1)
    assert len(jobs) == 2 and len(jobs[1].pubs) == 3 * (twirl or 1)


@pytest.mark.slow
def test_a_fee_for_each_task_lowers_the_bill_for_the_same_error(monkeypatch):
    terms, service = random_terms(np.random.default_rng(3), 3, 40), BraketService()
    service.shot_price, observable = 0.001, ht.to_pauli_sentence(terms).operation()

    def circuit():
        for wire in range(3):
            qml.RY(0.3 + wire, wire)
        return qml.expval(observable)

    def run(**options):
        service.tasks.clear()
        qnode = qml.QNode(circuit, service.device(monkeypatch), shots=4000)
        energy = ht.tailor_measurements(qnode, "line", **options)
        return energy(), len(service.tasks), ht.plan_of(energy)()

    # At a fixed error the shots go as the variance, so compare fees + shots x the variances' ratio.
    exact = qml.QNode(circuit, qml.device("default.qubit"))()
    (_, tasks, plan), (value, fewer, priced) = run(), run(prices={"job": 0.3})
    state = qml.matrix(circuit, wire_order=range(3))()[:, 0]
    variance, larger = (variance_of(own, state) for own in (plan, priced))
    assert fewer == len(priced.fragments) < tasks
    assert 0.3 * fewer + 4 * larger / variance < 0.9 * (0.3 * tasks + 4)
    assert value == pytest.approx(exact, abs=5 * (larger / 4000) ** 0.5)
    assert run(prices={"job": 1e-6})[1] >= tasks - 1


def variance_of(plan, state):
    """Shots times variance, from the dense matrix of each fragment."""
    total = 0.0
    for fragment in plan.fragments:
        image = fragment.observable.to_mat(range(3)) @ state
        total += (np.vdot(image, image) - np.vdot(state, image) ** 2).real / fragment.share
    return total


@pytest.mark.parametrize(
    ("prices", "error", "message"),
    [
        ({"task": 0.3}, ValueError, "A task of Braket's is a 'job'"),
        ({"shot": -1}, ValueError, "a number from 0"),
        ({"shot": math.nan}, ValueError, "a number from 0"),
        ({"shot": "0.1"}, ValueError, "a number from 0"),
        (0.3, TypeError, "True or a mapping"),
        (True, ValueError, "has none"),
    ],
)
def test_bad_prices(prices, error, message):
    with pytest.raises(error, match=message):
        bell_energy(qml.device("default.qubit"), prices=prices)(0.8)
