"""The operation that ``evolve`` returns, and its decomposition into gates.

A first-order step applies each group's exponential once. The second-order step S_2(t) goes through
the groups forwards and then backwards, for t/2 each. Suzuki's recursion gives the higher orders:
S_k(t) = S_{k-2}(p t)² S_{k-2}((1 - 4p) t) S_{k-2}(p t)², where p = 1 / (4 - 4^(1/(k-1))).
"""

from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

import pennylane as qml
from pennylane.typing import TensorLike

from pennylane_ht.applications.parity_network import Cnot, Rotation
from pennylane_ht.core.connectivity import Wire


class GroupExponential(NamedTuple):
    """One group's exponential, on positions in the operation's wires."""

    readout: tuple[tuple[str, tuple[int, ...]], ...]
    network: tuple[Cnot | Rotation, ...]
    terms: tuple[int, ...]
    signs: tuple[int, ...]


class TailoredEvolution(qml.operation.Operation):
    """What ``evolve`` returns. Its parameters are the time, the coefficients and any offset."""

    grad_method = None  # Gradients go through the decomposition.

    def __init__(
        self,
        *parameters: TensorLike,
        wires: Sequence[Wire],
        blocks: tuple[GroupExponential, ...],
        steps: int,
        order: int,
    ) -> None:
        self._hyperparameters = {"blocks": blocks, "steps": steps, "order": order}
        self._parameter_count = len(parameters)
        super().__init__(*parameters, wires=wires)

    @property
    def ndim_params(self) -> tuple[int, ...]:
        """Every parameter is a scalar, so a vector of times is broadcast."""
        return (0,) * self._parameter_count

    def label(
        self, decimals: int | None = None, base_label: str | None = None, cache: object = None
    ) -> str:
        """The name in circuit drawings."""
        return base_label or "Evolve"

    def __repr__(self) -> str:
        return f"TailoredEvolution(time={self.data[0]}, wires={self.wires.tolist()})"

    @staticmethod
    def compute_decomposition(
        time: TensorLike,
        *coefficients: TensorLike,
        wires: Sequence[Wire],
        blocks: tuple[GroupExponential, ...],
        steps: int,
        order: int,
    ) -> list[qml.operation.Operator]:
        """Cliffords, CZs, CNOTs and RZs, and a global phase for the identity term."""
        offsets = coefficients[sum(len(block.terms) for block in blocks) :]
        gates = [qml.GlobalPhase(offset * time) for offset in offsets]
        for index, run in groupby(suzuki_step(len(blocks), order) * steps, itemgetter(0)):
            duration = time * (sum(fraction for _, fraction in run) / steps)
            gates += _exponential(blocks[index], coefficients, duration, wires)
        return gates


def suzuki_step(groups: int, order: int) -> list[tuple[int, float]]:
    """One step, as groups with their fractions of its time, by Suzuki's recursion."""
    if order == 1:
        return [(group, 1.0) for group in range(groups)]
    if order == 2:
        return [(group, 0.5) for group in (*range(groups), *reversed(range(groups)))]
    outer, lower = 1 / (4 - 4 ** (1 / (order - 1))), suzuki_step(groups, order - 2)
    scales = outer, outer, 1 - 4 * outer, outer, outer
    return [(group, scale * fraction) for scale in scales for group, fraction in lower]


def _exponential(
    block: GroupExponential,
    coefficients: Sequence[TensorLike],
    time: TensorLike,
    wires: Sequence[Wire],
) -> Iterator[qml.operation.Operator]:
    readout = [(getattr(qml, name), [wires[q] for q in qubits]) for name, qubits in block.readout]
    for gate, targets in readout:
        yield gate(wires=targets)
    for move in block.network:
        if isinstance(move, Cnot):
            yield qml.CNOT(wires=[wires[move.control], wires[move.target]])
        else:
            angle = 2 * block.signs[move.word] * coefficients[block.terms[move.word]] * time
            yield qml.RZ(angle, wires=[wires[move.qubit]])
    for gate, targets in reversed(readout):
        yield qml.adjoint(gate(wires=targets), lazy=False)
