# %% [markdown]
# # Know the bill, and pay it once
#
# Forecast what a small VQE will cost on an IBM chip, lose the run halfway, and resume it. The chip
# is simulated with its recorded noise, and nothing goes over the network. This needs the `qiskit`
# extra.

# %%
import tempfile
from typing import Any

import numpy as np
import pennylane as qml
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import pennylane_ht as ht

molecule = qml.qchem.Molecule(["H", "H"], np.array([[0, 0, 0], [0, 0, 1.2]]), unit="angstrom")
hamiltonian, qubits = qml.qchem.molecular_hamiltonian(molecule)


def circuit(angle: float) -> qml.measurements.ExpectationMP:
    """A mixture of |1100> and |0011>, from three CNOTs between neighbours."""
    qml.RY(angle, 2)
    for pair in ([2, 3], [2, 1], [1, 0]):
        qml.CNOT(pair)
    qml.X(0)
    qml.X(1)
    return qml.expval(hamiltonian)


backend = FakeManilaV2()
backend.set_options(seed_simulator=0)
device = qml.device("qiskit.remote", wires=qubits, backend=backend, initial_layout=[0, 1, 2, 3])

# %% [markdown]
# This function stands for your script. There, `journal="h2-run"` would do, since each start of a
# script is a new run. Within one process, a new `ht.Journal` marks that start.

# %%
folder = tempfile.TemporaryDirectory()


def script(callback: Any = None) -> Any:
    qnode = qml.QNode(circuit, device, shots=1_000_000)
    energy = ht.tailor_measurements(qnode, noise=True, journal=ht.Journal(folder.name))
    return ht.minimize(energy, 0.0, error=0.003, callback=callback)


# %% [markdown]
# `ht.forecast` builds the real jobs, and simulates their outcomes in place of sending them. The
# outcomes decide when `minimize` stops, so the answer is a range. IBM bills the QPU's time. Put in
# your own rate.

# %%
prices = {"second": 1.60}
bill = ht.forecast(script, prices=prices)
print(bill)

# %% [markdown]
# Now run it, and cut the power after two steps.

# %%
steps = []


def power_cut(step: Any) -> None:
    steps.append(step)
    if len(steps) == 2:
        raise SystemExit


with qml.Tracker(device) as tracker:
    try:
        script(power_cut)
    except SystemExit:
        first = tracker.totals
print(f"stopped after {first['batches']} jobs and {first['shots']:,} shots")

# %% [markdown]
# The journal holds those jobs, so a forecast now counts only the rest.

# %%
print(ht.forecast(script, prices=prices))

# %% [markdown]
# Run the script again. It takes the recorded outcomes, makes the same steps from them, and goes on.
# On a real backend it would also fetch a job that was left in the queue.

# %%
with qml.Tracker(device) as tracker:
    result = script()
second = tracker.totals
print(f"resumed with {second['batches']} jobs and {second['shots']:,} shots")
print(f"{result.shots:,} shots in all, for a forecast of {bill.low.shots:,} to {bill.high.shots:,}")

# %% [markdown]
# `noise=True` corrects the readout, but not the three CNOTs of the ansatz. Their errors leave the
# measured energy above that of the same angle on a perfect device, unless you add `mitigate=True`.

# %%
ideal = qml.QNode(circuit, qml.device("default.qubit"))(result.x)
exact = np.linalg.eigvalsh(qml.matrix(hamiltonian))[0]
print(f"measured {result.energy:.4f} ± {result.standard_error:.4f} Ha")
print(f"that angle without noise {ideal:.4f} Ha, and the ground state {exact:.4f} Ha")
folder.cleanup()
