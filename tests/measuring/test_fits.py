"""Plans that follow the state: what they save, and when they are made again."""

import gc
import pickle

import numpy as np
import pennylane as qml
import pytest
from pennylane import numpy as pnp

import pennylane_ht as ht
from pennylane_ht.measuring import designs
from pennylane_ht.measuring import fits as fitting
from tests.measuring.ansatzes import (
    CONVERGED,
    HARTREE_FOCK,
    UnknownDevice,
    chain,
    chain_hamiltonian,
    excitations,
    plain,
    tailored,
    trihydrogen,
)
from tests.measuring.spread import Recorder


@pytest.fixture
def record(monkeypatch):
    return Recorder(monkeypatch)


def counted(monkeypatch, module, name):
    calls, real = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *a, **k: calls.append(1) or real(*a, **k))
    return calls


def test_the_guess_does_as_well_as_the_state_itself(record):
    with qml.queuing.AnnotatedQueue() as queue:
        excitations(CONVERGED)
    vector = qml.matrix(qml.tape.QuantumScript(queue.queue[:4]), range(6))[:, 0]
    told = record.cost(tailored(excitations, reference=vector), CONVERGED)
    blind = record.cost(tailored(excitations, guess=False), CONVERGED)
    assert record.cost(tailored(excitations), CONVERGED) < min(1.05 * told, 0.7 * blind)


def test_a_start_at_hartree_fock_ends_with_a_good_plan(record):
    qnode = tailored(excitations)
    for step in np.linspace(0, 1, 4):
        qnode(step * CONVERGED)
    assert record.cost(qnode, CONVERGED) < 1.1 * record.cost(tailored(excitations), CONVERGED)


def test_a_deep_random_circuit_costs_no_more_than_without_a_guess(record):
    qnode, blind = tailored(chain), tailored(chain, guess=False)
    for angles in np.random.default_rng(0).uniform(-3, 3, (4, 12, 7)):
        assert record.cost(qnode, angles) < 1.05 * record.cost(blind, angles)


@pytest.mark.parametrize(("mixed", "bound"), [(0.0, 0.9), (0.3, 1.0), (1.0, 1.1)])
def test_an_unknown_device_gets_a_cautious_plan(record, mixed, bound):
    costs = [
        record.cost(
            tailored(excitations, device=UnknownDevice(), guess=guess), CONVERGED, mixed=mixed
        )
        for guess in (None, False)
    ]
    assert costs[0] < bound * costs[1]


def test_sixty_qubits(monkeypatch):
    """Each pair is a singlet, on which the three terms of its bond have no variance at all."""
    pytest.importorskip("stim")

    def singlets():
        for q in range(0, 60, 2):
            qml.X(q), qml.H(q), qml.X(q + 1), qml.CNOT([q, q + 1])
        return qml.expval(chain_hamiltonian(60))

    fits = counted(monkeypatch, fitting, "fit")
    device = qml.device("default.clifford", seed=0)
    assert tailored(singlets, 2000, device)() == pytest.approx(-90, abs=2)
    assert fits == [1]


def test_fits_are_kept_while_the_angles_move_little(monkeypatch):
    fits, qnode = counted(monkeypatch, fitting, "fit"), tailored(excitations)
    for shift in (0.0, 0.01, -0.01):
        qml.grad(qnode)(pnp.array(CONVERGED + shift))
    assert len(fits) == 1 + 12
    qnode(CONVERGED + 0.3)
    assert len(fits) == 2 + 12
    for _ in range(8):  # Staying near by repays a fit in the end, but only one.
        qnode(CONVERGED + 0.45)
    assert len(fits) == 3 + 12


@pytest.mark.slow
def test_a_scan_chooses_circuits_once_and_holds_no_more_with_each_step(monkeypatch):
    choices, cache = counted(monkeypatch, designs, "build_design"), ht.GroupingCache()
    qnode = tailored(excitations, 10**6, cache=cache)
    gc.collect()
    before = sum(type(held) is fitting.Fit for held in gc.get_objects())
    for bond in (0.9, 1.1):
        for angles in (0 * CONVERGED, CONVERGED):
            exact = qml.grad(plain(excitations), 0)(pnp.array(angles), trihydrogen(bond))
            found = qml.grad(qnode, 0)(pnp.array(angles), trihydrogen(bond))
            assert found == pytest.approx(exact, abs=0.005)
    assert (len(choices), cache.searches) == (1, 1)
    gc.collect()
    assert sum(type(held) is fitting.Fit for held in gc.get_objects()) - before == 1 + 12


def test_circuits_are_chosen_again_after_a_long_way(monkeypatch):
    choices, qnode = counted(monkeypatch, designs, "build_design"), tailored(chain, 100)
    for step in range(20):
        qnode(np.full((1, 3), 0.1 * step))
    assert len(choices) == 2


def test_the_work_for_one_batch_is_capped(monkeypatch):
    monkeypatch.setattr(fitting, "MOST_CREDIT", 1)
    fits, qnode = counted(monkeypatch, fitting, "fit"), tailored(excitations, 10**6)
    exact = qml.grad(plain(excitations))(pnp.array(CONVERGED))
    for calls in (1, 2):
        assert qml.grad(qnode)(pnp.array(CONVERGED)) == pytest.approx(exact, abs=0.005)
        assert len(fits) == 1 + calls


def test_each_entry_of_a_broadcast_gets_its_own_fit(record):
    angles = np.array([CONVERGED, [2.0, -1.0, 1.0]])
    runs = record(tailored(excitations), angles.T)
    for run, own in zip(runs, angles, strict=True):
        assert run.shots * run.moments()[1] < 1.2 * record.cost(tailored(excitations), own)


def test_a_reference_or_a_plan_is_used_as_it_is_unless_the_guess_is_asked_for(record):
    wrong = np.random.default_rng(0).normal(size=64)
    plan = ht.plan_measurements(trihydrogen(), reference=wrong, effort="fast")
    for options in ({"reference": wrong}, {"plan": plan}):
        (run,) = record(tailored(excitations, **options), CONVERGED)
        assert [r.shots for r in run.schedule.readouts] == list(filter(None, plan.allocate(10_000)))
        guessed = record.cost(tailored(excitations, guess=True, **options), CONVERGED)
        assert guessed < 0.7 * run.shots * run.moments()[1]


def test_only_proven_symmetries_are_used(record):
    def breaking(angles):
        qml.RX(angles[3], 0)
        qml.CNOT([0, 1])
        qml.SingleExcitation(angles[2], [1, 2])
        return qml.expval(trihydrogen())

    for function, angles in ((excitations, CONVERGED), (breaking, np.array([0, 0, 0.7, 1.1]))):
        (run,) = record(tailored(function, symmetries=True), angles)
        assert run.moments()[0] == pytest.approx(plain(function)(angles), abs=1e-9)
    costs = [record.cost(tailored(excitations, symmetries=s), CONVERGED) for s in (True, None)]
    assert costs[0] < costs[1]
    with pytest.raises(ValueError, match="contradict"):
        tailored(excitations, symmetries=[True, "ZIZIZI"])(CONVERGED)


def test_noise_shapes_the_shares(record):
    """Correcting wire 1 doubles the standard deviation of the word on it."""

    def two_terms():
        return qml.expval(qml.X(0) @ qml.X(1) + qml.Z(0))

    noise = ht.Noise(readout={0: 0.0, 1: 0.25})
    (run,) = record(tailored(two_terms, 900, guess=False, noise=noise))
    assert sorted(r.shots for r in run.schedule.readouts) == pytest.approx([300, 600], abs=2)


def test_precision_shares_the_shots_among_observables(record):
    def two():
        qml.RY(0.0, 0)
        return qml.expval(qml.X(0)), qml.expval(qml.Y(0))

    (run,) = record(tailored(two, 1000, precision=[1, 3]))
    assert sorted(r.shots for r in run.schedule.readouts) == pytest.approx([100, 900], abs=10)


def test_a_folder_keeps_the_circuits(tmp_path, monkeypatch):
    first = tailored(excitations, cache=ht.GroupingCache(tmp_path))(CONVERGED)
    monkeypatch.setattr(designs, "build_design", None)
    again = tailored(excitations, cache=ht.GroupingCache(tmp_path))(CONVERGED)
    assert again == pytest.approx(first, abs=0.02)


def test_a_used_qnode_pickles():
    qnode = tailored(excitations, learn=True)
    qml.grad(qnode)(pnp.array(CONVERGED))
    qnode(CONVERGED)  # A QNode keeps its last tape, and autograd's cannot be pickled.
    assert pickle.loads(pickle.dumps(qnode))(CONVERGED) == pytest.approx(qnode(CONVERGED), abs=0.03)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"guess": HARTREE_FOCK}, TypeError, "guess must be True, False or None"),
        ({"learn": "yes"}, TypeError, "learn must be True or False"),
        ({"learning": True}, TypeError, "did you mean 'learn'"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        tailored(excitations, **options)


def layer(inputs, weights):
    qml.AngleEmbedding(inputs, range(4))
    qml.BasicEntanglerLayers(weights, range(4))
    return [qml.expval(qml.Z(wire)) for wire in range(4)]


def test_fits_that_save_nothing_become_rare(monkeypatch):
    fits, qnode, rng = (
        counted(monkeypatch, fitting, "fit"),
        tailored(layer),
        np.random.default_rng(0),
    )
    for _ in range(60):
        qnode(rng.uniform(0, 3, 4), np.ones((2, 4)))
    assert len(fits) < 20


@pytest.mark.parametrize(("options", "expected"), [({}, 0), ({"guess": True}, 16)])
def test_a_small_broadcast_is_fitted_only_on_request(options, expected, monkeypatch):
    fits, arguments = counted(monkeypatch, fitting, "fit"), (np.eye(16, 4), np.ones((2, 4)))
    found = tailored(layer, **options)(*arguments)
    assert np.array(found) == pytest.approx(np.array(plain(layer)(*arguments)), abs=0.05)
    assert len(fits) == expected


def test_shots_on_an_unknown_device_are_worth_a_fit_for_each_state(monkeypatch):
    def tilted(angles):
        qml.RY(angles, 0)
        return qml.expval(qml.X(0) + qml.Z(0))

    fits, qnode = counted(monkeypatch, fitting, "fit"), tailored(tilted, device=UnknownDevice())
    for call in range(30):
        qnode(np.pi / 2 * (call % 2))
    assert len(fits) == 30


def test_a_fit_outlasts_an_appended_gate_only_if_the_state_stays_near(monkeypatch):
    def grown(*appended):
        excitations_only = qml.tape.make_qscript(excitations)(CONVERGED).operations
        for gate in excitations_only:
            qml.apply(gate)
        for angle in appended:
            qml.SingleExcitation(angle, [1, 3])
        return qml.expval(trihydrogen())

    fits, qnode = counted(monkeypatch, fitting, "fit"), tailored(grown, 10**6)
    for appended, count in (((), 1), ((0.05,), 1), ((0.05, 1.5), 2)):
        assert qnode(*appended) == pytest.approx(plain(grown)(*appended), abs=0.005)
        assert len(fits) == count
