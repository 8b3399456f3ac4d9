"""Which backend serves a device."""

from typing import Any

from pennylane_ht.backends.backend import Backend
from pennylane_ht.backends.providers.provider_selection import provider_backend
from pennylane_ht.backends.simulators.simulator_backend import simulator_backend
from pennylane_ht.tapes.options.backend_facts import Folds


def backend_for(device: Any, folds: Folds = Folds.NONE) -> Backend:
    """The fastest backend that gives the same distribution of outcomes as the device itself."""
    backend = simulator_backend(device) or provider_backend(device) or Backend(device)
    backend.keep_folds(folds)
    return backend
