"""The hardware-tailored readout circuit of the paper's Fig. 1, and what it does to Pauli words.

The six one-qubit Cliffords of the paper's Table I are look-up tables here. A *layer* is an array
with one index into ``NAMES`` for each qubit. Names are matrix products, so ``"HS"`` applies S
first.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import networkx as nx
import numpy as np
import pennylane as qml
from pennylane.pauli import PauliWord

from pennylane_ht.core.connectivity import Edge, Wire, checked_edge, index_pairs, sorted_wires
from pennylane_ht.core.jit import Array, kernel
from pennylane_ht.core.paulis import PauliTable, X, Y, Z, as_table, unpack_bits

NAMES = ("I", "H", "S", "HSH", "HS", "SH")
HADAMARD = NAMES.index("H")

# The letters A and B that each Clifford sends to X and to Z, up to sign.
SENT_TO_X = np.array([X, Z, Y, X, Z, Y], np.uint8)
SENT_TO_Z = np.array([Z, X, Z, Y, Y, X], np.uint8)

# CLIFFORD_SENDING[A, B] undoes the two tables above.
CLIFFORD_SENDING = np.zeros((4, 4), np.uint8)
CLIFFORD_SENDING[SENT_TO_X, SENT_TO_Z] = range(6)

# The Clifford that, with the closing Hadamard, measures a letter on a qubit with no CZ.
MEASURING = np.array([NAMES.index(name) for name in ("H", "I", "H", "S")], np.uint8)

# ANTICOMMUTES[P, Q] for letter codes.
ANTICOMMUTES = np.array([[p and q and p != q for q in range(4)] for p in range(4)], np.uint8)

# IMAGE[clifford, P] is the letter U P U^dagger, and NEGATED says whether it gains a minus sign.
IMAGE = (ANTICOMMUTES[SENT_TO_Z] | ANTICOMMUTES[SENT_TO_X] << 1).astype(np.uint8)
NEGATED = np.zeros((6, 4), np.uint8)
for _name, _letter in (("H", Y), ("S", Y), ("HSH", Z), ("HS", X), ("HS", Y)):
    NEGATED[NAMES.index(_name), _letter] = 1

# PennyLane gate names in time order: before the CZs, and merged with the closing Hadamard.
# SX would be shorter than H S H, but default.clifford cannot run it.
_H = "Hadamard"
GATES = ((), (_H,), ("S",), (_H, "S", _H), ("S", _H), (_H, "S"))
BASIS_CHANGE = {X: (_H,), Y: ("S", _H), Z: ()}

_CHUNK_BLOCKS = 128  # Keeps the scratch rows in the processor's cache.


class ReadoutCircuit:
    """One-qubit Cliffords, CZs on some edges, then a Hadamard on every qubit.

    Args:
        cliffords: The first layer: for each wire one of ``"I"``, ``"H"``, ``"S"``, ``"HSH"``,
            ``"HS"`` and ``"SH"``, read as matrix products. A list stands for wires 0, 1, ...
            A wire that is left out gets ``"H"``, so with no CZ it is measured as it is.
        edges: The pairs of wires that get a CZ.

    Raises:
        ValueError: For an unknown Clifford, a self-loop or a repeated edge.

    Example:
        >>> bell = ht.ReadoutCircuit({0: "I", 1: "H"}, edges=[(0, 1)])
        >>> bell.operations()
        [H(1), CZ(wires=[0, 1]), H(0), H(1)]
        >>> bell.reads(["XX", "YY", "XZ"]).tolist()
        [True, True, False]
        >>> bell.z_words(["YY"])
        [(-1, Z(0) @ Z(1))]
    """

    def __init__(
        self,
        cliffords: Mapping[Wire, str] | Sequence[str] = (),
        edges: Iterable[Sequence[Wire]] = (),
    ) -> None:
        named = dict(cliffords.items() if isinstance(cliffords, Mapping) else enumerate(cliffords))
        for wire, name in named.items():
            if name not in NAMES:
                raise ValueError(
                    f"wire {wire!r} has the Clifford {name!r}; expected one of {NAMES}"
                )
        listed = [checked_edge(edge) for edge in edges]
        seen: set[frozenset[Wire]] = set()
        for edge in listed:
            if frozenset(edge) in seen:
                raise ValueError(f"the edge {edge!r} is listed twice")
            seen.add(frozenset(edge))
        register = sorted_wires([*named, *(wire for edge in listed for wire in edge)])
        layer = np.array([NAMES.index(named.get(wire, "H")) for wire in register], np.uint8)
        self._store(register, layer, index_pairs(listed, register))

    def _store(self, register: tuple[Wire, ...], layer: Array, pairs: Array) -> None:
        # Without a CZ only the measured letter matters, so equal circuits get equal layers.
        self._register, self._pairs = register, np.array(pairs, np.int64, order="C").reshape(-1, 2)
        self._layer = MEASURING[SENT_TO_X[layer]]
        self._layer[self._pairs] = layer[self._pairs]

    @cached_property
    def edges(self) -> tuple[Edge, ...]:
        """The pairs of wires that get a CZ."""
        pairs = sorted(map(sorted, self._pairs.tolist()))
        return tuple((self._register[a], self._register[b]) for a, b in pairs)

    @property
    def cliffords(self) -> dict[Wire, str]:
        """The first layer on ``wires``."""
        active = self._layer != HADAMARD
        active[self._pairs] = True
        return {self._register[q]: NAMES[self._layer[q]] for q in np.flatnonzero(active)}

    @property
    def wires(self) -> tuple[Wire, ...]:
        """The wires that get a gate."""
        return tuple(self.cliffords)

    @property
    def cz_count(self) -> int:
        """The number of CZs."""
        return len(self._pairs)

    @property
    def cz_depth(self) -> int:
        """The number of layers of simultaneous CZs in ``operations()``."""
        return len(self._cz_layers)

    @cached_property
    def _cz_layers(self) -> list[list[Edge]]:
        return _edge_colouring(self.edges)

    def operations(self) -> list[qml.operation.Operator]:
        """The gates to apply before measuring in the computational basis.

        They are only built, not queued: inside a QNode, pass each to ``qml.apply``.
        """
        entangled = {wire for edge in self.edges for wire in edge}
        cliffords = self.cliffords
        with qml.QueuingManager.stop_recording():
            gates = []
            for wire, name in cliffords.items():
                index = NAMES.index(name)
                names = GATES[index] if wire in entangled else BASIS_CHANGE[SENT_TO_X[index]]
                gates += [getattr(qml, gate)(wires=[wire]) for gate in names]
            gates += [qml.CZ(wires=list(edge)) for layer in self._cz_layers for edge in layer]
            return gates + [qml.Hadamard(wires=[wire]) for wire in cliffords if wire in entangled]

    def reads(
        self, words: PauliTable | Iterable[str | PauliWord | qml.operation.Operator]
    ) -> Array:
        """For each of a list of words, or of a ``PauliTable``, whether it becomes a Z-word."""
        table = self._covering(as_table(words))
        return read_mask(table, *arrays_of(self, table.wires))

    def z_words(
        self, words: PauliTable | Iterable[str | PauliWord | qml.operation.Operator]
    ) -> list[tuple[int, PauliWord]]:
        """The sign and the Z-word that each word becomes.

        Raises:
            ValueError: If the circuit does not read one of the words.
        """
        table = as_table(words)
        signs, support = signed_supports(self, table)
        return [
            (int(sign), PauliWord({table.wires[q]: "Z" for q in np.flatnonzero(row)}))
            for sign, row in zip(signs, support, strict=True)
        ]

    def _covering(self, table: PauliTable) -> PauliTable:
        """The table on enough wires to see every CZ that touches its words."""
        if table.wires == self._register:
            return table
        own = set(table.wires)
        beyond = {wire for edge in self.edges if own.intersection(edge) for wire in edge} - own
        return table.on_wires(table.wires + sorted_wires(beyond))

    def _identity(self) -> tuple[object, ...]:
        return frozenset(self.cliffords.items()), frozenset(map(frozenset, self.edges))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ReadoutCircuit) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __repr__(self) -> str:
        return f"ReadoutCircuit({self.cliffords}, edges={list(self.edges)})"


def circuit_from_arrays(wires: tuple[Wire, ...], layer: Array, pairs: Array) -> ReadoutCircuit:
    """The circuit with Clifford ``layer[q]`` on ``wires[q]``, and CZs on pairs of positions."""
    circuit = ReadoutCircuit.__new__(ReadoutCircuit)
    circuit._store(wires, layer, pairs)
    return circuit


def arrays_of(circuit: ReadoutCircuit, wires: tuple[Wire, ...]) -> tuple[Array, Array]:
    """A circuit's layer and CZ pairs by position in ``wires``, less its gates on other wires."""
    if wires == circuit._register:
        return circuit._layer, circuit._pairs
    own = dict(zip(circuit._register, circuit._layer.tolist(), strict=True))
    layer = np.array([own.get(wire, HADAMARD) for wire in wires], np.uint8)
    return layer, index_pairs(circuit.edges, wires)


def restricted(circuit: ReadoutCircuit, wires: tuple[Wire, ...]) -> ReadoutCircuit:
    """A circuit without its gates on other wires. It still reads its words within ``wires``.

    Their signs and Z-words may change, so take them from the result.
    """
    if wires == circuit._register:
        return circuit
    return circuit_from_arrays(wires, *arrays_of(circuit, wires))


def signed_supports(circuit: ReadoutCircuit, words: PauliTable) -> tuple[Array, Array]:
    """Each word's sign, and a Boolean (words, wires) matrix that marks its Z-word."""
    table = circuit._covering(words)
    signs, support = _z_images(table.letters(), *arrays_of(circuit, table.wires))
    if not signs.all():
        raise ValueError(f"the circuit does not read {words.describe(int(np.argmin(signs != 0)))}")
    return signs, support[:, : len(words.wires)]


def _edge_colouring(edges: Sequence[Edge]) -> list[list[Edge]]:
    """Split edges into few sets of disjoint ones: the fewest possible on bipartite graphs."""
    partner: dict[Wire, dict[int, Wire]] = {wire: {} for edge in edges for wire in edge}
    bipartite = nx.is_bipartite(nx.Graph(list(edges)))
    colours = range(len(edges) + 1)
    for first, second in edges:
        taken = partner[first].keys() | (set() if bipartite else partner[second].keys())
        colour = next(c for c in colours if c not in taken)
        if colour in partner[second]:
            # König's argument: swapping two colours along their path frees this one.
            spare = next(c for c in colours if c not in partner[second])
            _swap_colours(partner, second, colour, spare)
        partner[first][colour], partner[second][colour] = second, first
    layers: dict[int, list[Edge]] = {}
    for first, second in edges:
        colour = next(c for c, other in partner[first].items() if other == second)
        layers.setdefault(colour, []).append((first, second))
    return [layers[colour] for colour in sorted(layers)]


def _swap_colours(partner: dict[Wire, dict[int, Wire]], start: Wire, one: int, two: int) -> None:
    path, colour = [start], one
    while colour in partner[path[-1]]:
        path.append(partner[path[-1]][colour])
        colour = one + two - colour
    for wire in path:
        swap = {one: two, two: one}
        partner[wire] = {swap.get(c, c): other for c, other in partner[wire].items()}


def read_mask(words: PauliTable, layer: Array, pairs: Array) -> Array:
    """Which words the circuit turns into Z-words: the paper's Eq. (6), 64 words at a time."""
    planes = words.planes
    unread = np.zeros(planes.shape[2], np.uint64)
    scratch = np.empty((len(layer), min(len(unread), _CHUNK_BLOCKS)), np.uint64)
    _mark_unread(planes, layer, pairs, scratch, unread)
    return unpack_bits(~unread, len(words)).view(bool)


def _z_images(letters: Array, layer: Array, pairs: Array) -> tuple[Array, Array]:
    """Each word's sign (0 if it is not read) and the qubits of its Z-word, as a Boolean matrix."""
    signs, support = np.empty(len(letters), np.int8), np.empty(letters.shape, np.uint8)
    _conjugate(np.ascontiguousarray(letters), layer, pairs, signs, support)
    return signs, support.view(bool)


@kernel
def _mark_unread(planes: Array, layer: Array, pairs: Array, scratch: Array, unread: Array) -> None:
    for start in range(0, len(unread), _CHUNK_BLOCKS):
        width = min(_CHUNK_BLOCKS, len(unread) - start)
        for qubit in range(len(layer)):
            own = planes[qubit, SENT_TO_X[layer[qubit]] - 1, start:]
            for block in range(width):
                scratch[qubit, block] = own[block]
        for edge in range(len(pairs)):
            for side in range(2):
                qubit, other = pairs[edge, side], pairs[edge, 1 - side]
                across = planes[other, SENT_TO_Z[layer[other]] - 1, start:]
                for block in range(width):
                    scratch[qubit, block] ^= across[block]
        part = unread[start:]
        for qubit in range(len(layer)):
            for block in range(width):
                part[block] |= scratch[qubit, block]


@kernel
def _conjugate(letters: Array, layer: Array, pairs: Array, signs: Array, support: Array) -> None:
    for word in range(len(letters)):
        image = support[word]
        quarter_turns = 0
        for qubit in range(len(layer)):
            letter = letters[word, qubit]
            image[qubit] = IMAGE[layer[qubit], letter]
            quarter_turns += 2 * NEGATED[layer[qubit], letter] + (image[qubit] == Y)
        for edge in range(len(pairs)):
            first, second = pairs[edge, 0], pairs[edge, 1]
            quarter_turns += 2 * (image[first] & image[second] & 1)
            image[first] ^= (image[second] & 1) << 1
            image[second] ^= (image[first] & 1) << 1
        signs[word] = 1 - (quarter_turns & 2)
        for qubit in range(len(layer)):
            if image[qubit] > 1:  # A Z part is left, which the closing Hadamard turns into X.
                signs[word] = 0
            image[qubit] &= 1
