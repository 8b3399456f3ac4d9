"""One use of each of PennyLane's public tools, for a plain and a decorated QNode alike.

A use takes a ``Case``, builds its QNodes with it, and returns something to compare.
"""

import inspect
import pkgutil
import types
from dataclasses import dataclass
from importlib import import_module

import numpy as np
import pennylane as qml
import pytest
from pennylane import X, Y, Z
from pennylane import numpy as pnp
from pennylane.transforms.core import Transform

ANGLES = np.array([0.35, -0.2, 0.55])
TOOLS = {}
EXPERIMENTAL = {"ftqc", "labs"}  # "import pennylane" leaves these out.


@dataclass
class Case:
    decorate: object
    shots: int | None
    trainable: bool  # Whether a coefficient depends on the QNode's argument.

    def observable(self, x):
        # Plain PennyLane adds the offset of a trainable sum to its derivatives, so it has none.
        first, offset = (x[2] + 0.45, 0.0) if self.trainable else (1.0, 2.0)
        return qml.Hamiltonian([first, 0.5, 0.3, -0.4, offset], WORDS)

    def qnode(self, function=None, device="default.qubit", wires=3, **options):
        def energy(x):
            ansatz(x)
            return qml.expval(self.observable(x))

        device = qml.device(device, wires=wires, seed=5)
        return self.decorate(qml.QNode(function or energy, device, shots=self.shots, **options))

    @property
    def x(self):
        return pnp.array(ANGLES)


WORDS = [X(0) @ X(1), Z(0) @ Z(1), Z(0), Y(0) @ Y(1), qml.I(0)]


def ansatz(x):
    """Angles are scaled, and shared between gates."""
    qml.RY(2 * x[0], 0)
    qml.RY(x[1], 1)
    qml.CNOT([0, 1])
    qml.RY(-0.5 * x[2], 0)
    qml.RX(x[0] + x[1], 1)


def use(*names, only=None, trainable=True, atol=0.04):
    """``only`` is "shots" or "exact" for a tool that the plain QNode cannot use both ways."""

    def register(function):
        for name in names:
            TOOLS[name] = types.SimpleNamespace(
                run=lambda case, name=name: function(case, resolve(name)),
                only=only,
                trainable=trainable,
                atol=atol,
            )
        return function

    return register


def resolve(name):
    found = qml
    for part in name.split("."):
        found = getattr(found, part, None)  # A deprecated tool is gone in the next release.
    return found


def exported_tools():
    """Transforms, optimisers, and functions whose first argument is a QNode, each by one name."""
    # Not vars(qml), in which a submodule appears once any other test has imported it.
    names = {module.name for module in pkgutil.iter_modules(qml.__path__)} - EXPERIMENTAL
    modules = [import_module(f"pennylane.{name}") for name in sorted(names) if name[0] != "_"]
    found = {}
    for module in [qml, *modules]:
        for name, value in vars(module).items():
            if not name.startswith("_") and _is_tool(name, value):
                found.setdefault(id(value), f"{module.__name__}.{name}".removeprefix("pennylane."))
    return found


def _is_tool(name, value):
    if isinstance(value, Transform) or (inspect.isclass(value) and "Optimizer" in name):
        return True
    if not inspect.isfunction(value) or not value.__module__.startswith("pennylane"):
        return False
    first = next(iter(inspect.signature(value).parameters), None)
    described = (inspect.getdoc(value) or "").partition("Args:")[2][:130]
    return first in ("qnode", "circuit", "workflow") or "QNode" in described


# The plain QNode cannot use these with the expectation value of a Pauli sum either.
NOT_APPLICABLE = {
    "cut_circuit_mc": "takes qml.sample only",
    "shadows.shadow_state": "takes qml.classical_shadow only",
    "gradients.param_shift_cv": "is for continuous-variable devices",
    "gridsynth": "is a compiler pass with no tape form",
    "capture.run_autograph": "needs program capture, which has a test of its own",
    "workflow.get_transform_program": "is deprecated",
}


# Optimisers


@use(
    *(f"{name}Optimizer" for name in ("Adagrad", "Adam", "GradientDescent", "Momentum")),
    *(f"{name}Optimizer" for name in ("NesterovMomentum", "RMSProp")),
)
def _(case, tool):
    return tool(0.2).step_and_cost(case.qnode(), case.x)


@use("QNGOptimizer", "MomentumQNGOptimizer", trainable=False)
def _(case, tool):
    return tool(0.1).step_and_cost(case.qnode(), case.x)


@use("QNGOptimizerQJIT", "MomentumQNGOptimizerQJIT", trainable=False)
def _(case, tool):
    x, optimiser = pytest.importorskip("jax.numpy").array(ANGLES), tool(0.1)
    return optimiser.step(case.qnode(), x, optimiser.init(x))[0]


@use("SPSAOptimizer")
def _(case, tool):
    np.random.seed(0)
    return tool(maxiter=10).step_and_cost(case.qnode(), case.x)


@use("QNSPSAOptimizer", atol=0.06)
def _(case, tool):
    optimiser = tool(0.02, regularization=0.5, finite_diff_step=0.3, seed=1)
    return optimiser.step_and_cost(case.qnode(), case.x)


@use("AdaptiveOptimizer", trainable=False)
def _(case, tool):
    def circuit():
        ansatz(ANGLES)
        return qml.expval(case.observable(ANGLES))

    pool = [qml.SingleExcitation(0.0, [0, 1]), qml.RY(0.0, 0), qml.RZ(0.0, 1)]
    grown, cost, gradient = tool(param_steps=2).step_and_cost(case.qnode(circuit), pool)
    return cost, gradient, grown()


@use("ShotAdaptiveOptimizer", only="shots", atol=0.15)
def _(case, tool):
    def circuit(x):
        qml.RY(x[0], 0)
        first = x[0] / 1.5 if case.trainable else 1.0
        return qml.expval(qml.Hamiltonian([first, 0.2], [Z(0), X(0)]))

    return tool(min_shots=30, stepsize=0.5).step(case.qnode(circuit), pnp.array([1.5]))


@use("RiemannianGradientOptimizer", trainable=False, atol=0.08)
def _(case, tool):
    def circuit():
        ansatz(ANGLES)
        return qml.expval(case.observable(ANGLES))

    grown, cost = tool(case.qnode(circuit, wires=2), stepsize=0.05).step_and_cost()
    return cost, grown()


@use("RotosolveOptimizer", trainable=False, atol=0.08)
def _(case, tool):
    def circuit(x):
        ansatz([0.3, x[0], 0.1])
        return qml.expval(case.observable(ANGLES))

    spectra = {"x": {(0,): [0.0, 1.0, 2.0]}}
    qnode = case.qnode(circuit)
    return qnode(tool().step(qnode, pnp.array([0.3]), spectra=spectra))


@use("RotoselectOptimizer", trainable=False)
def _(case, tool):
    def circuit(x, generators):
        generators[0](x[0], 0)
        qml.CNOT([0, 1])
        return qml.expval(case.observable(ANGLES))

    qnode = case.qnode(circuit)
    x, generators = tool().step(qnode, [0.3], [qml.RX])
    return qnode(x, generators), generators[0].__name__


# Derivatives


@use("grad", "jacobian", "gradients.classical_jacobian")
def _(case, tool):
    return tool(case.qnode())(case.x)


@use("gradients.param_shift", atol=0.06)
def _(case, tool):
    return tool(case.qnode())(case.x), tool(case.qnode(), broadcast=True)(case.x)


@use("gradients.param_shift_hessian", atol=0.12)
def _(case, tool):
    return tool(case.qnode())(case.x)


@use("gradients.hadamard_grad", atol=0.06)
def _(case, tool):
    return tool(case.qnode(), aux_wire=2, mode="standard")(case.x)


@use("gradients.finite_diff", atol=0.08)
def _(case, tool):
    return tool(case.qnode(), h=0.5, strategy="center", approx_order=2)(case.x)


@use("gradients.spsa_grad", atol=0.08)
def _(case, tool):
    return tool(case.qnode(), h=0.5, num_directions=3, sampler_rng=1)(case.x)


@use("gradients.pulse_odegen", "gradients.stoch_pulse_grad", only="exact", trainable=False)
def _(case, tool):
    jax = pytest.importorskip("jax")

    def circuit(x):
        qml.evolve(qml.pulse.constant * Y(0))([x], 0.5)
        return qml.expval(X(0) + 0.5 * Z(0))

    return jax.grad(case.qnode(circuit, diff_method=tool))(0.4)


@use("metric_tensor", trainable=False)
def _(case, tool):
    return tool(case.qnode())(case.x), tool(case.qnode(), approx="block-diag")(case.x)


@use("adjoint_metric_tensor", only="exact", trainable=False)
def _(case, tool):
    return tool(case.qnode())(case.x)


@use("gradients.quantum_fisher", trainable=False, atol=0.15)
def _(case, tool):
    return tool(case.qnode())(case.x)


@use("gradients.classical_fisher", trainable=False, atol=0.15)
def _(case, tool):
    return tool(case.qnode())(case.x)


# Transforms


def value_and_gradient(qnode, x):
    return qnode(x), qml.grad(qnode)(x)


@use(
    "compile",
    "decompose",
    "defer_measurements",
    "simplify",
    *(f"transforms.{name}" for name in ("cancel_inverses", "combine_global_phases")),
    *(f"transforms.{name}" for name in ("commute_controlled", "merge_rotations", "undo_swaps")),
    *(f"transforms.{name}" for name in ("merge_amplitude_embedding", "remove_barrier")),
    *(f"transforms.{name}" for name in ("split_non_commuting", "split_to_single_terms")),
    *(f"transforms.{name}" for name in ("resolve_dynamic_wires", "unitary_to_rot")),
    "transforms.single_qubit_fusion",
    "transforms.broadcast_expand",
    atol=0.06,
)
def _(case, tool):
    gates = {"gate_set": {"RX", "RZ", "CNOT", "GlobalPhase"}} if tool is qml.decompose else {}
    return value_and_gradient(tool(case.qnode(), **gates), case.x)


@use(
    "transforms.convert_to_numpy_parameters",
    "transforms.match_controlled_iX_gate",
    "transforms.match_relative_phase_toffoli",
    trainable=False,
)
def _(case, tool):
    def circuit():
        ansatz(ANGLES)
        qml.Toffoli([0, 1, 2])
        qml.CZ([2, 3])
        return qml.expval(case.observable(ANGLES))

    return tool(case.qnode(circuit, wires=4))()


@use("set_shots", only="shots")
def _(case, tool):
    return tool(case.qnode(), (case.shots, 2 * case.shots))(case.x)


@use("marker")
def _(case, tool):
    marked = qml.transforms.merge_rotations(tool(case.qnode(), "middle"))
    return marked(case.x), qml.draw(marked, level="middle")(case.x)


@use("batch_params", "batch_input", "batch_partial", trainable=False)
def _(case, tool):
    def circuit(a, b):
        qml.RY(2 * a, 0)
        qml.CNOT([0, 1])
        qml.RX(b, 1)
        return qml.expval(case.observable(ANGLES))

    qnode, batch = case.qnode(circuit), pnp.array([0.1, 0.7, 1.2, 2.0])
    if tool is qml.batch_params:
        return tool(qnode)(batch, batch / 2)
    if tool is qml.batch_input:
        return tool(qnode, argnum=0)(pnp.array(batch, requires_grad=False), 0.3)
    return tool(qnode, b=np.array(0.3))(batch)


@use("map_wires")
def _(case, tool):
    return tool(case.qnode(), {0: 2, 2: 0})(case.x)


@use("dynamic_one_shot", only="shots", trainable=False, atol=0.35)
def _(case, tool):
    def circuit(x):
        ansatz(x)
        qml.cond(qml.measure(0), qml.X)(1)
        return qml.expval(qml.X(0) @ qml.X(1) + qml.Z(1))

    return qml.set_shots(case.qnode(circuit, mcm_method="one-shot"), 400)(ANGLES)


@use("clifford_t_decomposition", trainable=False, atol=0.1)
def _(case, tool):
    def circuit():
        qml.RY(np.pi / 4, 0)
        qml.CNOT([0, 1])
        return qml.expval(case.observable(ANGLES))

    return tool(case.qnode(circuit))()


@use("pattern_matching_optimization", trainable=False)
def _(case, tool):
    pattern = qml.tape.QuantumScript([qml.S(0), qml.S(0), qml.Z(0)])
    return tool(case.qnode(), pattern_tapes=[pattern])(ANGLES)


@use("transforms.transpile", trainable=False)
def _(case, tool):
    def circuit(x):
        ansatz(x)
        qml.CNOT([0, 2])
        return qml.expval(Z(2)), qml.expval(X(1))

    return tool(case.qnode(circuit), coupling_map=[(0, 1), (1, 2)])(case.x)


@use("transforms.diagonalize_measurements", trainable=False)
def _(case, tool):
    return tool(case.qnode(lambda: (ansatz(ANGLES), qml.expval(X(0) @ Y(1) + 2 * X(0)))[1]))()


@use("transforms.sign_expand", only="exact", trainable=False)
def _(case, tool):
    observable = qml.Hamiltonian([1.0, 0.5], [Z(0) @ Z(1), Z(0)])
    return tool(case.qnode(lambda: (ansatz(ANGLES), qml.expval(observable))[1]))()


@use("transforms.rz_phase_gradient", trainable=False)
def _(case, tool):
    def circuit():
        qml.Hadamard(0)
        qml.RZ(np.pi, 0)
        return qml.expval(X(0) + Z(0))

    return tool(case.qnode(circuit, wires=4), [1], [2], [3])()


@use("quantum_monte_carlo", "apply_controlled_Q", trainable=False)
def _(case, tool):
    def circuit():
        ansatz(ANGLES)
        return qml.expval(case.observable(ANGLES))

    more = ([2],) if tool is qml.quantum_monte_carlo else (2, None)
    return tool(case.qnode(circuit), [0, 1], 1, *more)()


def cnots(case):
    def circuit():
        qml.CNOT([0, 1])
        qml.CNOT([1, 2])
        qml.CNOT([0, 2])
        return qml.expval(case.observable(ANGLES))

    return case.qnode(circuit)


@use("transforms.rowcol", trainable=False)
def _(case, tool):
    pytest.importorskip("galois")
    return tool(cnots(case))()


@use("cut_circuit", trainable=False, atol=0.06)
def _(case, tool):
    def circuit(x):
        ansatz(x)
        qml.WireCut(1)
        qml.CZ([1, 2])
        return qml.expval(qml.Hamiltonian([1.0, 0.5], [Z(0) @ Z(1), X(0) @ X(1) @ Z(2)]))

    return tool(case.qnode(circuit))(case.x)


# Noise. These models spare the readout gates, so that the plain QNode has the same mean.


@use("add_noise", atol=0.06)
def _(case, tool):
    def damp(op, **_):
        qml.AmplitudeDamping(0.2, op.wires)

    model = qml.NoiseModel({qml.noise.op_eq(qml.RY): damp})
    qnode = case.qnode(device="default.mixed")
    return value_and_gradient(tool(qnode, model), case.x), tool(qnode, model, level="top")(ANGLES)


@use("insert", atol=0.06)
def _(case, tool):
    noisy = tool(case.qnode(device="default.mixed"), qml.BitFlip, 0.2, position=qml.RY)
    return value_and_gradient(noisy, case.x)


@use("fold_global")
def _(case, tool):
    return tool(case.qnode(), 3)(case.x)


@use("mitigate_with_zne", atol=0.1)
def _(case, tool):
    mitigated = tool(case.qnode(), [1, 3], qml.fold_global, qml.noise.richardson_extrapolate)
    return value_and_gradient(mitigated, case.x)


# Inspection


@use("matrix", "draw", "to_openqasm", "fourier.circuit_spectrum", "resource.algo_error")
def _(case, tool):
    if tool is qml.to_openqasm:
        return tool(case.qnode(), rotations=False)(ANGLES)
    return tool(case.qnode())(ANGLES)


@use("eigvals")
def _(case, tool):
    return np.sort_complex(tool(case.qnode())(ANGLES).round(9))


@use("draw_mpl")
def _(case, tool):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    figure, axes = tool(case.qnode())(ANGLES)
    pyplot.close(figure)
    return [text.get_text() for text in axes.texts]


@use("specs", "estimator.estimate")
def _(case, tool):
    return str(tool(case.qnode())(ANGLES))


@use("decomp_inspector")
def _(case, tool):
    with qml.decomposition.toggle_graph_ctx(True):
        inspector = tool(case.qnode(), gate_set={"RZ", "RX", "CNOT", "GlobalPhase"})(ANGLES)
        return str(inspector.inspect_decomps(qml.RY(0.1, 0)))


@use("snapshots")
def _(case, tool):
    def circuit(x):
        qml.Snapshot("first", qml.expval(Z(0)))
        ansatz(x)
        qml.Snapshot("second", qml.expval(Z(1)))
        return qml.expval(case.observable(x))

    return [
        tool(case.qnode(circuit, device))(ANGLES) for device in ("default.qubit", "default.mixed")
    ]


@use("commutation_dag")
def _(case, tool):
    return sorted(tool(case.qnode())(ANGLES).graph.edges())


@use("transforms.to_zx", trainable=False)
def _(case, tool):
    pytest.importorskip("pyzx")
    return tool(cnots(case))().num_vertices()


@use("to_bloq", trainable=False)
def _(case, tool):
    pytest.importorskip("qualtran")
    return str(tool(cnots(case)).call_graph()[1])


@use("transforms.parity_matrix", "transforms.phase_polynomial", trainable=False)
def _(case, tool):
    return tool(cnots(case))()


@use("fourier.qnode_spectrum", trainable=False)
def _(case, tool):
    return tool(case.qnode())(case.x)


@use("fourier.coefficients", trainable=False)
def _(case, tool):
    qnode = case.qnode()
    return tool(lambda t: qnode([0.3, t[0], 0.1]), 1, 2)


@use("fourier.reconstruct", trainable=False)
def _(case, tool):
    functions = tool(case.qnode(), {"x": [(1,)]}, {"x": {(1,): 2}})(case.x)
    return functions["x"][(1,)](0.8)


@use("workflow.construct_tape", "workflow.construct_batch")
def _(case, tool):
    made = tool(case.qnode())(case.x)
    (tape,) = [made] if tool is qml.workflow.construct_tape else made[0]
    return repr(tape.circuit), tape.trainable_params


@use("workflow.get_best_diff_method")
def _(case, tool):
    return tool(case.qnode())(case.x)


@use("workflow.construct_execution_config")
def _(case, tool):
    return repr(tool(case.qnode())(case.x).gradient_method)


@use("workflow.get_compile_pipeline")
def _(case, tool):
    steps = tool(case.qnode(), level="device")(case.x)
    return [
        s.tape_transform.__name__
        for s in steps
        if "pennylane_ht" not in s.tape_transform.__module__
    ]
