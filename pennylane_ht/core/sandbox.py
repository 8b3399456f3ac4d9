"""A block of code that works on copies of the package's caches and counters, as a forecast must.

Whatever is kept between calls is reached through ``sandboxed``. Inside the block, that gives a
copy, which is made on first use and dropped at the end.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

Value = TypeVar("Value")

_COPIES: ContextVar[WeakKeyDictionary[Any, Any] | None] = ContextVar("sandbox", default=None)


class Mutable:
    """Marks a class whose objects change after they are stored. Others are shared, not copied."""


@contextmanager
def sandbox() -> Iterator[None]:
    """Leave the package's state, and NumPy's global random numbers, as this block found them."""
    token, numbers = _COPIES.set(WeakKeyDictionary()), np.random.get_state()
    try:
        yield
    finally:
        _COPIES.reset(token)
        np.random.set_state(numbers)


def is_sandboxed() -> bool:
    """Whether nothing may be changed for good."""
    return _COPIES.get() is not None


def sandboxed(owner: object, value: Value, copier: Callable[[Value], Value] | None = None) -> Value:
    """The one value that an owner keeps, or inside a sandbox its copy."""
    if (copies := _COPIES.get()) is None:
        return value
    if owner not in copies:
        copies[owner] = (copier or _copied)(value)
    return copies[owner]


def _copied(value: Any) -> Any:
    if isinstance(value, Mutable):  # Several owners may share it, and must share its copy too.
        return sandboxed(value, value, _with_copied_attributes)
    if type(value) is dict:
        return {key: _copied(item) for key, item in value.items()}
    if type(value) in (list, tuple, set):
        return type(value)(map(_copied, value))
    return value


def _with_copied_attributes(value: Mutable) -> Mutable:
    own = copy.copy(value)
    vars(own).update(_copied(vars(value)))
    return own
