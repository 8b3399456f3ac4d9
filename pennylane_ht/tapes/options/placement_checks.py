"""Checks that the circuits will run on the qubits that they were tailored to."""

from collections.abc import Sequence
from typing import Any

from pennylane_ht.core.chips import device_connectivity, read_chip
from pennylane_ht.core.connectivity import Connectivity, Wire
from pennylane_ht.core.notices import warn_tailored


def pinned_connectivity(device: Any, intended: Connectivity) -> Connectivity | None:
    """A device's own coupling map, if it has one and keeps wires in place; else maybe a warning."""
    chip = read_chip(device)
    if chip is None or chip.pairs is None or chip.placement is None:
        return None
    if chip.pinned:
        return device_connectivity(device)
    count = len(chip.qubits)
    if len(set(map(frozenset, chip.pairs))) < count * (count - 1) // 2:
        qubits = [intended.layout.get(wire, qubit) for wire, qubit in chip.placement]
        warn_tailored(
            "the device's compiler chooses the physical qubits, whose edges and error rates may "
            f"not be the ones that you meant; {chip.how_to_pin.format(qubits=qubits)}"
        )
    return None


def check_placement(intended: Connectivity, actual: Connectivity, wires: Sequence[Wire]) -> None:
    """Warn if the device puts one of the wires elsewhere, or lacks an edge between two of them."""
    for wire in wires:
        meant, real = intended.layout.get(wire), actual.layout.get(wire)
        if meant is not None and real is not None and meant != real:
            warn_tailored(
                f"the connectivity puts wire {wire!r} on qubit {meant!r}, but the device runs it "
                f"on qubit {real!r}. Pass the device itself as connectivity=, or change its layout"
            )
            return
    present = set(actual.wires).intersection(wires)
    for edge in intended.restricted_to(present).edges:
        if not actual.has_edge(*edge):
            warn_tailored(
                f"the connectivity joins the wires {edge!r}, but the device has no working edge "
                "there. Pass the device itself as connectivity="
            )
            return
