"""Random numbers for choices that must differ from call to call, such as twirls.

A seed must make a program repeatable without biasing an average over its calls. So the sequence
cannot start again with each QNode, which a program may rebuild in a loop.
"""

import copy
import threading

import numpy as np

from pennylane_ht.core.internals import generator_of
from pennylane_ht.core.sandbox import sandboxed

_CALLS: dict[int, int] = {}
_COUNTING = threading.Lock()


def fresh_generator(seed: int | None, device: object) -> np.random.Generator:
    """New numbers at every call.

    They continue a simulator's own sequence, so they repeat exactly when its samples do. On any
    other device, ``seed`` fixes one sequence for the whole program, or else NumPy's seed does.
    """
    if (own := generator_of(device)) is not None:
        # Spawning leaves the device's own numbers as they are.
        (child,) = sandboxed(device, own, copy.deepcopy).spawn(1)
        return np.random.default_rng([seed or 0, *child.integers(2**32, size=4)])
    if seed is not None:
        with _COUNTING:
            calls = sandboxed(fresh_generator, _CALLS)
            calls[seed] = number = calls.get(seed, -1) + 1
        return np.random.default_rng([seed, number])
    return np.random.default_rng(np.random.randint(2**31, size=4))
