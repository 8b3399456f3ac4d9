"""Which backend serves a device."""

from typing import Any

from pennylane_ht.backends.base import Backend, Folds
from pennylane_ht.backends.providers.provider_selection import provider_backend
from pennylane_ht.backends.simulators.backend import simulator_backend


def backend_for(device: Any, folds: Folds = Folds.NONE) -> Backend:
    """The fastest backend that gives the same distribution of outcomes as the device itself."""
    backend = simulator_backend(device) or provider_backend(device) or Backend(device)
    backend.keep_folds(folds)
    return backend
