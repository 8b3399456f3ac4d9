"""The gradients of ADAPT-VQE's operator pool, all from the same shots."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Unpack

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pennylane_ht.applications.lists import list_options, measure_list
from pennylane_ht.core.aliases import ConnectivityLike, ObservableLike
from pennylane_ht.core.commutators import commutators
from pennylane_ht.core.memo import Memo
from pennylane_ht.core.noise import Noise
from pennylane_ht.core.observable import Observables, PauliSum, as_pauli_sum, plain_number
from pennylane_ht.core.options import SearchKeywords
from pennylane_ht.estimation.estimate import Estimate
from pennylane_ht.measuring.options import Options
from pennylane_ht.measuring.run import Engine
from pennylane_ht.planning.options import ErrorsLike
from pennylane_ht.states.from_gates.rotation_circuit import CliffordFrame, rotation_circuit
from pennylane_ht.states.symmetries import SymmetriesLike
from pennylane_ht.workflow.sampling import Routine, SamplingQNode, only_observable

_PROBE = 0.1  # An angle at which no part of a gate is a Clifford by accident.


def measure_pool_gradients(
    qnode: qml.QNode,
    pool: Iterable[Operator | ObservableLike],
    connectivity: ConnectivityLike | None = None,
    *,
    noise: Noise | bool | None = None,
    symmetries: SymmetriesLike = None,
    error: ErrorsLike | None = None,
    max_circuits: int | None = None,
    **search: Unpack[SearchKeywords],
) -> qml.QNode:
    r"""Make an energy's QNode return how fast each gate of a pool would change that energy.

    Appending $e^{i \theta G}$ to the circuit changes the energy at $\theta = 0$ at the rate
    $\langle i [H, G] \rangle$. All these commutators are measured on the circuit as it is, with
    shared readout circuits, in one job. The circuits are kept for later calls.

    Args:
        qnode: A QNode that returns one ``qml.expval`` of the Hamiltonian. Its shots are the total
            for all gradients. Without shots, a simulator gives the exact values.
        pool: Gates with one angle, which must be 0, such as ``qml.DoubleExcitation(0.0, wires)``
            or ``qml.FermionicSingleExcitation``. A Pauli sum stands for the generator G itself.
        connectivity: As in ``group_terms``. The default is that of the QNode's
            ``tailor_measurements``, or else that of a pinned device, or else ``"line"``.
        noise: Rates to plan and correct for: a ``Noise``, True for the device's own, or False for
            none. The default is that of the QNode's ``tailor_measurements``.
        symmetries: True uses the symmetries that can be proven from the circuit's gates. Others
            can be named as in ``plan_measurements``.
        error: Take shots in a few jobs until every standard error is this small: one number, or
            one for each entry of the pool. The QNode's shots are then the most to spend.
        max_circuits: The most readout circuits to use.
        **search: The options of ``group_terms``. Without any, those of the QNode's
            ``tailor_measurements`` apply.

    Returns:
        A QNode that takes the same arguments and returns an ``Estimate``, whose arrays have one
        entry for each of the pool's. It is not differentiable.

    Raises:
        TypeError: If an entry of the pool is neither a gate nor a Pauli sum.
        ValueError: For a bad option or entry. When the QNode is called: if it does not return
            one expectation value, or has too few shots to run every circuit that is needed.

    Example:
        >>> @qml.set_shots(10_000)
        ... @qml.qnode(qml.device("default.qubit", seed=0))
        ... def energy():
        ...     qml.X(0)
        ...     return qml.expval(qml.X(0) @ qml.X(1) + qml.Z(0))
        >>> pool = [qml.SingleExcitation(0.0, [0, 1]), qml.RY(0.0, 1)]
        >>> gradients, errors = ht.measure_pool_gradients(energy, pool)()
        >>> int(np.argmax(np.abs(gradients))), round(gradients[0].item(), 1)
        (0, -1.0)
    """
    generators = read_pool(pool)
    options = list_options(
        "measure_pool_gradients", connectivity, noise, symmetries, error, max_circuits, search
    )
    options.plan_options.require_observables(len(generators.offsets))
    # The state changes at every step, and circuits chosen for it save only a tenth of the shots.
    options = replace(options, fits_circuits=options.search.effort == "thorough")
    routine = Routine(_PoolGradients(generators, options), options, needs_shots=False)
    return SamplingQNode.of(qnode, routine)


@dataclass(frozen=True)
class _PoolGradients:
    generators: Observables
    options: Options
    known: Memo[Hashable, PauliSum] = field(default_factory=lambda: Memo(1))

    def __call__(self, tape: QuantumScript, engine: Engine) -> Estimate:
        energy = as_pauli_sum(only_observable(tape, "measure_pool_gradients"))
        observables = self.known.get(energy.key, lambda: commutators(energy, self.generators))
        return measure_list(tape, engine, observables, self.options)


def read_pool(pool: Iterable[Any]) -> Observables:
    """The generator G of each entry: a gate exp(i t G) at t = 0, or G itself."""
    if isinstance(pool, Operator | str | dict) or not isinstance(pool, Iterable):
        raise TypeError(f"pool must be a list of gates or generators, got {type(pool).__name__}")
    generators = []
    for position, entry in enumerate(pool):
        try:
            is_gate = isinstance(entry, qml.operation.Operation) and bool(entry.data)
            generators.append(_generator(entry) if is_gate else as_pauli_sum(entry))
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"entry {position} of the pool: {error}") from None
    if not generators:
        raise ValueError("the pool is empty")
    return Observables.of(generators)


@qml.QueuingManager.stop_recording()
def _generator(gate: Operator) -> PauliSum:
    if len(gate.data) != 1 or (angle := plain_number(gate.data[0])) is None:
        raise ValueError(f"{gate.name} must have one angle as its only parameter")
    if angle != 0:
        raise ValueError(f"gradients are taken at the angle 0, but {gate.name} has {angle}")
    if isinstance(gate, qml.ops.Evolution):  # Its terms need not commute.
        return as_pauli_sum(gate.generator())
    # Templates such as FermionicDoubleExcitation name no generator, so read it off their gates.
    once, twice = (
        rotation_circuit([qml.ops.functions.bind_new_parameters(gate, [probe])])
        for probe in (_PROBE, 2 * _PROBE)
    )
    if once and twice and np.array_equal(once.axes.keys(), twice.axes.keys()):
        identity = vars(CliffordFrame(once.wires))
        is_linear = np.allclose(twice.angles, 2 * once.angles, rtol=1e-12, atol=0)
        if is_linear and vars(once.frame) == identity:
            return PauliSum.from_terms(once.axes, once.angles / (-2 * _PROBE))
    if not gate.has_generator:
        raise ValueError(f"{gate.name} has no generator, or is not the identity at the angle 0")
    return as_pauli_sum(gate.generator())
