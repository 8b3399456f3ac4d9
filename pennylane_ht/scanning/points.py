"""The points of a scan: what each starts as, and what is kept of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pennylane as qml

from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import PauliSum, as_pauli_sum
from pennylane_ht.optimisation.descent import Residual
from pennylane_ht.optimisation.objective import Objective
from pennylane_ht.optimisation.run import BUDGET_ENDED, Step
from pennylane_ht.scanning.alignment import Alignment
from pennylane_ht.scanning.ansatz import Ansatz
from pennylane_ht.scanning.readings import Meter

_SENTENCES = qml.pauli.PauliSentence, qml.FermiSentence, qml.FermiWord


class Solution(NamedTuple):
    """Where a point's descent has ended. ``Descender`` explains the fields."""

    x: Array
    remaining: float
    residual: Residual
    is_checked: bool

    @property
    def is_as_guessed(self) -> bool:
        """Whether the shots have agreed with the guess at these very angles."""
        return self.residual.offset is not None and not self.residual.offset.any()

    @property
    def real_x(self) -> Array:
        """The angles at which a perfect device is thought to have the same state."""
        return self.x if self.residual.offset is None else self.x + self.residual.offset


@dataclass(eq=False)
class ScanPoint:
    """One point. Without an ``objective``, the QNode has failed on it.

    Attributes:
        shots: Those spent on it, apart from the present meter's.
        meter: It measures the state of the solution.
        cause: What to report if the point does not converge.
        before: The way to the last earlier point that has an objective.
        after: That to the next.
    """

    objective: Objective | None = None
    ansatz: Ansatz | None = None
    shots: int = 0
    history: list[Step] = field(default_factory=list)
    solution: Solution | None = None
    meter: Meter | None = None
    cause: str = BUDGET_ENDED
    before: "Link | None" = field(default=None, repr=False)
    after: "Link | None" = field(default=None, repr=False)

    @property
    def hamiltonian(self) -> PauliSum | None:
        """None if it changes with x."""
        return None if self.objective is None else self.objective.observable

    def guess(self, x: Array, hamiltonian: PauliSum | None = None) -> tuple[float, Array] | None:
        """The guessed energy and gradient at some angles, by default of its own Hamiltonian."""
        hamiltonian = self.hamiltonian if hamiltonian is None else hamiltonian
        if self.ansatz is None or hamiltonian is None:
            return None
        return self.ansatz.guess(x, hamiltonian)

    @property
    def is_measured(self) -> bool:
        """Whether it has an energy."""
        return self.meter is not None and self.meter.has_values


@dataclass(frozen=True, eq=False)
class Link:
    """The way from one point to a neighbour.

    Attributes:
        change: The neighbour's aligned Hamiltonian less the point's own. It is None unless both
            have the same gates and related Hamiltonians, and only then do they share shots.
        is_smooth: Whether the terms that flip qubits are related too, as rotated orbitals' are not.
    """

    start: ScanPoint
    end: ScanPoint
    alignment: Alignment
    change: PauliSum | None
    is_smooth: bool

    @property
    def back(self) -> "Link":
        """The opposite way."""
        back = self.end.before if self is self.start.after else self.end.after
        assert back is not None
        return back

    @property
    def neighbours_x(self) -> Array:
        """The end's solution, as angles for the start's Hamiltonian."""
        assert self.end.solution is not None
        return self.back.alignment.angles(self.end.solution.x)

    def step_from(self, real_x: Array) -> Array:
        """The step from some angles of the start to the end's solution, on a perfect device."""
        assert self.end.solution is not None
        return self.back.alignment.angles(self.end.solution.real_x) - real_x


def read_points(qnode: qml.QNode, x0: Any, given: Sequence[Any]) -> list[ScanPoint]:
    """Call the QNode on each point, which takes no shot. If all fail, raise the first error."""
    points, known, first_fault = [], None, None
    for value in given:
        try:
            known = _objective(qnode, x0, value, known)
            points.append(ScanPoint(known))
        except Exception as fault:
            first_fault = first_fault or fault
            points.append(ScanPoint(cause=cause_of(fault)))
    if known is None and first_fault is not None:
        raise first_fault
    return points


def cause_of(fault: Exception) -> str:
    """An error as a cause, on one line."""
    return f"it raised {type(fault).__name__}: {' '.join(str(fault).split()):.300}".rstrip(": ")


def _objective(qnode: qml.QNode, x0: Any, value: Any, known: Objective | None) -> Objective:
    def build(point: Any) -> Objective:
        return Objective(qnode, x0, [point], "scan") if known is None else known.with_args([point])

    try:
        return build(value)
    except Exception:
        # The QNode may convert such an operator itself, so it first gets it as it is.
        is_foreign = any(kind.__module__.startswith("openfermion") for kind in type(value).__mro__)
        if not (is_foreign or isinstance(value, _SENTENCES)):
            raise
        return build(as_pauli_sum(value).sentence().operation())
