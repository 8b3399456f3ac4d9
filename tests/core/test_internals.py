"""The private names of PennyLane and autograd, and what happens when a release drops one."""

import autograd
import numpy as np
import pennylane as qml
import pytest

import pennylane_ht as ht
from pennylane_ht.core import internals


def bell():
    qml.Hadamard(0)
    qml.CNOT([0, 1])
    return qml.expval(qml.X(0) @ qml.X(1) + qml.Z(0) @ qml.Z(1))


@pytest.mark.parametrize("name", ["default.qubit", "default.mixed", "lightning.qubit"])
def test_simulators_have_an_rng(name):
    assert internals.generator_of(qml.device(name, wires=2)) is not None


def test_a_key_of_jax_is_kept_as_prng_key():
    key = pytest.importorskip("jax").random.PRNGKey(0)
    assert internals.samples_with_jax(qml.device("default.qubit", seed=key))
    assert not internals.samples_with_jax(qml.device("default.qubit", seed=0))


def test_lightning_has_mcmc():
    for mcmc in (False, True):
        assert internals.may_sample_by_mcmc(qml.device("lightning.qubit", mcmc=mcmc)) is mcmc


@pytest.mark.parametrize("name", ["_rng", "_mcmc"])
def test_a_simulator_that_lacks_a_name_runs_ordinary_tapes(name, monkeypatch):
    device = qml.device("lightning.qubit", wires=2)
    whole = qml.device("lightning.qubit", wires=2)
    delattr(device, name)
    batches = []
    monkeypatch.setattr(
        device, "execute", lambda tapes, config: batches.append(tapes) or whole.execute(tapes)
    )
    for method in ("setup_execution_config", "preprocess_transforms"):
        monkeypatch.setattr(device, method, getattr(whole, method))
    assert ht.tailor_measurements(qml.QNode(bell, device, shots=10))() == pytest.approx(2)
    assert len(batches) == 1


def test_boxes_have_a_trace_and_a_value():
    seen = []

    def square(x):
        seen.append(len(set(internals.autograd_traces(x))))
        return x * x

    autograd.grad(square)(1.0), autograd.grad(autograd.grad(square))(1.0), square(1.0)
    assert seen == [1, 2, 0]


def test_a_pipeline_is_a_list_of_steps_that_know_their_transform():
    node = qml.transforms.merge_rotations(qml.QNode(bell, qml.device("default.qubit")), 0.1)
    steps = internals.steps_of(internals.pipeline_of(node))
    steps[0] = internals.with_arguments(steps[0], 0.2)
    assert node.compile_pipeline[0] == qml.transforms.merge_rotations(node, 0.2).compile_pipeline[1]


def test_a_decorated_qnode_is_left_with_its_tape_and_qfunc_output():
    plain = qml.QNode(bell, qml.device("default.qubit"), shots=10)
    node = ht.tailor_measurements(plain)
    assert np.isclose(node(), plain())
    qml.assert_equal(node._tape, plain._tape)
    qml.assert_equal(node._qfunc_output, plain._qfunc_output)


def test_the_stand_ins_pass_for_what_they_replace():
    node = ht.tailor_measurements(qml.QNode(bell, qml.device("default.qubit"), shots=10))
    assert isinstance(node.device, qml.devices.DefaultQubit)
    for own in (node, ht.measure_shadow(node)):
        assert type(qml.set_shots(own, 20)) is type(own) is not qml.QNode
