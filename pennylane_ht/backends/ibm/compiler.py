"""Qiskit circuits in which the readout is appended to a preparation that is already routed.

A preparation is laid out and routed once with symbols for its angles, so all tapes of a gradient
leave the wires on the same qubits. It is then optimised once for a batch, with numbers in place of
the angles that all its tapes share. The others come from a table. A readout is translated apart
from it, on the qubits where the wires ended up.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np
from networkx.utils import UnionFind
from pennylane.operation import Operator
from pennylane_qiskit.converter import QISKIT_OPERATION_MAP
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import ParameterVector
from qiskit_ibm_runtime.transpiler.passes import FoldRzzAngle

from pennylane_ht.backends.ibm.costs import Piece
from pennylane_ht.backends.jobs import SamplingRequest
from pennylane_ht.core.connectivity import Edge, Wire
from pennylane_ht.core.jit import Array
from pennylane_ht.core.memo import Memo
from pennylane_ht.core.notices import warn
from pennylane_ht.core.placement import Chip
from pennylane_ht.core.plugins import QiskitAdapter
from pennylane_ht.core.qiskit_chips import qiskit_chip

ROUTES = 1024  # More than the distinct circuits in a step of ADAPT-VQE on a dozen qubits.
_KEY_BYTES = 16
_ROUNDING = 1e-14
_LAYOUT_OPTIONS = ("initial_layout", "layout_method", "routing_method")
_NO_EFFECT = frozenset({"GlobalPhase", "Adjoint(GlobalPhase)"})


@dataclass(frozen=True, eq=False)
class Route:
    """A routed preparation with symbolic angles, and the qubit of each wire before and after it."""

    circuit: QuantumCircuit
    angles: ParameterVector
    initial: dict[Wire, int]
    final: dict[Wire, int]


@dataclass(frozen=True, eq=False)
class Template:
    """One readout after a preparation with symbolic angles, on physical qubits.

    Attributes:
        table: The values of the preparation's parameters, with a row for each state.
        qubits: Where each of the measured wires is at the end.
    """

    head: Piece
    tail: Piece
    table: Array
    qubits: list[int]


class Compiled(NamedTuple):
    """A request's template, and its row of the table."""

    template: Template
    row: int


class Compiler:
    """Compiles with the backend and the transpiler options of a PennyLane-Qiskit device.

    ``recorded_layout`` takes a key and a way to find a free layout, and may fix that layout.
    With ``keeps_angles``, only quarter turns become numbers, so that a reference keeps its gates.
    """

    keeps_angles = False

    def __init__(self, device: Any, recorded_layout: Callable[..., list[int] | None]) -> None:
        self._device, self._recorded_layout = device, recorded_layout
        self._routes: Memo[Hashable, Route] = Memo(ROUTES)

    @property
    def _options(self) -> dict[str, Any]:
        return QiskitAdapter(self._device).transpile_options

    @property
    def _target(self) -> Any:
        return self._device.backend.target

    def plan(self, gates: Sequence[Operator], wanted: Iterable[Edge]) -> Route:
        """Route a preparation to which readouts are about to be tailored."""
        return self.route(gates, wanted)

    def route(self, gates: Sequence[Operator], wanted: Iterable[Edge] = ()) -> Route:
        """Route a preparation. If the layout is free, it tries to join the wires of ``wanted``."""
        return self._routes.get(structure_key(gates), lambda: self._routed(gates, wanted))

    def routed_prefix(self, gates: Sequence[Operator]) -> int:
        """The length of the longest routed prefix that only a readout follows, or of all gates."""
        return known_prefix(gates, self._routes)[0]

    def compile(self, requests: Sequence[SamplingRequest]) -> dict[SamplingRequest, Compiled]:
        """Requests that differ only in the angles of their preparation share a template."""
        chip, compiled = qiskit_chip(self._device), {}
        by_state, by_route = defaultdict(list), defaultdict(list)
        for request in requests:
            by_state[id(request.preparation)].append(request)
        for group in by_state.values():
            wanted = (edge for request in group for edge in coupled_pairs(request.readout))
            by_route[self.route(group[0].preparation, wanted)].append(group)
        for route, groups in by_route.items():
            tails = self._readouts(route, [request for own in groups for request in own], chip)
            templates: dict[Hashable, Template] = {}
            table = np.array([angles_of(group[0].preparation) for group in groups])
            for group, (head, values, row) in zip(
                groups, self._heads(route, table, chip), strict=True
            ):
                for request in group:
                    tail, moved = tails[id(request.readout)]
                    if (key := (head, tail, request.wires)) not in templates:
                        qubits = [moved[route.final[wire]] for wire in request.wires]
                        templates[key] = Template(head, tail, values, qubits)
                    compiled[request] = Compiled(templates[key], row)
        return compiled

    def circuit(self, template: Template, measure: bool) -> QuantumCircuit:
        """The whole circuit. With ``measure``, bit i holds the template's wire i."""
        circuit, qubits = template.head.circuit.compose(template.tail.circuit), template.qubits
        if measure:
            circuit.add_register(ClassicalRegister(len(qubits), "c"))
            circuit.measure(qubits, range(len(qubits)))
        if method := self._options.get("scheduling_method"):
            last = {"optimization_level": 0, "routing_method": "none", "scheduling_method": method}
            (circuit,) = self._on_physical_qubits([circuit], qiskit_chip(self._device), **last)
        return circuit

    def _heads(self, route: Route, table: Array, chip: Chip) -> list[tuple[Piece, Array, int]]:
        """For each row of angles: the optimised preparation, its own table, and the row there."""
        symbols, columns, values = ParameterVector("x", table.shape[1]), dict[bytes, int](), {}
        for place, (angle, column) in enumerate(zip(route.angles, table.T + 0.0, strict=True)):
            may_bind = not self.keeps_angles or abs(np.sin(2 * column[0])) < _ROUNDING
            if may_bind and (column == column[0]).all():
                values[angle] = float(column[0])
            elif (opposite := columns.get((0.0 - column).tobytes())) is not None:
                values[angle] = -symbols[opposite]  # One excitation has many such angles.
            else:
                values[angle] = symbols[columns.setdefault(column.tobytes(), place)]
        bound = route.circuit.assign_parameters(values, flat_input=True, strict=False)
        (head,) = self._on_physical_qubits([bound], chip, routing_method="none")
        head.global_phase = 0
        # IBM takes an RZZ only within a quarter turn, where Qiskit can move only a known angle.
        if any(own.is_parameterized() for own in head.data if own.name == "rzz") and chip.pairs:
            if not self.keeps_angles:
                return [self._heads(route, row[None], chip)[0] for row in table]
            rows = table[:, [symbol.index for symbol in head.parameters]]
            folded = [FoldRzzAngle()(head.assign_parameters(row)) for row in rows]
            heads = self._on_physical_qubits(
                folded, chip, routing_method="none", optimization_level=0
            )
            return [(Piece(own, self._target), np.zeros((1, 0)), 0) for own in heads]
        piece = Piece(head, self._target)
        used = table[:, [symbol.index for symbol in head.parameters]]
        return [(piece, used, row) for row in range(len(table))]

    def _routed(self, gates: Sequence[Operator], wanted: Iterable[Edge]) -> Route:
        chip = qiskit_chip(self._device)
        position = {wire: index for index, (wire, _) in enumerate(chip.placement or ())}
        angles = ParameterVector("angle", len(angles_of(gates)))
        circuit = to_qiskit(gates, position, len(position), iter(angles))
        options: dict[str, Any] = {}
        if chip.pairs is None:
            options["routing_method"] = "none"  # Or Qiskit would turn SWAPs into a relabelling.
        elif not chip.pinned:
            # Wires that the preparation leaves unconnected would be scattered over the chip.
            parts, joined = UnionFind(), circuit.copy()
            for gate in gates:
                parts.union(*gate.wires)
            for a, b in wanted:
                if a in position and b in position and parts[a] != parts[b]:
                    parts.union(a, b)
                    joined.cz(position[a], position[b])

            def find() -> list[int]:
                layout = self._transpiled([joined])[0].layout
                return layout.initial_index_layout(filter_ancillas=True)

            recorded = self._recorded_layout((structure_key(gates), repr([*position])), find)
            if recorded or len(joined) > len(circuit):
                options["initial_layout"] = recorded or find()
        (routed,) = self._transpiled([circuit], **options)
        initial = final = list(position.values())
        if routed.layout is not None:
            initial = routed.layout.initial_index_layout(filter_ancillas=True)
            final = routed.layout.final_index_layout()
        plain = QuantumCircuit(routed.num_qubits).compose(routed)  # This copy has no layout.
        plain.global_phase = 0  # As a sum over all angles, it would take long to bind and to send.
        places = (dict(zip(position, qubits, strict=True)) for qubits in (initial, final))
        return Route(plain, angles, *places)

    def _readouts(
        self, route: Route, requests: Sequence[SamplingRequest], chip: Chip
    ) -> dict[int, tuple[Piece, Sequence[int]]]:
        """By the id of a readout's gates: its circuit, and where that moves the qubits."""
        keys, circuits = {}, {}
        for gates in {id(request.readout): request.readout for request in requests}.values():
            keys[id(gates)] = key = structure_key(gates), *angles_of(gates)
            if key not in circuits:
                circuits[key] = to_qiskit(gates, route.final, route.circuit.num_qubits, None)
        # Higher levels resynthesise the CZs, but the noise correction relies on their number.
        level = 0 if self._options.get("optimization_level") == 0 else 1
        tails = self._on_physical_qubits(
            list(circuits.values()), chip, optimization_level=level, qubits_initially_zero=False
        )
        results = {}
        for key, tail in zip(circuits, tails, strict=True):
            identity = list(range(tail.num_qubits))
            moved = identity if tail.layout is None else tail.layout.final_index_layout()
            if moved != identity[: len(moved)]:  # The tail is padded to the size of the backend.
                warn_of_routed_readout()
            results[key] = Piece(tail, self._target), moved
        return {gates: results[key] for gates, key in keys.items()}

    def _on_physical_qubits(
        self, circuits: list[QuantumCircuit], chip: Chip, **options: Any
    ) -> list[Any]:
        """Compile circuits that are written on physical qubits."""
        defaults: dict[str, Any] = dict.fromkeys(_LAYOUT_OPTIONS)
        if chip.pairs is not None:
            circuits = [_without_padding(circuit, len(chip.qubits)) for circuit in circuits]
            defaults["initial_layout"] = list(range(circuits[0].num_qubits))
        return self._transpiled(circuits, **defaults | options)

    def _transpiled(self, circuits: list[QuantumCircuit], **changes: Any) -> list[Any]:
        # With a fixed seed, a route that has left the cache is found again unchanged. Worker
        # processes cost more time than they save.
        options = {"seed_transpiler": 0, "num_processes": 1, **self._options}
        options |= {"scheduling_method": None, "output_name": None, **changes}
        backend = self._device.compile_backend or self._device.backend
        return transpile(circuits, backend=backend, **options)


def known_prefix(gates: Sequence[Operator], known: Memo) -> tuple[int, Any]:
    """The length and the entry of the longest known prefix that only a readout follows."""
    digest = blake2b(digest_size=_KEY_BYTES)
    keys = [digest.digest()]
    for gate in gates:
        digest.update(_label(gate))
        keys.append(digest.digest())
    for length in range(len(gates), -1, -1):
        if (entry := known.peek(keys[length])) is not None:
            return length, entry
        if length and len(gates[length - 1].wires) > 1 and gates[length - 1].name != "CZ":
            break
    return len(gates), None


def warn_of_routed_readout() -> None:
    """Warn that a readout needs SWAPs on the qubits where the preparation leaves its wires."""
    warn(
        "a readout circuit has a CZ between wires that the state preparation leaves on distant "
        "qubits. It needs SWAPs, and its error rates no longer hold. Use a preparation that fits "
        "the device's edges, or let the transform make the plan"
    )


def _without_padding(circuit: QuantumCircuit, width: int) -> QuantumCircuit:
    """Drop Qiskit's padding to the backend's size, which a smaller ``coupling_map`` refuses."""
    if circuit.num_qubits <= width:
        return circuit
    narrow = QuantumCircuit(QuantumRegister(width, "q"), *circuit.cregs)
    for gate in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in gate.qubits]
        narrow.append(gate.operation, qubits, gate.clbits, copy=False)
    return narrow


def structure_key(gates: Sequence[Operator]) -> bytes:
    """A digest of everything but the angles."""
    return blake2b(b"".join(map(_label, gates)), digest_size=_KEY_BYTES).digest()


def _label(gate: Operator) -> bytes:
    if gate.name in _NO_EFFECT:
        return b""
    label = f"{gate.name}{gate.wires.labels}".encode()
    for value in gate.data:
        if not isinstance(value, float) and np.ndim(value):
            label += np.asarray(value, complex).tobytes()
    return label


def angles_of(gates: Sequence[Operator]) -> list[float]:
    """The values that ``to_qiskit`` replaces by symbols, in order."""
    values = (value for gate in gates if gate.name not in _NO_EFFECT for value in gate.data)
    return [float(value) for value in values if isinstance(value, float) or not np.ndim(value)]


def coupled_pairs(gates: Sequence[Operator]) -> Iterator[Edge]:
    """The wires of each two-qubit gate."""
    return (gate.wires.labels for gate in gates if len(gate.wires) == 2)


def to_qiskit(
    gates: Sequence[Operator], qubit_of: dict[Wire, int], width: int, symbols: Iterator[Any] | None
) -> QuantumCircuit:
    """A preparation with symbols for its angles, or a readout, whose repeated CZs are all kept."""
    circuit, seen = QuantumCircuit(width), set()
    for gate in gates:
        qubits = [qubit_of[wire] for wire in gate.wires]
        if gate.name in _NO_EFFECT:
            continue
        if gate.name == "Barrier":
            circuit.barrier(*qubits)
        elif gate.name == "Identity":
            for qubit in qubits:
                circuit.id(qubit)
        else:
            if symbols is None and len(qubits) == 2:
                if frozenset(qubits) in seen:
                    circuit.barrier(*qubits)
                seen.add(frozenset(qubits))
            values = [
                np.asarray(v).tolist() if symbols is None or np.ndim(v) else next(symbols)
                for v in gate.parameters
            ]
            if gate.name in ("QubitUnitary", "StatePrep"):
                qubits.reverse()  # Qiskit's matrices have the first qubit as their lowest bit.
            circuit.append(QISKIT_OPERATION_MAP[gate.name](*values), qubits, copy=False)
    return circuit
