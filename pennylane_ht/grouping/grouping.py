"""A partition of an observable's words into sets that share a readout circuit."""

from collections.abc import Iterable, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
from pennylane.pauli import PauliWord

from pennylane_ht.core import storage
from pennylane_ht.core.aliases import ObservableLike, WordsLike
from pennylane_ht.core.circuit import ReadoutCircuit, restricted, signed_supports
from pennylane_ht.core.connectivity import Connectivity, Wire, sorted_wires
from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import as_pauli_sum
from pennylane_ht.core.paulis import PauliTable, as_table

FORMAT_VERSION = 1


class Group:
    """Pauli words, as ``terms``, and the one ``circuit`` that reads them all."""

    def __init__(self, words: PauliTable, circuit: ReadoutCircuit) -> None:
        self.words, self.circuit = words, circuit

    @cached_property
    def terms(self) -> tuple[PauliWord, ...]:
        """The words of this group."""
        return tuple(self.words.pauli_words())

    def __len__(self) -> int:
        return len(self.words)

    def __repr__(self) -> str:
        return f"<Group: {len(self)} terms, {self.circuit.cz_count} CZs>"


class Grouping:
    """A partition of Pauli words into groups, each with its readout circuit.

    It comes from ``group_terms``, ``sorted_insertion`` or ``Grouping.load``. It holds no
    coefficients, so it serves every observable made of the same words.

    Attributes:
        groups: The groups, heaviest first, each with ``terms`` and a ``circuit``.
        connectivity: The device graph on the grouping's wires.

    Example:
        >>> hamiltonian = {"XX": 1.0, "YY": 1.0, "ZZ": 1.0}
        >>> grouping = ht.group_terms(hamiltonian, "line")
        >>> len(grouping.groups), round(grouping.shot_reduction(hamiltonian), 6)
        (1, 3.0)
    """

    def __init__(
        self,
        words: PauliTable,
        labels: Array,
        circuits: Sequence[ReadoutCircuit],
        connectivity: Connectivity,
    ) -> None:
        """Word t belongs to ``circuits[labels[t]]``. Circuits with no word are dropped.

        Every grouping is verified here, whichever search or file it comes from.
        """
        used, self.labels = np.unique(labels, return_inverse=True)
        self.words = words
        self.circuits = tuple(restricted(circuits[label], words.wires) for label in used)
        self.connectivity = connectivity.restricted_to(words.wires)
        members = np.split(
            np.argsort(self.labels, kind="stable"), np.cumsum(np.bincount(self.labels))
        )
        self.groups = tuple(
            Group(words.take(indices), circuit)
            for indices, circuit in zip(members, self.circuits, strict=False)
        )
        self._verify()

    @property
    def wires(self) -> tuple[Wire, ...]:
        """The wires of the grouping's words."""
        return self.words.wires

    def _verify(self) -> None:
        _, first, counts = np.unique(self.words.keys(), return_index=True, return_counts=True)
        for index in first[counts > 1][:1]:
            raise ValueError(f"the term {self.words.describe(index)} appears more than once")
        if not (self.words.x | self.words.z).any(axis=1).all():
            raise ValueError("the identity is not a term to group")
        require_edges(self.circuits, self.connectivity)
        for number, group in enumerate(self.groups):
            try:
                signed_supports(group.circuit, group.words)
            except ValueError as error:
                raise ValueError(f"group {number}: {error}") from None

    def labels_of(self, words: PauliTable) -> Array:
        """The group of each word; a ``ValueError`` names a word that has none."""
        positions = self.words.find(words)
        for index in np.flatnonzero(positions < 0)[:1]:
            raise ValueError(f"the grouping does not contain the term {words.describe(index)}")
        return self.labels[positions]

    def shot_reduction(self, observable: ObservableLike) -> float:
        """R-hat: about how many times fewer shots this needs than one circuit a term.

        R-hat = (sum of |c|)² / (sum over groups of the 2-norm of c)², without the identity.

        Raises:
            ValueError: If the observable has a term that the grouping lacks.
        """
        terms = as_pauli_sum(observable)
        labels, sizes = self.labels_of(terms.words), np.abs(terms.coefficients)
        if not sizes.any():
            return 1.0
        sizes /= sizes.max()
        return float((sizes.sum() / np.sqrt(np.bincount(labels, sizes**2)).sum()) ** 2)

    def save(self, path: storage.FilePath) -> None:
        """Write versioned JSON. A failure leaves any existing file as it was."""
        body = {
            "wires": storage.encode_wires(self.wires),
            **storage.encode_connectivity(self.connectivity, self.wires),
            "groups": [
                storage.encode_circuit(group.circuit, self.wires) | {"terms": group.words.strings()}
                for group in self.groups
            ],
        }
        storage.save_document(path, "grouping", FORMAT_VERSION, body)

    @classmethod
    def load(cls, path: storage.FilePath) -> "Grouping":
        """Read what ``save`` wrote, and check every circuit against its terms.

        Raises:
            ValueError: If the file is damaged or comes from a newer release.
        """
        return storage.load_document(path, "grouping", FORMAT_VERSION, _decode)

    def __len__(self) -> int:
        return len(self.groups)

    def __repr__(self) -> str:
        counts = [circuit.cz_count for circuit in self.circuits] or [0]
        depth = max((circuit.cz_depth for circuit in self.circuits), default=0)
        return (
            f"<Grouping: {len(self.words)} terms on {len(self.wires)} wires in "
            f"{len(self)} circuits; CZs a circuit: mean {np.mean(counts):.1f}, "
            f"most {max(counts)}; CZ depth {depth}>"
        )


def grouping_from_groups(
    groups: Iterable[tuple[WordsLike, ReadoutCircuit]], connectivity: Connectivity
) -> Grouping:
    """Build a grouping from pairs of words and their circuit."""
    listed = [(as_table(words), circuit) for words, circuit in groups]
    wires = sorted_wires(reduce(set.union, (set(words.support()) for words, _ in listed), set()))
    tables = [words.on_wires(wires) for words, _ in listed] or [PauliTable()]
    x, z = np.concatenate([t.x for t in tables]), np.concatenate([t.z for t in tables])
    labels = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
    return Grouping(PauliTable.from_bits(x, z, wires), labels, [c for _, c in listed], connectivity)


def require_edges(circuits: Iterable[ReadoutCircuit], connectivity: Connectivity) -> None:
    """Raise a ``ValueError`` that names the first CZ which the device cannot run."""
    for number, circuit in enumerate(circuits):
        for edge in circuit.edges:
            if not connectivity.has_edge(*edge):
                raise ValueError(
                    f"circuit {number} has a CZ on {edge!r}, "
                    "which is not an edge of the connectivity"
                )


def _decode(body: dict[str, Any]) -> Grouping:
    wires = storage.decode_wires(body)
    records = storage.field(body, "groups", list)
    terms = [storage.field(record, "terms", list) for record in records]
    return Grouping(
        storage.decode_words([text for group in terms for text in group], wires),
        np.repeat(np.arange(len(terms)), [len(group) for group in terms]),
        [storage.decode_circuit(record, wires) for record in records],
        storage.decode_connectivity(body, wires),
    )
