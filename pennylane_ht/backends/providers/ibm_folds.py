"""Qiskit circuits whose noise grows with their folds, as zero-noise extrapolation needs.

A fold turns some gates X into X, their inverse, and X again. The circuit is routed without its
folds. Each inverse then retraces the SWAPs of its gates, between barriers that keep it from being
cancelled. Folds are recognised by names and wires only, since a gradient shifts one angle at a
time. A wrong guess costs gates but changes no result: the given gates are the ones that run.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any

import pennylane as qml
from pennylane.operation import Operator, StatePrepBase
from pennylane_qiskit.converter import QISKIT_OPERATION_MAP
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.transpiler import CouplingMap
from qiskit.transpiler.passes import SabreSwap

from pennylane_ht.backends.providers.ibm_compiler import (
    ROUTES,
    Compiler,
    Route,
    known_prefix,
    warn_of_routed_readout,
)
from pennylane_ht.backends.providers.ibm_gates import angles_of, structure_keys, to_qiskit
from pennylane_ht.core.connectivity import Edge, Wire
from pennylane_ht.core.memo import Memo
from pennylane_ht.core.qiskit_chips import qiskit_chip, qiskit_options

Swaps = list[list[int]]  # The pairs of qubits that trade places before one gate.
_TRIALS = 8  # Qiskit's default is the number of processors, which would change the route.


class FoldCompiler(Compiler):
    """Takes a whole tape for a preparation, since its readout is folded too.

    Unless it ``optimises``, no gate merges with another.
    """

    def __init__(self, device: Any, *, optimises: bool) -> None:
        super().__init__(device)
        self._optimises, self._planned = optimises, Memo(ROUTES)

    def plan(self, gates: Sequence[Operator], wanted: Iterable[Edge]) -> Route:
        """Fix the layout and the SWAPs of a preparation, for every scale and every readout."""
        base, _ = _unfolded(gates)
        *_, key = structure_keys(base)
        self._planned.get(key, lambda: self._laid_out(base, wanted))
        return self.route(gates)

    def routed_prefix(self, gates: Sequence[Operator]) -> int:
        """All of the gates."""
        return len(gates)

    @qml.QueuingManager.stop_recording()
    def _routed(self, gates: Sequence[Operator], wanted: Iterable[Edge]) -> Route:
        base, steps = _unfolded(gates)
        length, planned = known_prefix(base, self._planned)
        route, swaps = planned or self._laid_out(base, wanted)
        places = dict(route.initial)
        if planned:
            later = self._swaps(base[length:], _moved(places, *swaps))
            if any(later):
                warn_of_routed_readout()
            swaps = swaps + later
        placed: list[Operator] = []
        for is_inverse, run in groupby(zip(gates, steps, strict=True), lambda pair: pair[1] < 0):
            own: list[Operator] = []
            for gate, step in run:
                index = ~step if is_inverse else step
                moves = swaps[index][::-1] if is_inverse else swaps[index]
                after = _moved(places, moves)
                parts = [qml.SWAP(pair) for pair in moves]
                gate = gate.map_wires(places if is_inverse else after)
                parts.insert(0 if is_inverse else len(parts), gate)
                # Beyond a planned preparation lie a readout's CZs, or folds that were not found.
                is_free = self._optimises and ((planned and index < length) or not _is_pair(gate))
                own += parts if is_free else [g for part in parts for g in _fenced([part])]
                places = after
            placed += _fenced(own) if is_inverse else own
        angles, width = ParameterVector("angle", len(angles_of(gates))), route.circuit.num_qubits
        circuit = to_qiskit(placed, {qubit: qubit for qubit in range(width)}, width, iter(angles))
        return Route(circuit, angles, route.initial, places)

    def _laid_out(
        self, gates: Sequence[Operator], wanted: Iterable[Edge]
    ) -> tuple[Route, list[Swaps]]:
        route = super()._routed(gates, wanted)
        return route, self._swaps(gates, route.initial)

    def _swaps(self, gates: Sequence[Operator], places: dict[Wire, int]) -> list[Swaps]:
        """The SWAPs before each gate. The gates keep their order, as a fold may turn anywhere."""
        if (pairs := qiskit_chip(self._device).pairs) is None:
            return [[] for _ in gates]
        edges = CouplingMap([edge for a, b in pairs for edge in ((a, b), (b, a))])
        circuit = QuantumCircuit(edges.size())
        for gate in filter(_is_pair, gates):
            circuit.cz(*(places[wire] for wire in gate.wires))
            circuit.barrier(*places.values())
        seed = qiskit_options(self._device).get("seed_transpiler") or 0
        routed = SabreSwap(edges, "decay", seed, trials=_TRIALS)(circuit)
        found: list[Swaps] = [[]]
        for instruction in routed.data:
            if instruction.name == "swap":
                found[-1].append([routed.find_bit(qubit).index for qubit in instruction.qubits])
            elif instruction.name == "cz":
                found.append([])
        remaining = iter(found)
        return [next(remaining) if _is_pair(gate) else [] for gate in gates]


def mirrored(gates: Iterable[Operator]) -> Iterator[Operator]:
    """Gates on at most two wires, of which an inverse has the same ones in reverse order."""
    for gate in gates:
        if isinstance(gate, qml.ops.Adjoint):
            parts = list(mirrored([gate.base]))
            yield from (qml.adjoint(part, lazy=False) for part in reversed(parts))
        elif gate.has_decomposition and not _is_simple(gate):
            parts = list(gate.decomposition())
            if isinstance(gate, qml.PauliRot):  # Gradients write its inverse as another rotation.
                parts[len(parts) // 2 + 1 :] = parts[: len(parts) // 2 : -1]
            yield from mirrored(parts)
        elif not isinstance(gate, qml.GlobalPhase):
            yield gate


def _is_simple(gate: Operator) -> bool:
    if gate.name not in QISKIT_OPERATION_MAP or isinstance(gate, StatePrepBase | qml.ISWAP):
        return False
    return len(gate.wires) <= 2 or isinstance(gate, qml.Barrier)


def _is_pair(gate: Operator) -> bool:
    return len(gate.wires) == 2 and not isinstance(gate, qml.Barrier)


def _unfolded(gates: Sequence[Operator]) -> tuple[list[Operator], list[int]]:
    """The gates without folds, and for each given gate its index i there, or ~i for an inverse."""
    letters = [
        (gate.name.removeprefix("Adjoint(").rstrip(")"), gate.wires.labels) for gate in gates
    ]
    kept, copies = list(range(len(gates))), []
    # The longest come first, since gates that repeat by chance look like a short fold.
    while size := max(sizes := _fold_sizes([letters[index] for index in kept]), default=0):
        end = len(kept)
        for turn in reversed(range(len(sizes))):
            if sizes[turn] == size and turn + 2 * size <= end:
                copies.append((kept[turn - size : turn], kept[turn : turn + 2 * size]))
                del kept[turn : turn + 2 * size]
                end = turn
    steps = {position: index for index, position in enumerate(kept)}
    for originals, positions in reversed(copies):
        forward = [steps[position] for position in originals]
        steps.update(zip(positions, [~step for step in forward[::-1]] + forward, strict=True))
    return [gates[index] for index in kept], [steps[index] for index in range(len(gates))]


def _fold_sizes(letters: Sequence[Any]) -> list[int]:
    """For each position, the length of the longest fold whose inverse starts there."""
    sizes = []
    for turn in range(len(letters)):
        size, most = 0, min(turn, (len(letters) - turn) // 2)
        while size < most and letters[turn + size] == letters[turn - size - 1]:
            size += 1
        while letters[turn + size : turn + 2 * size] != letters[turn - size : turn]:
            size -= 1
        sizes.append(size)
    return sizes


def _moved(places: dict[Wire, int], *swaps: Swaps) -> dict[Wire, int]:
    for a, b in (pair for own in swaps for pair in own):
        places = {wire: {a: b, b: a}.get(qubit, qubit) for wire, qubit in places.items()}
    return places


def _fenced(gates: list[Operator]) -> list[Operator]:
    barrier = qml.Barrier(qml.wires.Wires.all_wires([gate.wires for gate in gates]))
    return [barrier, *gates, barrier]
