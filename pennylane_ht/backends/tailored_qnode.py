"""A decorated QNode, which keeps its one tape until ``choose_split_point`` says otherwise.

A transform cannot see what follows it in a pipeline, but the QNode can. So it tells its own
``tailor_measurements`` step where to split, whenever its pipeline is looked at.
"""

from dataclasses import replace
from typing import Any

import pennylane as qml
from autograd.builtins import SequenceBox
from pennylane.measurements import VarianceMP
from pennylane.tape import QuantumScript
from pennylane.transforms.core import BoundTransform, CompilePipeline

from pennylane_ht.backends.selection import backend_for
from pennylane_ht.backends.tailored_device import (
    Mode,
    TailoredDevice,
    tailored_readouts,
    untailored,
)
from pennylane_ht.tapes.derivatives.gradient_methods import GradientMethod, fit_for_gradient
from pennylane_ht.tapes.extrapolation import as_applied, folds_of, mitigate_tailored
from pennylane_ht.tapes.options.split_point import Place, SplitPoint, choose_split_point
from pennylane_ht.tapes.options.tailoring import Tailoring, tailoring_of
from pennylane_ht.tapes.plan_choice.fitting_request import fitting_request
from pennylane_ht.tapes.plan_choice.shift_rules import with_marked_step
from pennylane_ht.tapes.second_order import is_second_order
from pennylane_ht.tapes.splitting import (
    Postprocessing,
    freeze,
    only_result,
    split_tape,
)


class TailoredQNode(qml.QNode):
    """A QNode whose ``device`` splits tapes. The user's own device stays in ``__dict__``."""

    @classmethod
    def of(cls, qnode: qml.QNode) -> "TailoredQNode":
        """A copy of any QNode."""
        copy = qml.QNode.__copy__(qnode)
        copy.__class__ = cls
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
        steps = self._compile_pipeline._compile_pipeline
        for index, step in reversed(list(enumerate(steps))):
            if (tailoring := tailoring_of(step)) is not None:
                fitted = self._fitted(tailoring, as_applied(steps[index:])[1:])
                if fitted is not tailoring:
                    steps[index] = BoundTransform(step._transform, (fitted,), step.kwargs)
        return self._compile_pipeline

    def _fitted(self, tailoring: Tailoring, later: list[BoundTransform]) -> Tailoring:
        device, folds = self.__dict__["device"], folds_of(self._compile_pipeline)
        if tailoring.backend.device is not device or tailoring.backend.folds is not folds:
            tailoring = tailoring.on_backend(backend_for(device, folds))
        # add_noise(level="device") copies the device's steps, and so the split, into the pipeline.
        if any(step.tape_transform is tailored_readouts.tape_transform for step in later):
            point = SplitPoint(Place.NOWHERE)
        else:
            point = choose_split_point(later, self.diff_method)
        return tailoring if point == tailoring.split else replace(tailoring, split=point)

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
        return super().__call__(*args, **kwargs)

    def _impl_call(self, *args: Any, **kwargs: Any) -> Any:
        runner = qml.QNode.__copy__(self)
        runner.__class__ = _Runner
        runner.device = device = self._tailored_device(Mode.RUN)
        if type(device) is TailoredDevice:
            runner._compile_pipeline = _with_last_steps(runner, device)
        try:
            return runner._impl_call(*args, **kwargs)
        finally:
            self._tape, self._qfunc_output = runner._tape, runner._qfunc_output


class _Runner(qml.QNode):
    """Makes one call of a tailored QNode."""

    execute_kwargs: dict[str, Any]

    def construct(self, args: Any, kwargs: Any) -> QuantumScript:
        """The tape. With a variance, PennyLane's cache would merge its two independent halves."""
        tape = super().construct(args, kwargs)
        if tape.shots and any(type(m) is VarianceMP for m in tape.measurements):
            self.execute_kwargs = {**self.execute_kwargs, "cache": False}
        return tape


def _with_last_steps(qnode: qml.QNode, device: TailoredDevice) -> CompilePipeline:
    """The QNode's pipeline, with our steps just above the gradient."""
    pipeline, tailoring = qnode.compile_pipeline, device._tailoring
    final = pipeline[-1] if pipeline.has_final_transform else None
    if (method := GradientMethod.of(qnode, final)) is not None:
        later = 0 if final is None else 1 + bool(final.expand_transform)
        pipeline.insert(len(pipeline) - later, BoundTransform(fit_for_gradient, (method,)))
    if final is not None:
        return with_marked_step(pipeline, tailoring)
    if device._mode is Mode.RUN:
        pipeline.add_transform(_hand_over, device)
    else:
        pipeline.add_transform(_plain_tuples)
    return pipeline


@qml.transform
def _hand_over(
    tape: QuantumScript, device: TailoredDevice
) -> tuple[list[QuantumScript], Postprocessing]:
    """The last step before the gradient method, which only a real call runs."""
    tailoring = device._tailoring
    request = fitting_request(tape, tailoring)
    if request is None:
        return [tape], only_result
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
    steps = plain.compile_pipeline._compile_pipeline
    steps[:] = [step for step in as_applied(steps) if tailoring_of(step) is None]
    return qml.gradients.quantum_fisher(plain, *args, **kwargs)


# These rules are keyed by our own class, so they change nothing for any other QNode.
qml.noise.mitigate_with_zne.register(TailoredQNode, mitigate_tailored)
qml.gradients.quantum_fisher.register(TailoredQNode, _fisher_information)
