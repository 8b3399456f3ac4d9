"""A measurement plan: circuits, their shares of the shots, and weights on the words they read."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP
from pennylane.pauli import PauliSentence
from pennylane.tape import QuantumScript

from pennylane_ht.core import storage
from pennylane_ht.core.jit import Array
from pennylane_ht.core.memo import Memo
from pennylane_ht.core.noise import Noise, ReadoutErrors
from pennylane_ht.core.observable import PauliSum, read_observables
from pennylane_ht.core.options import SearchOptions, whole_number
from pennylane_ht.estimation.correction import resolve_noise
from pennylane_ht.estimation.error_bars import Sample, estimate_from
from pennylane_ht.estimation.estimate import Estimate
from pennylane_ht.estimation.outcomes import Tally, read_tally
from pennylane_ht.estimation.refit import refitted
from pennylane_ht.estimation.schedule import Schedule
from pennylane_ht.measuring.batch import Task
from pennylane_ht.measuring.options import Options
from pennylane_ht.measuring.planner import Planner
from pennylane_ht.measuring.precision import checked_targets, estimate
from pennylane_ht.measuring.run import Engine
from pennylane_ht.planning.design import Design
from pennylane_ht.planning.file import load_design, save_design
from pennylane_ht.planning.fragments import Fragment, Setting
from pennylane_ht.planning.options import ErrorsLike, read_errors
from pennylane_ht.planning.shots import MAX_SHOTS
from pennylane_ht.planning.summary import Summary
from pennylane_ht.states.covariances import StateModel
from pennylane_ht.states.sparse_state import ReferenceLike, State, read_reference
from pennylane_ht.workflow.sampling import Routine, SamplingQNode

# Rounds learn from each other unless a refit would take more than some seconds.
_MOST_LEARNED_COVARIANCES = 10**7
_KEPT_ADAPTATIONS = 4


class Plan:
    """How to spend shots on an observable. It comes from ``plan_measurements`` or ``Plan.load``.

    Printing it compares its circuits, CZs and shots with qubit-wise grouping.

    Attributes:
        fragments: One for each circuit. With ``offset`` they add up to the observable, within
            the sector of any ``symmetries``.
        offset: The coefficient of the identity, or an array of them for a list of observables.
        wires: The wires on which the observable acts, in wire order.
        connectivity: The device graph on those wires.
        noise: The error rates for which it was made, and which its estimates correct, or None.

    Example:
        >>> plan = ht.plan_measurements({"II": 2.0, "ZZ": 3.0, "XI": 1.0}, "line")
        >>> plan.offset, [round(fragment.share, 2) for fragment in plan.fragments]
        (2.0, [0.75, 0.25])
    """

    def __init__(self, design: Design, search: SearchOptions | None = None) -> None:
        problem = design.problem
        self.design, self.terms, self.options = design, problem.terms, problem.options
        self.offset: Any = self.terms.offsets if problem.is_list else self.terms.offset
        self.wires, self.connectivity = self.terms.wires, problem.connectivity
        self.noise: Noise | None = self.options.noise
        self._search = search  # Of its circuits, if they were not given or loaded.
        self._adapted = Memo[Hashable, Design](_KEPT_ADAPTATIONS)

    @cached_property
    def fragments(self) -> tuple[Fragment, ...]:
        """The circuits, each with its part of the observable and its share of the shots."""
        return tuple(self.design.fragments()) if len(self) else ()

    @property
    def symmetries(self) -> list[PauliSentence]:
        """Signed Pauli words that the plan takes to be +1 on the state, and their products too."""
        return self.options.symmetries.sentences()

    def variance(self, state: ReferenceLike | None = None, *, shots: int | None = None) -> Any:
        """Total shots times the variance of the estimate, or the variance for given ``shots``.

        It includes what correcting the plan's noise costs. The plan of a list gives an array.

        Args:
            state: Any form that ``reference`` takes; here a bit string is just that basis state.
                The default is the plan's reference, or else the maximally mixed state.
            shots: A budget, whose rounding to whole shots is then taken into account.

        Raises:
            ValueError: If the state does not fit the plan's wires.

        Example:
            >>> plan = ht.plan_measurements({"Z": 1.0, "X": 1.0})
            >>> round(plan.variance([0]), 6), round(plan.variance([0], shots=100), 6)
            (2.0, 0.02)
        """
        scale = self.design.problem.scale
        budget = None if shots is None else _checked(shots)
        variances = self.design.variances(self._state(state), budget) * scale * scale
        return variances if self.design.problem.is_list else float(variances[0])

    def shots_for(self, error: ErrorsLike, state: ReferenceLike | None = None) -> int:
        """A number of shots that brings the standard error down to ``error``.

        It is never too few for ``allocate``. ``state`` is as in ``variance``. For a list, every
        observable reaches the error, or its own if there is one for each.

        Raises:
            ValueError: If the error is not positive, or would take more than 10**15 shots.

        Example:
            >>> ht.plan_measurements({"Z": 1.0, "X": 1.0}).shots_for(0.125, state=[0])
            128
        """
        errors, count = read_errors(error, "error"), np.size(self.offset)
        if len(errors) not in (1, count):
            raise ValueError(f"error has {len(errors)} entries for {count} observables")
        known = self._state(state)

        def excess_for(shots: int | None) -> float:
            with np.errstate(over="ignore"):
                spreads = np.sqrt(self.design.variances(known, shots)) * self.design.problem.scale
                return float(np.max(spreads / errors) ** 2)

        needed = excess_for(None)
        if self.options.allocation == "full":
            needed /= max(len(self), 1)
        while needed <= MAX_SHOTS:
            shots = max(math.ceil(needed * (1 - 1e-12)), self.design.least_shots)
            if (excess := excess_for(shots)) <= 1 + 1e-9:
                return shots
            # Small budgets gain faster than in proportion, so a full step would overshoot.
            needed = shots * max(excess**0.7, 1.002)
        raise ValueError(f"an error of {error} takes more than {MAX_SHOTS:.0e} shots")

    def allocate(self, shots: int) -> list[int]:
        """Whole shots for each fragment, adding up to ``shots``. Some may get none.

        With ``allocation="full"``, each fragment gets all of them.

        Raises:
            ValueError: If the shots are too few to read every term.

        Example:
            >>> ht.plan_measurements({"Z": 3.0, "X": 1.0}).allocate(100)
            [75, 25]
        """
        if self.needs_draw(_checked(shots)):
            raise ValueError(
                f"reading every term takes at least {self.design.least_shots} shots, got {shots}"
            )
        return self.design.for_shots(int(shots)).counts.tolist()

    def estimate(
        self,
        counts: Sequence[Mapping[Any, int] | None],
        readout_errors: ReadoutErrors | None = None,
        *,
        noise: Noise | bool | None = None,
        qiskit_order: bool = False,
    ) -> Estimate:
        """The energy and its standard error, from counts that were gathered elsewhere.

        The weights are fitted to the shots that each fragment really got. The plan of a list
        gives arrays, and the covariance of its estimates.

        Args:
            counts: For each fragment, a mapping from bit string to how often it was seen after
                the fragment's circuit; None or ``{}`` if it was not run. Character i of a bit
                string is ``wires[i]``.
            readout_errors: Rates to correct for: one for all wires, a pair of the probabilities of
                reading 1 for 0 and 0 for 1, a mapping from wire to either, or a ``Connectivity``.
            noise: Rates to correct for: a ``Noise``, True for the device's own, or False for
                none. The default is the plan's noise.
            qiskit_order: Bit strings are reversed, so that ``wires[0]`` comes last.

        Raises:
            ValueError: If the counts are malformed, or no fragment with counts reads some term.

        Example:
            >>> plan = ht.plan_measurements({"ZI": 1.0, "IZ": 0.5})
            >>> energy, error = plan.estimate([{"00": 500, "01": 500}])
            >>> energy, round(error, 3)
            (1.0, 0.016)
        """
        tallies = self._tallies(counts, qiskit_order)
        rates = resolve_noise(noise, readout_errors, self.connectivity, self.wires, self.noise)
        shots = np.array([tally.counts.sum() for tally in tallies], np.int64)
        settings, used = self._settings_with(shots), np.flatnonzero(shots)
        schedule = Schedule.of(self.design, settings, shots[used].tolist(), self.terms.words, rates)
        return estimate_from([Sample(schedule, self.terms, [tallies[g] for g in used])], [1.0])

    def refit(
        self, counts: Sequence[Mapping[Any, int] | None], *, qiskit_order: bool = False
    ) -> "Plan":
        """The same circuits, with weights and shares fitted to these counts and to earlier ones.

        Use the new plan for new shots only: weights that were fitted to the counts which they
        multiply would bias the estimate.

        Args:
            counts: As in ``estimate``. Fragments that were not run keep what was known of them.
            qiskit_order: As in ``estimate``.

        Raises:
            ValueError: If the counts are malformed.
        """
        design = refitted(self.design, self._tallies(counts, qiskit_order))
        return self if design is self.design else Plan(design)

    def measure(
        self,
        qnode: qml.QNode,
        *,
        readout_errors: ReadoutErrors | None = None,
        noise: Noise | bool | None = None,
        error: ErrorsLike | None = None,
        twirl: bool | int | None = None,
        seed: int | None = None,
        guess: bool | None = None,
    ) -> qml.QNode:
        """Make a QNode return its energy with its standard error.

        It spends the shots as ``tailor_measurements`` would with the plan's options, and is not
        differentiable. So a plan without a reference is adapted to a guess at the state, which is
        made from the QNode's gates. The plan itself is not changed. One that was loaded, or made
        with ``grouping=``, keeps its circuits, and has only its shares and weights adapted.
        Adapting takes about as long as planning, so keep the QNode for calls at other angles.

        Args:
            qnode: A QNode with shots that returns an ``expval``, or one for each observable of a
                list. It may be decorated. The plan follows words that it does not have.
            readout_errors: As in ``estimate``.
            noise: As in ``estimate``.
            error: Take shots in a few rounds until the standard error is this small: one number,
                or one for each observable. The QNode's shots are then the most to spend. If they
                end first, there is a warning and ``Estimate.converged`` is False.
            twirl: True, or the number of randomly twirled variants of each circuit.
            seed: Fixes the twirls.
            guess: False runs the plan as it is. True adapts its shares and weights to the guess
                even if it has a reference or has been refitted.

        Raises:
            ValueError: When called, if the QNode returns anything else or has too few shots.

        Example:
            >>> hamiltonian = qml.X(0) @ qml.X(1) + qml.Z(0) @ qml.Z(1)
            >>> @qml.set_shots(100)
            ... @qml.qnode(qml.device("default.qubit"))
            ... def bell():
            ...     qml.Hadamard(0)
            ...     qml.CNOT([0, 1])
            ...     return qml.expval(hamiltonian)
            >>> energy, error = ht.plan_measurements(hamiltonian).measure(bell)()
            >>> energy, round(error, 2)
            (2.0, 0.06)
        """
        given: dict[str, Any] = {"noise": noise, "readout_errors": readout_errors, "twirl": twirl}
        options = Options.from_keywords(
            "plan.measure", plan=self.design, seed=seed, guess=guess, **given
        )
        if not options.asks_for_rates:
            options.noise_on(self.connectivity, self.wires)
        problem, sizes = self.design.problem, self.design.coverage.sizes
        adapts = options.allocation == "optimal" and problem.state is None and not problem.measured
        is_small = not problem.is_list and sizes @ sizes <= _MOST_LEARNED_COVARIANCES
        options = replace(
            options,
            search=self._search or SearchOptions(),
            fits_circuits=adapts and self._search is not None,
            adapts_plan=adapts and problem.options.trust > 0,
            learn=bool(adapts and is_small and error is not None),
        )
        targets = None if error is None else checked_targets(error, len(self.terms.offsets))
        run = partial(_measure_returned, self.terms, targets)
        return SamplingQNode.of(qnode, Routine(run, options, Planner(adapted=self._adapted)))

    def save(self, path: storage.FilePath) -> None:
        """Write versioned JSON. A failure leaves any existing file as it was."""
        save_design(self.design, path)

    @classmethod
    def load(cls, path: storage.FilePath) -> "Plan":
        """Read what ``save`` wrote, and check its circuits, shares and weights.

        Raises:
            ValueError: If the file is damaged or comes from a newer release.
        """
        return cls(load_design(path))

    def needs_draw(self, shots: int | None) -> bool:
        """Internal: whether a budget is too small to read every word, so circuits are drawn."""
        return shots is not None and _checked(shots) < self.design.least_shots

    def settings(self, shots: int | None, rng: np.random.Generator | None = None) -> list[Setting]:
        """Internal: what to run for a total of ``shots``, or in analytic mode for None."""
        if shots is not None and self.needs_draw(shots):
            return self.design.drawn(int(shots), np.random.default_rng(rng))
        return self.design.for_shots(shots and int(shots)).settings

    def _tallies(self, counts: Any, qiskit_order: bool) -> list[Tally]:
        if isinstance(counts, Mapping | str) or not hasattr(counts, "__len__"):
            raise TypeError(f"counts must be a list of {len(self)} mappings, one for each fragment")
        if len(counts) != len(self):
            raise ValueError(f"the plan has {len(self)} fragments, but got {len(counts)} counts")
        return [
            read_tally(given, len(self.wires), f"counts[{number}]", qiskit_order)
            for number, given in enumerate(counts)
        ]

    def _settings_with(self, shots: Array) -> list[Setting]:
        """The settings of the circuits that got shots, if they read every term that counts."""
        design, classes = self.design, self.design.problem.classes
        unread = (design.coverage.take(np.flatnonzero(shots)).readers == 0)[classes.of_term.clip(0)]
        # Terms that are symmetries need some circuit to carry them, and vanishing ones need none.
        unread = np.where(classes.of_term >= 0, unread, (classes.signs != 0) & ~shots.any())
        used = abs(self.terms.matrix).sum(axis=0) > 0
        for index in np.flatnonzero(unread & used)[:1]:
            reader = design.labels[max(classes.of_term[index], 0)]
            raise ValueError(
                f"no fragment with counts reads {self.terms.words.describe(index)}, so the energy "
                f"would be biased; fragment {reader} reads it"
            )
        return self.design.for_counts(shots).settings

    def _state(self, given: ReferenceLike | None) -> State | StateModel | None:
        if given is None:
            return self.design.problem.state
        problem = self.design.problem
        known = problem.reference.state if problem.reference else problem.guess
        wider = [] if known is None else [known.wires]
        return read_reference(given, "state").placed(self.wires, "state", wider).state

    @cached_property
    def _summary(self) -> Summary:
        return Summary(self.design)

    def __len__(self) -> int:
        return len(self.design.coverage)

    def __str__(self) -> str:
        return self._summary.text()

    def _repr_html_(self) -> str:
        return self._summary.html()

    def __repr__(self) -> str:
        subject = f"{np.size(self.offset)} observables, " * self.design.problem.is_list
        sizes = f"{len(self.terms)} terms on {len(self.wires)} wires in {len(self)} circuits"
        return f"<Plan: {subject}{sizes}>"


def _measure_returned(
    planned: PauliSum, targets: Array | None, tape: QuantumScript, engine: Engine
) -> Estimate:
    """Estimate what a tape returns, in the shape of the observables that were planned."""
    returned, count = tape.measurements, len(planned.offsets)
    are_means = all(isinstance(m, ExpectationMP) and m.obs is not None for m in returned)
    if len(returned) != count or not are_means:
        wanted = "one expval" if count == 1 else f"{count} expvals, one for each observable"
        raise ValueError(f"plan.measure needs a QNode that returns {wanted}, got {returned!r:.300}")
    terms = read_observables([m.obs for m in returned] if planned.is_list else returned[0].obs)
    terms = terms if terms.coefficients.all() else terms.take(terms.coefficients != 0)
    task = Task(tape, terms, [_checked(tape.shots.total_shots)], terms.wires)
    return estimate(engine, task, targets)


def _checked(shots: Any) -> int:
    if whole_number(shots, "shots", 1) > MAX_SHOTS:
        raise ValueError(f"{shots} shots are more than the limit of {MAX_SHOTS:.0e}")
    return int(shots)
