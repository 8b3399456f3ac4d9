# %% [markdown]
# # Forces and geometry optimisation with JAX
#
# Relax the bond of H2 while training its circuit. The nuclear force is the derivative of the
# energy through the Hamiltonian's coefficients, so it comes from the same shots as the energy.
# This needs JAX.

# %%
import jax
import jax.numpy as jnp
import pennylane as qml
from pennylane.measurements import ExpectationMP
from pennylane.operation import Operator

import pennylane_ht as ht

jax.config.update("jax_enable_x64", True)
hartree_fock = qml.qchem.hf_state(2, 4)


def hamiltonian_at(bond: jax.Array) -> Operator:
    """The bond length is in bohr."""
    coordinates = jnp.zeros((2, 3)).at[1, 2].set(bond)
    molecule = qml.qchem.Molecule(["H", "H"], coordinates)
    arguments = [coordinates, molecule.coeff, molecule.alpha]
    return qml.qchem.molecular_hamiltonian(molecule, args=arguments)[0]


@ht.tailor_measurements(connectivity="line", reference=hartree_fock)
@qml.set_shots(50_000)
@qml.qnode(qml.device("default.qubit", wires=4, seed=0), interface="jax")
def energy(angle: jax.Array, bond: jax.Array) -> ExpectationMP:
    qml.BasisState(hartree_fock, wires=range(4))
    qml.DoubleExcitation(angle, wires=range(4))
    return qml.expval(hamiltonian_at(bond))


# %% [markdown]
# The gradient for the angle comes from parameter shifts, and that for the bond from JAX. The
# equilibrium in this basis is at 1.389 bohr, with an energy of -1.1373 Ha.

# %%
angle, bond = jnp.array(0.0), jnp.array(1.7)
for step in range(6):
    value, (slope, gradient) = jax.value_and_grad(energy, argnums=(0, 1))(angle, bond)
    print(f"step {step}: {bond:.3f} bohr, {value:.4f} Ha, force {-gradient:+.4f} Ha/bohr")
    angle, bond = angle - 1.2 * slope, bond - 1.8 * gradient
print(f"relaxed bond: {bond:.3f} bohr")

# %% [markdown]
# Under `jax.jit` coefficients have no values to plan with. Make a plan at a typical geometry and
# pass it as `plan=`; it stays unbiased for any other coefficients.

# %%
typical = hamiltonian_at(bond)
coefficients, words = typical.terms()


@jax.jit
@ht.tailor_measurements(plan=ht.plan_measurements(typical, "line", reference=hartree_fock))
@qml.set_shots(50_000)
@qml.qnode(qml.device("default.qubit", wires=4, seed=0), interface="jax")
def compiled_energy(angle: jax.Array, coefficients: jax.Array) -> ExpectationMP:
    qml.BasisState(hartree_fock, wires=range(4))
    qml.DoubleExcitation(angle, wires=range(4))
    return qml.expval(qml.dot(coefficients, words))


relaxed_energy = compiled_energy(angle, jnp.array(coefficients))
print(f"energy there, under jit: {relaxed_energy:.4f} Ha")
