"""The device of a decorated QNode: the user's own, with the late split in front of it."""

from enum import Enum, auto
from typing import Any

import pennylane as qml
from pennylane.devices import ExecutionConfig
from pennylane.tape import QuantumScript
from pennylane.transforms.core import CompilePipeline

from pennylane_ht.backends.backend import Backend
from pennylane_ht.backends.execution import execute_batch
from pennylane_ht.tapes.options.tailoring import Tailoring
from pennylane_ht.tapes.plan_choice.shift_rules import with_marked_shifts
from pennylane_ht.tapes.splitting import Postprocessing, split_tape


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
        backend = self._tailoring.backend
        assert isinstance(backend, Backend)
        return backend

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
            return execute_batch(circuits, self._tailoring, self._backend, execution_config)
        return self._backend.execute(circuits, execution_config)


def untailored(device: Any) -> Any:
    """The user's own device."""
    return device._backend.device if type(device) is TailoredDevice else device


def _restored(tailoring: Tailoring, mode: Mode) -> TailoredDevice:
    """Pickle would look the class up by ``__class__``, which names the user's device."""
    return TailoredDevice(tailoring, mode)
