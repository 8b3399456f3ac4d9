"""The points of a scan, the links between them, and what is kept of each."""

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
from pennylane_ht.scanning.ansatz import Ansatz, Guess
from pennylane_ht.scanning.meter import Meter

_SENTENCES = qml.pauli.PauliSentence, qml.FermiSentence, qml.FermiWord


class Solution(NamedTuple):
    """Where a point's descent has ended. ``Descender`` explains the first four fields.

    Attributes:
        meter: It measures this state, and has had its first round.
        guesses: Those at its three values, if the shots have borne the guess out.
        is_linked: False if the Hamiltonian has changed with x after all.
    """

    x: Array
    remaining: float
    is_checked: bool
    residual: Residual
    meter: Meter
    guesses: list[Guess] | None
    is_linked: bool

    @property
    def is_as_guessed(self) -> bool:
        """Whether the shots have agreed with the guess at these very angles."""
        return self.guesses is not None and not self.residual.offset.any()

    @property
    def real_x(self) -> Array:
        """The angles at which a perfect device is thought to have the same state."""
        return self.x + self.residual.offset


@dataclass(eq=False)
class ScanPoint:
    """One point on which the QNode runs.

    Attributes:
        gradient_shots: Those of its descents.
        meters: One for each descent that has ended.
        cause: What to report if its angles have not converged.
        before: The link to the last such point.
        after: That to the next.
    """

    objective: Objective
    ansatz: Ansatz | None = None
    gradient_shots: int = 0
    meters: list[Meter] = field(default_factory=list)
    history: list[Step] = field(default_factory=list)
    solution: Solution | None = None
    cause: str = BUDGET_ENDED
    before: "Link | None" = field(default=None, repr=False)
    after: "Link | None" = field(default=None, repr=False)

    @property
    def shots(self) -> int:
        """All that were spent on it."""
        return self.gradient_shots + sum(meter.shots for meter in self.meters)

    def guess(self, x: Array) -> Guess | None:
        """That at its energy, at some angles."""
        hamiltonian = self.objective.observable
        if self.ansatz is None or hamiltonian is None:
            return None
        return self.ansatz.guess(x, hamiltonian)


@dataclass(frozen=True, eq=False)
class Link:
    """The way from one point to a neighbour.

    Attributes:
        is_smooth: Whether their aligned Hamiltonians are close, as far as is known.
        change: The neighbour's aligned Hamiltonian less the point's own. It is None unless they are
            close and have the same gates, and only then do they share shots.
    """

    start: ScanPoint
    end: ScanPoint
    alignment: Alignment
    is_smooth: bool
    change: PauliSum | None

    @property
    def back(self) -> "Link":
        """The opposite way."""
        back = self.end.before if self is self.start.after else self.end.after
        assert back is not None
        return back

    def fetched(self, x: Array) -> Array:
        """Angles of the end, as angles of the start."""
        return self.back.alignment.angles(x)


def read_points(qnode: qml.QNode, x0: Any, given: Sequence[Any]) -> list[ScanPoint | str]:
    """Each point, or the cause of its failure. If all fail, the first error is raised."""
    points: list[ScanPoint | str] = []
    known, first_fault = None, None
    for value in given:
        try:
            known = _objective(qnode, x0, value, known)
            points.append(ScanPoint(known))
        except Exception as fault:
            first_fault = first_fault or fault
            points.append(cause_of(fault))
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
