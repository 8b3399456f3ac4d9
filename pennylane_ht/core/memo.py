"""A small store of computed values that threads can share."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")


class Memo(Generic[Key, Value]):
    """Keeps the ``size`` most recently used values, and computes each of them once."""

    def __init__(self, size: int, values: dict[Key, Value] | None = None) -> None:
        self._size, self._values = size, values or {}
        self._lock = threading.Lock()
        self._computing = threading.RLock()  # Apart, so that a hit never waits for a miss.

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
            value = self._values.pop(key, None)
            if value is not None:
                self._values[key] = value
            return value

    def put(self, key: Key, value: Value) -> None:
        """Store a value, and forget the least recently used if there are too many."""
        with self._lock:
            self._values.pop(key, None)
            self._values[key] = value
            if len(self._values) > self._size:
                del self._values[next(iter(self._values))]

    def values(self) -> list[Value]:
        """The values, of which the most recently used comes last."""
        with self._lock:
            return list(self._values.values())

    def __len__(self) -> int:
        return len(self._values)

    def __reduce__(self) -> tuple[Any, ...]:
        with self._lock:
            return Memo, (self._size, dict(self._values))
