"""Qiskit circuits in which the readout is appended to a preparation that is already routed.

A preparation is laid out and routed once with symbols for its angles, so all tapes of a gradient
leave the wires on the same qubits. It is then optimised with its numbers in place. A readout is
translated apart from it, on the qubits where the wires ended up.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any

import numpy as np
from networkx.utils import UnionFind
from pennylane.operation import Operator
from pennylane_qiskit.converter import QISKIT_OPERATION_MAP
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import ParameterVector

from pennylane_ht.backends.queued import SamplingRequest
from pennylane_ht.core.connectivity import Edge, Wire
from pennylane_ht.core.memo import Memo
from pennylane_ht.core.notices import warn
from pennylane_ht.core.placement import Chip
from pennylane_ht.core.plugins import QiskitAdapter
from pennylane_ht.core.qiskit_chips import qiskit_chip

ROUTES = 1024  # More than the distinct circuits in a step of ADAPT-VQE on a dozen qubits.
_LAYOUT_OPTIONS = ("initial_layout", "layout_method", "routing_method")
_NO_EFFECT = frozenset({"GlobalPhase", "Adjoint(GlobalPhase)"})
# What a gate counts towards IBM's limit on control instructions, from its guide "Job limits".
_INSTRUCTIONS = {"barrier": 0, "rz": 1, "delay": 1, "sx": 2, "x": 2, "reset": 17}
_OTHER_GATE = 5


@dataclass(frozen=True, eq=False)
class Route:
    """A routed preparation with symbolic angles, and the qubit of each wire before and after it."""

    circuit: QuantumCircuit
    angles: ParameterVector
    initial: dict[Wire, int]
    final: dict[Wire, int]


@dataclass(frozen=True, eq=False)
class Compiled:
    """A request's circuit on physical qubits.

    Attributes:
        qubits: Where each of the request's wires is at the end.
        instructions: At most this many control instructions reach any one qubit.
    """

    circuit: QuantumCircuit
    qubits: list[int]
    instructions: int


class Compiler:
    """Compiles with the backend and the transpiler options of a PennyLane-Qiskit device."""

    def __init__(self, device: Any) -> None:
        self._device = device
        self._routes: Memo[Hashable, Route] = Memo(ROUTES)

    @property
    def _options(self) -> dict[str, Any]:
        return QiskitAdapter(self._device).transpile_options

    def plan(self, gates: Sequence[Operator], wanted: Iterable[Edge]) -> Route:
        """Route a preparation to which readouts are about to be tailored."""
        return self.route(gates, wanted)

    def route(self, gates: Sequence[Operator], wanted: Iterable[Edge] = ()) -> Route:
        """Route a preparation. If the layout is free, it tries to join the wires of ``wanted``."""
        *_, key = structure_keys(gates)
        return self._routes.get(key, lambda: self._routed(gates, wanted))

    def routed_prefix(self, gates: Sequence[Operator]) -> int:
        """The length of the longest routed prefix that only a readout follows, or of all gates."""
        return known_prefix(gates, self._routes)[0]

    def compile(self, requests: Sequence[SamplingRequest], measure: bool) -> list[Compiled]:
        """The circuit of each request. With ``measure``, bit i holds the request's wire i."""
        chip = qiskit_chip(self._device)
        sharing: dict[int, list[SamplingRequest]] = {}
        for request in requests:
            sharing.setdefault(id(request.preparation), []).append(request)
        compiled: dict[SamplingRequest, Compiled] = {}
        routes = [
            self.route(group[0].preparation, (e for r in group for e in coupled_pairs(r.readout)))
            for group in sharing.values()
        ]
        bound = [
            _with_angles(r, g[0].preparation) for r, g in zip(routes, sharing.values(), strict=True)
        ]
        heads = self._on_physical_qubits(bound, chip, routing_method="none")
        tails = self._readouts(routes, list(sharing.values()), chip)
        for route, head, group in zip(routes, heads, sharing.values(), strict=True):
            head_instructions = control_instructions(head)
            for request in group:
                tail, moved, tail_instructions = tails[route, id(request.readout)]
                qubits = [moved[route.final[wire]] for wire in request.wires]
                circuit = head.compose(tail)
                if measure:
                    circuit.add_register(ClassicalRegister(len(qubits), "c"))
                    circuit.measure(qubits, range(len(qubits)))
                if method := self._options.get("scheduling_method"):
                    last = {"optimization_level": 0, "routing_method": "none"}
                    (circuit,) = self._on_physical_qubits(
                        [circuit], chip, scheduling_method=method, **last
                    )
                compiled[request] = Compiled(circuit, qubits, head_instructions + tail_instructions)
        return [compiled[request] for request in requests]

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
            if len(joined) > len(circuit):
                layout = self._transpiled([joined])[0].layout
                options["initial_layout"] = layout.initial_index_layout(filter_ancillas=True)
        (routed,) = self._transpiled([circuit], **options)
        initial = final = list(position.values())
        if routed.layout is not None:
            initial = routed.layout.initial_index_layout(filter_ancillas=True)
            final = routed.layout.final_index_layout()
        plain = QuantumCircuit(routed.num_qubits).compose(routed)  # This copy has no layout.
        places = (dict(zip(position, qubits, strict=True)) for qubits in (initial, final))
        return Route(plain, angles, *places)

    def _readouts(
        self, routes: Sequence[Route], groups: Sequence[Sequence[SamplingRequest]], chip: Chip
    ) -> dict[tuple[Route, int], tuple[QuantumCircuit, Sequence[int], int]]:
        """Each distinct readout's circuit, where it moves the qubits, and its instructions."""
        circuits = {}
        for route, group in zip(routes, groups, strict=True):
            for request in group:
                if (key := (route, id(request.readout))) not in circuits:
                    width = route.circuit.num_qubits
                    circuits[key] = to_qiskit(request.readout, route.final, width, None)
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
            results[key] = tail, moved, control_instructions(tail)
        return results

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
    keys = list(structure_keys(gates))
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


def _with_angles(route: Route, gates: Sequence[Operator]) -> QuantumCircuit:
    values = dict(zip(route.angles, angles_of(gates), strict=True))
    return route.circuit.assign_parameters(values, flat_input=True, strict=False)


def structure_keys(gates: Sequence[Operator]) -> Iterator[bytes]:
    """For each prefix, from the empty one on, a digest of everything but its angles."""
    digest = blake2b(digest_size=16)
    yield digest.digest()
    for gate in gates:
        digest.update(repr((gate.name, gate.wires.labels)).encode())
        for value in gate.parameters:
            if np.ndim(value):
                digest.update(np.asarray(value, complex).tobytes())
        yield digest.digest()


def angles_of(gates: Sequence[Operator]) -> list[float]:
    """The numbers that ``to_qiskit`` replaces by symbols, in order."""
    kept = (gate for gate in gates if gate.name not in _NO_EFFECT)
    return [float(value) for gate in kept for value in gate.parameters if not np.ndim(value)]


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


def control_instructions(circuit: QuantumCircuit) -> int:
    """The most control instructions that the gates send to any one qubit."""
    counts: Counter[Any] = Counter()
    for instruction in circuit.data:
        for qubit in instruction.qubits:
            counts[qubit] += _INSTRUCTIONS.get(instruction.name, _OTHER_GATE)
    return max(counts.values(), default=0)
