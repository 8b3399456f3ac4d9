"""Trotterised time evolution over hardware-tailored groups.

If a readout circuit U turns each word P_k of a group into a signed Z-word s_k Z_k, then

    exp(-i t sum c_k P_k) = U^dagger (product of exp(-i t c_k s_k Z_k)) U

holds exactly. A first-order step is the product of these over the groups, and higher orders follow
from Suzuki's recursion.

Source for the groups' exponentials: Miller et al., arXiv:2203.03646, Supplementary Material.
"""

from functools import lru_cache
from typing import Unpack

import networkx as nx
import numpy as np
import pennylane as qml
from pennylane.typing import TensorLike

from pennylane_ht.applications.parity_network import parity_network, steiner_tree
from pennylane_ht.applications.trotter_product import (
    GroupExponential,
    TailoredEvolution,
    suzuki_step,
)
from pennylane_ht.core.aliases import ConnectivityLike, ObservableLike
from pennylane_ht.core.chips import resolve_connectivity
from pennylane_ht.core.circuit import ReadoutCircuit, restricted, signed_supports
from pennylane_ht.core.connectivity import Connectivity, Wire, index_pairs, sorted_wires
from pennylane_ht.core.observable import PauliSum, terms_of
from pennylane_ht.core.options import SearchKeywords, SearchOptions, whole_number
from pennylane_ht.core.paulis import PauliTable
from pennylane_ht.grouping.find import find_grouping
from pennylane_ht.grouping.grouping import Grouping, require_edges

ORDERS = (1, 2, 4, 6)
MAX_ROTATIONS = 10**7  # As PennyLane gates, more would take tens of gigabytes.


def evolve(
    hamiltonian: ObservableLike,
    time: TensorLike,
    connectivity: ConnectivityLike | None = None,
    *,
    steps: int = 1,
    order: int = 1,
    grouping: Grouping | None = None,
    **search: Unpack[SearchKeywords],
) -> qml.operation.Operation:
    """exp(-iHt) as a Trotter product over groups, with every two-qubit gate on a device edge.

    Each group's exponential is exact: its readout circuit, Z-rotations, and the circuit undone.
    The sign is that of ``qml.evolve``; ``qml.TrotterProduct`` approximates exp(+iHt). The groups
    depend on the Pauli words alone, so the result is smooth in the coefficients and one search
    serves repeated calls.

    Args:
        hamiltonian: An observable, as for ``group_terms``. Its coefficients may be trainable.
        time: A real number, which may be trainable, or a vector of them to broadcast over.
        connectivity: As for ``group_terms``. By default that of ``grouping``, or ``"line"``.
        steps: The number of Trotter steps.
        order: The order of the Trotter-Suzuki formula: 1, 2, 4 or 6.
        grouping: Groups to use in place of a search, applied in their order.
        **search: The options of ``group_terms``. With ``grouping`` there is no search, so
            options that would steer one get a warning, as does a ``max_cz`` that it exceeds.

    Returns:
        An operation, queued like any other. It acts on the Hamiltonian's wires, and on device
        wires between them only where a term is otherwise disconnected.

    Raises:
        ValueError: If a coefficient or the time is not finite and real, no edges join the wires
            of a term, the grouping does not fit, or there would be over 10 million rotations.

    Example:
        >>> @qml.qnode(qml.device("default.qubit"))
        ... def magnetisation(time):
        ...     ht.evolve({"XX": 0.5, "YY": -0.5}, time)
        ...     return qml.expval(qml.Z(0))
        >>> round(float(magnetisation(np.pi / 6)), 6)
        0.5
    """
    if whole_number(order, "order", 1) not in ORDERS:
        raise ValueError(f"order must be one of {ORDERS}, got {order}")
    if grouping is not None and not isinstance(grouping, Grouping):
        raise TypeError(f"grouping must be a Grouping, got {type(grouping).__name__}")
    options = SearchOptions.from_keywords(search)
    if grouping is not None:
        options = options.beside_grouping(grouping.circuits)
    words, coefficients, offsets = _split_terms(hamiltonian)
    if (
        whole_number(steps, "steps", 1) * len(suzuki_step(2, order)) * len(words)
        > 2 * MAX_ROTATIONS
    ):
        raise ValueError(
            f"{steps} steps of order {order} over {len(words)} terms are beyond the limit of "
            f"{MAX_ROTATIONS:,} rotations"
        )
    if connectivity is None:
        connectivity = "line" if grouping is None else grouping.connectivity
    device = resolve_connectivity(connectivity, words.wires)
    wires, blocks = _compile(tuple(words.strings()), words.wires, device, grouping, options)
    if isinstance(hamiltonian, qml.operation.Operator):
        qml.QueuingManager.remove(hamiltonian)
    parameters = _checked_time(time), *coefficients, *offsets
    return TailoredEvolution(*parameters, wires=wires, blocks=blocks, steps=steps, order=order)


def _split_terms(
    hamiltonian: ObservableLike,
) -> tuple[PauliTable, list[TensorLike], list[TensorLike]]:
    """Distinct words in a fixed order, their coefficients, and the identity's if it has one."""
    terms = terms_of(hamiltonian)
    given, values = PauliTable(terms), list(terms.values())
    words = PauliSum.from_terms(given, [_known(value) for value in values]).words
    words = words.take(np.argsort(words.keys()))
    totals: dict[int, TensorLike] = {}
    for index, value in zip(words.find(given).tolist(), values, strict=True):
        value = qml.math.real(value) if _is_complex(value) else value
        totals[index] = totals[index] + value if index in totals else value
    offsets = [totals[-1]] if -1 in totals else []
    return words, [totals[index] for index in range(len(words))], offsets


def _known(value: TensorLike) -> TensorLike:
    """A value to check: under ``jax.jit`` there is none yet, and 1 stands in."""
    return 1.0 if not isinstance(value, float | str) and qml.math.is_abstract(value) else value


def _is_complex(value: TensorLike) -> bool:
    return not isinstance(value, float) and "complex" in qml.math.get_dtype_name(value)


def _checked_time(time: TensorLike) -> TensorLike:
    if isinstance(time, list | tuple):
        time = qml.math.stack(time)
    value = np.asarray(qml.math.unwrap([_known(time)])[0])
    if value.dtype.kind not in "iuf" or value.ndim > 1 or not np.isfinite(value).all():
        raise ValueError(f"time must be a finite real number or a vector of them, got {time!r}")
    return time


@lru_cache(16)
def _compile(
    strings: tuple[str, ...],
    wires: tuple[Wire, ...],
    device: Connectivity,
    grouping: Grouping | None,
    options: SearchOptions,
) -> tuple[tuple[Wire, ...], tuple[GroupExponential, ...]]:
    if not strings:
        return (), ()
    words = PauliTable.from_letters(PauliTable(strings).letters(), wires)
    register = _routing_wires(words, device)
    if grouping is None:
        grouping = find_grouping(PauliSum(words, np.ones(len(words))), device, options)
    labels, words = grouping.labels_of(words), words.on_wires(register)
    circuits = [restricted(circuit, wires) for circuit in grouping.circuits]
    require_edges(circuits, device)
    graph = _graph(device, register)
    return register, tuple(
        _block(circuits[label], words, np.flatnonzero(labels == label).tolist(), graph)
        for label in np.unique(labels)
    )


def _block(
    circuit: ReadoutCircuit, words: PauliTable, terms: list[int], graph: nx.Graph
) -> GroupExponential:
    signs, supports = signed_supports(circuit, words.take(terms))
    z_words = [sum(1 << qubit for qubit in np.flatnonzero(row).tolist()) for row in supports]
    readout = [(op.name, tuple(map(words.wires.index, op.wires))) for op in circuit.operations()]
    network = parity_network(z_words, graph)
    return GroupExponential(tuple(readout), tuple(network), tuple(terms), tuple(signs.tolist()))


def _graph(device: Connectivity, wires: tuple[Wire, ...]) -> nx.Graph:
    graph = nx.empty_graph(len(wires))
    graph.add_edges_from(index_pairs(device.edges, wires).tolist())
    return graph


def _routing_wires(words: PauliTable, device: Connectivity) -> tuple[Wire, ...]:
    """The words' wires, and the further ones needed to connect the wires of each word."""
    whole = _graph(device, device.wires)
    position = {wire: index for index, wire in enumerate(device.wires)}
    qubits = np.array([position[wire] for wire in words.wires])
    used = set(qubits.tolist())
    parts = list(nx.connected_components(whole.subgraph(used)))
    for index, letters in enumerate(words.letters()):
        support = qubits[letters != 0].tolist()
        if any(part.issuperset(support) for part in parts):
            continue
        if not nx.node_connected_component(whole, support[0]).issuperset(support):
            raise ValueError(
                f"no path of edges joins the wires of the term {words.describe(index)}, so the "
                "device cannot evolve under it; pass a connectivity with the wires in between"
            )
        used.update(steiner_tree(whole, support))
        parts = list(nx.connected_components(whole.subgraph(used)))
    return sorted_wires(device.wires[qubit] for qubit in used)
