"""Hardware-tailored measurement of Hamiltonians for PennyLane.

The names in ``__all__``, with their documented members, are the public API. Submodules are not.
Each name is imported on first use, because PennyLane and Numba take seconds to load.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pennylane_ht.applications.calibration import calibrate
    from pennylane_ht.applications.density_matrices import measure_density_matrices
    from pennylane_ht.applications.evolution import evolve
    from pennylane_ht.applications.pool_gradients import measure_pool_gradients
    from pennylane_ht.applications.shadows import measure_shadow
    from pennylane_ht.applications.stabilizer import prepare_stabilizer_state
    from pennylane_ht.backends.journal import Journal
    from pennylane_ht.core.chips import device_connectivity
    from pennylane_ht.core.circuit import ReadoutCircuit
    from pennylane_ht.core.connectivity import Connectivity
    from pennylane_ht.core.noise import Noise
    from pennylane_ht.core.paulis import PauliTable
    from pennylane_ht.estimation.estimate import Estimate
    from pennylane_ht.estimation.shadow import Shadow
    from pennylane_ht.forecasting.forecast import forecast
    from pennylane_ht.grouping.cache import GroupingCache
    from pennylane_ht.grouping.find import group_terms
    from pennylane_ht.grouping.grouping import Grouping
    from pennylane_ht.grouping.sorted_insertion import sorted_insertion
    from pennylane_ht.interop.fermions import to_openfermion, to_pauli_sentence
    from pennylane_ht.interop.files import read_connectivity, read_hamiltonian
    from pennylane_ht.interop.ht_grouper import read_ht_grouper, write_ht_grouper
    from pennylane_ht.interop.qasm import to_openqasm
    from pennylane_ht.make_plan import plan_measurements
    from pennylane_ht.optimisation.minimum import minimize
    from pennylane_ht.plan import Plan
    from pennylane_ht.plotting import plot_circuit, plot_error, plot_shots
    from pennylane_ht.scanning.scan import scan
    from pennylane_ht.scanning.surface import Surface
    from pennylane_ht.solvers.diagonalization import UndecidedError, diagonalize
    from pennylane_ht.transform import plan_of, tailor_measurements
    from pennylane_ht.workflow.derivatives.commutator_rule import commutator_grad

    __version__: str

__all__ = [
    "Connectivity",
    "Estimate",
    "Grouping",
    "GroupingCache",
    "Journal",
    "Noise",
    "PauliTable",
    "Plan",
    "ReadoutCircuit",
    "Shadow",
    "Surface",
    "UndecidedError",
    "calibrate",
    "commutator_grad",
    "device_connectivity",
    "diagonalize",
    "evolve",
    "forecast",
    "group_terms",
    "measure_density_matrices",
    "measure_pool_gradients",
    "measure_shadow",
    "minimize",
    "plan_measurements",
    "plan_of",
    "plot_circuit",
    "plot_error",
    "plot_shots",
    "prepare_stabilizer_state",
    "read_connectivity",
    "read_hamiltonian",
    "read_ht_grouper",
    "scan",
    "sorted_insertion",
    "tailor_measurements",
    "to_openfermion",
    "to_openqasm",
    "to_pauli_sentence",
    "write_ht_grouper",
]

_MODULES = {
    "Connectivity": "core.connectivity",
    "Estimate": "estimation.estimate",
    "Grouping": "grouping.grouping",
    "GroupingCache": "grouping.cache",
    "Journal": "backends.journal",
    "Noise": "core.noise",
    "PauliTable": "core.paulis",
    "Plan": "plan",
    "ReadoutCircuit": "core.circuit",
    "Shadow": "estimation.shadow",
    "UndecidedError": "solvers.diagonalization",
    "calibrate": "applications.calibration",
    "commutator_grad": "workflow.derivatives.commutator_rule",
    "device_connectivity": "core.chips",
    "diagonalize": "solvers.diagonalization",
    "evolve": "applications.evolution",
    "forecast": "forecasting.forecast",
    "group_terms": "grouping.find",
    "measure_density_matrices": "applications.density_matrices",
    "measure_pool_gradients": "applications.pool_gradients",
    "measure_shadow": "applications.shadows",
    "minimize": "optimisation.minimum",
    "scan": "scanning.scan",
    "Surface": "scanning.surface",
    "plan_measurements": "make_plan",
    "plan_of": "transform",
    "plot_circuit": "plotting",
    "plot_error": "plotting",
    "plot_shots": "plotting",
    "prepare_stabilizer_state": "applications.stabilizer",
    "read_connectivity": "interop.files",
    "read_hamiltonian": "interop.files",
    "read_ht_grouper": "interop.ht_grouper",
    "sorted_insertion": "grouping.sorted_insertion",
    "tailor_measurements": "transform",
    "to_openfermion": "interop.fermions",
    "to_openqasm": "interop.qasm",
    "to_pauli_sentence": "interop.fermions",
    "write_ht_grouper": "interop.ht_grouper",
}

if not TYPE_CHECKING:  # Type checkers would otherwise accept any attribute.

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return import_module("importlib.metadata").version("pennylane-ht")
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
        return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "__version__"})
