"""The first steps of the engine: from tasks to their readouts and weights, with no shot spent."""

from collections.abc import Sequence
from dataclasses import dataclass

from pennylane_ht.backends.base import Backend
from pennylane_ht.core.connectivity import Connectivity
from pennylane_ht.measuring.batch import Task, batches_of
from pennylane_ht.measuring.options import Options
from pennylane_ht.measuring.planner import Assignment, Planner
from pennylane_ht.measuring.site import Site, Surroundings, locate
from pennylane_ht.planning.design import Design


@dataclass(frozen=True, eq=False)
class Scheduler:
    """Plans with some options in some surroundings. The planner holds all that changes."""

    options: Options
    surroundings: Surroundings
    planner: Planner

    @property
    def backend(self) -> Backend:
        """The backend of the device."""
        return self.surroundings.backend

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
