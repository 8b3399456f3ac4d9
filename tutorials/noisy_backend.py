# %% [markdown]
# # From OpenFermion to a noisy heavy-hex backend
#
# Find the ground state of H2 on a simulated IBM chip, with its recorded noise. Nothing goes over
# the network. This needs the `qiskit` extra.

# %%
import numpy as np
import openfermion
import pennylane as qml
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2

import pennylane_ht as ht

# OpenFermion comes with the integrals of this molecule.
atoms = [("H", (0, 0, 0)), ("H", (0, 0, 0.7414))]
molecule = openfermion.MolecularData(atoms, "sto-3g", multiplicity=1, description="0.7414")
molecule.load()
hamiltonian = ht.to_pauli_sentence(molecule, mapping="jordan_wigner").operation()


def circuit(angle: float) -> qml.measurements.ExpectationMP:
    qml.BasisState(np.array([1, 1, 0, 0]), wires=range(4))
    qml.DoubleExcitation(angle, wires=range(4))
    return qml.expval(hamiltonian)


# %% [markdown]
# `initial_layout` pins each wire to a physical qubit. The device then serves as the connectivity,
# with the error rate of each edge.

# %%
backend = FakeGuadalupeV2()
backend.set_options(seed_simulator=0)
device = qml.device(
    "qiskit.remote", wires=4, backend=backend, initial_layout=[7, 10, 12, 13], resilience_level=0
)
for edge, error in ht.device_connectivity(device).errors.items():
    print(f"wires {edge}: two-qubit error {error:.2%}")

# %% [markdown]
# The chip's recorded rates may be stale, so measure them. `calibrate` takes one job, however many
# qubits there are. To use the recorded rates instead, pass `noise=True` below.

# %%
noise = ht.calibrate(device, device, shots=200_000)
for wire, (up, down) in noise.readout.items():
    print(f"wire {wire}: reads 1 for 0 with chance {up:.2%}, and 0 for 1 with {down:.2%}")

# %% [markdown]
# `noise=` corrects the readout. But on a line of qubits, the excitation takes over thirty CNOTs,
# and those cause most of the error. `mitigate=True` runs them a second time with the angle at
# zero, where the right answer is known, and corrects for what it sees there.

# %%
qnode = qml.QNode(circuit, device, shots=300_000)
perfect = qml.QNode(circuit, qml.device("default.qubit"))
offsets = {}
for name, options in {
    "raw": {"mitigate": False},
    "readout corrected": {"noise": noise, "mitigate": False},
    "mitigated": {"noise": noise, "mitigate": True},
}.items():
    offsets[name] = ht.tailor_measurements(qnode, **options)(0.2) - perfect(0.2)
    print(f"{name}: {1000 * offsets[name]:+.1f} mHa from the value of a perfect device")

# %% [markdown]
# The same options serve a whole minimisation, for which the QNode's shots are the most to spend.

# %%
energy = ht.tailor_measurements(qml.set_shots(qnode, 2_000_000), noise=noise, mitigate=True)
result = ht.minimize(energy, 0.0, error=2e-3)
print(f"{result.energy:.4f} ± {result.standard_error:.4f} Ha, from {result.shots:,} shots")
print(f"exact: {molecule.fci_energy:.4f} Ha")

# %% [markdown]
# The correction is not exact, and the error bar covers only the shots. So read its report too.
# [The ansatz's noise](../docs/mitigation.md) says what it assumes.

# %%
survival, correction, likely_bias = result.mitigation
print(f"{survival:.0%} of the reference survived, and the correction was {correction:.3f} Ha")
print(f"a bias of roughly {likely_bias:.4f} Ha may be left")
