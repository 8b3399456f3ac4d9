"""Hashes of circuits and of devices' settings, by which a journal recognises a job.

Two jobs with equal hashes must have outcomes with the same distribution. So a gate that cannot be
recognised in another process is refused, and never passed over.
"""

import inspect
import re
from collections.abc import Mapping, Set
from enum import Enum
from numbers import Integral, Number
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pennylane_ht.core.gate_kinds import settings_of
from pennylane_ht.core.hashing import UnstableKeyError, stable_hash
from pennylane_ht.core.operators import value_of
from pennylane_ht.core.placement import is_a

# Angles are rounded to this, since libraries with threads change the last digits from run to run.
# It would take 10^14 shots to tell such angles apart.
_RESOLUTION = 2.0**-24
# Settings that do not change the distribution of the outcomes, and credentials.
_INCIDENTAL = re.compile(
    r"^id$|seed(?!_transpiler)|rng|^(default_)?shots$|key|token|secret|password|credential"
    r"|session|user|time_?out|retr|poll|tags$|job_name|metadata|environment|max_execution|workers"
    r"|parallel|reservation"
)
_DEEPEST_OBJECT = 3  # Of those inside a setting, which may lead back to themselves.


class Fingerprints:
    """Hashes gates, tapes and plain values. What several jobs share is hashed only once."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[Any, bytes]] = {}
        self._measurements: dict[Any, int] = {}

    def of(self, value: Any) -> bytes:
        """Raises an ``UnstableKeyError`` for a value that has no lasting hash."""
        if not isinstance(value, Operator | MeasurementProcess | list | tuple):
            return stable_hash(self._content(value))
        if id(value) not in self._known:  # The value is kept, so that its id stays its own.
            self._known[id(value)] = value, stable_hash(self._content(value))
        return self._known[id(value)][1]

    def _content(self, value: Any) -> Any:
        if value is None or isinstance(value, str | bytes | Integral | np.bool_):
            return value
        if isinstance(value, list | tuple | range | qml.wires.Wires):
            return b"".join(map(self.of, value))
        if isinstance(value, Mapping | Set):
            return set(map(self.of, value.items() if isinstance(value, Mapping) else value))
        if isinstance(value, QuantumScript):
            return "tape", self.of((value.operations, value.measurements, list(value.shots)))
        if isinstance(value, qml.ops.MidMeasure):  # Its own name is random.
            number = self._measurements.setdefault(value, len(self._measurements))
            return "measure", self.of((number, value.wires, value.reset, value.postselect))
        if isinstance(value, qml.ops.MeasurementValue):
            return "outcome", self.of((value.measurements, value.branches))
        if isinstance(value, Operator):
            return value.name, self.of((value.wires, value.data, *self._definition(value)))
        if isinstance(value, MeasurementProcess):
            own = {name: item for name, item in vars(value).items() if name.strip("_") != "id"}
            return type(value).__qualname__, self.of(own)
        if isinstance(value, type | Enum):
            return repr(value)
        if hasattr(value, "toarray"):
            value = value.toarray()
        if not (isinstance(value, Number) or hasattr(value, "shape")):
            return value
        if (array := value_of(value)) is None or array.dtype.kind not in "biufc":
            raise UnstableKeyError(f"{value!r:.80} has no value yet")
        if array.dtype.kind in "fc":
            return np.round(array.astype(complex) / _RESOLUTION) + 0j
        return array.item() if not array.ndim else array

    @qml.QueuingManager.stop_recording()
    def _definition(self, op: Operator) -> tuple[Any, ...]:
        """The user may have edited a class of their own, which its name would not show."""
        if type(op).__module__.startswith(("pennylane.", "braket.")):
            return type(op), settings_of(op)
        if op.has_matrix:
            return (op.matrix(),)
        return (op.decomposition(),) if op.has_decomposition else (type(op), settings_of(op))


def settings_of_device(device: Any) -> Any:
    """Of any device: its class, its constructor's arguments, and its plain public attributes."""
    names = {
        name
        for kind in type(device).__mro__
        if inspect.isfunction(vars(kind).get("__init__"))
        for name in inspect.signature(vars(kind)["__init__"]).parameters
    }
    found = {
        name: value
        for name, value in vars(device).items()
        if name.lstrip("_") in names or (isinstance(value, str | float) and name[0] != "_")
    }
    inner = found.pop("_device", None) or getattr(device, "original_device", None)
    return type(device).__name__, plain(found), inner is not None and settings_of_device(inner)


def plain(settings: Any, depth: int = 0) -> Any:
    """Another library's settings as plain values. An object counts by the first that it offers."""
    if isinstance(settings, Mapping):
        kept = {k: v for k, v in settings.items() if not _INCIDENTAL.search(str(k).lower())}
        return {str(name): plain(value, depth) for name, value in kept.items()}
    if isinstance(settings, Set):
        return {stable_hash(plain(value, depth)) for value in settings}
    if isinstance(settings, list | tuple | range | qml.wires.Wires):
        return [plain(value, depth) for value in settings]
    if isinstance(settings, np.ndarray):
        return plain(settings.tolist(), depth) if settings.dtype.hasobject else settings
    if settings is None or isinstance(settings, str | bytes | Number | np.bool_):
        return settings
    for method in ("to_dict", "dict"):
        if not isinstance(settings, type) and callable(getattr(settings, method, None)):
            return plain(getattr(settings, method)(), depth)
    kind = type(settings).__name__
    if is_a(settings, "braket", "PulseSequence"):
        return kind, settings.to_ir()
    if isinstance(name := getattr(settings, "name", getattr(settings, "__qualname__", None)), str):
        return kind, name
    if not re.search(r"0x[0-9a-f]{6}", text := repr(settings)):  # An address would change.
        return kind, text
    return kind, depth < _DEEPEST_OBJECT and plain(getattr(settings, "__dict__", {}), depth + 1)
