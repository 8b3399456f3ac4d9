"""The planner, which turns tasks into schedules and holds all that is kept between calls."""

import sys
import threading
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pennylane_ht.core.jit import Array
from pennylane_ht.core.memo import Memo
from pennylane_ht.core.observable import PauliSum
from pennylane_ht.core.sandbox import Mutable
from pennylane_ht.estimation.mitigation import Correction
from pennylane_ht.estimation.outcomes import Tally
from pennylane_ht.estimation.projection import Projection
from pennylane_ht.estimation.schedule import Schedule
from pennylane_ht.estimation.twirling import twirled_schedule
from pennylane_ht.grouping.cache import KEPT_DESIGNS, GroupingCache
from pennylane_ht.measuring.batch import Batch, Task
from pennylane_ht.measuring.designs import DesignLookup
from pennylane_ht.measuring.fits import Fit, FitGroup, GuessedFits
from pennylane_ht.measuring.gradients import lots_for_fits, lots_without_states
from pennylane_ht.measuring.learning import Learner
from pennylane_ht.measuring.site import Lots, postselects
from pennylane_ht.measuring.tuning import SURE_TRUST
from pennylane_ht.planning.building import update_coefficients
from pennylane_ht.planning.design import Design
from pennylane_ht.planning.fit import fit
from pennylane_ht.planning.shots import as_shares, whole_shots
from pennylane_ht.states.from_gates.reference_circuit import ReferenceCircuit

_KEPT_BATCHES = 8  # Kinds of batch: an energy and a gradient for a few circuits.
_KEPT_SCHEDULES = 8  # For each design, which covers a usual shot vector.


class Assignment(NamedTuple):
    """How one task is measured.

    Attributes:
        schedules: One for each of its totals, or a single one if it has none.
        design: The design that they come from, unless there is no word or it was not kept.
        learner: The learner that wants to see the outcomes.
        lot: The shots of its readouts are multiples of this, but for a remainder.
        corrections: With mitigation, the schedules measure signals, and each has one of these.
    """

    schedules: list[Schedule]
    design: Design | None = None
    learner: Learner | None = None
    lot: int = 1
    corrections: Sequence[Correction] = ()


class KeptForNoise:
    """What is kept between calls about the ansatz's noise and its mitigation."""

    def __init__(self) -> None:
        self.circuits = Memo[Hashable, ReferenceCircuit](_KEPT_BATCHES)
        self.projections = Memo[Hashable, Projection](_KEPT_BATCHES)
        self.signals = Memo[Hashable, PauliSum](_KEPT_BATCHES)
        self.fidelities = Memo[Hashable, float](_KEPT_BATCHES)
        self.warnings = Memo[str, bool](_KEPT_BATCHES)

    @cached_property
    def planner(self) -> "Planner":
        """That of the references' stabilisers."""
        return Planner()


class Planner:
    """Keeps the groupings, the designs, and a history for each kind of batch, under one lock.

    Args:
        cache: The groupings, each with the designs that were made from it.
        designs: Those that were made from a given grouping or plan.
        adapted: A given plan's circuits as they were chosen for some exact angles. Sharing these
            saves time, and changes no result.
    """

    def __init__(
        self,
        cache: GroupingCache | None = None,
        designs: Memo[Hashable, Any] | None = None,
        adapted: Memo[Hashable, Design] | None = None,
    ) -> None:
        self._cache = GroupingCache() if cache is None else cache
        self._designs = Memo[Hashable, Any](KEPT_DESIGNS) if designs is None else designs
        self._adapted = Memo[Hashable, Design](1) if adapted is None else adapted
        self._histories = Memo[Hashable, _History](_KEPT_BATCHES)
        self._lock, self.kept = threading.RLock(), KeptForNoise()

    def with_same_designs(self) -> "Planner":
        """A planner that shares this one's circuits, but not its fits or what it has learned."""
        return Planner(self._cache, self._designs)

    def schedule(self, batches: Iterable[tuple[list[int], Batch]]) -> list[Assignment]:
        """An assignment for each task of some batches, in the order of their places."""
        found: dict[int, Assignment] = {}
        with self._lock:
            for places, batch in batches:
                found.update(zip(places, self._assign(batch), strict=True))
        return [found[place] for place in range(len(found))]

    def design(self, batch: Batch) -> Design:
        """The circuits for a batch, before they are fitted to its states."""
        with self._lock:
            return DesignLookup(batch, self._cache, self._designs, self._adapted).design()

    def observe(self, learner: Learner, schedule: Schedule, tallies: Sequence[Tally]) -> None:
        """Take in the outcomes of a schedule, for the sake of later calls."""
        with self._lock:
            learner.observe(schedule.readouts, tallies)

    def _assign(self, batch: Batch) -> list[Assignment]:
        if not len(batch.observables):
            return [Assignment(_of_identity(batch, task.totals)) for task in batch.tasks]
        lookup = DesignLookup(batch, self._cache, self._designs, self._adapted)
        adapts = batch.guesses or batch.learns
        layout = batch.angles[0].layout if adapts else None
        states = adapts and (len(batch), batch.trust)
        kind = lookup.family, lookup.words, batch.site.correction, bool(batch.shifts), states
        history = self._histories.get(
            (kind, layout), lambda: _History(kind, self._histories.values())
        )
        return history.assign(lookup.design(), batch)

    def __reduce__(self) -> tuple[Any, ...]:
        # Histories are keyed by hashes of gates, which mean nothing in another process.
        return Planner, (self._cache, self._designs)


class _History(Mutable):
    """For one kind of batch with one layout of gates: its designs, fits, learners and schedules.

    It starts from the latest of the ``others`` that differs only in its gates.
    """

    def __init__(self, kind: Hashable, others: Sequence["_History"]) -> None:
        earlier = next((other for other in reversed(others) if other._kind == kind), None)
        self._kind: Hashable = kind
        self._design: Design | None = None if earlier is None else earlier._design
        self._fits: GuessedFits = GuessedFits(None if earlier is None else earlier._fits)
        self._cones: dict[bytes, Design | None] = {}
        self._learners: dict[Hashable, Learner] = {}
        self._schedules = WeakKeyDictionary[Design, Memo[Hashable, Schedule]]()

    def assign(self, design: Design, batch: Batch) -> list[Assignment]:
        """Fit the design to the batch's states, and turn each task's shots into schedules."""
        if design is not self._design:
            if self._design is not None and self._design.pool != design.pool:
                self._fits = GuessedFits()
            self._design, self._cones = design, {}
        totals, options = batch.first.totals, batch.options
        batch.plan_lots(design)
        # A reference describes only the unshifted state, but a given plan is used as it is.
        drops_reference = batch.first.is_before_gradient and options.plan is None and totals
        if not (batch.guesses or batch.learns or batch.shifts or drops_reference):
            return [self._assignment(design, None, totals, task, batch) for task in batch.tasks]

        whole, cones, designs = self._within_cones(design, batch)
        sizes = np.array([shift.coefficient for shift in batch.shifts] or [1.0] * len(batch))
        own = batch.lots(min(totals), batch.first, whole)
        lots = np.full(len(batch), own.count)
        if batch.shifts:
            lots = lots_without_states(designs, whole, sizes, own.count, batch.shifts[0].spends_all)
        groups = _fit_groups(_fit_keys(cones, batch), designs, sizes, lots, own, batch)
        fits = self._fits.updated(groups, batch) if batch.guesses else {}
        learners: dict[int, Learner] = {}
        if batch.learns:
            sure = {task for task, found in fits.items() if found.trust >= SURE_TRUST}
            unsure = [None if task in sure else part for task, part in enumerate(designs)]
            taught = _fit_groups(cones, unsure, sizes, lots, own, batch)
            learners = self._learn(taught, fits, design, batch)

        each, scaled = [totals] * len(batch), {}
        if batch.shifts:
            scaled = self._with_unfitted(groups, fits, batch)
            floors = {task: len(schedule.readouts) for task, schedule in scaled.items()}
            counts = lots_for_fits(groups, fits, floors, lots).tolist()
            each = [[max(n * own.size * t // min(totals), 1) for t in totals] for n in counts]
        elif len(batch) == 1 and fits:
            designs = [fits[0].design]
        else:
            scaled = {task: found.schedule for task, found in fits.items()}
            designs = designs if drops_reference else [design] * len(batch)
        return [
            self._assignment(designs[n], scaled.get(n), each[n], task, batch, learners.get(n))
            for n, task in enumerate(batch.tasks)
        ]

    def _within_cones(
        self, design: Design, batch: Batch
    ) -> tuple[Design, list[bytes], list[Design | None]]:
        """Designs that assume nothing of the state: for all terms, and for each task's light cone.

        The cones are also returned as keys. That of all terms is empty.
        """
        masks = [None if shift.cone.all() else shift.cone for shift in batch.shifts]
        cones = [b"" if mask is None else mask.tobytes() for mask in masks] or [b""] * len(batch)
        known = {}
        for key, mask in ({b"": None} | dict(zip(cones, masks, strict=False))).items():
            known[key] = self._cones[key] if key in self._cones else _part(design, mask, batch)
        self._cones, whole = known, known[b""]
        assert whole is not None
        return whole, cones, [known[key] for key in cones]

    def _learn(
        self, groups: Sequence[FitGroup], fits: dict[int, Fit], design: Design, batch: Batch
    ) -> dict[int, Learner]:
        """Put learned fits in place of the others, and name the learner of each observed task."""
        observers, kept = {}, {}
        for group in groups:
            learner = self._learners.get(group.key)
            if learner is None or not learner.suits(group.design):
                learner = Learner(group.design, batch.angles[group.tasks[0]])
            kept[group.key] = learner
            if (learned := learner.fit(group, batch, design)) is not None:
                fits.update(dict.fromkeys(group.tasks, learned))
            observers.update(dict.fromkeys(learner.observed_tasks(group), learner))
        self._learners = kept if batch.is_running else self._learners
        return observers

    def _with_unfitted(
        self, groups: Sequence[FitGroup], fits: Mapping[int, Fit], batch: Batch
    ) -> dict[int, Schedule]:
        """A schedule to scale for each shifted tape that has the shots to read every word."""
        schedules = {task: found.schedule for task, found in fits.items()}
        for group in groups:
            if group.can_be_fitted and group.tasks[0] not in fits:
                # A power of two, so that tapes with similar shots can share it.
                count = max(1 << group.lots.bit_length() - 1, group.design.least_shots)
                unfitted = self._kept(group.design, count, Lots(count, 1), batch, group.fee)
                schedules.update(dict.fromkeys(group.tasks, unfitted))
        return schedules

    def _assignment(
        self,
        design: Design | None,
        scaled: Schedule | None,
        totals: Sequence[int],
        task: Task,
        batch: Batch,
        learner: Learner | None = None,
    ) -> Assignment:
        """A schedule for each total, from one that is to be ``scaled`` or else from the design."""
        if design is None:
            return Assignment(_of_identity(batch, totals))
        if not totals:
            return Assignment([self._kept(design, None, None, batch)], design)
        ways = {total: self._schedule(design, scaled, total, task, batch) for total in set(totals)}
        schedules = []
        for copy, (schedule, lots) in enumerate(map(ways.__getitem__, totals)):
            schedule = schedule or _drawn(design, lots, batch)
            size = lots.size // (batch.parts_of_a_lot if batch.has_planned(lots) else 1)
            if variants := batch.options.twirls:
                forms = None if batch.twirled_forms is None else batch.twirled_forms[copy]
                schedule = twirled_schedule(schedule, variants, batch.random(), size, forms)
            schedules.append(schedule)
        return Assignment(schedules, design if scaled is None else None, learner, size)

    def _schedule(
        self, design: Design, scaled: Schedule | None, total: int, task: Task, batch: Batch
    ) -> tuple[Schedule | None, Lots]:
        """The schedule for one total, or None if each estimate must draw its own circuits."""
        lots = batch.lots(total, task, design)
        if scaled is not None and lots.count >= len(scaled.readouts):
            if lots.size > 1 or scaled.shots.sum() != total:
                scaled = _shared_by(scaled.shots, scaled, lots)
            return scaled, lots
        if batch.options.allocation == "full":
            return self._kept(design, lots.total, Lots(lots.total, 1), batch), lots
        if lots.count < design.least_shots:
            frozen = _would_freeze_a_draw(design, lots, batch)
            return self._kept(design, None, lots, batch) if frozen else None, lots
        schedule = self._kept(design, lots.count, lots, batch, batch.fee / lots.size)
        if task.least_shares:
            least = [task.least_shares.get(readout.circuit, 0) for readout in schedule.readouts]
            shares = as_shares(np.maximum(schedule.shots / lots.total, least))
            schedule = _shared_by(shares, schedule, lots)
        return schedule, lots

    def _kept(
        self, design: Design, count: int | None, lots: Lots | None, batch: Batch, fee: float = 0.0
    ) -> Schedule:
        """A design's schedule for ``count`` lots. For None, the fewest circuits get one each."""

        def schedule() -> Schedule:
            own = fit(design, design.problem, shots=count, fee=fee) if fee else design
            return batch.schedule_of(own, own.for_shots(count).settings, lots)

        if design not in self._schedules:
            self._schedules[design] = Memo(_KEPT_SCHEDULES)
        return self._schedules[design].get((count, lots, fee), schedule)


def _part(design: Design, cone: Array | None, batch: Batch) -> Design | None:
    """The design for the terms within a light cone, on the maximally mixed state."""
    if cone is None and not design.problem.has_state:
        return design
    terms = design.terms
    if cone is not None:
        terms = terms.take(cone[batch.observables.words.find(terms.words)])
    if not len(terms):
        return None
    graph, search = batch.site.connectivity, batch.options.search
    return update_coefficients(design, terms, graph, search, trust=0.0)


def _fit_keys(cones: Sequence[bytes], batch: Batch) -> list[Hashable]:
    """Tasks with equal keys share a fit.

    Noise that is not corrected biases each choice of weights in its own way. That bias cancels from
    a difference of tapes only if they share their weights, so on a noisy device they do.
    """
    if batch.surroundings.is_noiseless:
        return list(enumerate(cones))
    return list(zip([shift.gate for shift in batch.shifts] or [0] * len(batch), cones, strict=True))


def _fit_groups(
    keys: Sequence[Hashable],
    designs: Sequence[Design | None],
    sizes: Array,
    lots: Array,
    own: Lots,
    batch: Batch,
) -> list[FitGroup]:
    # Large lots leave the smallest tapes so few that a fit for them would drop useful circuits.
    typical = np.mean if batch.has_planned(own) else np.min
    members, fee = defaultdict(list), batch.fee / own.size
    for task, (key, design) in enumerate(zip(keys, designs, strict=True)):
        if design is not None:
            members[key, design].append(task)
    return [
        FitGroup(key, design, tasks, sizes[tasks], int(typical(lots[tasks])), fee)
        for (key, design), tasks in members.items()
    ]


def _shared_by(sizes: Array, schedule: Schedule, lots: Lots) -> Schedule:
    return schedule.with_shots(lots.shots(whole_shots(sizes, lots.count).tolist()))


def _of_identity(batch: Batch, totals: Sequence[int]) -> list[Schedule]:
    """One lot measures the identity, unless postselection might leave none of its shots."""
    gates, wire = batch.first.tape.operations, next(iter(batch.first.tape.wires), 0)
    shots = [t if postselects(gates) else batch.lots(t, batch.first, None).size for t in totals]
    schedules = {
        count: Schedule.of_identity(count, wire, len(batch.observables)) for count in {*shots, 1}
    }
    return [schedules[count] for count in shots or [1]]


def _drawn(design: Design, lots: Lots, batch: Batch) -> Schedule:
    """A random draw of circuits, as exactly one readout for each lot.

    PennyLane's gradient transforms run the pipeline several times for one result, and expect the
    same number of tapes each time.
    """
    settings = [
        replace(s, shots=1, factors=s.factors / s.shots, constants=s.constants / s.shots)
        for s in design.drawn(lots.count, batch.random())
        if s.shots is not None
        for _ in range(s.shots)
    ]
    return batch.schedule_of(design, settings, lots)


def _would_freeze_a_draw(design: Design, lots: Lots, batch: Batch) -> bool:
    """True, with a warning, while JAX is compiling: it would repeat one draw for ever."""
    jax = sys.modules.get("jax")
    if jax is None or not isinstance(jax.numpy.add(0, 0), jax.core.Tracer):
        return False
    spent = design.least_shots * lots.size + lots.total % lots.size
    batch.options.warn(
        f"{lots.total} shots are too few to run every circuit, and jit would freeze a random "
        f"choice among them. To stay unbiased, each evaluation takes {spent} shots"
    )
    return True
