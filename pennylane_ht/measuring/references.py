"""What runs under ``mitigate=True``: each task's signals, and references that tasks share."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Sequence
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
from pennylane_ht.measuring.planner import Assignment
from pennylane_ht.measuring.reference_shots import in_lots, shares_of_runs
from pennylane_ht.measuring.scheduler import Scheduler
from pennylane_ht.planning.options import PlanOptions
from pennylane_ht.states.from_gates.reference_circuit import (
    ReferenceCircuit,
    reference_of,
)
from pennylane_ht.states.symmetries import NO_SYMMETRIES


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
                member = self.member(task, shifted, share=share)
                key = member.reference, member.signals.observables.wires, len(task.totals)
                groups[key if share else place][place] = member
        for group in groups.values():
            self.require_same_gates(next(iter(group.values())))
        shares = [self._shares([*group.values()]) for group in groups.values()]
        for group, own in zip(groups.values(), shares, strict=True):
            forms = defaultdict[int, TwirledForms](dict)
            for place, member in group.items():
                signals[place] = _with_part(member.signals, 1.0 if own is None else own[0], forms)
        found = self.scheduler.schedule(signals, is_running=is_running)
        for group, own in zip(groups.values(), shares, strict=True):
            rows = [(member, signals[place], found[place]) for place, member in group.items()]
            copies = [self._corrections(rows, k, own) for k in range(len(rows[0][2].schedules))]
            for place, corrections in zip(group, zip(*copies, strict=True), strict=True):
                found[place] = found[place]._replace(corrections=corrections)
        return found

    def member(self, task: Task, shifted: Collection[int] = (), *, share: bool = False) -> Member:
        """For a task with some words, in a batch that shifts some gates."""
        terms, shift, kept, free = task.observables, task.shift, self._kept, shifted
        # Where single shots are wanted, all angles are marked as trained, but none will be shifted.
        if shift is None and not self.scheduler.surroundings.keeps_outcomes:
            free = trained_gates(task.tape)
        reference = reference_of(task.tape.operations, terms.wires, free, kept.circuits)
        projection = kept.projections.get(
            (reference, terms.words.keys().tobytes()),
            lambda: Projection(terms.words, reference),
        )
        # Tasks are planned together only if they have one and the same object.
        key = projection, terms.is_list, terms.digest, terms.offsets.tobytes()
        planned = kept.signals.get(key, lambda: projection.planned(terms))
        traced = None if task.traced is None else projection.reached(task.traced)
        is_measured, cancels = np.ones(len(projection.classes), bool), False
        if shift is not None:
            cancels = share and shift.cancels and shift.gate in reference.zeroed
            if cancels or not share:  # Readouts that are repeated together need the same wires.
                is_measured = shift.cone[projection.classes.representatives]
                is_measured[0] |= not is_measured.any()  # Error bars need a word.
            cone = is_measured @ abs(projection.signals.matrix[:-1]) > 0
            shift = replace(shift, cone=cone, symmetries=NO_SYMMETRIES)
        signals = replace(task, observables=planned, traced=traced, shift=shift)
        return Member(task, signals, reference, projection, not cancels, is_measured)

    def require_same_gates(self, member: Member) -> None:
        """Raise a ``ValueError`` unless the device will run its reference as its circuit."""
        self.scheduler.backend.require_same_gates(
            member.task.tape.operations, member.reference.gates
        )

    def factors_of(self, reference: ReferenceCircuit, task: Task, words: PauliSum) -> Assignment:
        """The readouts of some stabilisers, with the task's totals."""
        tape = task.tape.copy(operations=reference.gates, trainable_params=[])
        sizes = PauliSum(words.words, words.coefficients)
        own = Task(tape, sizes, task.totals, task.wires)
        return self._for_factors.schedule([own], is_running=False)[0]

    def _shares(self, members: Sequence[Member]) -> Array | None:
        """Those of the three runs, or None if there is no total to share."""
        if not members[0].task.totals or self.scheduler.options.allocation == "full":
            return None
        tasks = [member.signals for member in members]
        repeated = [member.signals for member in members if member.is_repeated]
        return shares_of_runs(self.scheduler, tasks, repeated, members[0].reference.gates)

    def _corrections(
        self, rows: Sequence[tuple[Member, Task, Assignment]], copy: int, shares: Array | None
    ) -> list[Correction]:
        """Those of one reference run, for one entry of a shot vector."""
        members, (first, _, _) = [row[0] for row in rows], rows[0]
        projections = [*dict.fromkeys(member.projection for member in members)]
        factors = Observables.stacked([own.factors for own in projections])
        schedules = [own.schedules[copy] if m.is_repeated else None for m, _, own in rows]
        repeats, places = _union(schedules)
        totals = first.task.totals[copy : copy + 1]
        if shares is not None:
            spare = sum(m.task.totals[copy] - part.totals[copy] for m, part, _ in rows)
            totals = [max(int(spare * shares[2] / shares[1:].sum()), 1)]
        task = replace(first.task, totals=totals)
        (survival,) = self.factors_of(first.reference, task, factors).schedules
        if shares is not None:
            lots = min(own.lot for *_, own in rows), self.scheduler.backend.lot_size(spare)
            repeats, readouts = _sharing([repeats, survival.readouts], shares[1:], spare, lots)
            survival = replace(survival, readouts=readouts)
        wires = next((own.wires for own in schedules if own), ())
        run = ReferenceRun(first.reference.gates, survival, repeats, wires, bool(totals))
        ends = [0, *accumulate(len(own.factors.offsets) for own in projections)]
        on_all_words = {
            own: Observables.from_matrix(factors.words, factors.matrix[a:b], factors.offsets[a:b])
            for own, a, b in zip(projections, ends, ends[1:], strict=False)
        }
        return [
            Correction(
                m.task.observables,
                m.projection,
                run,
                on_all_words[m.projection],
                own,
                m.is_measured,
                is_shifted=m.task.shift is not None,
                zeroed=m.reference.zeroed,
            )
            for m, own in zip(members, places, strict=True)
        ]


def _sharing(
    runs: Sequence[Sequence[Readout]], shares: Array, total: int, lots: tuple[int, int]
) -> list[list[Readout]]:
    """The readouts of some runs, with their shots scaled to those runs' shares of a total."""
    sizes = [
        share * readout.shots / shots
        for own, share in zip(runs, shares, strict=True)
        for shots in [sum(readout.shots for readout in own)]
        for readout in own
    ]
    counts = iter(in_lots(np.array(sizes), total, *lots))
    return [[replace(readout, shots=next(counts)) for readout in own] for own in runs]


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
