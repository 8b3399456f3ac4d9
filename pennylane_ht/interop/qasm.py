"""Readout circuits as OpenQASM, to run outside PennyLane."""

import json
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any, overload

from pennylane_ht.core.circuit import ReadoutCircuit
from pennylane_ht.core.connectivity import Wire
from pennylane_ht.grouping.grouping import Grouping
from pennylane_ht.plan import Plan

Layout = Mapping[Wire, int] | Sequence[int] | None

_GATES = {"Hadamard": "h", "S": "s", "CZ": "cz"}
_LIBRARIES = {2: "qelib1.inc", 3: "stdgates.inc"}
_REGISTERS = {2: "qreg q[{qubits}];\ncreg c[{bits}];", 3: "qubit[{qubits}] q;\nbit[{bits}] c;"}
_MEASUREMENTS = {2: "measure q[{qubit}] -> c[{bit}];", 3: "c[{bit}] = measure q[{qubit}];"}


@overload
def to_openqasm(
    circuits: ReadoutCircuit,
    *,
    wires: Iterable[Wire],
    layout: Layout = ...,
    version: int = ...,
    include: bool = ...,
) -> str: ...
@overload
def to_openqasm(
    circuits: Grouping | Plan, *, layout: Layout = ..., version: int = ..., include: bool = ...
) -> list[str]: ...
def to_openqasm(
    circuits: ReadoutCircuit | Grouping | Plan,
    *,
    wires: Iterable[Wire] | None = None,
    layout: Layout = None,
    version: int = 2,
    include: bool = True,
) -> str | list[str]:
    """Readout gates and measurements as OpenQASM, to append to your state preparation.

    Classical bit ``c[i]`` holds ``wires[i]``, which is the order that ``Plan.estimate`` expects.
    Qiskit prints ``c[0]`` last, so pass its counts with ``qiskit_order=True``.

    Args:
        circuits: One circuit, which gives one program. A plan or a grouping gives a list, with
            one program for each fragment or group.
        wires: For one circuit, the wires to measure. A plan or a grouping has its own.
        layout: The qubit of each wire, such as ``Connectivity.layout``, or a list in the order
            of the wires. By default wire 3 is ``q[3]``, and if any wire is not such a number,
            ``wires[i]`` is ``q[i]``.
        version: 2 or 3.
        include: False leaves out the line that includes the standard gates. Amazon Braket has
            them built in, and refuses that line.

    Raises:
        ValueError: If a gate acts outside ``wires``, or the layout does not give each wire a
            qubit number of its own.
        TypeError: If one circuit comes without ``wires``.

    Example:
        >>> print(ht.to_openqasm(ht.ReadoutCircuit({0: "I"}), wires=[0, 2]))
        OPENQASM 2.0;
        include "qelib1.inc";
        qreg q[3];
        creg c[2];
        h q[0];
        measure q[0] -> c[0]; // wire 0
        measure q[2] -> c[1]; // wire 2
    """
    if version not in _LIBRARIES:
        raise ValueError(f"version must be 2 or 3, got {version!r}")
    if isinstance(circuits, ReadoutCircuit):
        if wires is None:
            # A wire that is measured as it is has no gate, so the circuit cannot know of it.
            raise TypeError("one circuit needs wires=, the wires to measure")
        if not (qubits := _qubits(list(wires), layout)):
            raise ValueError("there must be at least one wire to measure")
        return _program(circuits, qubits, version, include)
    if not isinstance(circuits, Grouping | Plan):
        raise TypeError(
            f"expected a ReadoutCircuit, a Grouping or a Plan, got {type(circuits).__name__}"
        )
    if wires is not None:
        raise TypeError(f"a {type(circuits).__name__} has its own wires; place them with layout=")
    parts = circuits.groups if isinstance(circuits, Grouping) else circuits.fragments
    qubits = _qubits(list(circuits.wires), layout)
    return [_program(part.circuit, qubits, version, include) for part in parts]


def _qubits(wires: list[Wire], layout: Any) -> dict[Wire, int]:
    """The qubit of each wire, in the order of the classical bits."""
    if len(set(wires)) < len(wires):
        raise ValueError(f"wires lists a wire twice: {wires}")
    if layout is None:
        layout = wires if all(map(_is_qubit, wires)) else range(len(wires))
    if not isinstance(layout, Mapping):
        if len(layout) != len(wires):
            raise ValueError(f"the layout has {len(layout)} qubits for {len(wires)} wires")
        layout = dict(zip(wires, layout, strict=True))
    for wire in wires:
        if not _is_qubit(layout.get(wire)):
            raise ValueError(f"the layout gives wire {wire!r} no qubit number")
    qubits = {wire: int(layout[wire]) for wire in wires}
    if len(set(qubits.values())) < len(qubits):
        raise ValueError(f"the layout puts two wires on one qubit: {qubits}")
    return qubits


def _is_qubit(label: Any) -> bool:
    return isinstance(label, Integral) and int(label) >= 0


def _program(circuit: ReadoutCircuit, qubits: dict[Wire, int], version: int, include: bool) -> str:
    for wire in circuit.wires:
        if wire not in qubits:
            raise ValueError(f"the circuit acts on wire {wire!r}, which is not among the wires")
    lines = [f"OPENQASM {version}.0;"]
    if include:
        lines.append(f'include "{_LIBRARIES[version]}";')
    lines.append(_REGISTERS[version].format(qubits=max(qubits.values()) + 1, bits=len(qubits)))
    for gate in circuit.operations():
        operands = ", ".join(f"q[{qubits[wire]}]" for wire in gate.wires)
        lines.append(f"{_GATES[gate.name]} {operands};")
    for bit, (wire, qubit) in enumerate(qubits.items()):
        label = json.dumps(repr(wire))[1:-1]  # Escaped, so that no label can end its comment.
        lines.append(f"{_MEASUREMENTS[version].format(qubit=qubit, bit=bit)} // wire {label}")
    return "\n".join(lines) + "\n"
