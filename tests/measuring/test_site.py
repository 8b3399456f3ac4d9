"""The user hears when Qiskit would not run the circuits on the qubits they were made for."""

import pennylane as qml
import pytest

import pennylane_ht as ht
from tests.workflow.circuits import ANGLES, TERMS, energy_qnode, exact, operator, tapes_of

H = operator(TERMS)

pytestmark = pytest.mark.filterwarnings("error:tailor_measurements")


@pytest.fixture(scope="module")
def backend():
    pytest.importorskip("pennylane_qiskit")
    return pytest.importorskip("qiskit_ibm_runtime.fake_provider").FakeManilaV2()


def qnode_on(backend, shots=100, **options):
    return energy_qnode(qml.device("qiskit.remote", wires=3, backend=backend, **options), shots)


@pytest.mark.parametrize("connectivity", ["line", "backend", "device"])
def test_missing_initial_layout(backend, connectivity):
    qnode = qnode_on(backend)
    given = {"line": "line", "backend": backend, "device": qnode.device}[connectivity]
    with pytest.warns(UserWarning, match=r"initial_layout=\[0, 1, 2\]"):
        ht.tailor_measurements(qnode, given)


def test_advice_names_the_intended_qubits(backend):
    with pytest.warns(UserWarning, match=r"initial_layout=\[4, 3, 2\]"):
        ht.tailor_measurements(qnode_on(backend), ht.device_connectivity(backend, layout=[4, 3, 2]))


def test_other_qubits_than_intended(backend):
    qnode = ht.tailor_measurements(qnode_on(backend, initial_layout=[2, 3, 4]), backend)
    with pytest.warns(UserWarning, match="wire 0 on qubit 0, but the device runs it on qubit 2"):
        tapes_of(qnode, ANGLES, H)


def test_edge_that_the_device_lacks(backend):
    qnode = ht.tailor_measurements(qnode_on(backend, initial_layout=[0, 1, 3]), "line")
    with pytest.warns(UserWarning, match=r"\(1, 2\)"):
        tapes_of(qnode, ANGLES, H)


def test_pinned_device_runs_without_a_warning(backend):
    plain = qnode_on(backend, 8000, initial_layout=[2, 3, 4], seed_transpiler=0)
    backend.set_options(seed_simulator=0)
    qnode = ht.tailor_measurements(plain, plain.device, readout_errors=True, max_circuits=3)
    assert qnode(ANGLES, H) == pytest.approx(exact(TERMS), abs=0.2)
