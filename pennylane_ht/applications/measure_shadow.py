"""Taking a classical shadow of a QNode's state with hardware-tailored circuits."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pennylane as qml

from pennylane_ht.applications.sampling_qnode import Call, SamplingQNode
from pennylane_ht.core.aliases import ConnectivityLike
from pennylane_ht.core.chips import read_chip, resolve_connectivity
from pennylane_ht.core.connectivity import Connectivity, Wire, check_qubit_count, sorted_wires
from pennylane_ht.core.noise import Noise, checked_noise
from pennylane_ht.core.options import whole_number
from pennylane_ht.estimation.shadow import Shadow
from pennylane_ht.estimation.shadow_circuits import draw_circuits
from pennylane_ht.planning.shots.allocation import whole_shots
from pennylane_ht.tapes.readouts.experiments import Readout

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
    graph = resolve_connectivity(connectivity, ())
    if not isinstance(connectivity, str) and read_chip(connectivity) is None:
        connectivity = graph  # A snapshot, since a list may change and an iterator runs out.
    if max_circuits is not None:
        max_circuits = whole_number(max_circuits, "max_circuits", 1)
    if not isinstance(noise, bool | np.bool_):
        checked_noise(noise, graph, ())
    chosen = None if wires is None else sorted_wires(qml.wires.Wires(wires))
    routine = _Shadowing(connectivity, chosen, max_circuits, noise)
    return SamplingQNode.of(qnode, "measure_shadow", routine, seed)


@dataclass(frozen=True)
class _Shadowing:
    """The checked arguments of ``measure_shadow``."""

    connectivity: ConnectivityLike
    wires: tuple[Wire, ...] | None
    max_circuits: int | None
    noise: Noise | bool | None

    def __call__(self, call: Call) -> Shadow:
        spanned = sorted_wires(call.device.wires or call.tape.wires)
        wires = spanned if self.wires is None else self.wires
        if not wires:
            raise ValueError("measure_shadow has no wires to measure")
        check_qubit_count(len(wires))
        named = sorted_wires(spanned + wires) if isinstance(self.connectivity, str) else wires
        graph = resolve_connectivity(self.connectivity, named)
        noise = call.noise_for(self.noise, None, graph, wires)
        graph = call.backend.connectivity_after(call.operations, graph).restricted_to(wires)
        shots = call.tape.shots.total_shots
        lot = call.backend.lot_size(shots)
        count = self._circuit_count(call, graph, shots // lot)
        circuits, repeats = draw_circuits(graph, count, call.rng)
        readouts = [
            Readout(circuits.circuit(index), lot * lots)
            for index, lots in enumerate(whole_shots(repeats / count, shots // lot).tolist())
        ]
        return Shadow(circuits, call.sample(wires, readouts, 0, lot), noise)

    def _circuit_count(self, call: Call, graph: Connectivity, lots: int) -> int:
        width = len(graph.wires)
        default = _DEFAULT_CIRCUITS
        if call.is_noiseless:
            base = 4 if isinstance(call.device, qml.devices.DefaultMixed) else 2
            entries = base ** len({*call.tape.wires, *graph.wires})
            default = max(default, min(_SIMULATED_CIRCUITS, _SIMULATED_ENTRIES // entries))
        count = min(self.max_circuits or default, lots)
        if not count:
            raise ValueError("measure_shadow has fewer shots than the device runs at a time")
        if count * width > _LARGEST_SIZE:
            raise ValueError(
                f"{count:,} circuits on {width} wires are too many; "
                f"keep max_circuits within {_LARGEST_SIZE // width:,}"
            )
        return count
