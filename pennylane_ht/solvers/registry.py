"""Solvers by name."""

from pennylane_ht.solvers.algebraic import exhaustive_algebraic, restricted_algebraic
from pennylane_ht.solvers.automatic import automatic
from pennylane_ht.solvers.brute_force import brute_force, restricted_brute_force
from pennylane_ht.solvers.interface import Solver
from pennylane_ht.solvers.numerical import informed_numerical, naive_numerical
from pennylane_ht.solvers.propagation import propagation

SOLVER_BY_NAME: dict[str, Solver] = {
    "auto": automatic,
    "restricted-algebraic": restricted_algebraic,
    "exhaustive-algebraic": exhaustive_algebraic,
    "propagation": propagation,
    "brute-force": brute_force,
    "restricted-brute-force": restricted_brute_force,
    "informed-numerical": informed_numerical,
    "naive-numerical": naive_numerical,
}
