"""The last step before a gradient method, which makes a tape fit for that method, or warns."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any

import pennylane as qml
from pennylane.devices import ExecutionConfig
from pennylane.tape import QuantumScript
from pennylane.transforms.core import BoundTransform

from pennylane_ht.core.notices import warn_tailored
from pennylane_ht.core.operators import is_traced
from pennylane_ht.workflow.derivatives.commutator_rule import commutator_grad
from pennylane_ht.workflow.derivatives.shiftable_gates import GateRewriter, holds_exponent
from pennylane_ht.workflow.request import with_true_trainables

_DEFAULT_STEPS = {"finite-diff": 1e-7, "spsa": 1e-5}
_LEAST_STEP = 1e-2  # Below it, even a million shots leave a derivative an error of about 0.1.
_NAMES = {
    qml.gradients.param_shift.tape_transform: "parameter-shift",
    commutator_grad.tape_transform: "commutators",
    qml.gradients.param_shift_hessian.tape_transform: "hessian",
    qml.gradients.hadamard_grad.tape_transform: "hadamard",
    qml.gradients.finite_diff.tape_transform: "finite-diff",
    qml.gradients.spsa_grad.tape_transform: "spsa",
}
# These refer to the parameters of the gates as the user wrote them.
_BY_PARAMETER = ("argnum", "shifts", "gradient_recipes", "diagonal_shifts", "off_diagonal_shifts")


@dataclass(frozen=True, eq=False)
class GradientMethod:
    """How a tape will be differentiated.

    Attributes:
        is_transform: It is applied to the QNode, so that it runs without a framework's tracing.
    """

    name: str = "best"
    keywords: Mapping[str, Any] = field(default_factory=dict)
    order: int = 1
    device: Any = None
    is_transform: bool = False

    @classmethod
    def of(cls, qnode: qml.QNode, final: BoundTransform | None) -> "GradientMethod | None":
        """That of a QNode, or of its final transform. None if the device differentiates."""
        order = qnode.execute_kwargs["max_diff"]
        if final is None:
            method = qnode.diff_method
            name = _NAMES.get(method.tape_transform) if callable(method) else method
            if name in (None, "adjoint", "device"):
                return None
            return cls(name, qnode.gradient_kwargs, order, qnode.device)
        if (name := _NAMES.get(final.tape_transform)) is None:
            return None
        given = inspect.signature(final.tape_transform).bind_partial(None, *final.args).arguments
        return cls(name, given | final.kwargs, 2 if name == "hessian" else order, None, True)

    @property
    def allows_other_parameters(self) -> bool:
        """Whether neither its options nor its result refer to the parameters of single gates."""
        given = self.keywords
        return given.get("hybrid", True) and all(given.get(k) is None for k in _BY_PARAMETER)

    def shifts_gates_of(self, tape: QuantumScript) -> bool:
        """False for backpropagation, and where "best" means that or the adjoint method."""
        if tape.shots or self.name != "best":
            return self.name != "backprop"
        best = ExecutionConfig(gradient_method="best")
        return self.device is not None and not self.device.supports_derivatives(best, tape)


@qml.transform
def fit_for_gradient(
    tape: QuantumScript, method: GradientMethod
) -> tuple[list[QuantumScript], Callable[[Sequence[Any]], Any]]:
    """Rewrite the trained gates that ``method`` would get wrong, and warn of tiny steps."""
    is_trained = _may_be_trained if method.is_transform else is_traced
    rewriter = GateRewriter(is_trained, method.order, method.name not in _DEFAULT_STEPS)
    observables = [m.obs for m in tape.measurements if m.obs is not None]
    parts = (op for op in tape.operations + observables if op.data)
    if not any(any(map(is_trained, op.data)) or holds_exponent(op) for op in parts):
        return [tape], itemgetter(0)
    if not method.shifts_gates_of(tape):
        # With autograd, PennyLane's matrix of the exponential of a sum is wrong.
        if qml.math.get_interface(*tape.get_parameters(False)) == "autograd":
            tape = _rewritten(tape, replace(rewriter, order=2, shifts=False))
        return [tape], itemgetter(0)
    if method.allows_other_parameters:
        tape = _rewritten(tape, rewriter)
        if method.is_transform:  # An earlier transform may have marked every number as trainable.
            tape = with_true_trainables(tape.copy())
    for op in filter(rewriter.is_misread, tape.operations):
        warn_tailored(
            f"the derivative by {op.name} may be wrong, as PennyLane has no right rule for it and "
            "it could not be rewritten here. Write it with qml.PauliRot"
        )
    if tape.shots:
        _report_tiny_step(tape, method, rewriter)
    return [tape], itemgetter(0)


@qml.QueuingManager.stop_recording()
def _rewritten(tape: QuantumScript, rewriter: GateRewriter) -> QuantumScript:
    gates = [gate for op in tape.operations for gate in rewriter.gates(op)]
    if list(map(id, gates)) == list(map(id, tape.operations)):
        return tape
    return with_true_trainables(tape.copy(operations=gates))


def _may_be_trained(value: Any) -> bool:
    """A transform picks among JAX's arrays in a second run, which must give the same gates."""
    return qml.math.get_interface(value) == "jax" or qml.math.requires_grad(value)


def _report_tiny_step(tape: QuantumScript, method: GradientMethod, rewriter: GateRewriter) -> None:
    if method.name in _DEFAULT_STEPS:
        step = method.keywords.get("h", _DEFAULT_STEPS[method.name])
        trained = [*filter(rewriter.trains, tape.operations)]
        advice = "Use diff_method='parameter-shift', or a step h of about 0.1"
    elif "hadamard" in method.name or "fallback_fn" in method.keywords:
        return
    else:
        step, advice = _DEFAULT_STEPS["finite-diff"], "Write it with gates that have a shift rule"
        parts = [*tape.operations, *(m.obs for m in tape.measurements if m.obs is not None)]
        trained = [op for op in filter(rewriter.trains, parts) if _has_no_rule(op)]
    names = dict.fromkeys(op.name for op in trained)
    if names and abs(step) < _LEAST_STEP:
        warn_tailored(
            f"the derivative by {', '.join(names)} is a finite difference with the step {step:g}, "
            f"so the shot noise is divided by that step and swamps it. {advice}"
        )


def _has_no_rule(op: Any) -> bool:
    return getattr(op, "grad_method", None) == "F"
