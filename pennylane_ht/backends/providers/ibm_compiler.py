"""Qiskit circuits in which the readout is appended to a preparation that is already routed.

A preparation is laid out and routed once with symbols for its angles, so all tapes of a gradient
leave the wires on the same qubits. It is then optimised with its numbers in place. A readout is
translated apart from it, on the qubits where the wires ended up.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from networkx.utils import UnionFind
from pennylane.operation import Operator
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import ParameterVector

from pennylane_ht.backends.providers.ibm_gates import (
    angles_of,
    control_instructions,
    coupled_pairs,
    structure_keys,
    to_qiskit,
)
from pennylane_ht.backends.providers.queued import SamplingRequest
from pennylane_ht.core.connectivity import Edge, Wire
from pennylane_ht.core.memo import Memo
from pennylane_ht.core.notices import warn
from pennylane_ht.core.placement import Chip
from pennylane_ht.core.qiskit_chips import qiskit_chip, qiskit_options

ROUTES = 1024  # More than the distinct circuits in a step of ADAPT-VQE on a dozen qubits.
_LAYOUT_OPTIONS = ("initial_layout", "layout_method", "routing_method")


@dataclass(frozen=True, eq=False)
class Route:
    """A routed preparation with symbolic angles, and the qubit of each wire before and after it."""

    circuit: QuantumCircuit
    angles: ParameterVector
    initial: dict[Wire, int]
    final: dict[Wire, int]


@dataclass(frozen=True, eq=False)
class Compiled:
    """A circuit on physical qubits, without its measurements.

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
        self._routes = Memo(ROUTES)

    def plan(self, gates: Sequence[Operator], wanted: Iterable[Edge]) -> Route:
        """Route a preparation to which readouts are about to be tailored."""
        return self.route(gates, wanted)

    def route(self, gates: Sequence[Operator], wanted: Iterable[Edge] = ()) -> Route:
        """Route a preparation. If the layout is free, it tries to join the wires of ``wanted``."""
        *_, key = structure_keys(gates)
        return self._routes.get(key, lambda: self._routed(gates, wanted))

    def routed_prefix(self, gates: Sequence[Operator]) -> int:
        """The length of the longest routed preparation that only a readout follows, or of all."""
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
        bound = [_bound(r, g[0].preparation) for r, g in zip(routes, sharing.values(), strict=True)]
        heads = self._in_place(bound, chip, routing_method="none")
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
                if method := qiskit_options(self._device).get("scheduling_method"):
                    last = {"optimization_level": 0, "routing_method": "none"}
                    (circuit,) = self._in_place([circuit], chip, scheduling_method=method, **last)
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
        plain = QuantumCircuit(routed.num_qubits).compose(routed)  # It forgets the layout.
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
        # Higher levels would resynthesise the CZs, whose number the noise correction counts on.
        level = 0 if qiskit_options(self._device).get("optimization_level") == 0 else 1
        tails = self._in_place(
            list(circuits.values()), chip, optimization_level=level, qubits_initially_zero=False
        )
        results = {}
        for key, tail in zip(circuits, tails, strict=True):
            staying = list(range(tail.num_qubits))
            moved = staying if tail.layout is None else tail.layout.final_index_layout()
            if moved != staying[: len(moved)]:  # The tail is padded to the size of the backend.
                warn_of_routed_readout()
            results[key] = tail, moved, control_instructions(tail)
        return results

    def _in_place(self, circuits: list[QuantumCircuit], chip: Chip, **options: Any) -> list[Any]:
        """Compile circuits that are written on physical qubits."""
        defaults: dict[str, Any] = dict.fromkeys(_LAYOUT_OPTIONS)
        if chip.pairs is not None:
            circuits = [_narrowed(circuit, len(chip.qubits)) for circuit in circuits]
            defaults["initial_layout"] = list(range(circuits[0].num_qubits))
        return self._transpiled(circuits, **defaults | options)

    def _transpiled(self, circuits: list[QuantumCircuit], **changes: Any) -> list[Any]:
        # A fixed seed gives a forgotten route back as it was. Workers cost more than they save.
        options = {"seed_transpiler": 0, "num_processes": 1, **qiskit_options(self._device)}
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
    """Say that a readout does not fit where the wires are."""
    warn(
        "a readout circuit has a CZ between wires that the state preparation leaves on distant "
        "qubits. It needs SWAPs, and its error rates no longer hold. Use a preparation that fits "
        "the device's edges, or let the transform make the plan"
    )


def _narrowed(circuit: QuantumCircuit, width: int) -> QuantumCircuit:
    """Qiskit pads to the backend's size, and then refuses that for a smaller ``coupling_map``."""
    if circuit.num_qubits <= width:
        return circuit
    narrow = QuantumCircuit(QuantumRegister(width, "q"), *circuit.cregs)
    for gate in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in gate.qubits]
        narrow.append(gate.operation, qubits, gate.clbits, copy=False)
    return narrow


def _bound(route: Route, gates: Sequence[Operator]) -> QuantumCircuit:
    values = dict(zip(route.angles, angles_of(gates), strict=True))
    return route.circuit.assign_parameters(values, flat_input=True, strict=False)
