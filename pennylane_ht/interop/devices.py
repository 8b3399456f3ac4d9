"""Coupling maps and error rates of Qiskit, Cirq and Braket devices."""

from collections.abc import Sequence
from typing import Any

from pennylane_ht.connectivity import Connectivity, as_connectivity
from pennylane_ht.wires import Wire


def resolve_connectivity(connectivity: Any, wires: Sequence[Wire]) -> Connectivity:
    """Read anything that ``connectivity=`` takes, and check that it has the wires."""
    return as_connectivity(connectivity, wires)
