"""A QNode whose call hands its circuit, with an engine, to a routine that needs single shots."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pennylane as qml
from pennylane.devices import ExecutionConfig
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.transforms.core import BoundTransform, CompilePipeline

from pennylane_ht.core.internals import copy_as
from pennylane_ht.core.placement import is_a
from pennylane_ht.measuring.options import Options
from pennylane_ht.measuring.planner import Planner
from pennylane_ht.measuring.run import Engine
from pennylane_ht.measuring.site import Surroundings
from pennylane_ht.workflow.device import untailored
from pennylane_ht.workflow.extrapolation import as_applied, folds_of
from pennylane_ht.workflow.split_point import is_noise
from pennylane_ht.workflow.tailoring import Tailoring, tailoring_of

_ZNE = qml.noise.mitigate_with_zne.tape_transform


@dataclass(frozen=True)
class Routine:
    """What to ``run`` on each call's tape, with the options and the planner of its engine."""

    run: Callable[[QuantumScript, Engine], Any]
    options: Options
    planner: Planner = field(default_factory=Planner)
    needs_shots: bool = True


class SamplingQNode(qml.QNode):
    """It stays a QNode, so ``qml.set_shots`` and noise models can still be applied to it."""

    _routine: Routine

    @classmethod
    def of(cls, qnode: qml.QNode, routine: Routine) -> "SamplingQNode":
        """A copy of a QNode that returns what ``routine`` makes of each call."""
        if not isinstance(qnode, qml.QNode):
            raise TypeError(
                f"{routine.options.caller} expected a QNode, got {type(qnode).__name__}"
            )
        sampling = copy_as(cls, qnode)
        sampling._routine = routine
        return sampling

    def __copy__(self) -> "SamplingQNode":
        return self.of(self, self._routine)

    def update(self, **kwargs: Any) -> "SamplingQNode":
        """As on any QNode."""
        return self.of(super().update(**kwargs), self._routine)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        routine, name = self._routine, self._routine.options.caller
        for step in as_applied(self.compile_pipeline):
            if step.is_final_transform or step.tape_transform is _ZNE:
                raise ValueError(
                    f"{step.tape_transform.__name__} changes what the QNode returns, so single "
                    "shots cannot be read from it; pass the QNode without that transform"
                )
        tape, tailoring, later = tape_at_readouts(self, args, kwargs)
        if tape.shots.has_partitioned_shots or (routine.needs_shots and not tape.shots):
            raise ValueError(f"{name} needs one number of shots, got {tape.shots}")
        if tape.batch_size is not None:
            raise ValueError(f"{name} does not broadcast: call it once for each parameter value")
        with qml.QueuingManager.stop_recording():
            return routine.run(tape, self._engine(tailoring, later))

    def _engine(self, tailoring: Tailoring | None, later: list[BoundTransform]) -> Engine:
        device, steps, given = untailored(self.device), self.compile_pipeline, self.execute_kwargs
        if tailoring is not None and tailoring.backend.device is device:
            backend = tailoring.backend
        else:
            backend = (tailoring or self._routine).options.backend_for(device, folds_of(steps))
        method = qml.devices.MCMConfig(given["mcm_method"], given["postselect_mode"])
        return Engine(
            self._routine.options.under(tailoring.options if tailoring else None),
            Surroundings(backend, adds_noise=any(map(is_noise, steps)), keeps_outcomes=True),
            self._routine.planner,
            later,
            ExecutionConfig(mcm_config=method),
        )


def only_observable(tape: QuantumScript, caller: str) -> Operator:
    """The observable of a tape that returns one expectation value, which the caller needs."""
    returned = tape.measurements
    is_energy = len(returned) == 1 and type(returned[0]) is qml.measurements.ExpectationMP
    if not is_energy or returned[0].obs is None:
        raise ValueError(
            f"{caller} needs a QNode that returns one expval of the Hamiltonian, "
            f"got {returned!r:.300}"
        )
    return returned[0].obs


def tape_at_readouts(
    qnode: qml.QNode, args: Any, kwargs: Any
) -> tuple[QuantumScript, Tailoring | None, list[BoundTransform]]:
    """A QNode's tape where the readout gates join it, its decorator, and the later transforms.

    That is at ``tailor_measurements``, or else before the first transform that adds noise. The
    gates of the tape have NumPy parameters. All angles count as trainable, so that symmetries are
    proven for any of their values, and a plan stays right when they change.

    Raises:
        ValueError: If the transforms before that make several tapes, or a parameter is traced.
    """
    steps = list(qnode.compile_pipeline)
    tailoring = next(filter(None, map(tailoring_of, steps)), None)
    starts = tailoring_of if tailoring else is_noise
    cut = next((index for index, step in enumerate(steps) if starts(step)), len(steps))
    own = qml.workflow.construct_tape(qnode, 0)(*args, **kwargs)
    for value in own.get_parameters(trainable_only=False):
        if is_a(value, "autograd", "ArrayBox") or is_a(value, "jax", "Tracer"):
            raise ValueError(
                "plans, shadows and results with error bars cannot be differentiated or compiled; "
                "use tailor_measurements for that"
            )
    tapes, _ = CompilePipeline(steps[:cut])((own,))
    if len(tapes) != 1:
        raise ValueError(f"the QNode's transforms turn its tape into {len(tapes)}, not one")
    (gates,), _ = qml.transforms.convert_to_numpy_parameters(QuantumScript(tapes[0].operations))
    owners = [op for op in gates.operations for _ in op.data]
    angles = [k for k, op in enumerate(owners) if not isinstance(op, qml.operation.StatePrepBase)]
    tape = QuantumScript(gates.operations, tapes[0].measurements, tapes[0].shots, angles)
    return tape, tailoring, [step for step in steps[cut:] if tailoring_of(step) is None]
