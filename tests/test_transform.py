"""The transform as a PennyLane transform: what it accepts, returns and refuses."""

import copy
import pickle

import numpy as np
import pennylane as qml
import pytest
from pennylane import I, X, Y, Z
from pennylane import numpy as pnp

import pennylane_ht as ht
from tests.oracles import random_terms
from tests.workflow.circuits import (
    ANGLES,
    TERMS,
    ansatz,
    assert_same,
    energy_qnode,
    exact,
    operator,
    tapes_of,
)

H = operator(TERMS)


def tailored(function, shots=None, device=None, **options):
    device = device or qml.device("default.qubit", seed=3)
    return ht.tailor_measurements(qml.QNode(function, device, shots=shots), **options)


def tape_of(*measurements, shots=None):
    return qml.tape.QuantumScript(qml.tape.make_qscript(ansatz)(ANGLES), measurements, shots=shots)


def run(tapes):
    return qml.execute(tapes, qml.device("default.qubit", seed=0))


class TestInputsThatMustComeOutRight:
    @pytest.mark.parametrize("shots", [None, 1, 100])
    @pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1), (1, 2, 0)])
    def test_identity_in_any_position(self, order, shots):
        terms = [Z(1), Z(0), I(0)]
        assert tailored(lambda: qml.expval(qml.sum(*[terms[k] for k in order])), shots)() == 3

    def test_words_of_one_circuit_share_their_shot(self):
        def bell():
            qml.Hadamard(0)
            qml.CNOT([0, 1])
            return qml.expval(Z(0) + Z(1))

        qnode = tailored(bell, shots=1)
        assert {float(qnode()) for _ in range(30)} == {-2.0, 2.0}

    def test_repeated_word_beside_another_measurement(self):
        def circuit():
            qml.RX(0.3, 0)
            qml.RX(0.9, 1)
            return qml.expval(Y(0) + Y(0)), qml.expval(Y(1))

        assert_same(tailored(circuit)(), (-2 * np.sin(0.3), -np.sin(0.9)))

    @pytest.mark.parametrize("shots", [None, 10])
    def test_one_word_spelled_in_two_orders(self, shots):
        assert tailored(lambda: qml.expval(0.5 * Z(0) @ Z(4) + Z(4) @ Z(0)), shots)() == 1.5

    def test_coefficient_gradient_is_the_means(self):
        def circuit(a, b):
            ansatz(ANGLES)
            return qml.expval(Y(0) @ Z(1) * a + X(1) * b)

        gradient = qml.grad(tailored(circuit))(pnp.array(0.3), pnp.array(-2.0))
        assert_same(gradient, (exact({"YZI": 1}), exact({"IXI": 1})))

    def test_shot_vector_with_broadcasting(self):
        def circuit(angle):
            qml.RY(angle, 0)
            return qml.expval(X(0) + 2 * Z(0) + I(0))

        angles = np.array([0.2, 2.0])
        got = tailored(circuit, shots=(20_000, 30_000, 20_000))(angles)
        assert_same(got, (np.sin(angles) + 2 * np.cos(angles) + 1,) * 3, atol=0.1)
        assert not np.array_equal(got[0], got[2])

    def test_shots_are_the_total(self):
        qnode = tailored(lambda: qml.expval(X(0) + X(0) @ X(1)), shots=20)
        with qml.Tracker(qnode.device) as tracker:
            qnode()
        assert tracker.totals["shots"] == 20

    def test_variance_is_the_true_one(self):
        def circuit():
            qml.RY(0.7, 0)
            return qml.var(X(0) + Y(0))

        assert tailored(circuit)() == pytest.approx(2 - np.sin(0.7) ** 2)

    @pytest.mark.parametrize("shots", [None, 100])
    def test_wire_that_the_device_lacks(self, shots):
        device = qml.device("default.qubit", wires=2)
        with pytest.raises(qml.exceptions.WireError, match="7"):
            tailored(lambda: qml.expval(X(0) + Z(7)), shots, device)()

    def test_imaginary_coefficient(self):
        assert tailored(lambda: qml.expval(1j * Z(0) @ Z(0) + 2))() == pytest.approx(2 + 1j)

    def test_openfermion_wires(self):
        openfermion = pytest.importorskip("openfermion")
        given = openfermion.QubitOperator("X1") + openfermion.QubitOperator("Z2")
        observable = qml.from_openfermion(given)

        def circuit():
            qml.Hadamard(1)
            return qml.expval(observable)

        qnode = tailored(circuit, shots=10)
        assert qnode() == pytest.approx(2)
        assert {wire for tape in tapes_of(qnode) for wire in tape.wires} == {1, 2}

    @pytest.mark.parametrize("connectivity", ["line", "ring", "star", "all", "none"])
    def test_random_sum(self, connectivity):
        rng = np.random.default_rng(5)
        terms, angles = random_terms(rng, 4, 40), rng.uniform(-2, 2, 4)
        qnode = ht.tailor_measurements(energy_qnode(), connectivity, effort="fast")
        assert qnode(angles, operator(terms)) == pytest.approx(exact(terms, angles))

    def test_hermitian_beside_a_pauli_sum(self):
        def circuit():
            ansatz(ANGLES)
            return qml.expval(qml.Hermitian(np.array([[1, 2j], [-2j, 0]]), 1)), qml.expval(H)

        assert_same(tailored(circuit)(), qml.QNode(circuit, qml.device("default.qubit"))())


class TestWaysToApply:
    def test_is_a_transform(self):
        assert isinstance(ht.tailor_measurements, type(qml.transforms.cancel_inverses))
        assert pickle.loads(pickle.dumps(ht.tailor_measurements)) is ht.tailor_measurements

    @pytest.mark.parametrize(
        "decorator",
        [
            lambda: ht.tailor_measurements,
            lambda: ht.tailor_measurements(),
            lambda: ht.tailor_measurements("line"),
            lambda: ht.tailor_measurements([(0, 1), (1, 2)]),
            lambda: ht.tailor_measurements(connectivity=iter([(0, 1), (1, 2)])),
            lambda: qml.transforms.cancel_inverses + ht.tailor_measurements(effort="fast"),
            lambda: qml.CompilePipeline(ht.tailor_measurements),
        ],
    )
    def test_decorators(self, decorator):
        qnode = decorator()(energy_qnode())
        assert qnode(ANGLES, H) == pytest.approx(exact(TERMS))
        assert any(op.name == "CZ" for tape in tapes_of(qnode, ANGLES, H) for op in tape)

    def test_tape(self):
        tapes, combine = ht.tailor_measurements(tape_of(qml.expval(H)))
        assert combine(run(tapes)) == pytest.approx(exact(TERMS))

    @pytest.mark.parametrize("pipeline", [False, True])
    def test_batch(self, pipeline):
        batch = [tape_of(qml.expval(H)), tape_of(qml.expval(2 * H), qml.expval(I(0)))]
        transform = ht.tailor_measurements
        tapes, combine = (qml.CompilePipeline(transform) if pipeline else transform)(batch)
        assert_same(combine(run(tapes)), (exact(TERMS), (2 * exact(TERMS), 1.0)))

    def test_device(self):
        device = ht.tailor_measurements(qml.device("default.qubit"), "line")
        assert energy_qnode(device)(ANGLES, H) == pytest.approx(exact(TERMS))

    def test_shots_may_be_set_afterwards(self):
        qnode = qml.set_shots(ht.tailor_measurements(energy_qnode()), 77)
        assert sum(tape.shots.total_shots for tape in tapes_of(qnode, ANGLES, H)) == 77

    def test_twice(self):
        qnode = ht.tailor_measurements(ht.tailor_measurements(energy_qnode()))
        assert qnode(ANGLES, H) == pytest.approx(exact(TERMS))

    def test_nothing_is_changed_or_queued(self):
        observable, plain = operator(TERMS), energy_qnode(shots=100)
        before, terms = copy.deepcopy(observable), dict(observable.pauli_rep)
        with qml.queuing.AnnotatedQueue() as queue:
            ht.tailor_measurements(plain)(ANGLES, observable)
        qml.assert_equal(observable, before)
        assert dict(observable.pauli_rep) == terms
        assert observable.grouping_indices is None
        assert not plain.compile_pipeline
        assert not queue.queue

    def test_saved_files(self, tmp_path):
        ht.group_terms(H).save(tmp_path / "grouping.json")
        ht.plan_measurements(H).save(tmp_path / "plan.json")
        for given in ({"grouping": tmp_path / "grouping.json"}, {"plan": f"{tmp_path}/plan.json"}):
            qnode = ht.tailor_measurements(energy_qnode(), **given)
            assert qnode(ANGLES, H) == pytest.approx(exact(TERMS))


class TestBadInput:
    @pytest.mark.parametrize(
        ("options", "error", "message"),
        [
            ({"connectivity": "lime"}, ValueError, "unknown connectivity 'lime'"),
            ({"connectivity": [(0, 1), (2, 2)]}, ValueError, "self-loop on wire 2"),
            ({"connectivity": 3}, TypeError, "connectivity must be"),
            ({"efort": "fast"}, TypeError, "unknown option 'efort'"),
            ({"alocation": "norm"}, TypeError, "did you mean 'allocation'"),
            ({"solver": "magic"}, ValueError, "solver"),
            ({"allocation": "even"}, ValueError, "allocation"),
            ({"trust": 2}, ValueError, "trust"),
            ({"max_circuits": 0}, ValueError, "max_circuits"),
            ({"reference": [0.5, 0.5, 0.5]}, ValueError, "reference"),
            ({"cache": True}, TypeError, "GroupingCache"),
            ({"grouping": [["XX"]]}, TypeError, "grouping must be a Grouping"),
            ({"plan": 1}, TypeError, "plan must be a Plan"),
            ({"measure": "counts"}, ValueError, "measure"),
            ({"readout_errors": {0: (0.6, 0.6)}}, ValueError, "wire 0"),
            ({"readout_errors": True}, ValueError, "no readout error"),
        ],
    )
    def test_options_fail_at_decoration(self, options, error, message):
        with pytest.raises(error, match=message):
            ht.tailor_measurements(**options)
        with pytest.raises(error, match=message):
            ht.tailor_measurements(energy_qnode(), **options)

    @pytest.mark.parametrize("value", [np.nan, np.inf, pnp.array(np.nan)])
    def test_coefficient_that_is_not_finite(self, value):
        with pytest.raises(ValueError, match=r"Z\(1\) is not finite"):
            tailored(lambda: qml.expval(X(0) + value * Z(1)))()

    def test_wire_that_the_connectivity_lacks(self):
        with pytest.raises(ValueError, match="wire 2 is not in the connectivity"):
            ht.tailor_measurements(energy_qnode(), [(0, 1)])(ANGLES, H)

    @pytest.mark.parametrize("name", ["grouping", "plan"])
    def test_circuits_made_for_other_edges(self, name):
        make = ht.group_terms if name == "grouping" else ht.plan_measurements
        given = {name: make({"XIX": 1.0, "YIY": 1.0, "IZI": 1.0}, "all")}
        for connectivity in ("line", [(0, 1), (1, 2)]):
            with pytest.raises(ValueError, match=rf"{name} was made for other edges.*\(0, 2\)"):
                ht.tailor_measurements(connectivity=connectivity, **given)
        with pytest.raises(ValueError, match="max_cz=0"):
            ht.tailor_measurements(max_cz=0, **given)

    def test_plan_excludes_its_own_options(self):
        plan = ht.plan_measurements(H, effort="fast")
        with pytest.raises(ValueError, match="already fixes reference="):
            ht.tailor_measurements(plan=plan, reference=[0, 0, 1])
        with pytest.raises(ValueError, match="already fixes grouping="):
            ht.tailor_measurements(plan=plan, grouping=ht.group_terms(H))

    def test_damaged_file(self, tmp_path):
        (tmp_path / "plan.json").write_text("{")
        with pytest.raises(ValueError, match=r"plan\.json"):
            ht.tailor_measurements(plan=tmp_path / "plan.json")


@pytest.mark.parametrize("device", ["default.qubit", "default.mixed", "lightning.qubit"])
@pytest.mark.parametrize("method", [None, "best"])
def test_the_same_sum_in_another_order(device, method):
    """PennyLane gives the second of two such Sums the eigenvectors of the first."""
    terms = {"ZZI": 0.5, "IZZ": -1.0, "IIZ": 2.0, "ZIZ": 0.3}
    for listed in (terms, dict(reversed(terms.items()))):
        qnode = ht.tailor_measurements(energy_qnode(device, diff_method=method))
        assert qnode(ANGLES, operator(listed)) == pytest.approx(exact(terms))
