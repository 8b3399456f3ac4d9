"""A QNode's gates as Pauli rotations whose angles follow x, and the energies that they suggest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pennylane as qml
from scipy.optimize import minimize
from scipy.sparse.linalg import lsqr

from pennylane_ht.core.connectivity import Wire
from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import PauliSum
from pennylane_ht.optimisation.objective import Objective
from pennylane_ht.states.from_gates.generators import TrainedCircuit
from pennylane_ht.states.from_gates.tangents import Tangents

_ROUNDING = 1e-4  # Of an angle. The rates may come from single precision.
_MOST_STEPS = 30


class Guess(NamedTuple):
    """An energy and its gradient on a perfect device."""

    energy: float
    gradient: Array


@dataclass(frozen=True, eq=False)
class Ansatz:
    """A circuit as it is at some ``x``, without its noise channels."""

    trained: TrainedCircuit
    x: Array

    @classmethod
    def of(cls, objective: Objective, wires: Sequence[Wire]) -> "Ansatz | None":
        """None unless the gates can be read, and turn in proportion to x."""
        first = objective.first
        gates = first.tape.operations
        is_kept = [not isinstance(op, qml.operation.Channel) for op in gates]
        has_parameter = np.repeat(is_kept, [len(op.data) for op in gates]).astype(bool)
        if not (objective.is_linear and has_parameter[first.tape.trainable_params].all()):
            return None
        tape = qml.tape.QuantumScript(
            [op for op, keep in zip(gates, is_kept, strict=True) if keep],
            trainable_params=(np.cumsum(has_parameter) - 1)[first.tape.trainable_params].tolist(),
        )
        trained = TrainedCircuit.of(tape, first.rates, wires)
        if trained is None or not (trained.is_read.all() and trained.circuit.is_known):
            return None
        return cls(trained, first.x)

    @cached_property
    def zero(self) -> Array:
        """The x at which the rotations come closest to doing nothing."""
        rates, angles = self.trained.rates, self.trained.circuit.angles
        return self.x - lsqr(rates.T, angles, atol=0, btol=0)[0]

    @property
    def is_fixed(self) -> Array:
        """A mask of the rotations that still turn there."""
        return np.abs(self._angles(self.zero)) > _ROUNDING

    def guess(self, x: Array, hamiltonian: PauliSum) -> Guess | None:
        """None past the limits on work."""
        if not hamiltonian.coefficients.any():
            return Guess(hamiltonian.offset, 0 * x)
        found = self._tangents(x, hamiltonian, whole=False)
        return None if found is None else Guess(found.mean + hamiltonian.offset, found.gradient)

    def lowest_from(self, x: Array, hamiltonian: PauliSum) -> float:
        """The energy that a descent from x would reach, or infinity past the limits on work."""
        if (start := self._tangents(x, hamiltonian, whole=True)) is None:
            return np.inf
        size = np.linalg.norm(hamiltonian.coefficients)

        def energy(step: Array) -> tuple[float, Array]:
            moved = start.moved(step)
            return moved.mean / size, moved.gradient / size

        found = minimize(
            energy, 0 * x, jac=True, method="L-BFGS-B", options={"maxfun": _MOST_STEPS}
        )
        return float(size * found.fun + hamiltonian.offset)

    def _tangents(self, x: Array, hamiltonian: PauliSum, *, whole: bool) -> Tangents | None:
        circuit = replace(self.trained.circuit, angles=self._angles(x))
        return Tangents.of(replace(self.trained, circuit=circuit), hamiltonian, whole=whole)

    def _angles(self, x: Array) -> Array:
        return self.trained.circuit.angles + (x - self.x) @ self.trained.rates
