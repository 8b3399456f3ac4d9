"""Zero-noise extrapolation of a tailored QNode."""

import copy
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from operator import itemgetter
from typing import Any

import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane.transforms.core import BoundTransform, CompilePipeline

from pennylane_ht.backends.base import Folds
from pennylane_ht.core.internals import steps_of, with_arguments
from pennylane_ht.workflow.request import with_true_trainables
from pennylane_ht.workflow.tailoring import Tailoring, tailoring_of

_ZNE, _GLOBAL = qml.noise.mitigate_with_zne, qml.noise.fold_global
_Batch = tuple[list[QuantumScript], Callable[[Any], Any]]


def mitigate_tailored(
    qnode: qml.QNode, /, scale_factors: Any, folding: Any, extrapolate: Any, **kwargs: Any
) -> qml.QNode:
    """Fold the readout tapes, yet extrapolate the whole estimates.

    Left alone, PennyLane would extrapolate each probability apart, which is the same only for a
    linear fit. So the steps from ours on become one step, which runs them once for each scale.
    """
    qnode = copy.copy(qnode)
    pipeline = qnode.compile_pipeline
    pipeline.add_transform(_ZNE, scale_factors, folding, extrapolate, **kwargs)
    start = next((i for i, step in enumerate(pipeline) if tailoring_of(step)), None)
    if start is not None and not pipeline.has_final_transform:
        steps = tuple(pipeline[start:])
        while len(pipeline) > start + 1:
            pipeline.pop()
        whole = BoundTransform(mitigate_with_zne, steps[0].args, {"steps": steps})
        steps_of(pipeline)[start] = whole
    return qnode


def as_applied(steps: Iterable[BoundTransform]) -> list[BoundTransform]:
    """A pipeline's steps, with those that ``mitigate_tailored`` has joined listed one by one."""
    listed = []
    for step in steps:
        is_joined = step.tape_transform is mitigate_with_zne.tape_transform
        listed += as_applied(step.kwargs["steps"]) if is_joined else [step]
    return listed


def folds_of(steps: Iterable[BoundTransform]) -> Folds:
    """How a pipeline folds its tapes."""
    folds = Folds.NONE
    for step in as_applied(steps):
        if step.tape_transform is _ZNE.tape_transform:
            given = dict(zip(("scale_factors", "folding"), step.args, strict=False), **step.kwargs)
            if given["folding"] is not _GLOBAL or any(s % 2 != 1 for s in given["scale_factors"]):
                return Folds.ANY
        if step.tape_transform in (_ZNE.tape_transform, _GLOBAL.tape_transform):
            folds = Folds.WHOLE
    return folds


@qml.transform
def mitigate_with_zne(
    tape: QuantumScript, tailoring: Tailoring, steps: Sequence[BoundTransform]
) -> _Batch:
    """The steps from ``tailor_measurements`` to PennyLane's transform, whose name users know."""
    first, *between, zne = steps
    scales, folding, extrapolate = zne.args
    before = [with_arguments(first, tailoring), *between]
    batches = []

    def at_scale(gates: QuantumScript, scale: float, **options: Any) -> QuantumScript:
        fold = BoundTransform(_fold, (scale, folding, options))
        batches.append(CompilePipeline([*before, fold])((tape,)))
        return gates

    def postprocess(results: Sequence[Any]) -> Any:
        rest = iter(results)
        return combine([finish(tuple(islice(rest, len(own))))[0] for own, finish in batches])

    _, combine = _ZNE(tape, scales, at_scale, extrapolate, **zne.kwargs)
    return [folded for own, _ in batches for folded in own], postprocess


@qml.transform
def _fold(tape: QuantumScript, scale: float, folding: Any, options: dict[str, Any]) -> _Batch:
    (folded,), _ = _ZNE(tape, [scale], folding, None, folding_kwargs=options)
    return [with_true_trainables(folded.copy())], itemgetter(0)
