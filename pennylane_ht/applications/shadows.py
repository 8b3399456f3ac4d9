"""Taking a classical shadow of a QNode's state with hardware-tailored circuits."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_ht.core.aliases import ConnectivityLike
from pennylane_ht.core.connectivity import Wire, check_qubit_count, sorted_wires
from pennylane_ht.core.noise import Noise
from pennylane_ht.core.options import whole_number
from pennylane_ht.estimation.schedule import Experiment, Readout
from pennylane_ht.estimation.shadow import Shadow
from pennylane_ht.estimation.shadow_circuits import draw_circuits
from pennylane_ht.measuring.options import Options
from pennylane_ht.measuring.run import Engine
from pennylane_ht.measuring.site import Surroundings, locate, postselects
from pennylane_ht.planning.shots import whole_shots
from pennylane_ht.workflow.sampling import Routine, SamplingQNode

# Hardware compiles, and may charge for, each circuit. These read contiguous words up to weight 6.
_DEFAULT_CIRCUITS = 2000
# On a state simulator only the time counts. It grows with the circuits, and with circuits times the
# entries of the state. Either limit stands for some seconds.
_SIMULATED_CIRCUITS, _SIMULATED_ENTRIES = 16_000, 2**28
_LARGEST_SIZE = 10**8


def measure_shadow(
    qnode: qml.QNode,
    connectivity: ConnectivityLike = "line",
    *,
    wires: Iterable[Wire] | None = None,
    max_circuits: int | None = None,
    noise: Noise | bool | None = None,
    seed: int | None = None,
) -> qml.QNode:
    """Make a QNode spend its shots on random circuits and return a ``Shadow`` of its state.

    Observables can then be chosen afterwards. Each circuit has at most one layer of CZs, on the
    edges of ``connectivity``. What the QNode itself returns is not measured.

    Args:
        qnode: A QNode with one number of shots.
        connectivity: The pairs of wires that can run a CZ, in any form that ``group_terms``
            takes. With ``"none"``, this is the usual Pauli shadow.
        wires: The wires to measure. The default is those of the device, or else of the circuit.
        max_circuits: The most distinct circuits, among which the shots are shared. More of them
            can estimate longer words. The default is 2,000, and up to 16,000 where a small state
            is simulated without noise.
        noise: Rates to correct for: a ``Noise``, or True for those of the device.
        seed: Makes a program's circuits repeatable, together with a simulator's own seed. Each
            call draws new ones.

    Returns:
        A QNode that takes the same arguments and returns a ``Shadow``. It is not differentiable.

    Raises:
        ValueError: For a bad option. When the QNode is called: if it has no shots or a batch of
            parameters, or the connectivity lacks one of the wires.

    Example:
        >>> @qml.set_shots(2000)
        ... @qml.qnode(qml.device("default.qubit", wires=3, seed=0))
        ... def circuit(angle):
        ...     qml.RY(angle, 0)
        ...     qml.CNOT([0, 1])
        ...     return qml.expval(qml.Z(0))
        >>> shadow = ht.measure_shadow(circuit, "line")(0.5)
        >>> value, error = shadow.expval(qml.X(0) @ qml.X(1))
        >>> bool(abs(value - np.sin(0.5)) < 3 * error)
        True
    """
    options = Options.from_keywords("measure_shadow", connectivity, noise=noise, seed=seed)
    if max_circuits is not None:
        max_circuits = whole_number(max_circuits, "max_circuits", 1)
    chosen = None if wires is None else sorted_wires(qml.wires.Wires(wires))
    run = partial(_take_shadow, chosen, max_circuits)
    return SamplingQNode.of(qnode, Routine(run, replace(options, twirls=0)))


def _take_shadow(
    chosen: tuple[Wire, ...] | None, max_circuits: int | None, tape: QuantumScript, engine: Engine
) -> Shadow:
    options, surroundings, device = engine.options, engine.surroundings, engine.backend.device
    if options.mitigate:
        options.warn("mitigate=True has no effect on a shadow, which keeps its raw outcomes")
    spanned = sorted_wires(device.wires or tape.wires)
    wires = spanned if chosen is None else chosen
    if not wires:
        raise ValueError("measure_shadow has no wires to measure")
    check_qubit_count(len(wires))
    named = sorted_wires(spanned + wires) if isinstance(options.connectivity, str) else wires
    site = locate(tape.operations, named, wires, options, surroundings)

    gates = tape.operations if _needs_surviving_shots(tape, engine) else []
    lots = surroundings.lots(tape.shots.total_shots, gates)
    count = min(max_circuits or _default_circuits(tape, wires, surroundings), lots.count)
    if count * len(wires) > _LARGEST_SIZE:
        raise ValueError(
            f"{count:,} circuits on {len(wires)} wires are too many; "
            f"keep max_circuits within {_LARGEST_SIZE // len(wires):,}"
        )
    rng = engine.backend.random(options.seed)
    circuits, repeats = draw_circuits(site.connectivity.restricted_to(wires), count, rng)
    shots = lots.shots(whole_shots(repeats, lots.count).tolist())
    readouts = [Readout(circuits.circuit(index), own) for index, own in enumerate(shots)]
    (tallies,) = engine.sample([Experiment(tape.operations, wires, readouts)])
    return Shadow(circuits, tallies, site.correction)


def _needs_surviving_shots(tape: QuantumScript, engine: Engine) -> bool:
    """Whether the device fails on a circuit that postselection leaves without a shot.

    The shadow itself can do without such circuits, and gains from having many with few shots.
    """
    if not postselects(tape.operations):
        return False
    config = engine.backend.device.setup_execution_config(engine.config, tape)
    return config.mcm_config.mcm_method in ("one-shot", "tree-traversal")


def _default_circuits(
    tape: QuantumScript, wires: Sequence[Wire], surroundings: Surroundings
) -> int:
    if not surroundings.is_noiseless:
        return _DEFAULT_CIRCUITS
    base = 4 if isinstance(surroundings.backend.device, qml.devices.DefaultMixed) else 2
    entries = base ** len({*tape.wires, *wires})
    return max(_DEFAULT_CIRCUITS, min(_SIMULATED_CIRCUITS, _SIMULATED_ENTRIES // entries))
