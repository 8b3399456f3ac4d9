"""``commutator_grad``: a gradient as one tape, which the tailored device turns into one job.

The commutators depend on the angles, which may be abstract when PennyLane asks for the gradient's
tapes. So the tape only names the derivatives, and ``jacobians.py`` measures them.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import pennylane as qml
from pennylane.devices import ExecutionConfig
from pennylane.gradients import param_shift
from pennylane.measurements import MeasurementProcess, VarianceMP
from pennylane.tape import QuantumScript

from pennylane_ht.core.notices import warn
from pennylane_ht.measuring.derivatives.shifts import shift_rule
from pennylane_ht.states.from_gates.gate_rotations import is_irreversible
from pennylane_ht.workflow.derivatives.shift_rules import marked_param_shift
from pennylane_ht.workflow.observables import TrainedSum
from pennylane_ht.workflow.request import (
    NamedTransform,
    Postprocessing,
    Request,
    as_result,
    by_copy,
    only_result,
    trainable_gates,
)
from pennylane_ht.workflow.split_point import Place
from pennylane_ht.workflow.tailoring import Tailoring

_TOLERANCE = 0.02


class Derivatives(MeasurementProcess):
    """Those of the mean of a ``TrainedSum``, by the parameters that it names."""

    @property
    def numeric_type(self) -> type:
        """As for the mean."""
        return float

    def shape(self, shots: int | None = None, num_device_wires: int = 0) -> tuple[int, ...]:
        """One entry for each parameter."""
        return (len(self.obs.hyperparameters["trainable"]),)


def _expanded(tape: QuantumScript, tolerance: float = _TOLERANCE, **_: Any) -> Any:
    """Parameter shift's expansion of templates, which must not take our sums apart."""
    if isinstance(tolerance, bool) or not isinstance(tolerance, Real) or not tolerance >= 0:
        raise ValueError(f"tolerance must be a number of at least 0, got {tolerance!r:.80}")
    if not any(isinstance(m.obs, TrainedSum) for m in tape.measurements):
        return param_shift.expand_transform(tape)
    return [tape], only_result


@partial(
    NamedTransform,
    expand_transform=_expanded,
    classical_cotransform=param_shift.classical_cotransform,
    final_transform=True,
)
def commutator_grad(
    tape: QuantumScript, tolerance: float = _TOLERANCE, *, _tailoring: Tailoring | None = None
) -> tuple[Sequence[QuantumScript], Postprocessing]:
    r"""Differentiate a tailored QNode from one set of shots, mostly on its own unshifted state.

    Use it as ``diff_method=ht.commutator_grad``, with autograd, JAX or PyTorch. **The QNode's shots
    are the total for the whole gradient**, which is one job. As a ``diff_method``, it gives the
    derivatives by the observable's coefficients too.

    The derivative by an angle is the mean of $i[H, A]$, where $A$ is the gate's generator carried
    to the end of the circuit. That is exact where $A$ has few words. Elsewhere a combination of the
    circuit's generators stands in, if it is within the tolerance. All other angles take parameter
    shift, as do those for which that is predicted to be cheaper.

    Args:
        tape: A QNode that is decorated with ``tailor_measurements``. For anything else, a warning
            says that parameter shift is used. Without shots, the derivatives are exact.
        tolerance: On a device without noise, the derivative by a gate's angle is biased by at most
            this times $\sqrt{\langle H^2 \rangle - \langle H \rangle^2}$, which vanishes
            towards an eigenstate. 0 allows no bias. Pass it in the QNode's ``gradient_kwargs``.

    Returns:
        As for any of PennyLane's gradient transforms.

    Raises:
        ValueError: If the tolerance is negative, or the shots are fewer than the shifted circuits.

    Example:
        >>> @ht.tailor_measurements(connectivity="line")
        ... @qml.set_shots(100_000)
        ... @qml.qnode(qml.device("default.qubit", seed=0), diff_method=ht.commutator_grad)
        ... def energy(angles):
        ...     qml.RY(angles[0], 0)
        ...     qml.RY(angles[1], 1)
        ...     return qml.expval(qml.Z(0) + qml.X(1))
        >>> qml.grad(energy)(qml.numpy.array([0.5, 1.0])).round(1).tolist()
        [-0.5, 0.5]
    """
    request = None if _tailoring is None else _tailoring.read(tape)
    if _tailoring is None:
        cause = "it needs a QNode with tailor_measurements"
    else:
        cause = obstacle_to_commutators(request, _tailoring)
    if cause or request is None or not tape.shots or not tape.trainable_params:
        return _by_shifts(tape, _tailoring, cause)
    with qml.QueuingManager.stop_recording():
        sums = trained_sums(request)
        for op in sums:
            op.hyperparameters.update(tolerance=tolerance, trainable=tuple(tape.trainable_params))
        asked = QuantumScript(tape.operations, [Derivatives(obs=op) for op in sums], tape.shots, [])

    def jacobian(results: Sequence[Any]) -> Any:
        def one(own: Any) -> Any:
            return as_result([own[..., k] for k in range(len(tape.trainable_params))])

        copies = by_copy(results[0], tape.shots.num_copies)
        return as_result([as_result([*map(one, by_copy(own, len(sums)))]) for own in copies])

    return [asked], jacobian


def with_tailoring(config: ExecutionConfig, tailoring: Tailoring, is_late: bool) -> ExecutionConfig:
    """Tell the rule of a configuration its QNode, and whether the device gets the whole tapes."""
    if not is_late or config.derivative_order > 1:
        tailoring = replace(tailoring, split=replace(tailoring.split, place=Place.DECORATOR))
    keywords = {**config.gradient_keyword_arguments, "_tailoring": tailoring}
    return replace(config, gradient_keyword_arguments=keywords)


def obstacle_to_commutators(request: Request | None, tailoring: Tailoring) -> str:
    """Why a tape's gradient cannot be left to the device, or nothing."""
    if tailoring.split.place is not Place.DEVICE:
        return "a later transform, or a second derivative, needs the circuits themselves"
    if tailoring.needs_expval or tailoring.options.measure != "auto":
        return "the device must be asked for expectation values"
    if request is None or request.has_variance or any(len(own) != 1 for own in request.rows):
        return "not every measurement is the mean of a Pauli sum"
    if any(map(is_irreversible, request.tape.operations)):
        return "the circuit measures on the way"
    for info in (request.tape.par_info[p] for p in trainable_gates(request.tape)):
        if shift_rule(info["op"], info["p_idx"]) is None:
            return f"{info['op'].name} has no generator for its trained parameter"
    return ""


@qml.QueuingManager.stop_recording()
def trained_sums(request: Request) -> list[TrainedSum]:
    """A new operator for each of a tape's means."""
    pairs = zip(request.tape.measurements, request.observables.terms, strict=True)
    return [
        TrainedSum(m.obs.terms, m.wires, m.obs.trained)
        if isinstance(m.obs, TrainedSum)
        else TrainedSum.of(terms, m.wires)
        for m, terms in pairs
    ]


def _by_shifts(
    tape: QuantumScript, tailoring: Tailoring | None, cause: str
) -> tuple[Sequence[QuantumScript], Postprocessing]:
    """Parameter shift, with the tape's shots as the total."""
    if tailoring is None:
        tapes, combine = param_shift.tape_transform(tape)
    else:
        tapes, combine = marked_param_shift.tape_transform(tape, tailoring=tailoring)
    if not (tape.shots and tapes):
        return tapes, combine
    warn(f"commutator_grad: parameter shift is used, as {cause}")
    # The unbiased estimate of a variance takes two shots.
    least = 1 + any(type(m) is VarianceMP for own in tapes for m in own.measurements)
    shots = [max(total // len(tapes), least) for total in tape.shots]
    return [own.copy(shots=shots, trainable_params=own.trainable_params) for own in tapes], combine
