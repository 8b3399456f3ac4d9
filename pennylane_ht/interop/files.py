"""Hamiltonians and connectivities from files. docs/input-files.md lists the formats."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from pennylane.pauli import PauliSentence

from pennylane_ht.core.connectivity import Connectivity
from pennylane_ht.core.notices import warn
from pennylane_ht.core.options import whole_number
from pennylane_ht.core.storage import FilePath, read_text
from pennylane_ht.interop.formats.graphs.graph_formats import parse_connectivity
from pennylane_ht.interop.formats.plain_text import PlacedError
from pennylane_ht.interop.formats.terms.term_collector import HamiltonianFile
from pennylane_ht.interop.formats.terms.term_formats import parse_terms


def read_hamiltonian(path: FilePath, *, qiskit_order: bool = False) -> PauliSentence:
    """Read a Hamiltonian, telling the format from the content. Repeated words add up.

    The file may hold an operator as PennyLane, Qiskit or OpenFermion prints it, JSON, a table
    from pandas, R or a spreadsheet, or lines of coefficient and Pauli word. For ``qml.expval``,
    call ``.operation()`` on the result.

    Args:
        path: The file.
        qiskit_order: Whether the last letter of a string is qubit 0, rather than the first. A
            printed Qiskit object, such as a ``SparsePauliOp``, is always read in that order.

    Raises:
        OSError: If the file cannot be read.
        ValueError: With the place and the cause, if the file is malformed, ambiguous or over a
            size limit.

    Warns:
        UserWarning: If the file has a number such as a nuclear repulsion beside the terms, or
            could be read in a second way.

    Example:
        >>> import pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp()) / "h.txt"
        >>> _ = path.write_text("0.5 * XIZ + 0.25 * XIZ")
        >>> ht.read_hamiltonian(path)
        0.75 * X(0) @ Z(2)
    """
    if qiskit_order not in (True, False):
        raise TypeError(f"qiskit_order must be True or False, got {qiskit_order!r}")
    return hamiltonian_in(read_text(path), path, qiskit_order).terms.sentence()


def read_connectivity(path: FilePath, *, n_qubits: int | None = None) -> Connectivity:
    """Read a device's graph, with its error rates if the file has them.

    The file may hold edges or an adjacency matrix, as networkx, NumPy, pandas, R or a spreadsheet
    writes them, a coupling map, IBM's calibration data, or the name of a shape.

    Args:
        path: The file.
        n_qubits: The size to give a named shape, such as ``linear``.

    Raises:
        OSError: If the file cannot be read.
        ValueError: With the place and the cause, if the file is malformed, ambiguous or over a
            size limit.

    Warns:
        UserWarning: If the file has numbers that may be either error rates or weights.

    Example:
        >>> import pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp()) / "device.txt"
        >>> _ = path.write_text("0 1 0\\n1 0 1\\n0 1 0")
        >>> ht.read_connectivity(path).edges
        ((0, 1), (1, 2))
    """
    size = None if n_qubits is None else whole_number(n_qubits, "n_qubits", 0)
    return connectivity_in(read_text(path), path, size)


def hamiltonian_in(text: str, path: FilePath, qiskit_order: bool) -> HamiltonianFile:
    """The Hamiltonian in the text of a file, in packed form."""
    with _naming(path):
        found = parse_terms(text, qiskit_order)
    _warn_of(found.notes, path)
    return found


def connectivity_in(text: str, path: FilePath, n_qubits: int | None) -> Connectivity:
    """The connectivity in the text of a file."""
    with _naming(path):
        connectivity, notes = parse_connectivity(text, n_qubits)
    _warn_of(notes, path)
    return connectivity


@contextmanager
def _naming(path: FilePath) -> Iterator[None]:
    """Put the file's name before the message of a ``ValueError``."""
    try:
        yield
    except ValueError as error:
        joint = "," if isinstance(error, PlacedError) else ":"
        raise ValueError(f"{path}{joint} {error}") from None


def _warn_of(notes: Iterable[str], path: FilePath) -> None:
    for note in notes:
        warn(f"{path}: {note}")
