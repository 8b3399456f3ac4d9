"""The transform, Plan.measure and plan_of agree, since one engine serves them."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pennylane as qml
import pytest

import pennylane_ht as ht
from tests.measuring.ansatzes import CONVERGED, excitations, plain, tailored, trihydrogen
from tests.noisy_devices import NoisyDevice
from tests.oracles import dense, sentence
from tests.planning.checks import cost

TERMS = {"XXI": 1.0, "YYI": -0.7, "ZZI": 0.5, "IXX": 0.004, "IZY": 0.002, "ZII": 0.3, "III": 2.0}
H = sentence(TERMS).operation()
NOISE = {"readout": {0: (0.01, 0.08), 1: (0.03, 0.02)}, "cz": {(0, 1): 0.08, (1, 2): 0.03}}


def circuit(angle=0.9, observable=H):
    qml.RY(angle, 0)
    qml.CNOT([0, 1])
    qml.RY(0.4, 2)
    return qml.expval(observable)


def state_of(function, *args):
    tape = qml.tape.make_qscript(function)(*args)
    return qml.matrix(qml.tape.QuantumScript(tape.operations), range(len(tape.wires)))[:, 0]


def readouts(job):
    return [(tape.shots.total_shots, str(tape.operations[3:])) for tape in job]


def planned_readouts(plan, shots):
    pairs = zip(plan.allocate(shots), plan.fragments, strict=True)
    return [(count, str(part.circuit.operations())) for count, part in pairs if count]


@pytest.mark.parametrize("guess", [False, True])
@pytest.mark.parametrize("options", [{}, {"noise": ht.Noise(**NOISE)}, {"readout_errors": 0.05}])
def test_both_run_the_same_readouts_for_a_plan(options, guess):
    plan = ht.plan_measurements(TERMS, reference="000")
    first, second = (qml.QNode(circuit, NoisyDevice(3, **NOISE), shots=5000) for _ in range(2))
    value = ht.tailor_measurements(first, plan=plan, guess=guess, **options)()
    estimate = plan.measure(second, guess=guess, **options)()
    assert readouts(*first.device.jobs) == readouts(*second.device.jobs)
    assert estimate.value == pytest.approx(value, abs=1e-12)


@pytest.mark.parametrize("twirl", [None, 3])
def test_both_give_the_same_value_on_a_seeded_simulator(twirl):
    plan = ht.plan_measurements(TERMS, reference="000")
    value = ht.tailor_measurements(plain(circuit, 3000), plan=plan, twirl=twirl)()
    assert plan.measure(plain(circuit, 3000), twirl=twirl)().value == pytest.approx(value)


@pytest.mark.parametrize("method", ["deferred", "one-shot", "tree-traversal"])
@pytest.mark.parametrize("error", [None, 0.3])
def test_postselection_with_circuits_that_earn_a_single_shot(method, error):
    def selected():
        qml.RY(1.2, 3)
        qml.CNOT([3, 0])
        qml.measure(3, postselect=0)
        return circuit(observable=sentence(terms).operation())

    terms = TERMS | {"XYI": 0.001}
    plan = ht.plan_measurements(terms, "none")
    assert min(filter(None, plan.allocate(400))) == 1
    exact = np.vdot(state := state_of(circuit), dense(terms) @ state).real
    measure = plan.measure(plain(selected, 400, mcm_method=method), error=error)
    for value, bar in (measure() for _ in range(3)):
        assert abs(value - exact) < 4 * bar < 1.3


@pytest.mark.slow
def test_a_plan_without_a_reference_is_measured_as_cheaply_as_by_the_decorated_qnode():
    shots, state = 10**6, state_of(excitations, CONVERGED)
    plan = ht.plan_measurements(trihydrogen(), "line")
    decorated = cost(
        ht.plan_of(ht.tailor_measurements(plain(excitations, shots)))(CONVERGED), state
    )
    as_it_is, adapted = (
        shots * plan.measure(plain(excitations, shots), guess=guess)(CONVERGED).standard_error ** 2
        for guess in (False, None)
    )
    assert as_it_is == pytest.approx(cost(plan, state), rel=0.05)
    assert adapted < min(1.05 * decorated, 0.7 * as_it_is)


@pytest.mark.parametrize("source", ["grouping", "file", "max_cz"])
def test_adapting_a_plan_respects_what_fixed_its_circuits(source, tmp_path):
    grouping = ht.sorted_insertion(TERMS, "qubit-wise")
    plan = ht.plan_measurements(TERMS, "line", grouping=grouping)
    if source == "file":
        plan.save(tmp_path / "plan.json")
        plan = ht.Plan.load(tmp_path / "plan.json")
    elif source == "max_cz":
        plan = ht.plan_measurements(TERMS, "line", max_cz=0)
    node = qml.QNode(circuit, NoisyDevice(3), shots=5000)
    plan.measure(node)()
    assert "CZ" not in str(readouts(*node.device.jobs))
    assert readouts(*node.device.jobs) != planned_readouts(plan, 5000)


@pytest.mark.parametrize(
    "options",
    [{}, {"guess": False}, {"reference": "110"}, {"learn": True}, {"noise": ht.Noise(**NOISE)}],
)
def test_plan_of_shows_what_the_next_call_runs(options, tmp_path):
    node = ht.tailor_measurements(qml.QNode(circuit, NoisyDevice(3), shots=5000), **options)
    for angle in (0.9, 0.9, 2.5):
        spent, plan = len(node.device.jobs), ht.plan_of(node)(angle)
        assert len(node.device.jobs) == spent
        node(angle)
        if "learn" not in options:  # A call that learns first takes in the last call's outcomes.
            assert readouts(node.device.jobs[-1]) == planned_readouts(plan, 5000)
    plan.save(tmp_path / "plan.json")
    for again in (plan, ht.Plan.load(tmp_path / "plan.json"), pickle.loads(pickle.dumps(plan))):
        whole = sum((part.observable for part in again.fragments), again.offset)
        assert whole.to_mat(range(3)) == pytest.approx(dense(TERMS))


def test_plan_of_follows_the_offset_and_gives_the_covariance_of_a_list():
    def both(offset):
        return circuit(), qml.expval(qml.Z(0) + offset * qml.I(0))

    node = tailored(both)
    assert [list(ht.plan_of(node)(offset).offset) for offset in (1, 3)] == [[2, 1], [2, 3]]
    estimate = ht.plan_of(node)(3).measure(node)(3)
    assert (abs(estimate.value - plain(both)(3)) < 4 * estimate.standard_error).all()
    assert estimate.covariance[0, 1] > 0


def test_plan_of_holds_no_symmetry_that_only_its_angles_have():
    plan = ht.plan_of(tailored(circuit, symmetries=True))(0.0)
    assert tailored(circuit, 10**6, plan=plan)(1.5) == pytest.approx(plain(circuit)(1.5), abs=0.05)


def test_plan_of_refuses_what_has_no_plan():
    for given in (circuit, plain(circuit, 10)):
        with pytest.raises(TypeError, match="needs a QNode with tailor_measurements"):
            ht.plan_of(given)
    with pytest.raises(ValueError, match="no Pauli word"):
        ht.plan_of(tailored(lambda: qml.probs(0)))()
    with pytest.raises(ValueError, match="does not broadcast"):
        ht.plan_of(tailored(circuit))(np.zeros(2))


def rated(edges, rate):
    return ht.Connectivity(
        edges, wires=range(3), readout_errors=dict.fromkeys(range(3), (rate, rate))
    )


@pytest.mark.parametrize(
    ("planned_on", "decorator", "own"),
    [
        (rated([(0, 1)], 0.1), {"connectivity": rated([(0, 1)], 0.3)}, {"noise": True}),
        ("line", {"connectivity": rated([(0, 2)], 0.1), "readout_errors": True}, {}),
        ("none", {"connectivity": [(0, 1)]}, {"readout_errors": 0.1}),
    ],
    ids=["the plan's rates", "the decorator's rates on other edges", "a wire that it lacks"],
)
def test_rates_come_from_where_their_option_was_given(planned_on, decorator, own):
    node = qml.QNode(circuit, NoisyDevice(3, readout=(0.1, 0.1)), shots=50_000)
    plan = ht.plan_measurements(TERMS, planned_on)
    value, error = plan.measure(ht.tailor_measurements(node, **decorator), **own)()
    assert abs(value - plain(circuit)()) < 4 * error < 0.1


def test_an_earlier_use_of_a_plan_changes_no_result():
    fresh, used = (ht.plan_measurements(trihydrogen(), effort="fast") for _ in range(2))
    used.measure(plain(excitations, 1000))(np.array([2.0, -1.0, 1.0]))
    results = [plan.measure(plain(excitations, 1000))(CONVERGED) for plan in (fresh, used, used)]
    assert results[0] == results[1] == results[2]


def test_a_plan_outlives_the_executor_of_its_search():
    with ThreadPoolExecutor(2) as executor:
        plan = ht.plan_measurements(TERMS, executor=executor)
    value, error = pickle.loads(pickle.dumps(plan)).measure(plain(circuit, 5000))()
    assert abs(value - plain(circuit)()) < 4 * error
