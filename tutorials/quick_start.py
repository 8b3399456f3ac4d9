# %% [markdown]
# # Quick start
#
# Find the ground state of H4 on a line of eight qubits: a whole VQE, from Hartree-Fock to an energy
# with its error bar.

# %%
import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP

import pennylane_ht as ht

positions = np.array([[0.0, 0.0, float(z)] for z in range(4)])
molecule = qml.qchem.Molecule(["H"] * 4, positions, unit="angstrom")
hamiltonian, qubits = qml.qchem.molecular_hamiltonian(molecule)
hartree_fock = qml.qchem.hf_state(molecule.n_electrons, qubits)
singles, doubles = qml.qchem.excitations(molecule.n_electrons, qubits)


@qml.qnode(qml.device("default.qubit", wires=qubits, seed=0))
def energy(angles: np.ndarray) -> ExpectationMP:
    qml.AllSinglesDoubles(angles, range(qubits), hartree_fock, singles=singles, doubles=doubles)
    return qml.expval(hamiltonian)


# %% [markdown]
# The transform tailors the measurements to the device's connectivity. `minimize` chooses its own
# steps and shots, and stops at the error that you ask for. The QNode's shots are its budget.

# %%
CHEMICAL_ACCURACY = 1.6e-3
tailored = ht.tailor_measurements(qml.set_shots(energy, 1_000_000), connectivity="line")
result = ht.minimize(tailored, np.zeros(len(singles) + len(doubles)), error=CHEMICAL_ACCURACY)

exact = np.linalg.eigvalsh(hamiltonian.sparse_matrix(range(qubits)).toarray())[0]
print(f"measured energy  {result.energy:.4f} +- {result.standard_error:.4f} Ha")
print(f"exact energy     {exact:.4f} Ha")
print(f"converged: {result.converged}, after {result.shots:,} shots")

# %% [markdown]
# It estimates how far above the minimum each step is. On a simulator that can be checked. The steps
# take few of the shots, and the rest go to the final energy.

# %%
print("\n  shots   mHa above the minimum: estimated    true")
for step in result.history:
    print(f"{step.shots:7,} {1e3 * step.remaining:34.1f} {1e3 * (energy(step.x) - exact):7.1f}")

# %% [markdown]
# PennyLane groups terms that commute qubit by qubit. With shots in proportion to each group's
# coefficients, this is what the final energy alone would take.

# %%
state = qml.matrix(energy, wire_order=range(qubits))(result.x)[:, 0]
coefficients, words = qml.simplify(hamiltonian - hamiltonian.pauli_rep.trace() * qml.I(0)).terms()
variances, sizes = [], []
for group, weights in zip(*qml.pauli.group_observables(words, coefficients), strict=True):
    image = qml.dot(weights, group).sparse_matrix(range(qubits)) @ state
    variances.append(np.vdot(image, image).real - np.vdot(state, image).real ** 2)
    sizes.append(np.abs(weights).sum())
plain_shots = round(sum(sizes) * np.divide(variances, sizes).sum() / result.standard_error**2)
print(f"\nPennyLane's grouping needs {plain_shots:,} shots for that one energy")
