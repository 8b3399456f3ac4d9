# %% [markdown]
# # Breaking a bond
#
# Pull lithium hydride apart, from shots alone. `ht.scan` finds the angles and the energy at each
# bond length, and shares its circuits and shots among them. The curve then gives the bond's length
# and its dissociation energy, with their errors. This needs the `plot` extra and PySCF.

# %%
import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP
from pennylane.operation import Operator

import pennylane_ht as ht

ELECTRONS, QUBITS = 2, 10  # Lithium's core is frozen.


def hamiltonian_at(bond: float) -> Operator:
    molecule = qml.qchem.Molecule(["Li", "H"], np.array([[0, 0, 0], [0, 0, bond]]), unit="angstrom")
    return qml.qchem.molecular_hamiltonian(molecule, method="pyscf", active_electrons=ELECTRONS)[0]


bonds = [1.2, 1.4, 1.6, 1.8, 2.1, 2.4, 2.7, 3.0, 3.3, 3.6, 4.0]
hamiltonians = [hamiltonian_at(bond) for bond in bonds]

# %% [markdown]
# The QNode takes the angles and one point. Its shots are the most that the whole scan may spend.
# It has a cache of its own, and we pass one only to count the searches for circuits.

# %%
singles, doubles = qml.qchem.excitations(ELECTRONS, QUBITS)
cache = ht.GroupingCache()


@ht.tailor_measurements(connectivity="line", cache=cache, symmetries=True)
@qml.set_shots(5_000_000)
@qml.qnode(qml.device("lightning.qubit", wires=QUBITS, seed=0))
def energy(angles: np.ndarray, hamiltonian: Operator) -> ExpectationMP:
    qml.BasisState(qml.qchem.hf_state(ELECTRONS, QUBITS), wires=range(QUBITS))
    for angle, wires in zip(angles, doubles + singles, strict=True):
        gate = qml.DoubleExcitation if len(wires) == 4 else qml.SingleExcitation
        gate(angle, wires)
    return qml.expval(hamiltonian)


surface = ht.scan(energy, np.zeros(len(doubles + singles)), hamiltonians, positions=bonds)
print(surface)
print(f"searches: {cache.searches}")

# %% [markdown]
# Neighbours share most of their error, so ask the surface for a difference. Adding the two bars
# would overstate its error. At 4 Å the bond is nearly, but not quite, broken.

# %%
length, depth, step = surface.equilibrium(), surface.difference(-1), surface.difference(3, 2)
print(f"bond length: {length.value:.3f} +- {length.standard_error:.3f} angstrom")
print(f"dissociation energy: {depth.value:.4f} +- {depth.standard_error:.4f} Ha")
print(f"from 1.6 to 1.8 angstrom: {step.value:.4f} +- {step.standard_error:.4f} Ha")
surface.save("lithium_hydride.json")

# %% [markdown]
# A molecule this small can be solved exactly. Hartree-Fock, where the scan started, cannot break
# the bond.

# %%
states = [index for index in range(2**QUBITS) if index.bit_count() == ELECTRONS]
matrices = [own.sparse_matrix(range(QUBITS))[states][:, states].toarray() for own in hamiltonians]
exact = [np.linalg.eigvalsh(matrix)[0] for matrix in matrices]

ax = surface.plot(label=f"ht.scan, {surface.shots:,} shots")
ax.plot(bonds, exact, ":", color="black", label="exact")
ax.plot(bonds, [matrix[-1, -1].real for matrix in matrices], color="grey", label="Hartree-Fock")
ax.set(xlabel="bond length (Å)", ylabel="energy (Ha)", title="LiH")
ax.legend()
ax.figure.savefig("energy_scan.png")
