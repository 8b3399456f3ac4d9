"""The private attributes of the plugins' devices, and what happens when a release drops one."""

import sys

import pennylane as qml
import pytest

import pennylane_ht as ht
from tests.backends.providers_offline import BraketService, offline  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore:.*(local testing mode|IBMFractional)")

BRAKET = ["_device", "_run_kwargs", "_verbatim", "_wire_map", "_noise_model", "_max_parallel"]
PRIVATE = {
    "qiskit.remote": ["_kwargs", "_transpile_args"],
    "qiskit.aer": ["_is_state_backend"],
    "braket.local.qubit": BRAKET,
    "braket.aws.qubit": [
        *BRAKET,
        "_s3_folder",
        "_max_connections",
        "_poll_timeout_seconds",
        "_poll_interval_seconds",
        "_max_retries",
        "_tracking_data",
    ],
}
EACH = [(name, attribute) for name, attributes in PRIVATE.items() for attribute in attributes]
H = qml.Z(0) + 0.5 * qml.Z(1) + 0.2 * qml.Z(0) @ qml.Z(1)


def make_device(monkeypatch, name, wires=2):
    if name == "braket.aws.qubit":
        return BraketService().device(monkeypatch, wires)
    pytest.importorskip("braket.pennylane_plugin" if "braket" in name else "pennylane_qiskit")
    if name == "qiskit.remote":
        from qiskit_aer import AerSimulator

        return qml.device(name, wires=wires, backend=AerSimulator(), resilience_level=0)
    return qml.device(name, wires=wires)


def hide(monkeypatch, device, attribute):
    """Only the plugin still finds the attribute, as if a release had renamed it."""

    def lookup(self, name):
        if name == attribute and sys._getframe(1).f_globals["__name__"].startswith("pennylane_ht"):
            raise AttributeError(name)
        return object.__getattribute__(self, name)

    monkeypatch.setattr(type(getattr(device, "target_device", device)), "__getattribute__", lookup)


def flipped(device):
    @qml.qnode(device, shots=100)
    def circuit():
        qml.X(0)
        return qml.expval(H)

    return circuit


@pytest.mark.parametrize(("name", "attribute"), EACH)
def test_the_plugin_still_has_the_attribute(monkeypatch, name, attribute):
    device = make_device(monkeypatch, name)
    assert hasattr(getattr(device, "target_device", device), attribute)


@pytest.mark.parametrize(("name", "attribute"), EACH)
def test_a_device_without_it_gives_the_right_energy_with_a_warning(monkeypatch, name, attribute):
    device = make_device(monkeypatch, name)
    hide(monkeypatch, device, attribute)
    with pytest.warns(UserWarning, match=f"does not support this release.*{attribute}"):
        assert ht.tailor_measurements(flipped(device))() == pytest.approx(-0.7)


@pytest.mark.parametrize("name", ["qiskit.remote", "braket.aws.qubit"])
def test_such_a_device_is_no_connectivity(monkeypatch, name):
    device = make_device(monkeypatch, name)
    hide(monkeypatch, device, PRIVATE[name][0])
    with (
        pytest.warns(UserWarning, match="does not support this release"),
        pytest.raises(TypeError, match="give the connectivity as a list of edges"),
    ):
        ht.plan_measurements(H, device)


@pytest.mark.filterwarnings("ignore:.*does not support this release")
def test_wires_whose_samples_the_plugin_would_mislabel_are_refused(monkeypatch):
    device = make_device(monkeypatch, "qiskit.remote", [1, 0])
    hide(monkeypatch, device, "_kwargs")
    with pytest.raises(ValueError, match="create the device with wires=2"):
        ht.tailor_measurements(flipped(device))
