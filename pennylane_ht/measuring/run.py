"""The one way from tasks to their samples. ``Engine.measure`` shows its steps in order."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import pennylane as qml
from pennylane.transforms.core import BoundTransform, CompilePipeline

from pennylane_ht.backends.base import Backend, readout_noise_of, tallies_of
from pennylane_ht.core.connectivity import Connectivity, Wire
from pennylane_ht.core.notices import warn
from pennylane_ht.estimation.error_bars import Sample
from pennylane_ht.estimation.outcomes import Tally
from pennylane_ht.estimation.schedule import Experiment, is_single_state
from pennylane_ht.measuring.batch import Task, batches_of
from pennylane_ht.measuring.options import Options
from pennylane_ht.measuring.planner import Assignment, Planner
from pennylane_ht.measuring.site import Site, Surroundings, locate, postselects
from pennylane_ht.planning.design import Design


@dataclass(frozen=True, eq=False)
class Engine:
    """Measures with some options in some surroundings. The planner holds all that changes.

    Attributes:
        transforms: Steps that the readout tapes must still go through before they are sampled.
        config: How the device is to run those tapes.
    """

    options: Options
    surroundings: Surroundings
    planner: Planner
    transforms: Sequence[BoundTransform] = ()
    config: Any = None

    def measure(self, tasks: Sequence[Task]) -> list[list[Sample]]:
        """For each task, a sample for each of its totals of shots. They all run in one batch."""
        assignments = self.schedule(tasks, is_running=True)
        pairs = zip(tasks, assignments, strict=True)
        runs = [(task, schedule, own.learner) for task, own in pairs for schedule in own.schedules]
        experiments = [schedule.after(task.tape.operations) for task, schedule, _ in runs]
        samples = [Sample(schedule, task.observables) for task, schedule, _ in runs]
        if self.surroundings.keeps_outcomes or any(own.learner for own in assignments):
            outcomes = self.sample(experiments)
            for sample, tallies, (task, schedule, learner) in zip(
                samples, outcomes, runs, strict=True
            ):
                sample.tallies, sample.is_postselected = tallies, postselects(task.tape.operations)
                if learner is not None:
                    self.planner.observe(learner, schedule, tallies)
        else:
            for sample, means in zip(samples, self.backend.word_means(experiments), strict=True):
                sample.means = means
        rest = iter(samples)
        return [list(islice(rest, len(own.schedules))) for own in assignments]

    def schedule(self, tasks: Sequence[Task], *, is_running: bool) -> list[Assignment]:
        """The readouts and weights of each task, which a caller may also turn into tapes."""
        sites = [self.locate(task) for task in tasks]
        batches = batches_of(tasks, sites, self.options, self.surroundings, is_running)
        return self.planner.schedule(batches)

    def design(self, task: Task) -> Design:
        """The circuits for a task with some words, before they are fitted to its state."""
        shared = [self.locate(task)], self.options, self.surroundings, False
        ((_, batch),) = batches_of([task], *shared)
        return self.planner.design(batch)

    def locate(self, task: Task) -> Site:
        """The edges and error rates of a task's wires."""
        if not len(task.observables):
            return Site(Connectivity([]), None, None)
        gates = task.tape.operations if task.totals else None
        return locate(gates, task.wires, task.observables.wires, self.options, self.surroundings)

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

    @property
    def backend(self) -> Backend:
        """The backend of the device."""
        return self.surroundings.backend

    @qml.QueuingManager.stop_recording()
    def _warn_of_missed_readout_noise(self, wires: Sequence[Wire]) -> None:
        sample = qml.sample(wires=qml.wires.Wires(list(wires)))
        for conditions in readout_noise_of(self.backend.device, self.transforms):
            if not any(met(sample) for met in conditions):
                warn(
                    "these results come from qml.sample, to which the noise model's meas_map does "
                    "not apply; add qml.noise.meas_eq(qml.sample) to its conditions"
                )
