"""Hardware-tailored measurement of Hamiltonians for PennyLane.

The names in ``__all__``, with their documented members, are the public API. Submodules are not.
"""

from importlib.metadata import version

from pennylane_ht.circuit import ReadoutCircuit
from pennylane_ht.connectivity import Connectivity
from pennylane_ht.grouping.result import Grouping
from pennylane_ht.paulis import PauliTable

__version__ = version("pennylane-ht")

__all__ = [
    "Connectivity",
    "Grouping",
    "PauliTable",
    "ReadoutCircuit",
]
