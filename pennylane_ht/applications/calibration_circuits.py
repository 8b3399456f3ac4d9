"""The circuits that ``calibrate`` runs. On a perfect device, each has known outcomes.

Six steps of a CZ and a Hadamard on both qubits make the identity. On the way they carry the words
ZI, IZ, ZZ, YI, IY and YY through all 15 two-qubit Paulis, so two bases show the mean damping of a
CZ. No two CZs commute up to each other, so only a compiler that ignores barriers and also rebuilds
whole two-qubit blocks can remove them. Circuits with one CZ reveal such a compiler.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import networkx as nx
import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pennylane_ht.core.circuit import ReadoutCircuit
from pennylane_ht.core.connectivity import Connectivity, Wire, index_pairs
from pennylane_ht.core.jit import Array
from pennylane_ht.core.paulis import LETTERS

STEPS = 6
BASES = ("Z", "Y")
# The edges of a square lattice fall into four sets of disjoint ones. Denser graphs share circuits.
_EDGE_SETS = 4
_TWIRLS = 2
# The parts of the shots. Readout rates enter every word and cannot be amplified, so they get most.
_SHARES = {"readout": 0.45, "repeated": 0.3, "reference": 0.1, "single": 0.15}


@dataclass(frozen=True, eq=False)
class Probe:
    """One calibration circuit.

    Attributes:
        kind: "readout" prepares bits. "repeated" runs the six steps, and "reference" runs them
            without their CZs. "single" prepares and reads a two-qubit graph state.
        expected: The outcome on a perfect device. For "single", only a pair's parity is fixed.
        edges: The indices of the edges that get CZs.
    """

    kind: str
    operations: list[Operator]
    expected: Array
    edges: tuple[int, ...] = ()
    basis: str = "Z"


@qml.QueuingManager.stop_recording()
def probes_for(connectivity: Connectivity) -> list[Probe]:
    """Four circuits for the readout, and 28 more if there are edges."""
    wires, pairs = connectivity.wires, index_pairs(connectivity.edges, connectivity.wires)
    # Neighbours are read both when they agree and when they differ, which averages crosstalk.
    colours = nx.greedy_color(nx.Graph(pairs.tolist()), "connected_sequential_bfs")
    alternating = np.array([colours.get(q, q) % 2 for q in range(len(wires))], np.uint8)
    probes = [
        Probe("readout", [qml.X(wires=[wires[q]]) for q in np.flatnonzero(bits)], bits)
        for bits in (0 * alternating, 0 * alternating + 1, alternating, 1 - alternating)
    ]
    if not len(pairs):
        return probes
    # The twirls are part of the design, like the bases, so they are the same in every call.
    rng = np.random.default_rng(0)
    matchings, active = _matchings(pairs), np.unique(pairs)
    for basis, _ in product(BASES, range(_TWIRLS)):
        probes.append(Probe("reference", *_steps(wires, active, pairs[:0], basis, rng), (), basis))
    for index in range(_EDGE_SETS):
        own = matchings[index % len(matchings) :: _EDGE_SETS]
        edges = tuple(edge for matching in own for edge in matching)
        for basis, _ in product(BASES, range(_TWIRLS)):
            gates: list[Operator] = []
            expected = np.zeros(len(wires), np.uint8)
            for matching in own:
                chosen = pairs[list(matching)]
                more, flips = _steps(wires, chosen.ravel(), chosen, basis, rng)
                gates, expected = gates + more, expected ^ flips
            probes.append(Probe("repeated", gates, expected, edges, basis))
        for side in range(2):
            gates = _graph_states(wires, pairs[list(own[0])], side)
            probes.append(Probe("single", gates, np.zeros(len(wires), np.uint8), own[0]))
    return probes


def shares_of(probes: Sequence[Probe]) -> Array:
    """Each circuit's part of the shots."""
    kinds = [probe.kind for probe in probes]
    shares = np.array([_SHARES[kind] / kinds.count(kind) for kind in kinds])
    return shares / shares.sum()


def _matchings(pairs: Array) -> list[tuple[int, ...]]:
    """The indices of the edges, in few sets of disjoint ones."""
    index = {frozenset(pair): number for number, pair in enumerate(pairs.tolist())}
    layers = ReadoutCircuit(edges=pairs.tolist())._cz_layers
    return [tuple(index[frozenset(edge)] for edge in layer) for layer in layers]


def _steps(
    wires: Sequence[Wire], qubits: Array, pairs: Array, basis: str, rng: np.random.Generator
) -> tuple[list[Operator], Array]:
    """Six twirled steps between two changes of basis, and the bits that they flip."""

    def layer(*names: str) -> list[Operator]:
        return [getattr(qml, name)(wires=[wires[q]]) for q in qubits for name in names]

    barrier = qml.Barrier(wires=[wires[q] for q in qubits])
    gates = layer("H", "S") if basis == "Y" else []
    x, z = np.zeros((2, len(wires)), np.uint8)  # The product of the random Paulis so far.
    for _ in range(STEPS):
        letters = rng.integers(4, size=len(qubits), dtype=np.uint8)
        gates += layer("H")
        gates += [
            getattr(qml, LETTERS[code])(wires=[wires[q]])
            for q, code in zip(qubits, letters, strict=True)
            if code
        ]
        gates += [*(qml.CZ(wires=[wires[a], wires[b]]) for a, b in pairs), barrier]
        x, z = z, x
        x[qubits] ^= letters & 1
        z[qubits] ^= letters >> 1
        z[pairs] ^= x[pairs[:, ::-1]]
    if basis == "Y":
        # S and a Hadamard read -Y.
        gates += layer("S", "H")
        x[qubits] ^= z[qubits] ^ 1
    return gates, x


def _graph_states(wires: Sequence[Wire], pairs: Array, side: int) -> list[Operator]:
    """Prepare the graph state of each pair, and read its stabilizer with X on one side."""
    gates = [qml.H(wires=[wires[q]]) for q in pairs.ravel()]
    gates += [qml.CZ(wires=[wires[a], wires[b]]) for a, b in pairs]
    return gates + [qml.H(wires=[wires[q]]) for q in pairs[:, side]]
