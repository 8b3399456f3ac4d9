# %% [markdown]
# # From OpenFermion to a noisy heavy-hex backend
#
# Measure a Hubbard model on a simulated IBM chip, with its recorded noise. Nothing goes over the
# network. This needs the `qiskit` and `plot` extras.

# %%
import openfermion
import pennylane as qml
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2

import pennylane_ht as ht

model = openfermion.fermi_hubbard(3, 1, tunneling=1.0, coulomb=4.0)
hamiltonian = ht.to_pauli_sentence(model, mapping="jordan_wigner").operation()


def circuit() -> qml.measurements.ExpectationMP:
    for wire, angle in enumerate([2.4, 0.5, 0.9, 2.2, 1.9, 0.7]):
        qml.RY(angle, wire)
    qml.CZ([2, 3])
    return qml.expval(hamiltonian)


exact = qml.QNode(circuit, qml.device("default.qubit"))()

# %% [markdown]
# `initial_layout` pins each wire to a physical qubit, so that Qiskit needs no SWAP. The device
# then serves as the connectivity, with the error rate of each edge.

# %%
backend = FakeGuadalupeV2()
backend.set_options(seed_simulator=0)
layout = [1, 4, 7, 10, 12, 13]
device = qml.device("qiskit.remote", wires=6, backend=backend, initial_layout=layout)
chip = ht.device_connectivity(device)
for edge, error in chip.errors.items():
    print(f"wires {edge}: two-qubit error {error:.2%}")

# %% [markdown]
# The chip's recorded rates may be stale, so measure them. `calibrate` takes one job, however many
# qubits there are. To use the recorded rates instead, pass `noise=True` below.

# %%
noise = ht.calibrate(device, chip, shots=100_000)
for wire, (up, down) in noise.readout.items():
    print(f"wire {wire}: reads 1 for 0 with chance {up:.2%}, and 0 for 1 with {down:.2%}")
for edge, rate in noise.cz.items():
    print(f"wires {edge}: a Pauli error follows {rate:.2%} of the CZs")

# %% [markdown]
# Correcting for a CZ's errors raises the variance. A plan that knows the noise uses a CZ only where
# it still saves shots.

# %%
plan = ht.plan_measurements(hamiltonian, device, noise=noise, max_circuits=6)
print(plan)
busiest = max(plan.fragments, key=lambda fragment: fragment.circuit.cz_count)
ht.plot_circuit(busiest.circuit, chip).figure.savefig("noisy_backend.png")

# %% [markdown]
# The plan remembers its noise and corrects for it, here and in
# `ht.tailor_measurements(qnode, device, plan=plan)`. Twirling makes the real errors more like those
# that the correction assumes. Errors in the preparation of the state are not corrected.

# %%
qnode = qml.set_shots(qml.QNode(circuit, device), 500_000)
raw, error = plan.measure(qnode, noise=False)()
print(f"exact {exact:.3f}, raw {raw:.3f} ± {error:.3f}")
corrected, error = plan.measure(qnode)()
print(f"corrected {corrected:.3f} ± {error:.3f}")
twirled, error = plan.measure(qnode, twirl=4, seed=0)()
print(f"corrected and twirled {twirled:.3f} ± {error:.3f}")
