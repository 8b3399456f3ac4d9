"""Which backend serves a device."""

from collections.abc import Sequence
from typing import Any

from pennylane.operation import Operator

from pennylane_ht.backends.base import Backend, Folds
from pennylane_ht.backends.batching_plugins import BatchingPluginBackend, batches_equal_shots
from pennylane_ht.backends.simulators.backend import simulator_backend
from pennylane_ht.core.placement import is_a
from pennylane_ht.core.plugins import QiskitAdapter, is_readable


def backend_for(device: Any, folds: Folds = Folds.NONE) -> Backend:
    """The fastest backend that gives the same distribution of outcomes as the device itself."""
    backend = simulator_backend(device) or _provider_backend(device) or Backend(device)
    backend.keep_folds(folds)
    return backend


def _provider_backend(device: Any) -> Backend | None:
    """The backend for a device of a provider's plugin, or else None.

    A provider's SDK is imported only here, once its device is used.
    """
    if is_a(device, "pennylane", "LegacyDeviceFacade"):
        legacy = device.target_device
        if _runs_as(legacy, "pennylane_qiskit", "QiskitDeviceLegacy", "batch_execute"):
            # A device that samples the final state in NumPy has no jobs to save.
            if not is_readable(legacy) or QiskitAdapter(legacy).returns_state:
                return None
            from pennylane_ht.backends.ibm.backend import LegacyQiskitBackend

            return LegacyQiskitBackend(device)
        if batches_equal_shots(device):
            return BatchingPluginBackend(device)
    elif _runs_as(device, "pennylane_qiskit", "QiskitDevice", "execute"):
        if not is_readable(device):
            return _GenericQiskitBackend(device)
        from pennylane_ht.backends.ibm.runtime import RuntimeBackend

        return RuntimeBackend(device)
    elif _runs_as(device, "braket", "BraketAwsQubitDevice", "execute") and is_readable(device):
        from pennylane_ht.backends.braket.aws import AwsBackend

        return AwsBackend(device)
    elif _runs_as(device, "braket", "BraketLocalQubitDevice", "execute") and is_readable(device):
        from pennylane_ht.backends.braket.backend import LocalBraketBackend

        return LocalBraketBackend(device)
    return None


def _runs_as(device: Any, package: str, name: str, method: str) -> bool:
    """Whether it is the plugin's device, and not a subclass that executes in a way of its own."""
    if not is_a(device, package, name):
        return False
    owner = next((base for base in type(device).__mro__ if method in vars(base)), object)
    return owner.__module__.partition(".")[0] == package


class _GenericQiskitBackend(Backend):
    """The generic backend, kept clear of two faults in the way that ``qiskit.remote`` samples."""

    def __init__(self, device: Any) -> None:
        super().__init__(device)
        if list(device.wires) != list(range(len(device.wires))):
            raise ValueError(
                f"the plugin itself mislabels the samples of the wires {device.wires.tolist()}; "
                f"create the device with wires={len(device.wires)}"
            )

    @property
    def needs_expval(self) -> bool:
        """The plugin fails to sample if the device has an option such as ``resilience_level``."""
        return True

    def require_same_gates(
        self, circuit: Sequence[Operator], reference: Sequence[Operator]
    ) -> None:
        """The plugin compiles each circuit with its numbers."""
        raise ValueError(
            "mitigate=True needs a release of PennyLane-Qiskit that this package can read, since "
            "the plugin's own compiler would remove the reference's gates"
        )
