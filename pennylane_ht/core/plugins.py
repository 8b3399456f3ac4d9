"""The only module that reads private attributes of the Braket and Qiskit plugins' devices.

An adapter reads all of its attributes when it is made, so ``is_readable`` notices a missing one
before anything is planned or submitted. Adapters are made anew for each use, as devices can change.
"""

import copy
from typing import Any

from pennylane_ht.core.notices import warn
from pennylane_ht.core.placement import is_a


class BraketAdapter:
    """The settings of a PennyLane-Braket device.

    Attributes:
        sdk_device: The ``AwsDevice`` or ``LocalSimulator`` that runs the tasks.
        is_pinned: Whether Braket must run each circuit on the qubits that it is written on.
    """

    def __init__(self, device: Any) -> None:
        self.sdk_device = device._device
        self.run_options = device._run_kwargs
        self.verbatim = device._verbatim
        self.is_pinned = bool(self.verbatim or self.run_options.get("disable_qubit_rewiring"))
        self.wire_map = device._wire_map
        self.noise_model = device._noise_model
        self.max_parallel = device._max_parallel
        if is_a(device, "braket", "BraketAwsQubitDevice"):
            self.s3_folder = device._s3_folder
            self.max_connections = device._max_connections
            self.polling = {
                "poll_timeout_seconds": device._poll_timeout_seconds,
                "poll_interval_seconds": device._poll_interval_seconds,
            }
            self.max_retries = device._max_retries
            self.tracking_data = device._tracking_data

    def sdk_device_on(self, session: Any) -> Any:
        """A copy of the ``AwsDevice`` that creates its tasks through another session."""
        own = copy.copy(self.sdk_device)
        own._aws_session = session
        return own


class QiskitAdapter:
    """The settings of a PennyLane-Qiskit device.

    Attributes:
        is_legacy: Whether it is a local simulator, which has PennyLane's legacy device interface.
        returns_state: Whether Qiskit returns the final state, which the plugin samples in NumPy.
    """

    def __init__(self, device: Any) -> None:
        self.is_legacy = is_a(device, "pennylane_qiskit", "QiskitDeviceLegacy")
        self.returns_state = self.is_legacy and device._is_state_backend
        self.transpile_options = device.transpile_args if self.is_legacy else device._transpile_args
        self.run_options = device.run_args if self.is_legacy else device._kwargs


def is_readable(device: Any) -> bool:
    """Whether a plugin's device has every attribute that its adapter reads. If not, this warns."""
    adapter = BraketAdapter if is_a(device, "braket", "BraketQubitDevice") else QiskitAdapter
    try:
        adapter(device)
    except AttributeError as error:
        warn(
            f"pennylane-ht does not support this release of the device's plugin ({error}), so it "
            "treats the device like any other. Circuits may take more jobs, and the plugin may "
            "refuse to return samples. The device's layout and mitigation are unknown, so error "
            "rates may be corrected on the wrong qubits or twice. Upgrade pennylane-ht, or "
            "install an earlier plugin"
        )
        return False
    return True
