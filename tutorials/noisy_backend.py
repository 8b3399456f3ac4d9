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
# Every CZ adds bias. `error_penalty` keeps only those that save enough shots to be worth it.

# %%
plan = ht.plan_measurements(hamiltonian, device, error_penalty=5, max_circuits=6)
print(plan)
busiest = max(plan.fragments, key=lambda fragment: fragment.circuit.cz_count)
ht.plot_circuit(busiest.circuit, chip).figure.savefig("noisy_backend.png")

# %% [markdown]
# `readout_errors=True` corrects for the chip's own flip rates. Gate noise remains.

# %%
qnode = qml.set_shots(qml.QNode(circuit, device), 20_000)
raw = ht.tailor_measurements(qnode, device, plan=plan)()
corrected = ht.tailor_measurements(qnode, device, plan=plan, readout_errors=True)()
print(f"exact {exact:.3f}, raw {raw:.3f}, readout corrected {corrected:.3f}")
