"""What runs under ``mitigate=True``: each task's signals, and references that tasks share."""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import Observables, PauliSum
from pennylane_ht.estimation.mitigation import Correction, ReferenceRun
from pennylane_ht.estimation.projection import Projection
from pennylane_ht.estimation.schedule import Readout, Schedule
from pennylane_ht.estimation.twirling import TwirledForms
from pennylane_ht.measuring.batch import Task, trained_gates
from pennylane_ht.measuring.options import Options
from pennylane_ht.measuring.planner import Assignment
from pennylane_ht.measuring.scheduler import Scheduler
from pennylane_ht.measuring.tuning import (
    EXPECTED_LOSS,
    LEAST_MITIGATED_SHOTS,
    LEAST_SHARE,
    SHARE_STEP,
    SURVIVAL_SHOTS,
    TRUST_ON_UNKNOWN_DEVICE,
    UNGUESSED_DEVIATIONS,
)
from pennylane_ht.planning.options import PlanOptions
from pennylane_ht.planning.shots import as_shares, whole_shots
from pennylane_ht.planning.statistics import plan_statistics
from pennylane_ht.states.from_gates.gate_angles import GateAngles, with_plain_numbers
from pennylane_ht.states.from_gates.guess import Guesser
from pennylane_ht.states.from_gates.reference_circuit import (
    ReferenceCircuit,
    reference_of,
    without_channels,
)
from pennylane_ht.states.symmetries import NO_SYMMETRIES

_GUESSED_TASKS = 4  # Of those that share a reference.


def with_reference(options: Options, shots: int) -> int:
    """A total that leaves so many shots for a circuit, and enough for any reference too."""
    if not options.mitigate or options.allocation == "full":
        return shots
    return max(math.ceil(shots / LEAST_SHARE), 4 * SURVIVAL_SHOTS)


class Member(NamedTuple):
    """A task, with what mitigation measures in its place.

    Attributes:
        is_repeated: Whether the reference must run its readouts too.
        is_measured: A mask of the classes within its light cone.
    """

    task: Task
    signals: Task
    reference: ReferenceCircuit
    projection: Projection
    is_repeated: bool
    is_measured: Array


class References:
    """Schedules tasks with their references, for a scheduler that knows nothing of those."""

    def __init__(self, scheduler: Scheduler) -> None:
        old, self._kept = scheduler.options, scheduler.planner.kept
        scheduler.backend.require_unchanged_gates()
        # A given plan was made for other words, and symmetries would undo the projection.
        options = replace(
            old.without_circuits(),
            plan_options=replace(old.planning, symmetries=None, noise=None),
            proves_symmetries=False,
            fits_circuits=True,
        )
        self.scheduler = Scheduler(options, scheduler.surroundings, scheduler.planner)
        options = replace(
            options,
            plan_options=PlanOptions(allocation="norm", overlap=False),
            search=replace(old.search, effort="fast"),
            guess=False,
            learn=False,
        )
        # With a cache of its own, the stabilisers are not scattered over the signals' circuits.
        self._for_factors = Scheduler(options, scheduler.surroundings, self._kept.planner)

    def schedule(self, tasks: Sequence[Task], *, is_running: bool, share: bool) -> list[Assignment]:
        """The assignments of the signals, with their corrections.

        With ``share``, tasks that differ only in their angles have one reference run.
        """
        shifted = {task.shift.gate for task in tasks if task.shift is not None}
        signals, groups = list(tasks), defaultdict[Hashable, dict[int, Member]](dict)
        for place, task in enumerate(tasks):
            if len(task.observables):
                member = self.member(task, shifted, may_cancel=share)
                key = member.reference, member.signals.observables.wires, len(task.totals)
                groups[key if share else place][place] = member
        divisions = [self._division([*group.values()]) for group in groups.values()]
        for group, (part, _) in zip(groups.values(), divisions, strict=True):
            forms = defaultdict[int, TwirledForms](dict)
            for place, member in group.items():
                signals[place] = _with_part(member.signals, part, forms)
        found = self.scheduler.schedule(signals, is_running=is_running)
        for group, (_, for_factors) in zip(groups.values(), divisions, strict=True):
            members, own = [*group.values()], [found[place] for place in group]
            totals = np.array([[*m.task.totals] for m in members], np.int64).sum(axis=0)
            left = totals - np.array([[*signals[place].totals] for place in group]).sum(axis=0)
            copies = [
                self._corrections(members, own, copy, spare, for_factors)
                for copy, spare in enumerate(self._spare_shots(members, left))
            ]
            for place, corrections in zip(group, zip(*copies, strict=True), strict=True):
                found[place] = found[place]._replace(corrections=corrections)
        return found

    def member(self, task: Task, shifted: set[int], *, may_cancel: bool = False) -> Member:
        """For a task with some words, in a batch that shifts some gates."""
        terms, shift, kept = task.observables, task.shift, self._kept
        free = shifted
        # Where single shots are wanted, all angles are marked as trained, but none will be shifted.
        if shift is None and not self.scheduler.surroundings.keeps_outcomes:
            free = trained_gates(task.tape)
        reference = reference_of(task.tape.operations, terms.wires, free, kept.circuits)
        projection = kept.projections.get(
            (reference, terms.words.keys().tobytes()),
            lambda: Projection(terms.words, reference.symmetries, reference.stabilisers),
        )
        # Tasks are planned together only if they have one and the same object.
        key = projection, terms.is_list, terms.digest, terms.offsets.tobytes()
        planned = kept.signals.get(key, lambda: projection.planned(terms))
        traced = None if task.traced is None else projection.reached(task.traced)
        is_measured = np.ones(len(projection.classes), bool)
        if shift is not None:
            is_measured = shift.cone[projection.classes.representatives]
            cone = is_measured @ abs(projection.signals.matrix[:-1]) > 0
            shift = replace(shift, cone=cone, symmetries=NO_SYMMETRIES)
        cancels = may_cancel and shift and shift.cancels and shift.gate in reference.zeroed
        signals = replace(task, observables=planned, traced=traced, shift=shift)
        return Member(task, signals, reference, projection, not cancels, is_measured)

    def factors_of(self, reference: ReferenceCircuit, task: Task, words: PauliSum) -> Assignment:
        """The readouts of some stabilisers, with the task's totals."""
        tape = task.tape.copy(operations=reference.gates, trainable_params=[])
        sizes = PauliSum(words.words, words.coefficients)
        own = Task(tape, sizes, task.totals, task.wires)
        return self._for_factors.schedule([own], is_running=False)[0]

    def _division(self, members: Sequence[Member]) -> tuple[float, float]:
        """The circuits' part of all shots, and the factors' part of the rest.

        Each run gets shots in proportion to the root of the variance that it adds to all tasks.
        """
        first = members[0].task
        if not first.totals or self.scheduler.options.allocation == "full":
            return 1.0, 0.5
        total = sum(min(member.task.totals) for member in members)
        if total < LEAST_MITIGATED_SHOTS:
            raise ValueError(
                f"mitigate=True needs at least {LEAST_MITIGATED_SHOTS} shots, got {total}"
            )
        repeated = [member for member in members if member.is_repeated]
        guessed = [*map(self._deviations, repeated[:: 1 + len(repeated) // _GUESSED_TASKS])]
        _, reference, factors = np.sqrt(np.mean(np.square(guessed or [UNGUESSED_DEVIATIONS]), 0))
        sizes = np.array(
            [len(members), len(repeated) ** 0.5 * reference, len(members) ** 0.5 * factors]
        )
        # In steps, so that the totals stay round numbers, and the same from call to call.
        steps = round(1 / SHARE_STEP)
        least = int(np.ceil(steps * min(SURVIVAL_SHOTS / total, 1 / 4)))
        fewest = round(LEAST_SHARE * steps)
        used = [0, 1, 2] if repeated else [0, 2]
        parts = whole_shots(sizes[used], steps, np.array([fewest, fewest, least])[used])
        return parts[0] / steps, parts[-1] / parts[1:].sum()

    def _deviations(self, member: Member) -> Sequence[float]:
        """Those of one shot of the three runs, over that of the first."""
        task, options = member.signals, self.scheduler.options
        gates, terms = task.tape.operations, task.observables
        may_guess = options.allocation == "optimal" and options.guesses(is_shifted=False)
        if not (may_guess and GateAngles.of(gates) and np.isfinite(terms.coefficients).all()):
            return UNGUESSED_DEVIATIONS
        circuits = with_plain_numbers(gates), member.reference.gates
        guesses = [Guesser(without_channels(own), terms.words).guess for own in circuits]
        states = [guess.state for guess in guesses if guess]
        if len(states) < 2:
            return UNGUESSED_DEVIATIONS
        design = self.scheduler.design(task)
        (_, mixed), *found = (
            plan_statistics(design.problem, state, design.coverage, design.weights)
            for state in (None, *states)
        )
        trust = TRUST_ON_UNKNOWN_DEVICE
        own, reference = (
            np.sqrt(np.sum((trust * variances + (1 - trust) * mixed) / design.shares))
            for _, variances in found
        )
        distance = np.linalg.norm((found[0][0] - found[1][0]).sum(axis=1))
        if not own:
            return UNGUESSED_DEVIATIONS
        return 1.0, reference / own, EXPECTED_LOSS**0.5 * distance / own

    def _spare_shots(self, members: Sequence[Member], left: Array) -> list[int | None]:
        """Those of the reference, for each entry of a shot vector. None repeats the circuits'."""
        if len(left) and self.scheduler.options.allocation != "full":
            return left.tolist()
        return [None] * max(len(left), 1)

    def _corrections(
        self,
        members: Sequence[Member],
        assignments: Sequence[Assignment],
        copy: int,
        spare: int | None,
        for_factors: float,
    ) -> list[Correction]:
        """Those of one reference run."""
        projections = [*dict.fromkeys(member.projection for member in members)]
        factors = Observables.stacked([own.factors for own in projections])
        first, schedules = members[0], [own.schedules[copy] for own in assignments]
        totals = first.task.totals[copy : copy + 1] if spare is None else [int(for_factors * spare)]
        task = replace(first.task, totals=totals)
        (survival,) = self.factors_of(first.reference, task, factors).schedules
        repeated = [s if m.is_repeated else None for m, s in zip(members, schedules, strict=True)]
        repeats, places = _union(repeated)
        readouts, cut = [*survival.readouts, *repeats], len(survival.readouts)
        if spare is not None:
            sizes = [
                as_shares(np.array([r.shots for r in own]))
                for own in (readouts[:cut], repeats)
                if own
            ]
            sizes = [for_factors * sizes[0], *((1 - for_factors) * own for own in sizes[1:])]
            shots = self._in_lots(np.concatenate(sizes), spare, min(a.lot for a in assignments))
            readouts = [replace(r, shots=count) for r, count in zip(readouts, shots, strict=True)]
        survival = replace(survival, readouts=readouts[:cut])
        run = ReferenceRun(first.reference.gates, survival, readouts[cut:], schedules[0].wires)
        ends = [0, *accumulate(len(own.factors.offsets) for own in projections)]
        own_factors = {
            own: Observables.from_matrix(factors.words, factors.matrix[a:b], factors.offsets[a:b])
            for own, a, b in zip(projections, ends, ends[1:], strict=False)
        }
        return [
            Correction(
                m.task.observables,
                m.projection,
                run,
                own_factors[m.projection],
                own,
                m.is_measured,
                bool(totals),
            )
            for m, own in zip(members, places, strict=True)
        ]

    def _in_lots(self, sizes: Array, total: int, planned: int) -> list[int]:
        """Whole shots, if possible in the circuits' own lots, so that all fit into one job."""
        least = self.scheduler.backend.lot_size(total)
        for lot in (planned, least):
            if total // lot >= len(sizes):
                return (lot * whole_shots(sizes, total // lot)).tolist()
        raise ValueError(
            f"with mitigate=True, the reference needs {least * len(sizes)} shots for its circuits, "
            f"and its share is {total}. Use more shots"
        )


def _with_part(task: Task, part: float, forms: defaultdict[int, TwirledForms]) -> Task:
    """With a part of its shots, and the twirled forms of all tasks that share its reference."""
    least = task.least_shares and {own: share / part for own, share in task.least_shares.items()}
    totals = [max(int(part * total + 1e-6), 1) for total in task.totals]
    return replace(task, totals=totals, least_shares=least, twirled_forms=forms)


def _union(schedules: Sequence[Schedule | None]) -> tuple[list[Readout], list[list[int]]]:
    """The distinct readouts, and for each schedule the places of its own among them.

    Variances add up, so each gets the root of the sum of its squared shots.
    """
    place_of: dict[Hashable, int] = {}
    users, places = defaultdict[int, list[Readout]](list), []
    for schedule in schedules:
        seen, own = Counter[Hashable](), []
        for readout in schedule.readouts if schedule else ():
            seen[form := (readout.circuit, id(readout.gates))] += 1  # A draw repeats circuits.
            own.append(place_of.setdefault((form, seen[form]), len(place_of)))
            users[own[-1]].append(readout)
        places.append(own)
    shots = (round(math.hypot(*(readout.shots for readout in own))) for own in users.values())
    return [replace(own[0], shots=n) for own, n in zip(users.values(), shots, strict=True)], places
