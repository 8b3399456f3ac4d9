"""Where a decorated QNode's tape is split into readout tapes.

The rule is to split as late as possible, where the batch reaches the device. PennyLane's tools
then see the user's one tape, and the backend sees the whole batch. The split comes earlier only
for a step that has to see the readout gates, or that would destroy the sum on the way down.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import pennylane as qml
from pennylane.transforms.core import BoundTransform

from pennylane_ht.backends.base import readout_noise_of

# PennyLane's transforms are known by their module, which they share with their expansion steps.
_NOISE = ("noise",)
_COMMUTATORS = "pennylane_ht.workflow.derivatives.commutator_rule"
# These need the readout gates, as a user's own transform may: to add noise to them, to compile
# them for a device, or because they would take the sum apart.
_SEE_READOUT_GATES = (
    *_NOISE,
    "devices",
    "ops.functions.map_wires",
    "transforms.compile",
    "transforms.decompose",
    "transforms.decompositions",
    "transforms.diagonalize_measurements",
    "transforms.dynamic_one_shot",
    "transforms.optimization.single_qubit_fusion",
    "transforms.split_non_commuting",
    "transforms.split_to_single_terms",
    "transforms.transpile",
    "transforms.unitary_to_rot",
)
_BATCHING = ("transforms.batch_input", "transforms.batch_params")
# These are right on either side of the split. Any other transform of PennyLane's gets the whole
# tape, since it may take readout gates for a part of the user's circuit, or add gates after them.
_EITHER_SIDE = (
    *_BATCHING,
    "gradients",
    "ops.functions.simplify",
    "transforms.broadcast_expand",
    "transforms.combine_global_phases",
    "transforms.convert_to_numpy_parameters",
    "transforms.defer_measurements",
    "transforms.optimization",
    "transforms.resolve_dynamic_wires",
)
# These replace the measurements, so nothing of the user's is left to tailor.
_OWN_MEASUREMENTS = (
    "gradients.adjoint_metric_tensor",
    "gradients.fisher",
    "gradients.metric_tensor",
    "transforms.sign_expand",
)
# Hadamard tests put an auxiliary wire into the observable, or make it a gate.
_HADAMARD = ("gradients.hadamard_gradient",)
_SHIFT = ("gradients.parameter_shift", "gradients.parameter_shift_hessian")
_SHIFTS_COEFFICIENTS = ("gradients.finite_difference", "gradients.spsa_gradient")
_KEEP_THE_OBSERVABLE = (
    None,
    "best",
    "parameter-shift",
    "finite-diff",
    "spsa",
    "backprop",
    "adjoint",
)


class Place(Enum):
    """Where the split happens."""

    DECORATOR = auto()
    DEVICE = auto()
    NOWHERE = auto()


@dataclass(frozen=True)
class SplitPoint:
    """The place of the split, and what the steps after the decorator ask of it.

    Attributes:
        needs_expval: The readout tapes must end in expectation values, not in probabilities.
        needs_probs: They must end in probabilities, even without shots.
        is_linear: The post-processing may get Jacobians for results, so ``qml.var`` is left alone.
        adds_noise: A later step makes the device noisy.
        extrapolates: A later step folds the readout gates, and extrapolates their errors away.
        freezes: A later step would expand sums into single terms, if it could see them.
        coefficient_tool: The name of a later step that would have to see traced coefficients.
        gate_tool: The name of a later step that differentiates gates, but never coefficients.
    """

    place: Place = Place.DECORATOR
    needs_expval: bool = False
    needs_probs: bool = False
    is_linear: bool = True
    adds_noise: bool = False
    extrapolates: bool = False
    freezes: bool = False
    coefficient_tool: str | None = None
    gate_tool: str | None = None


def choose_split_point(later: Sequence[BoundTransform], diff_method: Any) -> SplitPoint:
    """Decide from the transforms that follow the decorator, and from the gradient method."""

    def follows(modules: tuple[str, ...]) -> bool:
        return any(_is_from(step, modules) for step in later)

    def final(modules: tuple[str, ...]) -> str | None:
        steps = (step for step in later if step.is_final_transform and _is_from(step, modules))
        return next((step.tape_transform.__name__ for step in steps), None)

    if follows(_OWN_MEASUREMENTS):
        return SplitPoint(Place.NOWHERE)
    point = SplitPoint(
        is_linear=False, adds_noise=follows(_NOISE), gate_tool=final(_SHIFT + _HADAMARD)
    )
    keeps = diff_method in _KEEP_THE_OBSERVABLE or diff_method is qml.gradients.param_shift
    keeps |= getattr(getattr(diff_method, "tape_transform", None), "__module__", "") == _COMMUTATORS
    is_early = not keeps or follows(_HADAMARD) or any(map(_sees_readout_gates, later))
    if any(map(_needs_whole_tape, later)):
        return replace(point, place=Place.DEVICE)
    if not is_early:
        return replace(point, place=Place.DEVICE, freezes=follows(_SHIFT))
    is_linear = any(step.is_final_transform for step in later)
    # Several of these mishandle vectors, and readout noise for expval would not match probs.
    needs_expval = (
        is_linear
        or "hadamard" in str(diff_method)
        or follows(_BATCHING)
        or bool(readout_noise_of(None, later))
    )
    needs_probs = follows(("transforms.transpile",))  # It refuses products of Zs.
    return replace(
        point,
        needs_expval=needs_expval and not needs_probs,
        needs_probs=needs_probs,
        is_linear=is_linear,
        extrapolates=any(given is qml.noise.fold_global for step in later for given in step.args),
        coefficient_tool=final(_SHIFTS_COEFFICIENTS),
    )


def is_noise(step: BoundTransform) -> bool:
    """Whether a step adds noise or amplifies it."""
    return _is_from(step, _NOISE)


def _sees_readout_gates(step: BoundTransform) -> bool:
    return not _module(step).startswith("pennylane.") or _is_from(step, _SEE_READOUT_GATES)


def _needs_whole_tape(step: BoundTransform) -> bool:
    return step.is_informative or not (_sees_readout_gates(step) or _is_from(step, _EITHER_SIDE))


def _is_from(step: BoundTransform, modules: tuple[str, ...]) -> bool:
    return _module(step).startswith(tuple(f"pennylane.{module}." for module in modules))


def _module(step: BoundTransform) -> str:
    name = getattr(step.tape_transform, "__module__", "")
    # commutator_grad asks of the split what parameter shift does.
    return "pennylane.gradients.parameter_shift." if name == _COMMUTATORS else f"{name}."
