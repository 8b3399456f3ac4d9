"""A device's qubits, edges and error rates, in a form that is the same for every library."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from pennylane_ht.core.wires import Wire

Qubit = Hashable
Pair = tuple[Qubit, Qubit]
ReadoutErrors = tuple[tuple[Qubit, tuple[float, float]], ...]

# Gates that make a CZ in one use. Where an edge has one, its other gates do not matter.
_CZ_LIKE = frozenset({"cz", "cx", "cnot", "ecr"})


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


def is_a(value: Any, package: str, name: str) -> bool:
    """``isinstance`` for a class that need not be imported. It sees through a stand-in too."""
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
