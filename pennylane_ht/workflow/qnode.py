"""A decorated QNode, which keeps its one tape until ``choose_split_point`` says otherwise.

A transform cannot see what follows it in a pipeline, but the QNode can. So it tells its own
``tailor_measurements`` step where to split, whenever its pipeline is looked at.
"""

from typing import Any

import pennylane as qml
from autograd.builtins import SequenceBox
from pennylane.measurements import ExpectationMP, VarianceMP
from pennylane.tape import QuantumScript
from pennylane.transforms.core import BoundTransform, CompilePipeline

from pennylane_ht.core.internals import (
    call_in_place_of,
    copy_as,
    pipeline_of,
    steps_of,
    with_arguments,
)
from pennylane_ht.workflow.derivatives.commutator_rule import (
    commutator_grad,
    obstacle_to_commutators,
    trained_sums,
)
from pennylane_ht.workflow.derivatives.gradient_methods import GradientMethod, fit_for_gradient
from pennylane_ht.workflow.derivatives.shift_rules import mark_last_step
from pennylane_ht.workflow.device import Mode, TailoredDevice, tailored_readouts, untailored
from pennylane_ht.workflow.extrapolation import as_applied, folds_of, mitigate_tailored
from pennylane_ht.workflow.request import Postprocessing, only_result, with_true_trainables
from pennylane_ht.workflow.split_point import Place, SplitPoint, choose_split_point
from pennylane_ht.workflow.splitting import freeze, is_second_order, split_tape
from pennylane_ht.workflow.tailoring import Tailoring, tailoring_of


class TailoredQNode(qml.QNode):
    """A QNode whose ``device`` splits tapes. The user's own device stays in ``__dict__``."""

    @classmethod
    def of(cls, qnode: qml.QNode) -> "TailoredQNode":
        """A copy of any QNode."""
        copy = copy_as(cls, qnode)
        copy.device = qnode.device
        return copy

    def __copy__(self) -> "TailoredQNode":
        return self.of(self)

    def update(self, **kwargs: Any) -> "TailoredQNode":
        """As on any QNode."""
        return self.of(super().update(**kwargs))

    @property
    def device(self) -> Any:
        """The device as PennyLane's tools see it."""
        own = self.__dict__["device"]
        # Catalyst splits at the decorator, and compiles for the device's real class.
        return own if qml.compiler.active() else self._tailored_device(Mode.SHOW)

    @device.setter
    def device(self, device: Any) -> None:
        self.__dict__["device"] = untailored(device)

    @property
    def compile_pipeline(self) -> CompilePipeline:
        """The user's transforms, with each tailoring step fitted to those after it."""
        steps = steps_of(pipeline_of(self))
        for index, step in reversed(list(enumerate(steps))):
            if (tailoring := tailoring_of(step)) is not None:
                fitted = self._fitted(tailoring, as_applied(steps[index:])[1:])
                if fitted is not tailoring:
                    steps[index] = with_arguments(step, fitted)
        return pipeline_of(self)

    def _fitted(self, tailoring: Tailoring, later: list[BoundTransform]) -> Tailoring:
        device, folds = self.__dict__["device"], folds_of(pipeline_of(self))
        if tailoring.backend.device is not device or tailoring.backend.folds is not folds:
            tailoring = tailoring.on_backend(tailoring.options.backend_for(device, folds))
        # add_noise(level="device") copies the device's steps, and so the split, into the pipeline.
        if any(step.tape_transform is tailored_readouts.tape_transform for step in later):
            point = SplitPoint(Place.NOWHERE)
        else:
            point = choose_split_point(later, self.diff_method)
        return tailoring if point == tailoring.split else tailoring.split_at(point)

    def _tailored_device(self, mode: Mode) -> Any:
        found = [t for step in self.compile_pipeline if (t := tailoring_of(step)) is not None]
        if not found:
            return self.__dict__["device"]
        return TailoredDevice(
            found[-1], mode if found[-1].split.place is Place.DEVICE else Mode.PASS
        )

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if qml.capture.enabled():
            raise NotImplementedError(
                "tailor_measurements does not work under program capture, which allows a "
                "transform only one tape and no post-processing; call qml.capture.disable()"
            )
        if qml.compiler.active():
            return super().__call__(*args, **kwargs)
        runner = copy_as(_Runner, self)
        runner.device = device = self._tailored_device(Mode.RUN)
        if type(device) is TailoredDevice:
            _add_last_steps(runner, device)
        return call_in_place_of(self, runner, args, kwargs)


class _Runner(qml.QNode):
    """Makes one call of a tailored QNode."""

    execute_kwargs: dict[str, Any]

    def construct(self, args: Any, kwargs: Any) -> QuantumScript:
        """The tape. With a variance, PennyLane's cache would merge its two independent halves."""
        tape = super().construct(args, kwargs)
        if tape.shots and any(type(m) is VarianceMP for m in tape.measurements):
            self.execute_kwargs = {**self.execute_kwargs, "cache": False}
        return tape


def _add_last_steps(qnode: qml.QNode, device: TailoredDevice) -> None:
    """Put our steps into a QNode's pipeline, just above the gradient."""
    pipeline, tailoring = qnode.compile_pipeline, device._tailoring
    final = pipeline[-1] if pipeline.has_final_transform else None
    if (method := GradientMethod.of(qnode, final)) is not None:
        later = 0 if final is None else 1 + bool(final.expand_transform)
        pipeline.insert(len(pipeline) - later, BoundTransform(fit_for_gradient, (method,)))
    if final is not None:
        mark_last_step(pipeline, tailoring)
        if final.tape_transform is commutator_grad.tape_transform:
            keywords = {**final.kwargs, "_tailoring": tailoring}
            steps_of(pipeline)[-1] = BoundTransform(commutator_grad, final.args, keywords)
    elif device._mode is Mode.RUN:
        by_commutators = (
            qnode.diff_method is commutator_grad and qnode.execute_kwargs["max_diff"] == 1
        )
        pipeline.add_transform(_hand_over, device, by_commutators)
    else:
        pipeline.add_transform(_plain_tuples)


@qml.transform
def _hand_over(
    tape: QuantumScript, device: TailoredDevice, by_commutators: bool
) -> tuple[list[QuantumScript], Postprocessing]:
    """The last step before the gradient method, which only a real call runs."""
    tailoring = device._tailoring
    request = tailoring.read(tape)
    if request is None:
        return [tape], only_result
    keeps_sums = by_commutators and tape.shots and not request.observables.is_constant
    if keeps_sums and not obstacle_to_commutators(request, tailoring):
        with qml.QueuingManager.stop_recording():
            means = [ExpectationMP(op) for op in trained_sums(request)]
        whole = QuantumScript(tape.operations, means, tape.shots)
        return [with_true_trainables(whole)], only_result
    # Parameter shift would expand traced coefficients into single terms, and with autograd its
    # second derivatives of several measurements are zero.
    faulty = len(tape.measurements) > 1 and is_second_order(tape.get_parameters(False))
    if not tape.shots or not request.observables.is_constant or faulty:
        device._stop_splitting()
        return split_tape(tape, tailoring, keep_gates=False)
    return freeze(request)


@qml.transform
def _plain_tuples(tape: QuantumScript) -> tuple[list[QuantumScript], Postprocessing]:
    """The last step after an early split.

    Autograd boxes the results of a tape with several measurements. ``add_noise`` takes such a box
    for one result, which would do for the user's tape, but not for a readout tape.
    """
    return [tape], lambda results: _unboxed(results[0])


def _unboxed(result: Any) -> Any:
    return tuple(map(_unboxed, result)) if isinstance(result, SequenceBox) else result


def _fisher_information(qnode: TailoredQNode, /, *args: Any, **kwargs: Any) -> Any:
    """It runs tapes of its own on ``qnode.device``, on wires that the connectivity may lack."""
    plain = qml.QNode.__copy__(qnode)
    steps = steps_of(plain.compile_pipeline)
    steps[:] = [step for step in as_applied(steps) if tailoring_of(step) is None]
    return qml.gradients.quantum_fisher(plain, *args, **kwargs)


# These rules are keyed by our own class, so they change nothing for any other QNode.
qml.noise.mitigate_with_zne.register(TailoredQNode, mitigate_tailored)
qml.gradients.quantum_fisher.register(TailoredQNode, _fisher_information)
