"""The user's wires placed on a chip.

A ``Chip`` holds a device's qubits, edges and error rates, in a form that is the same for every
library. A layout turns it into a ``Connectivity`` on the user's wires.
"""

import math
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations
from typing import Any
from weakref import WeakKeyDictionary

from pennylane_ht.core.connectivity import Connectivity, Wire, plain_wire

Qubit = Hashable
Pair = tuple[Qubit, Qubit]
ReadoutErrors = tuple[tuple[Qubit, tuple[float, float]], ...]

# Gates that make a CZ in one use. Where an edge has one, its other gates do not matter.
_CZ_LIKE = frozenset({"cz", "cx", "cnot", "ecr"})

Placement = tuple[tuple[Wire, Qubit], ...]

_WARNED: WeakKeyDictionary[Any, str] = WeakKeyDictionary()


@dataclass(frozen=True)
class Chip:
    """A hashable snapshot of a device, in its own qubit names."""

    qubits: Sequence[Qubit]
    pairs: tuple[Pair, ...] | None  # None if any two qubits can interact.
    errors: tuple[tuple[Pair, float], ...] = ()
    readout_errors: ReadoutErrors = ()
    placement: tuple[tuple[Wire, Qubit], ...] | None = None  # None if wire q is qubit q.
    pinned: bool = False  # Whether the device guarantees that placement.
    how_to_pin: str = ""  # Set if the device's compiler is free to move wires.

    @property
    def may_add_swaps(self) -> bool:
        """Whether the compiler is free to move neighbouring wires apart."""
        if not self.how_to_pin or self.pairs is None:
            return False
        return len(set(map(frozenset, self.pairs))) < math.comb(len(self.qubits), 2)


# Gives the snapshot whose rates count. A journal sets it, to replay those of an earlier day.
RATED_CHIP: ContextVar[Callable[[Chip], Chip]] = ContextVar("rated_chip", default=lambda chip: chip)


def is_a(value: Any, package: str, name: str) -> bool:
    """``isinstance`` for a class that is not imported. It respects a faked ``__class__``."""
    return any(
        base.__name__ == name and base.__module__.partition(".")[0] == package
        for base in value.__class__.__mro__
    )


def infidelity(fidelity: float | str) -> float:
    """The error rate that belongs to a reported fidelity."""
    if not 0 <= float(fidelity) <= 1:
        raise ValueError(f"the fidelity {fidelity} is not between 0 and 1")
    return 1 - float(fidelity)


def cz_errors(gates: Sequence[tuple[Any, str, Any]]) -> tuple[tuple[Pair, float], ...]:
    """From (pair, gate name, error) records, the errors of the gates that a CZ compiles to.

    A CZ takes two iSWAPs.
    """
    native = {frozenset(pair) for pair, name, _ in gates if name in _CZ_LIKE}
    return tuple(
        (pair, 1 - (1 - min(error, 1.0)) ** 2 if name == "iswap" else min(error, 1.0))
        for pair, name, error in gates
        if error is not None and error >= 0 and (name in _CZ_LIKE or frozenset(pair) not in native)
    )


def is_too_large_to_list(chip: Chip) -> bool:
    """Whether it is a simulator that claims thousands of qubits, and so millions of edges."""
    return chip.pairs is None and len(chip.qubits) > 256


def _placement(chip: Chip, layout: Any) -> Placement:
    if layout is None:
        if chip.placement is not None:
            return chip.placement
        if is_too_large_to_list(chip):
            raise ValueError("this simulator joins too many qubits to list; give it a layout")
        return tuple((qubit, qubit) for qubit in chip.qubits)
    device_layout = dict(chip.placement or ()) if chip.pinned or chip.how_to_pin else None
    if not isinstance(layout, Mapping):
        if isinstance(layout, str | set | frozenset) or not isinstance(layout, Iterable):
            raise TypeError(f"layout must be a mapping or a list of qubits, got {layout!r}")
        qubits = list(layout)
        if device_layout is not None and len(qubits) != len(device_layout):
            raise ValueError(f"the layout has {len(qubits)} qubits for {len(device_layout)} wires")
        layout = dict(zip(device_layout or range(len(qubits)), qubits, strict=True))
    if device_layout is not None:
        for wire, qubit in layout.items():
            if wire not in device_layout:
                raise ValueError(f"the layout names wire {wire!r}, which the device lacks")
            if chip.pinned and device_layout[wire] != qubit:
                raise ValueError(
                    f"the layout puts wire {wire!r} on qubit {qubit!r}, "
                    f"but the device runs it on qubit {device_layout[wire]!r}"
                )
        layout = {wire: layout[wire] for wire in device_layout if wire in layout}
    return tuple((plain_wire(wire), plain_wire(qubit)) for wire, qubit in layout.items())


def on_wires(device: Any, chip: Chip, layout: Any) -> Connectivity:
    """A chip's connectivity on a layout's wires. It warns if the compiler may move them."""
    placement = _placement(chip, layout)
    connectivity = _relabelled(RATED_CHIP.get()(chip), placement)
    if chip.may_add_swaps:
        fix = chip.how_to_pin.format(qubits=[qubit for _, qubit in placement])
        # Python's own record of shown warnings is reset during every QNode call.
        if _WARNED.get(device) != fix:
            warnings.warn(
                "the device's compiler may move wires to other physical qubits, where these "
                f"circuits can need SWAPs and the error rates differ; {fix}",
                stacklevel=3,
            )
            _WARNED[device] = fix
    return connectivity


def after_routing(
    chip: Chip, intended: Connectivity, initial: Mapping[Wire, Qubit], final: Mapping[Wire, Qubit]
) -> Connectivity:
    """The connectivity of the wires on their ``final`` qubits.

    What ``intended`` says of a wire holds for the qubit that its layout names, or else for the
    wire's ``initial`` one. Its rates replace the chip's. Edges that it leaves out stay out,
    unless the compiler chose the qubits, so that it cannot have meant them.
    """
    wires = [wire for wire in intended.wires if wire in final]
    actual = _relabelled(RATED_CHIP.get()(chip), tuple((wire, final[wire]) for wire in wires))
    intended_qubits = intended.layout or {wire: initial[wire] for wire in wires}
    wire_on = {qubit: wire for wire, qubit in intended_qubits.items()}
    # For each wire, the wire whose place it has taken.
    replaced = {wire: wire_on[final[wire]] for wire in wires if final[wire] in wire_on}
    edges, errors = [], {}
    for edge in actual.edges if intended.edges else ():
        rate = actual.errors.get(edge)
        if all(wire in replaced for wire in edge):
            a, b = (replaced[wire] for wire in edge)
            if not (intended.has_edge(a, b) or chip.may_add_swaps):
                continue
            rate = intended.errors.get((a, b), intended.errors.get((b, a), rate))
        edges.append(edge)
        if rate is not None:
            errors[edge] = rate
    given = intended.readout_errors
    flips = {wire: given[place] for wire, place in replaced.items() if place in given}
    return Connectivity(
        edges,
        wires=intended.wires,
        errors=errors,
        readout_errors={**given, **actual.readout_errors, **flips},
        layout=actual.layout,
    )


@lru_cache(maxsize=16)
def _relabelled(chip: Chip, placement: Placement) -> Connectivity:
    """Keyed by the snapshot, so that a recalibrated or edited device is never served stale."""
    present = set(chip.qubits)
    wire_on: dict[Qubit, Wire] = {}
    for wire, qubit in placement:
        if qubit not in present:
            raise ValueError(f"wire {wire!r} is placed on qubit {qubit!r}, which the device lacks")
        wire_on[qubit] = wire
    pairs = combinations(wire_on, 2) if chip.pairs is None else chip.pairs
    used = [(a, b) for a, b in pairs if a in wire_on and b in wire_on]
    edges = set(map(frozenset, used))
    errors: dict[tuple[Wire, Wire], float] = {}
    for (a, b), rate in chip.errors:
        if frozenset((a, b)) in edges:
            edge = wire_on[a], wire_on[b]
            errors[edge] = max(rate, errors.get(edge, 0.0))
    return Connectivity(
        [(wire_on[a], wire_on[b]) for a, b in used],
        wires=[wire for wire, _ in placement],
        errors=errors,
        readout_errors={wire_on[q]: rates for q, rates in chip.readout_errors if q in wire_on},
        layout=dict(placement),
    )
