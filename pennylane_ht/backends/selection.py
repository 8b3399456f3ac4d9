"""Which backend serves a device."""

from typing import Any

from pennylane_ht.backends.backend import Backend
from pennylane_ht.backends.simulators.simulator_backend import simulator_backend
from pennylane_ht.core.chips import is_a
from pennylane_ht.tapes.options.backend_facts import Folds


def backend_for(device: Any, folds: Folds = Folds.NONE) -> Backend:
    """The fastest backend that gives the same distribution of outcomes as the device itself."""
    backend = simulator_backend(device) or provider_backend(device) or Backend(device)
    backend.keep_folds(folds)
    return backend


def provider_backend(device: Any) -> Backend | None:
    """The backend for a device of PennyLane-Qiskit or PennyLane-Braket, or else None."""
    if is_a(device, "pennylane", "LegacyDeviceFacade"):
        legacy = device.target_device
        if _runs_as(legacy, "pennylane_qiskit", "QiskitDeviceLegacy", "batch_execute"):
            from pennylane_ht.backends.ibm.backend import LegacyQiskitBackend

            # A state backend draws its samples in NumPy, and so has no jobs to save.
            return None if legacy._is_state_backend else LegacyQiskitBackend(device)
    elif _runs_as(device, "pennylane_qiskit", "QiskitDevice", "execute"):
        from pennylane_ht.backends.ibm.runtime import RuntimeBackend

        return RuntimeBackend(device)
    elif _runs_as(device, "braket", "BraketAwsQubitDevice", "execute"):
        from pennylane_ht.backends.braket.backend import AwsBackend

        return AwsBackend(device)
    elif _runs_as(device, "braket", "BraketLocalQubitDevice", "execute"):
        from pennylane_ht.backends.braket.backend import LocalBraketBackend

        return LocalBraketBackend(device)
    return None


def _runs_as(device: Any, package: str, name: str, method: str) -> bool:
    """Whether it is the plugin's device, and not a subclass that executes in a way of its own."""
    if not is_a(device, package, name):
        return False
    owner = next((base for base in type(device).__mro__ if method in vars(base)), object)
    return owner.__module__.partition(".")[0] == package
