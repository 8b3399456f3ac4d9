"""Gradients that are planned as gradients: right on average, and with fewer shots."""

import numpy as np
import pennylane as qml
import pytest
from pennylane import numpy as pnp

from pennylane_ht.backends.base import Backend
from pennylane_ht.backends.simulators.backend import SimulatorBackend
from tests.measuring.ansatzes import (
    CONVERGED,
    HARTREE_FOCK,
    UnknownDevice,
    chain,
    chain_hamiltonian,
    exact_gradient,
    excitations,
    plain,
    tailored,
)
from tests.measuring.spread import Recorder

LAYERS = np.random.default_rng(0).uniform(-1, 1, (2, 5))


@pytest.fixture
def record(monkeypatch):
    return Recorder(monkeypatch)


def mixed_gates(angles):
    qml.Rot(*angles[:3], wires=0)
    qml.RY(2 * angles[3], 1)
    qml.CRY(angles[3], [1, 2])
    qml.IsingXX(angles[4], [0, 1])
    qml.RX(angles[5], 4)
    qml.RZ(angles[6], 5)  # It acts on no measured wire.
    return qml.expval(chain_hamiltonian(5) + 0.5 * qml.Z(4) + 3 * qml.I(0))


@pytest.mark.parametrize(
    "options",
    [{}, {"guess": False}, {"symmetries": True}, {"overlap": False}, {"device": UnknownDevice}],
    ids=["default", "no guess", "symmetries", "disjoint", "unknown device"],
)
@pytest.mark.parametrize(
    ("function", "angles"), [(excitations, CONVERGED), (mixed_gates, np.arange(7) / 5)]
)
def test_the_schedules_average_to_the_exact_gradient(function, angles, options, monkeypatch):
    """With each word's exact mean in place of its samples, the result has no error at all."""

    def exact_means(backend, experiments):
        found = []
        for experiment in experiments:
            wires, means = experiment.wires, []
            for readout in experiment.readouts:
                gates = [*experiment.operations, *readout.operations()]
                tape = qml.tape.QuantumScript(gates, [qml.probs(wires=wires)])
                chances = qml.device("default.qubit").execute(tape)
                bits = np.arange(len(chances))[:, None] >> np.arange(len(wires))[::-1] & 1
                means.append(chances @ (1 - 2 * (bits @ readout.supports.T % 2)))
            found.append(np.concatenate(means))
        return found

    monkeypatch.setattr(Backend, "samples_directly", True)
    for backend in (Backend, SimulatorBackend):
        monkeypatch.setattr(backend, "word_means", exact_means)
    options = options | {"device": options["device"]()} if "device" in options else options
    found = qml.grad(tailored(function, 300, **options))(pnp.array(angles))
    assert found == pytest.approx(exact_gradient(function, angles), abs=1e-9)


@pytest.mark.parametrize("shots", [1, 2, 7])
def test_a_tiny_budget_is_unbiased_and_kept(shots):
    copies, angles = 200, pnp.array(LAYERS[:1, :3])
    qnode = tailored(chain, [shots] * copies)
    with qml.Tracker(qnode.device) as tracker:
        found = np.array(qml.gradients.param_shift(qnode)(angles))
    assert tracker.totals["shots"] <= 2 * angles.size * shots * copies
    errors = np.abs(found.mean(axis=0) - exact_gradient(chain, angles))
    assert (errors <= 4 * found.std(axis=0) / copies**0.5).all()


def test_shots_follow_the_coefficients_of_the_four_term_rule(record):
    runs = record(qml.grad(tailored(excitations)), pnp.array(CONVERGED))
    assert sum(run.shots for run in runs) <= 12 * 10_000
    coefficients = np.array([run.shift.coefficient for run in runs[1:]])
    assert sorted(set(coefficients.round(4))) == [0.0732, 0.4268]
    ideal = coefficients * [np.sqrt(run.shots * run.moments()[1]) for run in runs[1:]]
    shots = np.array([run.shots for run in runs[1:]])
    assert shots / shots.sum() == pytest.approx(ideal / ideal.sum(), rel=0.1)


@pytest.mark.slow
def test_the_guess_saves_shots_and_a_reference_does_no_harm(record):
    def cost(**options):
        return record.gradient_cost(tailored(excitations, **options), CONVERGED)

    guessed, blind = cost(), cost(guess=False)
    assert guessed < 0.8 * blind
    assert cost(reference=HARTREE_FOCK) < 1.05 * guessed
    assert cost(reference=HARTREE_FOCK, guess=False) < 1.1 * blind


def test_terms_beyond_a_light_cone_get_no_shots(record):
    angles = pnp.array(np.random.default_rng(1).uniform(-1, 1, (1, 8)))
    runs = record(qml.grad(tailored(chain)), angles)[1:]
    assert {run.schedule.wires for run in runs if run.shift.gate == 0} == {(0, 1, 2)}
    assert sum(run.shots for run in runs) < 0.7 * len(runs) * 10_000


def test_the_tapes_of_a_parameter_share_their_weights_on_an_unknown_device(record):
    """Otherwise the bias of uncorrected noise would not cancel between them."""
    qnode = tailored(excitations, 500, UnknownDevice(seed=0))
    runs = record(qml.grad(qnode), pnp.array(CONVERGED))[1:]
    assert len({id(run.schedule.weights) for run in runs}) == 3
    assert len({(run.shift.gate, id(run.schedule.weights)) for run in runs}) == 3


@pytest.mark.slow
@pytest.mark.parametrize("framework", ["jax", "jit", "torch", "transform"])
def test_other_frameworks(framework, record):
    qnode = tailored(chain, 100_000)
    found = []
    if framework == "torch":
        angles = pytest.importorskip("torch").tensor(LAYERS, requires_grad=True)
        runs = record(lambda: qnode(angles).backward())
        found.append(angles.grad.numpy())
    elif framework == "transform":
        runs = record(lambda: found.append(qml.gradients.param_shift(qnode)(pnp.array(LAYERS))))
    else:
        jax = pytest.importorskip("jax")
        gradient = jax.jit(jax.grad(qnode)) if framework == "jit" else jax.grad(qnode)
        runs = record(lambda: found.append(np.array(gradient(jax.numpy.array(LAYERS)))))
    assert sum(run.shift is not None for run in runs) == 2 * LAYERS.size
    assert np.array(found[0]) == pytest.approx(exact_gradient(chain, LAYERS), abs=0.04)


@pytest.mark.filterwarnings("ignore:Cached execution")
def test_second_derivatives():
    angles = pnp.array(LAYERS[:1, :4])
    found = qml.jacobian(qml.grad(tailored(chain, 400_000, max_diff=2)))(angles)
    assert found == pytest.approx(qml.jacobian(qml.grad(plain(chain)))(angles), abs=0.02)


def test_the_jacobian_of_several_observables():
    def several(angles):
        chain_energy = chain(angles)
        return chain_energy, qml.expval(qml.Z(4)), qml.expval(qml.X(0) + 2 * qml.I(0))

    def jacobian(qnode):
        return qml.jacobian(lambda x: pnp.stack(qnode(x)))(pnp.array(LAYERS))

    assert jacobian(tailored(several, 10**6)) == pytest.approx(jacobian(plain(several)), abs=0.02)


def test_a_recipe_with_an_unshifted_term_keeps_every_term(record):
    class Forward(qml.RY):
        grad_recipe = ([[1.0, 1.0, np.pi / 2], [-0.5, 1.0, 0.0], [-0.5, 1.0, np.pi]],)

    def circuit(angle):
        Forward(angle, 0)
        return qml.expval(qml.Z(0) + 5 * qml.Z(1))

    assert qml.grad(tailored(circuit, 10**6))(pnp.array(0.4)) == pytest.approx(
        -np.sin(0.4), abs=0.01
    )


def test_a_named_allocation_keeps_the_shots_of_every_tape(record):
    runs = record(qml.grad(tailored(excitations, 1000, allocation="norm")), pnp.array(CONVERGED))
    assert [run.shots for run in runs] == [1000] * 13


def test_the_same_seeds_give_the_same_descent():
    def descent():
        qnode, angles = tailored(excitations, 2000), pnp.zeros(3)
        for _ in range(3):
            angles = angles - 0.8 * qml.grad(qnode)(angles)
        return angles.tolist()

    assert descent() == descent()
