"""The private names of PennyLane and autograd that the package relies on, each used only here.

``tests/core/test_internals.py`` names each of them, so that a release which drops one fails there
first. Where a name is missing, the fallback is slower or raises an error, and is never wrong.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any, TypeVar

import numpy as np
import pennylane as qml
from autograd.tracer import isbox
from pennylane.transforms.core import BoundTransform, CompilePipeline

QNodeType = TypeVar("QNodeType", bound=qml.QNode)


def generator_of(device: Any) -> np.random.Generator | None:
    """The generator from which a simulator draws its samples, if it is known to have one."""
    found = getattr(device, "_rng", None)
    return found if isinstance(found, np.random.Generator) else None


def samples_with_jax(device: Any) -> bool:
    """Whether a simulator was seeded with one of JAX's keys."""
    return getattr(device, "_prng_key", None) is not None


def may_sample_by_mcmc(lightning: Any) -> bool:
    """False only if a Lightning device is known to draw independent samples."""
    return bool(getattr(lightning, "_mcmc", True))


@contextmanager
def checking_executions(check: Callable[[Any, Any, Any], None]) -> Iterator[None]:
    """In this block, ``check`` first sees the tapes, device and configuration of any execution.

    Results go to a copy of each QNode's ``cache``, which is dropped at the end.
    """
    module = import_module("pennylane.workflow.execution")
    run, copies = module.run, dict[int, tuple[Any, Any]]()

    def on_a_copy(step: BoundTransform) -> BoundTransform:
        if getattr(step.tape_transform, "__name__", None) != "_cache_transform":
            return step
        cache = step.kwargs["cache"]  # It is kept beside its copy, so that its id stays its own.
        if id(cache) not in copies:
            copies[id(cache)] = cache, dict(cache)
        return BoundTransform(step._transform, step.args, {"cache": copies[id(cache)][1]})

    def checked(tapes: Any, device: Any, config: Any, steps: CompilePipeline) -> Any:
        check(tapes, device, config)
        return run(tapes, device, config, CompilePipeline([*map(on_a_copy, steps)]))

    module.run = checked  # type: ignore[attr-defined]
    try:
        yield
    finally:
        module.run = run  # type: ignore[attr-defined]


def autograd_traces(value: Any) -> Iterator[int]:
    """The nested derivatives for which autograd is tracing a value."""
    while isbox(value):
        yield value._trace
        value = value._value


def copy_as(kind: type[QNodeType], qnode: qml.QNode) -> QNodeType:
    """A copy of a QNode as one of another class. PennyLane's copies are always plain QNodes."""
    copied = qml.QNode.__copy__(qnode)
    copied.__class__ = kind
    return copied


def pipeline_of(qnode: qml.QNode) -> CompilePipeline:
    """A QNode's own pipeline, past any override of ``compile_pipeline``."""
    return qml.QNode.compile_pipeline.fget(qnode)


def steps_of(pipeline: CompilePipeline) -> list[BoundTransform]:
    """The list inside a pipeline, which offers no way to replace one step by another."""
    return pipeline._compile_pipeline


def with_arguments(step: BoundTransform, *args: Any) -> BoundTransform:
    """The same step with other positional arguments."""
    return BoundTransform(step._transform, args, step.kwargs)


def call_in_place_of(qnode: qml.QNode, runner: qml.QNode, args: Any, kwargs: Any) -> Any:
    """Call a copy of a QNode, and leave the QNode with the tape of that call, as if it had run."""
    try:
        return runner(*args, **kwargs)
    finally:
        for name in vars(runner).keys() & {"_tape", "_qfunc_output"}:
            setattr(qnode, name, getattr(runner, name))
