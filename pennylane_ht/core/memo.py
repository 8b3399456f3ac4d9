"""A small store of computed values that threads can share."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

from pennylane_ht.core.sandbox import sandboxed

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")


class Memo(Generic[Key, Value]):
    """Keeps the ``size`` most recently used values, and computes each of them once."""

    def __init__(self, size: int, values: dict[Key, Value] | None = None) -> None:
        self._size, self._kept = size, values or {}
        self._lock = threading.Lock()
        self._computing = threading.RLock()  # Apart, so that a hit never waits for a miss.

    @property
    def _values(self) -> dict[Key, Value]:
        return sandboxed(self, self._kept)

    def get(self, key: Key, compute: Callable[[], Value]) -> Value:
        """The value under a key, computed now if there is none."""
        value = self.peek(key)
        if value is None:
            with self._computing:
                value = self.peek(key)
                if value is None:
                    value = compute()
                    self.put(key, value)
        return value

    def peek(self, key: Key) -> Value | None:
        """The value under a key, or None."""
        with self._lock:
            values = self._values
            value = values.pop(key, None)
            if value is not None:
                values[key] = value
            return value

    def put(self, key: Key, value: Value) -> None:
        """Store a value, and forget the least recently used if there are too many."""
        with self._lock:
            values = self._values
            values.pop(key, None)
            values[key] = value
            if len(values) > self._size:
                del values[next(iter(values))]

    def values(self) -> list[Value]:
        """The values, of which the most recently used comes last."""
        with self._lock:
            return list(self._values.values())

    def __len__(self) -> int:
        return len(self._values)

    def __reduce__(self) -> tuple[Any, ...]:
        with self._lock:
            return Memo, (self._size, dict(self._values))
