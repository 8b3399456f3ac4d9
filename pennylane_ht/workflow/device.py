"""The device of a decorated QNode: the user's own, with the engine in front of it."""

from collections.abc import Sequence
from enum import Enum, auto
from functools import partial
from typing import Any

import pennylane as qml
from pennylane.devices import ExecutionConfig
from pennylane.tape import QuantumScript
from pennylane.transforms.core import CompilePipeline

from pennylane_ht.backends.base import Backend
from pennylane_ht.estimation.error_bars import Sample
from pennylane_ht.estimation.schedule import is_interrupted, is_single_state
from pennylane_ht.measuring.fits import measuring_work
from pennylane_ht.measuring.tuning import WORK_A_FIT
from pennylane_ht.workflow.broadcasts import (
    batch_of_coefficients,
    one_for_each_entry,
    without_batch_sizes,
)
from pennylane_ht.workflow.derivatives.commutator_rule import commutator_grad, with_tailoring
from pennylane_ht.workflow.derivatives.jacobians import is_jacobian, measure_jacobians
from pennylane_ht.workflow.derivatives.shift_rules import with_marked_shifts
from pennylane_ht.workflow.request import OtherMeasurements, Postprocessing, Request, only_result
from pennylane_ht.workflow.splitting import split_tape, tapes_of
from pennylane_ht.workflow.tailoring import Tailoring


class Mode(Enum):
    """How a tailored device treats the tapes that reach it."""

    SHOW = auto()  # Splits in its preprocessing, where qml.draw and qml.specs can see the result.
    RUN = auto()  # Hands whole batches to the backend wherever PennyLane allows that.
    PASS = auto()  # The tapes have been split already.


@qml.transform
def tailored_readouts(
    tape: QuantumScript, options: Tailoring, keep_gates: bool
) -> tuple[list[QuantumScript], Postprocessing]:
    """The split, as the first step of a device's preprocessing."""
    return split_tape(tape, options, keep_gates=keep_gates)


class TailoredDevice:
    """Stands in for a device, and shares every attribute with it, such as its tracker."""

    def __init__(self, tailoring: Tailoring, mode: Mode) -> None:
        vars(self).update(_tailoring=tailoring, _mode=mode)

    @property
    def _backend(self) -> Backend:
        return self._tailoring.backend

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        """PennyLane's tools choose their method with ``isinstance``."""
        return type(self._backend.device)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._backend.device, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._backend.device, name, value)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _restored, (self._tailoring, self._mode)

    def __eq__(self, other: object) -> bool:
        return untailored(other) is self._backend.device

    def __hash__(self) -> int:
        return hash(self._backend.device)

    def __repr__(self) -> str:
        return repr(self._backend.device)

    def _stop_splitting(self) -> None:
        vars(self)["_mode"] = Mode.PASS

    def _splits_in_execute(self, config: ExecutionConfig | None) -> bool:
        """Backpropagation, adjoint derivatives and JAX's own sampling need the real tapes."""
        if self._mode is not Mode.RUN or config is None:
            return False
        return config.convert_to_numpy and not config.use_device_gradient

    def setup_execution_config(self, config: Any = None, circuit: Any = None) -> ExecutionConfig:
        """The device's own, with a parameter-shift rule that marks its tapes for the planner."""
        config = self._backend.device.setup_execution_config(config, circuit)
        if config.gradient_method is commutator_grad:
            return with_tailoring(config, self._tailoring, self._splits_in_execute(config))
        return config if self._mode is Mode.SHOW else with_marked_shifts(config, self._tailoring)

    def preprocess(self, execution_config: Any = None) -> tuple[CompilePipeline, ExecutionConfig]:
        """As on any device."""
        config = self.setup_execution_config(execution_config or ExecutionConfig())
        return self.preprocess_transforms(config), config

    def preprocess_transforms(self, execution_config: Any = None) -> CompilePipeline:
        """The split and the device's own steps, unless both wait for ``execute``."""
        pipeline = CompilePipeline()
        if self._splits_in_execute(execution_config):
            return pipeline
        if self._mode is not Mode.PASS:
            keep_gates = self._mode is Mode.SHOW
            pipeline.add_transform(
                tailored_readouts, options=self._tailoring, keep_gates=keep_gates
            )
        return pipeline + self._backend.preprocess_transforms(execution_config)

    def execute(self, circuits: Any, execution_config: Any = None) -> Any:
        """Run one tape or a batch."""
        if isinstance(circuits, QuantumScript):
            return self.execute((circuits,), execution_config)[0]
        if self._splits_in_execute(execution_config):
            return _execute_whole(circuits, self._tailoring, execution_config)
        return self._backend.execute(circuits, execution_config)


def untailored(device: Any) -> Any:
    """The user's own device."""
    return device._backend.device if type(device) is TailoredDevice else device


def _restored(tailoring: Tailoring, mode: Mode) -> TailoredDevice:
    """Pickle would look the class up by ``__class__``, which names the user's device."""
    return TailoredDevice(tailoring, mode)


def _execute_whole(
    tapes: Sequence[QuantumScript], tailoring: Tailoring, config: Any
) -> tuple[Any, ...]:
    """Run whole tapes. Those that the backend cannot sample directly become readout tapes."""
    broadcasts = any(tape.batch_size or batch_of_coefficients(tape) for tape in tapes)
    tapes, combine = _unbatched(tapes, tailoring) if broadcasts else (tapes, tuple)
    requests = {n: found for n, tape in enumerate(tapes) if (found := tailoring.read(tape))}
    direct = {n: request for n, request in requests.items() if _is_direct(request, tailoring)}
    rest = {n: request for n, request in requests.items() if n not in direct and request.totals}

    samples = tailoring.measure([*direct.values()]) if direct else []
    assignments = tailoring.schedule([*rest.values()], is_running=True) if rest else []
    splits: dict[int, tuple[list[QuantumScript], Postprocessing]] = {}
    if asked := {n: tape for n, tape in enumerate(tapes) if is_jacobian(tape)}:
        for n, result in zip(asked, measure_jacobians([*asked.values()], tailoring), strict=True):
            splits[n] = [], partial(_given, result)
    for (n, request), own in zip(direct.items(), samples, strict=True):
        others = OtherMeasurements(request)
        splits[n] = others.tapes, partial(_direct_result, request, own, others)
    for (n, request), assignment in zip(rest.items(), assignments, strict=True):
        splits[n] = tapes_of(request, assignment, tailoring)
    ordered = [
        splits.get(n) or split_tape(tape, tailoring, keep_gates=False)
        for n, tape in enumerate(tapes)
    ]
    left = [tape for own, _ in ordered for tape in own]
    results = iter(tailoring.backend.preprocess_and_execute(left, config))
    return combine(tuple(finish([next(results) for _ in own]) for own, finish in ordered))


def _given(result: Any, _: Sequence[Any]) -> Any:
    return result


def _direct_result(
    request: Request, samples: list[Sample], others: OtherMeasurements, results: Sequence[Any]
) -> Any:
    return request.result([list(sample.values) for sample in samples], others.results(results))


@qml.transform
def _unbatched(
    tape: QuantumScript, tailoring: Tailoring
) -> tuple[Sequence[QuantumScript], Postprocessing]:
    """One tape for each state of a broadcast, where a fit to each can repay its time."""
    options, backend = tailoring.options, tailoring.backend
    states = max((op.batch_size or 1 for op in tape.operations), default=1)
    if (count := batch_of_coefficients(tape)) or (is_jacobian(tape) and tape.batch_size):
        return one_for_each_entry(tape, count or states)
    if states > 1 and tape.shots and (request := tailoring.read(tape)) is not None:
        work = measuring_work(tailoring.task(request, is_running=True), backend, states)
        pays = options.guess or options.learn or options.mitigate or work >= WORK_A_FIT
        if pays or not (backend.is_simulator and _is_direct(request, tailoring)):
            tapes, combine = qml.transforms.broadcast_expand(tape)
            return [*map(without_batch_sizes, tapes)], combine
    return [tape], only_result


def _is_direct(request: Request, tailoring: Tailoring) -> bool:
    """Whether the backend is to sample the request's states itself, without readout tapes."""
    tape, options, backend = request.tape, tailoring.options, tailoring.backend
    # A shared reference needs the outcomes, and its noise must reach samples as it does means.
    if options.mitigate and backend.needs_expval and not options.learn:
        return False
    wants_outcomes = options.learn or options.mitigate
    if not (backend.samples_directly or wants_outcomes) or options.measure != "auto":
        return False
    if not (tape.shots and len(request.observables.words)):
        return False
    # PennyLane's devices differ in the shape that they give to a broadcast of one.
    if (
        backend.is_simulator
        and (tape.batch_size or 0) > 1
        and not (options.learn or options.twirls)
    ):
        return not is_interrupted(tape.operations)
    return is_single_state(tape.operations)
