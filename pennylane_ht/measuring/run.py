"""The one way from tasks to their samples. ``Engine.measure`` shows its steps in order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import islice, zip_longest
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.transforms.core import BoundTransform, CompilePipeline

from pennylane_ht.backends.base import readout_noise_of, tallies_of
from pennylane_ht.core.connectivity import Wire
from pennylane_ht.core.notices import warn
from pennylane_ht.estimation.error_bars import Sample
from pennylane_ht.estimation.mitigation import Correction, MitigatedSample, ReferenceRun
from pennylane_ht.estimation.outcomes import Tally
from pennylane_ht.estimation.schedule import Experiment, is_single_state
from pennylane_ht.measuring.ansatz_noise import review, warn_of_bias
from pennylane_ht.measuring.batch import Task
from pennylane_ht.measuring.planner import Assignment
from pennylane_ht.measuring.references import References
from pennylane_ht.measuring.scheduler import Scheduler
from pennylane_ht.measuring.site import postselects
from pennylane_ht.planning.design import Design
from pennylane_ht.planning.shots import whole_shots
from pennylane_ht.states.from_gates.reference_circuit import off_quarter_turns


class Survival(NamedTuple):
    """What some ``shots`` have shown of a reference: its ``least`` and its ``typical`` factor."""

    least: float
    typical: float
    shots: int


@dataclass(frozen=True, eq=False)
class Engine(Scheduler):
    """A scheduler that also samples, and mitigates if its options say so.

    Attributes:
        transforms: Steps that the readout tapes must still go through before they are sampled.
        config: How the device is to run those tapes.
    """

    transforms: Sequence[BoundTransform] = ()
    config: Any = None

    def measure(self, tasks: Sequence[Task]) -> list[list[Sample]]:
        """For each task, a sample for each of its totals of shots. They all run in one batch."""
        assignments = self.schedule(tasks, is_running=True, share=True)
        runs = [
            (task, schedule, own.learner, correction)
            for task, own in zip(tasks, assignments, strict=True)
            for schedule, correction in zip_longest(own.schedules, own.corrections)
        ]
        experiments = [schedule.after(self._gates(task, own)) for task, schedule, _, own in runs]
        samples = [Sample(schedule, task.observables) for task, schedule, *_ in runs]
        corrections = {k: run[-1] for k, run in enumerate(runs) if run[-1] is not None}
        references = [*dict.fromkeys(own.run for own in corrections.values())]
        if self.surroundings.keeps_outcomes or references or any(a.learner for a in assignments):
            extra = [experiment for run in references for experiment in run.experiments]
            outcomes = iter(self.sample(experiments + extra))
            for sample, (task, schedule, learner, _) in zip(samples, runs, strict=True):
                sample.tallies = next(outcomes)
                sample.is_postselected = postselects(task.tape.operations)
                if learner is not None:
                    self.planner.observe(learner, schedule, sample.tallies)
            for run in references:
                self._correct(samples, corrections, run, [next(outcomes) for _ in run.experiments])
            spent = sum(sample.shots for sample in samples) if references else 0
            for sample in samples:
                if isinstance(sample, MitigatedSample):
                    review(self, sample.schedule, sample.corrected, spent)
        else:
            for sample, means in zip(samples, self.backend.word_means(experiments), strict=True):
                sample.means = means
        rest = iter(samples)
        return [list(islice(rest, len(own.schedules))) for own in assignments]

    def schedule(
        self, tasks: Sequence[Task], *, is_running: bool, share: bool = False
    ) -> list[Assignment]:
        """The readouts and weights of each task. With ``share``, a reference may serve several."""
        if self.options.mitigate:
            return References(self).schedule(tasks, is_running=is_running, share=share)
        assignments = super().schedule(tasks, is_running=is_running)
        # Where rounds are only being planned, the total is a limit and tells no error bar.
        if self.options.mitigate is None and (is_running or not self.surroundings.keeps_outcomes):
            task, (schedule, *_) = tasks[0], assignments[0].schedules
            if task.totals and len(task.observables) and task.shift is None:
                warn_of_bias(self, task, schedule)
        return assignments

    def design(self, task: Task) -> Design:
        """The circuits for a task with some words, before they are fitted to its state."""
        if not self.options.mitigate:
            return super().design(task)
        references = References(self)
        references.require_same_gates(member := references.member(task))
        return references.scheduler.design(member.signals)

    def survival(self, task: Task) -> Survival:
        """Spend a task's shots on the factors of its reference alone."""
        member = (references := References(self)).member(task)
        sums = member.projection.factors
        (schedule,) = references.factors_of(member.reference, task, sums).schedules
        (tallies,) = self.sample([schedule.after(member.reference.gates)])
        sample = Sample(schedule, sums, tallies)
        factors = sums.means(sample.word_means)[:-1]
        return Survival(float(factors.min()), float(factors.mean()), sample.shots)

    def reference_mean(self, task: Task) -> float:
        """That of a task's one observable on a perfect device, without the offset."""
        projection = References(self).member(task).projection
        return float(task.observables.coefficients @ projection.of_terms(projection.ideal))

    def _gates(self, task: Task, correction: Correction | None) -> Sequence[Operator]:
        """A later transform must not remove gates from a circuit that its reference keeps."""
        if correction is None or not self.transforms:
            return task.tape.operations
        return off_quarter_turns(task.tape.operations, correction.zeroed)

    def _correct(
        self,
        samples: list[Sample],
        corrections: Mapping[int, Correction],
        run: ReferenceRun,
        outcomes: Sequence[Sequence[Tally]],
    ) -> None:
        """Put corrected samples in the places of those that share a reference run."""
        places = [place for place, own in corrections.items() if own.run is run]
        spent = sum(int(tally.counts.sum()) for own in outcomes for tally in own)
        parts = whole_shots(np.array([samples[place].shots for place in places]), spent)
        for place, part in zip(places, parts.tolist(), strict=True):
            samples[place] = MitigatedSample(samples[place], corrections[place], outcomes, part)

    def sample(self, experiments: Sequence[Experiment]) -> list[list[Tally]]:
        """The outcomes of each readout of each experiment, in one batch."""
        if self.surroundings.keeps_outcomes:
            for wires in {experiment.wires for experiment in experiments}:
                self._warn_of_missed_readout_noise(wires)
        if not self.transforms and all(is_single_state(e.operations) for e in experiments):
            return self.backend.sample(experiments)
        tapes = [tape for experiment in experiments for tape in experiment.tapes()]
        tapes, postprocess = CompilePipeline(list(self.transforms))(tuple(tapes))
        results = self.backend.preprocess_and_execute(tapes, self.config)
        return tallies_of(experiments, postprocess(results))

    @qml.QueuingManager.stop_recording()
    def _warn_of_missed_readout_noise(self, wires: Sequence[Wire]) -> None:
        sample = qml.sample(wires=qml.wires.Wires(list(wires)))
        for conditions in readout_noise_of(self.backend.device, self.transforms):
            if not any(met(sample) for met in conditions):
                warn(
                    "these results come from qml.sample, to which the noise model's meas_map does "
                    "not apply; add qml.noise.meas_eq(qml.sample) to its conditions"
                )
