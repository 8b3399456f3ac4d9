"""Operators to and from OpenFermion, and PennyLane's Fermi operators."""

import math
from collections.abc import Iterator, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import pennylane as qml
from pennylane.pauli import PauliSentence, PauliWord

from pennylane_ht.core.connectivity import Wire, sorted_wires
from pennylane_ht.core.observable import PauliSum, as_pauli_sum, terms_of
from pennylane_ht.core.paulis import PauliTable
from pennylane_ht.grouping.grouping import Group, Grouping
from pennylane_ht.interop.encodings import encoded, is_tensor, mapping_name, read_fermions
from pennylane_ht.plan import Plan
from pennylane_ht.planning.fragments import Fragment


def to_pauli_sentence(
    operator: Any,
    *,
    mapping: str | None = None,
    n_qubits: int | None = None,
    wire_map: Mapping[int, Wire] | Sequence[Wire] | None = None,
    drop_below: float = 0.0,
) -> PauliSentence:
    """Convert a qubit or fermion operator, keeping its qubit numbers and its small terms.

    Every function of this package takes the result. For ``qml.expval``, call its
    ``.operation()``. Trainable coefficients of a ``FermiSentence`` stay trainable.

    Args:
        operator: OpenFermion's ``QubitOperator``, ``FermionOperator``, ``InteractionOperator``
            or ``MolecularData``; PennyLane's ``FermiWord`` or ``FermiSentence``; or any other
            observable that this package takes.
        mapping: For fermions, ``"jordan_wigner"``, ``"bravyi_kitaev"`` or ``"parity"``.
        n_qubits: The number of modes, on which the last two mappings depend. By default the
            size of the integrals, or one more than the highest mode in the operator.
        wire_map: The wire for each qubit number, as a list, or as a mapping for those to rename.
        drop_below: Leave out terms whose coefficient is smaller than this.

    Raises:
        TypeError: For any other kind of operator.
        ValueError: If the operator is not Hermitian beyond rounding, if fermions come without a
            mapping, or if the wire map sends two qubits to one wire.

    Example:
        >>> hopping = qml.FermiC(0) * qml.FermiA(1) + qml.FermiC(1) * qml.FermiA(0)
        >>> ht.to_pauli_sentence(hopping, mapping="jordan_wigner", wire_map=["a", "b"]).operation()
        0.5 * (Y('a') @ Y('b')) + 0.5 * (X('a') @ X('b'))
    """
    if not isinstance(drop_below, Real) or not 0 <= drop_below < math.inf:
        raise ValueError(f"drop_below must be a number >= 0, got {drop_below!r}")
    fermions = read_fermions(operator)
    if fermions is not None:
        terms = encoded(*fermions, mapping_name(mapping), n_qubits)
    else:
        terms = terms_of(operator)
        if mapping is not None or n_qubits is not None:
            raise ValueError(
                f"a {type(operator).__name__} is already on qubits: drop mapping and n_qubits"
            )
    sentence = _real_sentence(terms, drop_below)
    if wire_map is None:
        return sentence
    renaming = dict(wire_map if isinstance(wire_map, Mapping) else enumerate(wire_map))
    return _renamed(sentence, renaming, complete=not isinstance(wire_map, Mapping))


def to_openfermion(
    terms: Any,
    observable: Any = None,
    *,
    wire_map: Mapping[Wire, int] | Sequence[Wire] | None = None,
) -> Any:
    """Convert to an OpenFermion ``QubitOperator``, keeping terms of any size.

    Args:
        terms: A group, a plan's fragment, or any observable. A ``Grouping`` or a ``Plan`` gives
            a list, one operator for each circuit, without the constant term. In the plan of a
            list of observables, each fragment gives a list with the part of each.
        observable: Where groups take their coefficients from. Without it, each word gets 1.
        wire_map: The qubit number for each wire to rename, or a list of wires in qubit order.

    Raises:
        ValueError: If a wire is not a qubit number, and the wire map gives it none.

    Example:
        >>> ht.to_openfermion(0.5 * qml.X("a") @ qml.Z("b"), wire_map=["a", "b"])
        0.5 [X0 Z1]
    """
    if isinstance(terms, Group | Grouping):
        source = None if observable is None else as_pauli_sum(observable)
        if source is not None and isinstance(terms, Grouping):
            terms.labels_of(source.words)  # Refuses a term that no group holds.
        groups = [terms] if isinstance(terms, Group) else terms.groups
        operators = [_qubit_operator(part, wire_map) for part in _weighted(groups, source)]
        return operators[0] if isinstance(terms, Group) else operators
    if observable is not None:
        raise ValueError("only groups take their coefficients from an observable")
    if isinstance(terms, Plan):
        return [to_openfermion(fragment, wire_map=wire_map) for fragment in terms.fragments]
    if isinstance(terms, Fragment):
        terms = terms.observable
    if isinstance(terms, list):
        return [to_openfermion(part, wire_map=wire_map) for part in terms]
    return _qubit_operator(as_pauli_sum(terms).sentence(), wire_map)


def _real_sentence(terms: Mapping[Any, Any], drop_below: float) -> PauliSentence:
    """Check that the terms are Hermitian, and keep their real parts."""
    words = PauliTable(terms).pauli_words()
    tensors = {w: value for w, value in zip(words, terms.values(), strict=True) if is_tensor(value)}
    known = {
        word: value
        for word, value in terms.items()
        if not (is_tensor(value) and qml.math.is_abstract(value))
    }
    checked = as_pauli_sum(known).sentence()
    large = {word: c for word, c in checked.items() if c and abs(c) >= drop_below}
    # A trainable coefficient stays even at zero, where its gradient need not vanish.
    return PauliSentence(large | {word: qml.math.real(value) for word, value in tensors.items()})


def _renamed(
    sentence: PauliSentence, renaming: Mapping[Any, Any], *, complete: bool
) -> PauliSentence:
    origin: dict[Wire, Wire] = {}
    for wire in sorted_wires(wire for word in sentence for wire in word):
        if complete and wire not in renaming:
            raise ValueError(f"wire_map has no entry for {wire!r}")
        target = renaming.get(wire, wire)
        if origin.setdefault(target, wire) != wire:
            raise ValueError(f"wire_map sends both {origin[target]!r} and {wire!r} to {target!r}")
    return PauliSentence(
        {
            PauliWord({renaming.get(wire, wire): letter for wire, letter in word.items()}): value
            for word, value in sentence.items()
        }
    )


def _weighted(groups: Sequence[Group], source: PauliSum | None) -> Iterator[PauliSentence]:
    """Each group with the observable's coefficients, less the words that it lacks."""
    values = None if source is None else source.sentence()
    for group in groups:
        kept = group.terms if values is None else [w for w in group.terms if w in values]
        yield PauliSentence({word: 1.0 if values is None else values[word] for word in kept})


def _qubit_operator(sentence: PauliSentence, wire_map: Any) -> Any:
    from openfermion import QubitOperator

    if isinstance(wire_map, Mapping):
        sentence = _renamed(sentence, wire_map, complete=False)
    elif wire_map is not None:
        sentence = _renamed(sentence, {w: q for q, w in enumerate(wire_map)}, complete=True)
    for wire in sorted_wires(wire for word in sentence for wire in word):
        if not isinstance(wire, Integral) or wire < 0:
            raise ValueError(f"wire {wire!r} is not a qubit number; give it one in wire_map")
    operator = QubitOperator()
    # Set directly, since adding operators drops terms below 1e-8.
    operator.terms = {
        tuple(sorted((int(wire), letter) for wire, letter in word.items())): value
        for word, value in sentence.items()
    }
    return operator
