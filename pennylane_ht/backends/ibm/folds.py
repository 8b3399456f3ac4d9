"""Qiskit circuits whose noise grows with their folds, as zero-noise extrapolation needs.

A fold turns some gates X into X, their inverse, and X again. The circuit is routed without its
folds. Each inverse then retraces the SWAPs of its gates, between barriers that keep it from being
cancelled. Folds are recognised by names and wires only, since a gradient shifts one angle at a
time. A wrong guess costs gates but changes no result: the given gates are the ones that run.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any

import pennylane as qml
from pennylane.operation import Operator, StatePrepBase
from pennylane_qiskit.converter import QISKIT_OPERATION_MAP
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.transpiler import CouplingMap
from qiskit.transpiler.passes import SabreSwap

from pennylane_ht.backends.ibm.compiler import (
    ROUTES,
    Compiler,
    Route,
    angles_of,
    known_prefix,
    structure_key,
    to_qiskit,
    warn_of_routed_readout,
)
from pennylane_ht.core.connectivity import Edge, Wire
from pennylane_ht.core.memo import Memo
from pennylane_ht.core.qiskit_chips import qiskit_chip

Swaps = list[list[int]]  # The pairs of qubits that are swapped before one gate.
_TRIALS = 8  # Qiskit's default is the number of processors, which would change the route.


class FoldCompiler(Compiler):
    """Treats a whole tape as the preparation, since its readout is folded too.

    Without ``optimises``, barriers keep every gate from merging with another.
    """

    def __init__(self, device: Any, recorded_layout: Any, *, optimises: bool) -> None:
        super().__init__(device, recorded_layout)
        self._optimises, self._planned = optimises, Memo[Hashable, Any](ROUTES)

    def plan(self, gates: Sequence[Operator], wanted: Iterable[Edge]) -> Route:
        """Fix the layout and the SWAPs of a preparation, for every scale and every readout."""
        base, _ = _unfolded(gates)
        self._planned.get(structure_key(base), lambda: self._laid_out(base, wanted))
        return self.route(gates)

    def routed_prefix(self, gates: Sequence[Operator]) -> int:
        """The number of gates, since the readout is routed with the preparation."""
        return len(gates)

    @qml.QueuingManager.stop_recording()
    def _routed(self, gates: Sequence[Operator], wanted: Iterable[Edge]) -> Route:
        base, steps = _unfolded(gates)
        length, planned = known_prefix(base, self._planned)
        route, swaps = planned or self._laid_out(base, wanted)
        places = dict(route.initial)
        if planned:
            later = self._swaps(base[length:], _after_swaps(places, *swaps))
            if any(later):
                warn_of_routed_readout()
            swaps = swaps + later
        placed: list[Operator] = []
        for is_inverse, run in groupby(zip(gates, steps, strict=True), lambda pair: pair[1] < 0):
            own: list[Operator] = []
            for gate, step in run:
                index = ~step if is_inverse else step
                moves = swaps[index][::-1] if is_inverse else swaps[index]
                after = _after_swaps(places, moves)
                parts = [qml.SWAP(pair) for pair in moves]
                gate = gate.map_wires(places if is_inverse else after)
                parts.insert(0 if is_inverse else len(parts), gate)
                # Two-qubit gates after a planned preparation must not merge. They are a
                # readout's CZs, or folds that were not recognised.
                may_merge = self._optimises and (
                    (planned and index < length) or not _is_two_qubit(gate)
                )
                own += parts if may_merge else [g for part in parts for g in _with_barriers([part])]
                places = after
            placed += _with_barriers(own) if is_inverse else own
        angles, width = ParameterVector("angle", len(angles_of(gates))), route.circuit.num_qubits
        circuit = to_qiskit(placed, {qubit: qubit for qubit in range(width)}, width, iter(angles))
        return Route(circuit, angles, route.initial, places)

    def _laid_out(
        self, gates: Sequence[Operator], wanted: Iterable[Edge]
    ) -> tuple[Route, list[Swaps]]:
        route = super()._routed(gates, wanted)
        return route, self._swaps(gates, route.initial)

    def _swaps(self, gates: Sequence[Operator], places: dict[Wire, int]) -> list[Swaps]:
        """The SWAPs before each gate. The gates keep their order, as a fold may start anywhere."""
        if (pairs := qiskit_chip(self._device).pairs) is None:
            return [[] for _ in gates]
        edges = CouplingMap([edge for a, b in pairs for edge in ((a, b), (b, a))])
        circuit = QuantumCircuit(edges.size())
        for gate in filter(_is_two_qubit, gates):
            circuit.cz(*(places[wire] for wire in gate.wires))
            circuit.barrier(*places.values())
        seed = self._options.get("seed_transpiler") or 0
        routed = SabreSwap(edges, "decay", seed, trials=_TRIALS)(circuit)
        found: list[Swaps] = [[]]
        for instruction in routed.data:
            if instruction.name == "swap":
                found[-1].append([routed.find_bit(qubit).index for qubit in instruction.qubits])
            elif instruction.name == "cz":
                found.append([])
        remaining = iter(found)
        return [next(remaining) if _is_two_qubit(gate) else [] for gate in gates]


def decompose_symmetrically(gates: Iterable[Operator]) -> Iterator[Operator]:
    """Decompose into gates on at most two wires, so that an inverse has them in reverse order."""
    for gate in gates:
        if isinstance(gate, qml.ops.Adjoint):
            parts = list(decompose_symmetrically([gate.base]))
            yield from (qml.adjoint(part, lazy=False) for part in reversed(parts))
        elif gate.has_decomposition and not _is_simple(gate):
            parts = list(gate.decomposition())
            if isinstance(gate, qml.PauliRot):  # Gradients write its inverse as another rotation.
                parts[len(parts) // 2 + 1 :] = parts[: len(parts) // 2 : -1]
            yield from decompose_symmetrically(parts)
        elif not isinstance(gate, qml.GlobalPhase):
            yield gate


def _is_simple(gate: Operator) -> bool:
    if gate.name not in QISKIT_OPERATION_MAP or isinstance(gate, StatePrepBase | qml.ISWAP):
        return False
    return len(gate.wires) <= 2 or isinstance(gate, qml.Barrier)


def _is_two_qubit(gate: Operator) -> bool:
    return len(gate.wires) == 2 and not isinstance(gate, qml.Barrier)


def _unfolded(gates: Sequence[Operator]) -> tuple[list[Operator], list[int]]:
    """The gates without folds, and for each given gate its index i there, or ~i for an inverse."""
    labels = [(gate.name.removeprefix("Adjoint(").rstrip(")"), gate.wires.labels) for gate in gates]
    kept, copies = list(range(len(gates))), []
    # The longest come first, since gates that repeat by chance look like a short fold.
    while size := max(sizes := _fold_sizes([labels[index] for index in kept]), default=0):
        end = len(kept)
        for start in reversed(range(len(sizes))):
            if sizes[start] == size and start + 2 * size <= end:
                copies.append((kept[start - size : start], kept[start : start + 2 * size]))
                del kept[start : start + 2 * size]
                end = start
    steps = {position: index for index, position in enumerate(kept)}
    for originals, positions in reversed(copies):
        forward = [steps[position] for position in originals]
        steps.update(zip(positions, [~step for step in forward[::-1]] + forward, strict=True))
    return [gates[index] for index in kept], [steps[index] for index in range(len(gates))]


def _fold_sizes(labels: Sequence[Any]) -> list[int]:
    """For each position, the length of the longest fold whose inverse starts there."""
    sizes = []
    for start in range(len(labels)):
        size, most = 0, min(start, (len(labels) - start) // 2)
        while size < most and labels[start + size] == labels[start - size - 1]:
            size += 1
        while labels[start + size : start + 2 * size] != labels[start - size : start]:
            size -= 1
        sizes.append(size)
    return sizes


def _after_swaps(places: dict[Wire, int], *swaps: Swaps) -> dict[Wire, int]:
    for a, b in (pair for own in swaps for pair in own):
        places = {wire: {a: b, b: a}.get(qubit, qubit) for wire, qubit in places.items()}
    return places


def _with_barriers(gates: list[Operator]) -> list[Operator]:
    barrier = qml.Barrier(qml.wires.Wires.all_wires([gate.wires for gate in gates]))
    return [barrier, *gates, barrier]
