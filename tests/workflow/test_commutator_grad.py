"""Gradients from commutators, against differences of the plain QNode's exact values."""

import pickle
from functools import cache

import numpy as np
import pennylane as qml
import pytest
from pennylane import X, Y, Z
from pennylane import numpy as pnp

import pennylane_ht as ht
from tests.measuring.ansatzes import HARTREE_FOCK, UnknownDevice, trihydrogen

pytestmark = pytest.mark.filterwarnings("error:(commutator_grad|tailor_measurements)")

MANY = 10**12  # A simulator draws them at once, and they leave an error of about 1e-5.
WORDS = [X(0) @ X(1), Y(1) @ Y(2), Z(0), Z(1) @ Z(2), X(2), qml.I(0)]
SIZES = np.array([0.7, -0.4, 0.9, 0.5, 0.0, 1.5])
H = qml.dot(SIZES, WORDS)
ANGLES = np.array([0.3, -0.8, 1.1, 0.5])
SINGLES, DOUBLES = qml.qchem.excitations(2, 6)


def tailored(function, shots=MANY, device=None, tolerance=None, max_diff=1, **options):
    keywords = {} if tolerance is None else {"tolerance": tolerance}
    qnode = qml.QNode(
        function,
        device or qml.device("default.qubit", seed=1),
        shots=shots,
        diff_method=ht.commutator_grad,
        gradient_kwargs=keywords,
        max_diff=max_diff,
    )
    return ht.tailor_measurements(qnode, effort="fast", **options)


def differences(function, x, device="default.qubit"):
    plain, x = qml.QNode(function, qml.device(device)), np.array(x, float)
    steps = 1e-5 * np.eye(x.size).reshape(-1, *x.shape)
    slopes = np.array([np.subtract(plain(x + s), plain(x - s)) / 2e-5 for s in steps])
    return slopes.T.reshape(*slopes.shape[1:], *x.shape)


def gates(x):
    qml.RY(x[0], 0)
    qml.CNOT([0, 1])
    qml.RX(x[1], 1)
    qml.IsingXY(x[2], [1, 2])
    qml.Hadamard(2)
    qml.RZ(x[3] * x[0], 0)


def energy(x):
    gates(x)
    return qml.expval(H)


def joint(x):
    gates(x)
    return qml.expval(qml.dot([x[4 + k] for k in range(len(WORDS))], WORDS))


def excitations(x):
    qml.AllSinglesDoubles(x, range(6), HARTREE_FOCK, singles=SINGLES, doubles=DOUBLES)
    return qml.expval(trihydrogen())


def spent(qnode, x):
    """The gradient, and the jobs, shots and states that it takes beyond the forward pass."""
    with qml.Tracker(qnode.device) as tracker:
        found = qml.grad(qnode)(pnp.array(x))
    totals = tracker.totals
    return (
        found,
        totals["batches"] - 1,
        totals["shots"] - qnode.shots.total_shots,
        totals["simulations"] - 1,
    )


ANY_GATES = {
    "rotations": gates,
    "Rot and CRot": lambda x: (qml.Rot(*x[:3], 0), qml.H(1), qml.CRot(*x[1:], [1, 2])),
    "controlled": lambda x: (qml.H(0), qml.CRY(x[0], [0, 1]), qml.ctrl(qml.RX(x[1], 2), [0, 1])),
    "shared": lambda x: [(qml.RY(x[0], w), qml.IsingZZ(x[1], [w, (w + 1) % 3])) for w in range(3)],
    "exp": lambda x: (qml.H(0), qml.exp(Y(0) @ X(1), 1j * x[0]), qml.RY(x[1], 2)),
    "evolve": lambda x: (qml.RY(x[1], 1), qml.evolve(X(0) @ Y(1) + 0.3 * Z(1), x[0])),
    "Trotter": lambda x: qml.TrotterProduct(X(0) @ Y(1) + 0.3 * Z(1) + Y(2), x[0], n=2),
    "ancilla": lambda x: (qml.RY(x[0], "a"), qml.CNOT(["a", 0]), qml.IsingXX(x[1], ["a", 1])),
    "amplitudes": lambda x: (qml.StatePrep(np.arange(8.0), range(3), normalize=True), gates(x)),
    "matrix": lambda x: (gates(x), qml.QubitUnitary(qml.CRX(0.4, [0, 1]).matrix(), [2, 0])),
    "global phase": lambda x: (qml.GlobalPhase(x[1]), gates(x)),
    "quarter turns": lambda x: (qml.RY(x[0] - 0.3 + np.pi / 2, 0), qml.RY(x[1] + 0.8, 1)),
}


@pytest.mark.parametrize("name", ANY_GATES)
def test_any_gates_get_exact_derivatives_at_no_tolerance(name):
    def function(x):
        ANY_GATES[name](x)
        return qml.expval(H)

    found, jobs, shots, _ = spent(tailored(function, tolerance=0), ANGLES)
    assert found == pytest.approx(differences(function, ANGLES), abs=1e-4)
    assert jobs == 1 and 0.99 * MANY < shots <= MANY


def test_a_wire_that_the_connectivity_lacks_is_not_measured():
    def function(x):
        ANY_GATES["ancilla"](x)
        return qml.expval(H)

    found = qml.grad(tailored(function, connectivity=[(0, 1), (1, 2)]))(pnp.array(ANGLES))
    assert found == pytest.approx(differences(function, ANGLES), abs=1e-4)


@pytest.mark.slow
def test_a_wide_shallow_circuit_is_exact_from_one_state():
    def function(x):
        for layer in range(2):
            for wire in range(10):
                qml.RY(x[10 * layer + wire], wire)
            for wire in range(layer, 9, 2):
                qml.CNOT([wire, wire + 1])
        return qml.expval(qml.sum(*(p(w) @ p(w + 1) for w in range(9) for p in (X, Y, Z))))

    x = np.random.default_rng(0).uniform(-1, 1, 20)
    found, _, _, states = spent(tailored(function, tolerance=0), x)
    assert found == pytest.approx(differences(function, x), abs=1e-4)
    assert states == 1


@pytest.mark.slow
def test_the_bias_stays_within_the_tolerance_and_shifts_take_the_rest():
    positions = np.array([[0, 0, 2.0 * k] for k in range(4)])
    hamiltonian = qml.qchem.molecular_hamiltonian(qml.qchem.Molecule(["H"] * 4, positions))[0]

    def function(x):
        qml.BasisState(np.repeat([1, 0], 4), range(8))
        for k, wires in enumerate(qml.qchem.excitations(4, 8)[1][:10]):
            qml.DoubleExcitation(x[k], wires)
        return qml.expval(hamiltonian)

    x = np.random.default_rng(3).normal(0, 0.8, 10)
    tape = qml.tape.make_qscript(function)(x).copy(measurements=[qml.state()])
    (vector,) = qml.execute([tape], qml.device("default.qubit", wires=8))
    matrix = qml.matrix(hamiltonian, wire_order=range(8))
    spread = np.linalg.norm(matrix @ vector - np.vdot(vector, matrix @ vector) * vector)
    exact, biases, states = differences(function, x), [], []
    for tolerance in (0, 0.25, 2):
        found, _, _, count = spent(tailored(function, tolerance=tolerance), x)
        biases.append(np.abs(found - exact).max())
        states.append(count)
        assert biases[-1] <= tolerance * spread + 1e-4
    assert biases[-1] > 2e-3 and states[0] > states[1] > states[2] == 1


@cache
def tapered():
    hamiltonian = trihydrogen()
    generators = qml.symmetry_generators(hamiltonian)
    flips, sector = (
        qml.paulix_ops(generators, 6),
        qml.qchem.optimal_sector(hamiltonian, generators, 2),
    )
    bits = qml.qchem.taper_hf(generators, flips, sector, 2, 6)
    small = qml.taper(hamiltonian, generators, flips, sector)
    kinds = [(qml.DoubleExcitation, w) for w in DOUBLES] + [
        (qml.SingleExcitation, w) for w in SINGLES
    ]
    factories = [
        qml.taper_operation(g, generators, flips, sector, range(6), op_wires=w) for g, w in kinds
    ]
    return small, bits, factories


def tapered_energy(x):
    hamiltonian, bits, factories = tapered()
    qml.BasisState(bits, hamiltonian.wires)
    for k, factory in enumerate(factories):
        factory(x[k])
    return qml.expval(hamiltonian)


def with_energy(template):
    return lambda x: (template(x), qml.expval(trihydrogen()))[1]


WIRES = qml.qchem.excitations_to_wires(SINGLES, DOUBLES)
TEMPLATES = {
    "AllSinglesDoubles": (excitations, (8,)),
    "UCCSD": (with_energy(lambda x: qml.UCCSD(x, range(6), *WIRES, HARTREE_FOCK)), (8,)),
    "kUpCCGSD": (
        with_energy(lambda x: qml.kUpCCGSD(x, range(6), init_state=HARTREE_FOCK)),
        qml.kUpCCGSD.shape(1, 6, 0),
    ),
    "GateFabric": (
        with_energy(lambda x: qml.GateFabric(x, range(6), HARTREE_FOCK, include_pi=True)),
        qml.GateFabric.shape(2, 6),
    ),
    "tapered": (tapered_energy, (8,)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TEMPLATES)
def test_excitation_templates_need_only_their_own_state(name):
    function, shape = TEMPLATES[name]
    x = np.random.default_rng(0).normal(0, 0.02, shape)
    tapered()  # It is built outside any tape.
    found, _, _, states = spent(tailored(function), x)
    assert found == pytest.approx(differences(function, x, "lightning.qubit"), abs=5e-4)
    assert states == 1


@pytest.mark.slow
def test_one_state_beats_parameter_shift_at_equal_shots():
    x, by_commutators = pnp.full(8, 0.05), tailored(excitations, 32_000)
    by_shifts = qml.set_shots(by_commutators.update(diff_method="parameter-shift"), 1000)
    ours, theirs = (
        np.var([qml.grad(q)(x) for _ in range(8)], 0).sum() for q in (by_commutators, by_shifts)
    )
    assert 4 * ours < theirs


def test_few_shots_give_no_bias():
    qnode = tailored(energy, 3)
    found = np.array([qml.grad(qnode)(pnp.array(ANGLES)) for _ in range(150)])
    errors = np.abs(found.mean(0) - differences(energy, ANGLES))
    assert (errors <= 4 * found.std(0) / len(found) ** 0.5 + 1e-9).all()


def gradient_by(framework, qnode, x):
    if framework == "autograd":
        return qml.grad(qnode)(pnp.array(x))
    if framework == "torch":
        tensor = pytest.importorskip("torch").tensor(x, requires_grad=True)
        qnode(tensor).backward()
        return tensor.grad.numpy()
    jax = pytest.importorskip("jax")
    return (jax.jit(jax.grad(qnode)) if framework == "jit" else jax.grad(qnode))(jax.numpy.array(x))


@pytest.mark.slow
@pytest.mark.parametrize("framework", ["autograd", "torch", "jax", "jit"])
def test_angles_and_coefficients_come_from_one_job(framework):
    x, qnode = np.append(ANGLES, SIZES), tailored(joint, 10**9)
    with qml.Tracker(qnode.device) as tracker:
        found = np.array(gradient_by(framework, qnode, x))
    assert found == pytest.approx(differences(joint, x), abs=2e-3)
    assert tracker.totals["batches"] == 2 and tracker.totals["shots"] <= 2 * 10**9


@pytest.mark.slow
def test_vmap_over_angles_and_coefficients():
    jax = pytest.importorskip("jax")
    xs = np.append(ANGLES, SIZES) * np.array([[1.0], [0.5]])
    values, found = jax.jit(jax.vmap(jax.value_and_grad(tailored(joint, 10**9))))(xs)
    assert np.array(found) == pytest.approx(np.array([differences(joint, x) for x in xs]), abs=2e-3)
    exact = [qml.QNode(joint, qml.device("default.qubit"))(x) for x in xs]
    assert np.array(values) == pytest.approx(exact, abs=2e-3)
    assert np.array(jax.vmap(jax.jit(tailored(joint, 10**9)))(xs)) == pytest.approx(exact, abs=2e-3)


def test_several_means_a_shot_vector_and_broadcast_inputs():
    def function(x):
        qml.RX(np.array([0.2, 1.3]), 2)
        gates(x)
        other = qml.dot([x[0], 1.0], [Y(1), Z(2)])
        return qml.expval(H), qml.expval(other)

    qnode = tailored(function, (MANY, MANY // 2))
    found = qml.jacobian(lambda x: pnp.stack([pnp.stack(own) for own in qnode(x)]))(
        pnp.array(ANGLES)
    )
    exact = differences(function, ANGLES).transpose(1, 0, 2)
    assert found == pytest.approx(np.array([exact, exact]), abs=1e-4)


def test_as_a_transform_of_the_qnode():
    qnode = tailored(energy).update(diff_method="best")
    with qml.Tracker(qnode.device) as tracker:
        found = ht.commutator_grad(qnode, tolerance=0)(pnp.array(ANGLES))
    assert found == pytest.approx(differences(energy, ANGLES), abs=1e-4)
    assert tracker.totals["shots"] <= MANY


def test_a_channel_gives_the_derivative_of_the_noisy_energy():
    def function(x):
        gates(x)
        qml.AmplitudeDamping(0.3, 1)
        qml.RY(x[1], 1)
        return qml.expval(H)

    found = qml.grad(tailored(function, device=qml.device("default.mixed", seed=0)))(
        pnp.array(ANGLES)
    )
    assert found == pytest.approx(differences(function, ANGLES, "default.mixed"), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"symmetries": True}, {"twirl": True}, {"allocation": "norm"}])
def test_the_decorators_options_on_any_device(options):
    qnode = tailored(energy, 400_000, UnknownDevice(seed=0), **options)
    assert qml.grad(qnode)(pnp.array(ANGLES)) == pytest.approx(
        differences(energy, ANGLES), abs=0.03
    )


def test_a_given_plan_serves_the_energy_alone():
    qnode = tailored(energy, plan=ht.plan_measurements(H, "line"))
    with pytest.warns(UserWarning, match="effort"):
        found = qml.grad(qnode)(pnp.array(ANGLES))
    assert found == pytest.approx(differences(energy, ANGLES), abs=1e-4)


def probabilities(x):
    gates(x)
    return qml.probs([0])


@pytest.mark.parametrize(
    ("function", "make", "cause"),
    [
        (
            energy,
            lambda f: qml.QNode(
                f, qml.device("default.qubit"), shots=10**5, diff_method=ht.commutator_grad
            ),
            "needs a QNode with tailor",
        ),
        (energy, lambda f: tailored(f, 10**6, max_diff=2), "second derivative"),
        (energy, lambda f: tailored(f, 10**6, measure="expval"), "expectation values"),
        (energy, lambda f: qml.compile(tailored(f, 10**6)), "later transform"),
        (probabilities, lambda f: tailored(f, 10**6), "mean of a Pauli sum"),
    ],
)
def test_parameter_shift_stands_in_with_a_warning(function, make, cause):
    qnode = make(function)
    with qml.Tracker(qnode.device) as tracker, pytest.warns(UserWarning, match=cause):
        found = qml.jacobian(qnode)(pnp.array(ANGLES))
    assert found == pytest.approx(differences(function, ANGLES), abs=0.05)
    assert "tailor" in cause or tracker.totals["shots"] <= 2 * 10**6


def test_without_shots_it_is_exact():
    found = qml.grad(tailored(joint, None))(pnp.array([*ANGLES, *SIZES]))
    assert found == pytest.approx(differences(joint, [*ANGLES, *SIZES]), abs=1e-8)


@pytest.mark.parametrize("tolerance", [-0.1, np.nan, "small", True])
def test_a_bad_tolerance_is_refused_before_a_shot(tolerance):
    qnode = tailored(energy, 100, tolerance=tolerance)
    with qml.Tracker(qnode.device) as tracker, pytest.raises(ValueError, match="tolerance must"):
        qml.grad(qnode)(pnp.array(ANGLES))
    assert not tracker.totals


def test_fewer_shots_than_shifted_circuits_are_refused():
    def function(x):
        gates(x)
        qml.BitFlip(0.1, 0)
        return qml.expval(H)

    with pytest.raises(ValueError, match=r"at least \d+ shots in all, got 4"):
        qml.grad(tailored(function, 4, qml.device("default.mixed")))(pnp.array(ANGLES))


def test_it_is_repeatable_and_survives_a_pickle():
    first, second = tailored(energy, 1000), tailored(energy, 1000)
    assert np.array_equal(*(qml.grad(qnode)(pnp.array(ANGLES)) for qnode in (first, second)))
    first(ANGLES)  # The last tape held the tracers of autograd.
    copy = qml.set_shots(pickle.loads(pickle.dumps(first)), MANY)
    assert qml.grad(copy)(pnp.array(ANGLES)) == pytest.approx(differences(energy, ANGLES), abs=1e-4)
