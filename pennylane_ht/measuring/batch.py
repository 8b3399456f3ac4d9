"""What the engine is asked for: tasks, and batches of those that differ only in their angles."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from scipy import sparse

from pennylane_ht.core.circuit import ReadoutCircuit
from pennylane_ht.core.connectivity import Wire
from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import PauliSum
from pennylane_ht.estimation.schedule import Schedule
from pennylane_ht.estimation.twirling import TwirledForms
from pennylane_ht.measuring.options import Options
from pennylane_ht.measuring.site import Lots, Site, Surroundings
from pennylane_ht.measuring.tuning import (
    TRUST_IN_MANY_STATES,
    TRUST_ON_UNKNOWN_DEVICE,
    TRUST_WITH_STATE_NOISE,
)
from pennylane_ht.planning.design import Design
from pennylane_ht.planning.fragments import Setting
from pennylane_ht.planning.options import DEFAULT_TRUST
from pennylane_ht.states.from_gates.gate_angles import GateAngles, central_gates, with_plain_numbers
from pennylane_ht.states.from_gates.guess import Guess, Guesser
from pennylane_ht.states.from_gates.invariants import proven_symmetries
from pennylane_ht.states.symmetries import Symmetries


class LostJobError(ValueError):
    """A job has run, and its ``shots`` are of no use."""

    def __init__(self, message: str, shots: int = 0) -> None:
        super().__init__(message)
        self.shots = shots


@dataclass(frozen=True, eq=False)
class Shift:
    """The part that a shifted tape plays in a gradient.

    Attributes:
        gate: The place of the gate that was shifted.
        coefficient: The size of its coefficient in the shift rule.
        cone: The words to measure. The others cancel between the tapes of its parameter.
        symmetries: Those that hold for every tape of the gradient.
        spends_all: Whether the tapes take all their shots, and save none on the words left out.
        cancels: Whether the coefficients of the rule add up to zero.
    """

    gate: int
    coefficient: float
    cone: Array
    symmetries: Symmetries
    spends_all: bool = False
    cancels: bool = True


@dataclass(frozen=True, eq=False)
class Task:
    """Observables to estimate on the state that a tape's gates prepare.

    Attributes:
        observables: Their coefficients are NaN where a framework hides them.
        totals: The shots of each independent estimate. Empty asks for the fewest circuits.
        wires: Those that the connectivity must span, which may be more than the observables'.
        traced: An (observables, words) mask of the coefficients that a framework may vary.
        shift: Its part in a gradient.
        free_gates: Those for all of whose angles a proven symmetry must hold. By default, the
            gates that PennyLane may shift.
        is_before_gradient: Whether shifted tapes will be made from its readout tapes.
        most_trust: A limit on the trust in a guess at its state.
        least_shares: The part of the shots that some circuits should get at least.
        twirled_forms: Those that it shares with other tasks, for each entry of a shot vector.
        is_pooled: Whether its values will be averaged with those of the other tasks, as in a scan.
    """

    tape: QuantumScript
    observables: PauliSum
    totals: Sequence[int]
    wires: Sequence[Wire]
    traced: sparse.csr_array | None = None
    shift: Shift | None = None
    free_gates: Collection[int] | None = None
    is_before_gradient: bool = False
    most_trust: float = 1.0
    least_shares: Mapping[ReadoutCircuit, float] | None = None
    twirled_forms: defaultdict[int, TwirledForms] | None = None
    is_pooled: bool = False


class Batch:
    """Tasks that are planned together, with their states, which are guessed only on demand.

    Attributes:
        angles: Those of each task, or none if they are unknown or the shares are fixed.
        is_running: Whether the batch is about to run as it is. Otherwise it is only shown, or
            becomes tapes, and planning it a second time must give the same readouts.
        trust: How far an exact guess may be relied on.
        lot: The shots in which the backend would like to get its circuits.
        fee: What one more circuit adds to the bill, counted in shots.
        twirled_forms: Those that its tapes share, if they are a gradient's or have one reference.
    """

    def __init__(
        self,
        tasks: Sequence[Task],
        angles: Sequence[GateAngles],
        site: Site,
        symmetries: Symmetries,
        options: Options,
        surroundings: Surroundings,
        is_running: bool,
    ) -> None:
        self.tasks, self.angles, self.site, self.symmetries = tasks, angles, site, symmetries
        self.options, self.surroundings, self.is_running = options, surroundings, is_running
        self.first, self.observables = tasks[0], tasks[0].observables
        self.shifts = [task.shift for task in tasks if task.shift is not None]
        is_shifted = bool(self.shifts) or self.first.is_before_gradient
        self.guesses = bool(angles) and options.guesses(is_shifted=is_shifted)
        self.learns = bool(angles) and options.learn
        self.trust = min(self._trust_in_exact_guess(), self.first.most_trust)
        self.lot, self.fee = 1, 0.0
        self.twirled_forms = self.first.twirled_forms
        if self.shifts and self.twirled_forms is None:  # A provider then gets few circuits.
            self.twirled_forms = defaultdict(dict)

    def __len__(self) -> int:
        return len(self.tasks)

    @property
    def central_guess(self) -> Guess | None:
        """The state around which the others lie."""
        return self._central[0].guess

    def guess(self, number: int) -> Guess | None:
        """The state of one task."""
        guesser, changes = self._central
        own = self.tasks[number].tape.operations
        gates = with_plain_numbers([own[index] for index in changes[number]])
        return guesser.shifted(dict(zip(changes[number], gates, strict=True)))

    def trust_in(self, guess: Guess) -> float:
        """The trust that is left after what a guess has dropped."""
        return self.trust * (1 - guess.loss)

    def plan_lots(self, design: Design) -> None:
        """Fix the lot and the fee for a design."""
        backend, parts = self.surroundings.backend, self.parts_of_a_lot
        if self.first.totals and self.options.allocation != "full":
            total, self.fee = min(self.first.totals), backend.circuit_fee()
            if total >= parts * backend.lot_size(total):
                own = backend.planned_lot(total // parts, design.least_shots, design.ample_lots)
                self.lot = own * parts if own > backend.lot_size(total) else 1

    @property
    def parts_of_a_lot(self) -> int:
        """Twirled forms come in pairs with opposite flips, and a lot must have room for both."""
        return min(self.options.twirls or 1, 2)

    def has_planned(self, lots: Lots) -> bool:
        """Whether some lots are those of ``plan_lots``, and not only the smallest that serve."""
        return lots.size == self.lot > 1

    def lots(self, total: int, task: Task, design: Design | None) -> Lots:
        """The lots of one task, for a design or for the identity alone."""
        circuits = 1 if design is None else design.least_shots
        return self.surroundings.lots(total, task.tape.operations, circuits, self.lot)

    def schedule_of(
        self, design: Design, settings: Sequence[Setting], lots: Lots | None = None
    ) -> Schedule:
        """Some settings of a design, for these words and this site. The default lot is a shot."""
        counts = [setting.shots or 1 for setting in settings]
        shots = counts if lots is None else lots.shots(counts)
        return Schedule.of(design, settings, shots, self.observables.words, self.site.correction)

    def random(self) -> np.random.Generator:
        """New random numbers, for twirls and drawn circuits."""
        return self.surroundings.backend.random(self.options.seed)

    @cached_property
    def _central(self) -> tuple[Guesser, list[list[int]]]:
        gates, changes = central_gates([task.tape.operations for task in self.tasks], self.angles)
        free = {index for own in changes for index in own}
        return Guesser(with_plain_numbers(gates), self.observables.words, free), changes

    def _trust_in_exact_guess(self) -> float:
        most, noise = 1.0 if len(self) == 1 else TRUST_IN_MANY_STATES, self.site.noise
        if self.options.trust is not None:
            return min(self.options.trust, most)
        if self.surroundings.is_noiseless:
            return min(DEFAULT_TRUST, most)
        models_state = noise is not None and self.options.noise is not None and bool(noise.state)
        return TRUST_WITH_STATE_NOISE if models_state else TRUST_ON_UNKNOWN_DEVICE


def batches_of(
    tasks: Sequence[Task],
    sites: Sequence[Site],
    options: Options,
    surroundings: Surroundings,
    is_running: bool,
) -> Iterator[tuple[list[int], Batch]]:
    """The batches among some tasks, each with the places of its members."""
    kinds: defaultdict[Hashable, list[int]] = defaultdict(list)
    angles, symmetries = [], []
    for number, (task, site) in enumerate(zip(tasks, sites, strict=True)):
        adapts = task.totals and len(task.observables) and options.allocation == "optimal"
        angles.append(GateAngles.of(task.tape.operations) if adapts else None)
        symmetries.append(_symmetries_of(task, options))
        layout, role = getattr(angles[-1], "layout", None), task.shift is None
        key = task.observables, tuple(task.totals), layout, role, task.is_before_gradient
        kinds[site, symmetries[-1].key, key].append(number)
    for numbers in kinds.values():
        first, known = numbers[0], [own for n in numbers if (own := angles[n]) is not None]
        alike = [tasks[number] for number in numbers]
        shared = sites[first], symmetries[first], options, surroundings, is_running
        yield numbers, Batch(alike, known, *shared)


def trained_gates(tape: QuantumScript) -> set[int]:
    """The places of the gates with a parameter that PennyLane may shift."""
    owners = [index for index, op in enumerate(tape.operations) for _ in op.data]
    return {owners[parameter] for parameter in tape.trainable_params if parameter < len(owners)}


def symmetries_for(
    gates: Sequence[Operator], wires: Sequence[Wire], free: Collection[int], options: Options
) -> Symmetries:
    """The named symmetries, and any that are proven for all angles of the ``free`` gates.

    Raises:
        ValueError: If a named symmetry contradicts one that is proven.
    """
    named = options.plan_options.symmetries
    if not options.proves_symmetries:
        return named
    words, signs = proven_symmetries(gates, wires, free)
    return Symmetries.of(words.joined(named.words), np.append(signs, named.signs), named.conserved)


def _symmetries_of(task: Task, options: Options) -> Symmetries:
    if not (options.proves_symmetries and task.totals and len(task.observables)):
        return options.plan_options.symmetries
    if task.shift is not None:
        return task.shift.symmetries
    free = trained_gates(task.tape) if task.free_gates is None else task.free_gates
    return symmetries_for(task.tape.operations, task.observables.wires, free, options)
