"""Which provider's backend serves a device, found without importing any provider's SDK."""

from typing import Any

from pennylane_ht.backends.backend import Backend
from pennylane_ht.core.placement import is_a


def provider_backend(device: Any) -> Backend | None:
    """The backend for a device of PennyLane-Qiskit or PennyLane-Braket, or else None."""
    if is_a(device, "pennylane", "LegacyDeviceFacade"):
        legacy = device.target_device
        if _runs_as(legacy, "pennylane_qiskit", "QiskitDeviceLegacy", "batch_execute"):
            from pennylane_ht.backends.providers.ibm_backends import LegacyQiskitBackend

            # A state backend draws its samples in NumPy, and so has no jobs to save.
            return None if legacy._is_state_backend else LegacyQiskitBackend(device)
    elif _runs_as(device, "pennylane_qiskit", "QiskitDevice", "execute"):
        from pennylane_ht.backends.providers.ibm_runtime import RuntimeBackend

        return RuntimeBackend(device)
    elif _runs_as(device, "braket", "BraketAwsQubitDevice", "execute"):
        from pennylane_ht.backends.providers.braket_tasks import AwsBackend

        return AwsBackend(device)
    elif _runs_as(device, "braket", "BraketLocalQubitDevice", "execute"):
        from pennylane_ht.backends.providers.braket_tasks import LocalBraketBackend

        return LocalBraketBackend(device)
    return None


def _runs_as(device: Any, package: str, name: str, method: str) -> bool:
    """Whether it is the plugin's device, and not a subclass that executes in a way of its own."""
    if not is_a(device, package, name):
        return False
    owner = next((base for base in type(device).__mro__ if method in vars(base)), object)
    return owner.__module__.partition(".")[0] == package
