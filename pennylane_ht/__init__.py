"""Hardware-tailored measurement of Hamiltonians for PennyLane.

The names in ``__all__``, with their documented members, are the public API. Submodules are not.
"""

from importlib.metadata import version

from pennylane_ht.api import UndecidedError, diagonalize, group_terms
from pennylane_ht.circuit import ReadoutCircuit
from pennylane_ht.connectivity import Connectivity
from pennylane_ht.estimation.plan import Plan
from pennylane_ht.evolution import evolve
from pennylane_ht.grouping.baselines import sorted_insertion
from pennylane_ht.grouping.cache import GroupingCache
from pennylane_ht.grouping.result import Grouping
from pennylane_ht.interop.devices import device_connectivity
from pennylane_ht.interop.fermions import to_openfermion, to_pauli_sentence
from pennylane_ht.interop.files import read_connectivity, read_hamiltonian
from pennylane_ht.interop.ht_grouper import read_ht_grouper, write_ht_grouper
from pennylane_ht.interop.qasm import to_openqasm
from pennylane_ht.paulis import PauliTable
from pennylane_ht.planning import plan_measurements
from pennylane_ht.plotting import plot_circuit, plot_error, plot_shots
from pennylane_ht.stabilizer import prepare_stabilizer_state
from pennylane_ht.transform import tailor_measurements

__version__ = version("pennylane-ht")

__all__ = [
    "Connectivity",
    "Grouping",
    "GroupingCache",
    "PauliTable",
    "Plan",
    "ReadoutCircuit",
    "UndecidedError",
    "device_connectivity",
    "diagonalize",
    "evolve",
    "group_terms",
    "plan_measurements",
    "plot_circuit",
    "plot_error",
    "plot_shots",
    "prepare_stabilizer_state",
    "read_connectivity",
    "read_hamiltonian",
    "read_ht_grouper",
    "sorted_insertion",
    "tailor_measurements",
    "to_openfermion",
    "to_openqasm",
    "to_pauli_sentence",
    "write_ht_grouper",
]
