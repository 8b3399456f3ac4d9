"""The grouping files of HT-Grouper, the C++ tool by Kyano Levi and Daniel Miller.

Its Clifford names are matrix products and its circuits end in a Hadamard on every qubit, as ours
do, so a group carries over field by field.
"""

import re
from collections.abc import Sequence

import numpy as np

from pennylane_ht.core import storage
from pennylane_ht.core.circuit import NAMES, ReadoutCircuit, arrays_of, circuit_from_arrays
from pennylane_ht.core.connectivity import Connectivity, Wire, check_qubit_count
from pennylane_ht.core.options import whole_number
from pennylane_ht.core.paulis import PauliTable
from pennylane_ht.grouping.grouping import Grouping, grouping_from_groups


def read_ht_grouper(path: storage.FilePath) -> Grouping:
    """Read a grouping that HT-Grouper wrote, and check every circuit against its terms.

    A file without a ``connectivity`` field gets the edges that its circuits use. An
    intermediate result, which holds only some of a Hamiltonian's terms, loads too.

    Raises:
        OSError: If the file cannot be read.
        ValueError: If it is damaged, naming the group and the field.

    Example:
        >>> import pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp()) / "result.json"
        >>> ht.write_ht_grouper(ht.group_terms({"XX": 1.0, "ZZ": 0.5}, "line"), path)
        >>> ht.read_ht_grouper(path).groups
        (<Group: 2 terms, 1 CZs>,)
    """
    # HT-Grouper does not escape the backslashes of a Windows path, which breaks its JSON.
    text = re.sub(r'("input filename": ")[^"\n]*(?<!\\)"', r'\1"', storage.read_text(path), count=1)
    try:
        return _decode(storage.parse_json(text))
    except ValueError as error:
        raise ValueError(f"{path} is not a valid HT-Grouper result: {error}") from None


def write_ht_grouper(
    grouping: Grouping, path: storage.FilePath, *, n_qubits: int | None = None
) -> None:
    """Write a grouping in HT-Grouper's format. A failure leaves any existing file as it was.

    Args:
        grouping: A grouping whose wires are qubit numbers.
        path: The file to write.
        n_qubits: The length of the Pauli strings; by default one more than the highest wire.

    Raises:
        OSError: If the file cannot be written.
        ValueError: If a wire is not a qubit number below ``n_qubits``.
    """
    if not isinstance(grouping, Grouping):
        raise TypeError(f"expected a Grouping, got {type(grouping).__name__}")
    needed = 0
    for wire in grouping.wires:
        if not isinstance(wire, int) or wire < 0:
            raise ValueError(f"HT-Grouper's format numbers its qubits, so it has no wire {wire!r}")
        needed = max(needed, wire + 1)
    width = needed if n_qubits is None else whole_number(n_qubits, "n_qubits", needed)
    check_qubit_count(width)
    register = tuple(range(width))
    groups = [
        {
            "operators": group.words.on_wires(register).strings(),
            "edges": group.circuit.edges,
            "cliffords": [NAMES[index] for index in arrays_of(group.circuit, register)[0]],
        }
        for group in grouping.groups
    ]
    document = {
        "num paulis": len(grouping.words),
        "num groups": len(groups),
        "connectivity": grouping.connectivity.edges,
        "grouping": groups,
    }
    storage.write_atomically(path, storage.format_json(document))


def _decode(document: dict[str, object]) -> Grouping:
    records = storage.field(document, "grouping", list)
    groups: list[tuple[PauliTable, ReadoutCircuit]] = []
    register: tuple[int, ...] = ()
    for number, record in enumerate(records):
        try:
            if not number:
                check_qubit_count(width := len(storage.field(record, "cliffords", list)))
                register = tuple(range(width))
            groups.append(_decode_group(record, register))
        except ValueError as error:
            raise ValueError(f"group {number}: {error}") from None
    edges: Sequence[Sequence[Wire]] = [edge for _, circuit in groups for edge in circuit.edges]
    if groups and document.get("connectivity"):
        edges = storage.decode_pairs(document, "connectivity", len(register))
    return grouping_from_groups(groups, Connectivity(edges, wires=register))


def _decode_group(record: object, register: tuple[int, ...]) -> tuple[PauliTable, ReadoutCircuit]:
    layer = storage.decode_layer(storage.field(record, "cliffords", list), len(register))
    pairs = np.array(storage.decode_pairs(record, "edges", len(register)))
    words = storage.decode_words(storage.field(record, "operators", list), register)
    acting = (words.x | words.z).any(axis=1)  # HT-Grouper puts the identity in its first group.
    return words.take(acting), circuit_from_arrays(register, layer, pairs)
