"""An observable that has already been read, on its way through a gradient transform."""

from dataclasses import dataclass

from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

from pennylane_ht.core.jit import Array
from pennylane_ht.states.symmetries import Symmetries
from pennylane_ht.tapes.reading.coefficients import Observables


@dataclass(frozen=True, eq=False)
class Shift:
    """The part that a shifted tape plays in a gradient.

    Attributes:
        gate: The place of the gate that was shifted.
        coefficient: The size of its coefficient in the shift rule.
        cone: The words to measure. The others cancel between the tapes of its parameter.
        symmetries: Those that hold for every tape of the gradient.
    """

    gate: int
    coefficient: float
    cone: Array
    symmetries: Symmetries


class FrozenSum(Operator):
    """Stands for ``observables[index]``, whose coefficients are constants.

    It has no parameters. So a gradient transform neither differentiates the coefficients nor
    expands the sum into single terms, and does not copy thousands of terms for every shifted tape.
    With a ``shift``, it stands only for the terms within that light cone.
    """

    num_params = 0
    is_verified_hermitian = True

    def __init__(
        self, observables: Observables, index: int, wires: Wires, shift: Shift | None = None
    ) -> None:
        super().__init__(wires=wires)
        self.observables, self.index, self.shift = observables, index, shift
        # PennyLane's cache of results knows an observable by the text of its hyperparameters.
        cone = None if shift is None else hash(shift.cone.tobytes())
        self.hyperparameters["contents"] = f"{observables.digest} {index} {cone}"

    def __repr__(self) -> str:
        return f"FrozenSum({len(self.observables.terms[self.index])} terms)"


def shift_of(tape: QuantumScript) -> Shift | None:
    """The mark of a gradient's shifted tape."""
    first = tape.measurements[0].obs
    return first.shift if isinstance(first, FrozenSum) else None
