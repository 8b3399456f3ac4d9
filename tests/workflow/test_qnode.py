"""A decorated QNode as an object: its device, its copies, and where its tape is split."""

import copy
import pickle

import numpy as np
import pennylane as qml
import pytest
from pennylane import X, Y, Z
from pennylane import numpy as pnp

import pennylane_ht as ht
from tests.workflow.circuits import ANGLES, TERMS, ansatz, energy_qnode, exact, operator

H = operator(TERMS)


def energy(angles):
    ansatz(angles)
    return qml.expval(H)


def tailored(function=energy, shots=None, device=None, **options):
    device = device or qml.device("default.qubit", seed=3)
    return ht.tailor_measurements(qml.QNode(function, device, shots=shots), **options)


def spent(qnode, *args):
    with qml.Tracker(qnode.device) as tracker:
        qnode(*args)
    return tracker.totals["shots"]


def test_the_users_device_is_unchanged_and_shares_its_tracker():
    device = qml.device("default.qubit", wires=3)
    plain, before = qml.QNode(energy, device, shots=100), set(vars(device))
    qnode = ht.tailor_measurements(plain)
    with qml.Tracker(device) as tracker:
        qnode(ANGLES)
    assert tracker.totals["shots"] == spent(qnode, ANGLES) == 100 < spent(plain, ANGLES)
    assert plain.device is device and set(vars(device)) - before <= {"_state_cache"}
    assert qnode.device == device and isinstance(qnode.device, type(device))
    assert (qnode.device.name, qnode.device.wires) == (device.name, device.wires)


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda q: pickle.loads(pickle.dumps(q))]
)
@pytest.mark.parametrize("called", [False, True])
def test_copies_are_tailored(duplicate, called):
    qnode = tailored(shots=40_000)
    if called:
        qnode(ANGLES)
    twin = duplicate(qnode)
    assert twin(ANGLES) == pytest.approx(exact(TERMS), abs=0.05)
    assert spent(twin, ANGLES) == 40_000
    assert qml.QNode(energy, duplicate(qnode.device))(ANGLES) == pytest.approx(exact(TERMS))


def test_update_moves_to_another_device():
    qnode, other = tailored(shots=100), qml.device("lightning.qubit", wires=3)
    with qml.Tracker(other) as tracker:
        qnode.update(device=other)(ANGLES)
        qnode(ANGLES)
    assert tracker.totals["shots"] == 100


@pytest.mark.parametrize("shots", [None, 1000])
def test_draw_and_specs_show_the_readout_circuits_at_the_device(shots):
    qnode = tailored(shots=shots)
    assert "╰Z" in qml.draw(qnode, level="device")(ANGLES)
    assert "╰Z" not in qml.draw(qnode)(ANGLES)
    resources = qml.specs(qnode, level="device")(ANGLES).resources
    assert len(resources) > 1 and any("CZ" in each.gate_types for each in resources)


@pytest.mark.parametrize("how", ["decorator", "append"])
@pytest.mark.parametrize("shots", [None, 1000])
def test_a_users_transform_sees_the_readout_gates(how, shots):
    seen = []

    @qml.transform
    def watch(tape):
        seen.extend(op.name for op in tape.operations)
        return [tape], lambda results: results[0]

    qnode = tailored(shots=shots)
    if how == "append":
        qnode.compile_pipeline.append(watch)
    else:
        qnode = watch(qnode)
    assert qnode(ANGLES) == pytest.approx(exact(TERMS), abs=0.3 if shots else 1e-9)
    assert "CZ" in seen
    assert not shots or spent(qnode, ANGLES) == shots


@pytest.mark.parametrize("level", ["user", "gradient", "device"])
def test_noise_at_any_level_is_corrected_once(level):
    def flip(op, **_):
        qml.BitFlip(0.0, op.wires[0])

    def circuit():
        return qml.expval(Z(0) + Z(1))

    qnode = tailored(circuit, device=qml.device("default.mixed"), readout_errors=0.1)
    model = qml.NoiseModel({qml.noise.op_eq(qml.RX): flip})
    assert qml.add_noise(qnode, model, level=level)() == pytest.approx(2 / 0.8)


def test_tapes_run_on_the_qnodes_device_are_corrected_once():
    """QNSPSAOptimizer applies the device's preprocessing itself, and then executes."""
    qnode = tailored(lambda: qml.expval(Z(0) + Z(1)), readout_errors=0.1)
    tape, steps = qml.workflow.construct_tape(qnode)(), qnode.device.preprocess_transforms()
    assert qml.execute([tape], qnode.device, transform_program=steps) == pytest.approx([2 / 0.8])


def test_constant_tensors_that_ask_for_gradients_are_not_expanded():
    def circuit(x):
        qml.RY(x, 0)
        return qml.expval(qml.Hamiltonian(pnp.array([1.0, 1e-3, 4.0]), [Z(0), X(0), qml.I(0)]))

    qnode = tailored(circuit, 10_000)
    for gradient in (qml.grad, qml.gradients.param_shift):
        assert gradient(qnode)(pnp.array(np.pi / 2)) == pytest.approx(-1, abs=0.003)


def test_snapshots_are_taken_once_with_all_the_shots():
    def circuit():
        qml.Snapshot("bits", qml.sample(wires=0))
        return energy(ANGLES)

    assert qml.snapshots(tailored(circuit, 50))()["bits"].shape == (50, 1)


def test_program_capture_is_refused_by_name():
    pytest.importorskip("jax")
    qnode = tailored(shots=10, device=qml.device("default.qubit", wires=3))
    qml.capture.enable()
    try:
        with pytest.raises(NotImplementedError, match="program capture"):
            qnode(ANGLES)
    finally:
        qml.capture.disable()


class TestSeeds:
    @staticmethod
    def values(device_for, count, **options):
        def circuit():
            return qml.expval(X(0) + Y(0) + Z(0))

        plan = ht.plan_measurements(X(0) + Y(0) + Z(0))
        return [tailored(circuit, 1, device_for(), plan=plan, **options)() for _ in range(count)]

    @pytest.mark.slow
    @pytest.mark.parametrize("name", ["default.qubit", "reference.qubit"])
    def test_rebuilt_qnodes_average_to_the_mean(self, name):
        values = self.values(lambda: qml.device(name, wires=1), 200, seed=1)
        assert abs(np.mean(values) - 1) < 4 * np.std(values) / np.sqrt(200)

    def test_a_seeded_device_repeats_its_draws(self):
        first, second = (qml.device("default.qubit", seed=4) for _ in range(2))
        assert self.values(lambda: first, 20, seed=1) == self.values(lambda: second, 20, seed=1)


@pytest.mark.parametrize("name", ["default.qubit", "default.mixed"])
@pytest.mark.parametrize("shots", [None, 20_000])
@pytest.mark.parametrize("measure", ["auto", "expval"])
def test_tuple_wire_labels(name, shots, measure):
    a, b = (0, 0), (0, 1)

    def circuit():
        qml.Hadamard([a])
        qml.CNOT([a, b])
        return qml.expval(X([a]) @ X([b]) - Y([a]) @ Y([b]) + 0.5 * Z([a]) + qml.I([b]))

    qnode = tailored(circuit, shots, qml.device(name, seed=0), measure=measure)
    assert qnode() == pytest.approx(3, abs=0.03)


@pytest.mark.parametrize("shots", [None, 10])
@pytest.mark.parametrize("kind", ["numpy", "autograd", "torch"])
def test_coefficients_that_change_in_place(kind, shots):
    ones = (
        pytest.importorskip("torch").ones
        if kind == "torch"
        else {"numpy": np, "autograd": pnp}[kind].ones
    )
    c = ones(2)
    observable = qml.Hamiltonian(c, [Z(0), Z(1)])
    qnode = tailored(lambda: qml.expval(observable), shots)
    assert qnode() == 2
    c *= 3
    assert qnode() == 6
    assert sum(ht.plan_measurements(observable).fragments[0].observable.values()) == 6
    plain = qml.QNode(lambda: qml.expval(observable), qml.device("default.qubit"), shots=10)
    assert ht.plan_measurements(observable).measure(plain)().energy == 6


def test_an_observable_that_is_rebuilt_is_read_again():
    qnode = ht.tailor_measurements(energy_qnode())
    values = [qnode(ANGLES, k * Z(2) + 0 * X(0)) for k in range(1, 30)]
    assert values == pytest.approx(exact({"IIZ": 1.0}) * np.arange(1, 30))
