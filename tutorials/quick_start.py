# %% [markdown]
# # Quick start
#
# Measure the energy of H4 on a line of eight qubits, and count what PennyLane's own grouping
# would need for the same error.

# %%
import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP
from pennylane.operation import Operator

import pennylane_ht as ht

positions = np.array([[0.0, 0.0, float(z)] for z in range(4)])
molecule = qml.qchem.Molecule(["H"] * 4, positions, unit="angstrom")
hamiltonian, qubits = qml.qchem.molecular_hamiltonian(molecule)
hartree_fock = qml.qchem.hf_state(molecule.n_electrons, qubits)

# The exact ground state stands in for a trained ansatz.
energies, states = np.linalg.eigh(hamiltonian.sparse_matrix(range(qubits)).toarray())
exact, ground_state = energies[0], states[:, 0]


@qml.qnode(qml.device("default.qubit", wires=qubits, seed=0))
def energy(observable: Operator) -> ExpectationMP:
    qml.StatePrep(ground_state, wires=range(qubits))
    return qml.expval(observable)


# %% [markdown]
# The transform is all that you need. `shots` is the total, which it shares among its circuits.
# The Hartree-Fock bits tell it where the variance is likely to be; a poor guess causes no bias.

# %%
tailored = ht.tailor_measurements(
    qml.set_shots(energy, 100_000), connectivity="line", reference=hartree_fock
)
print(f"measured energy  {tailored(hamiltonian):.4f} Ha, from 100,000 shots")
print(f"exact energy     {exact:.4f} Ha")

# %% [markdown]
# The transform runs a *plan*. Make one yourself to ask how many shots a target error takes.
# PennyLane groups terms that commute qubit by qubit, and gives each group the same shots.

# %%
CHEMICAL_ACCURACY = 1.6e-3
plan = ht.plan_measurements(hamiltonian, "line", reference=hartree_fock)
tailored_shots = plan.shots_for(CHEMICAL_ACCURACY, ground_state)

coefficients, words = hamiltonian.terms()
variances = []
for group, weights in zip(*qml.pauli.group_observables(words, coefficients), strict=True):
    image = qml.dot(weights, group).sparse_matrix(range(qubits)) @ ground_state
    variances.append(np.vdot(image, image).real - np.vdot(ground_state, image).real ** 2)
plain_shots = round(len(variances) * sum(variances) / CHEMICAL_ACCURACY**2)

print("\nfor a standard error of 1.6 mHa   circuits        shots")
print(f"PennyLane's grouping              {len(variances):8} {plain_shots:12,}")
print(f"pennylane-ht, on a line           {len(plan):8} {tailored_shots:12,}")

# %% [markdown]
# A plan also gives a measured energy its standard error.

# %%
estimate = plan.measure(qml.set_shots(energy, tailored_shots))(hamiltonian)
print(f"\nwith those shots: {estimate.energy:.4f} +- {estimate.standard_error:.4f} Ha")
