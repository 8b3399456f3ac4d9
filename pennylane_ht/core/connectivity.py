"""Wires, and which pairs of them can run a CZ.

The package lists wires in one order, that of ``sorted_wires``. A graph on them comes from its
edges, or from a name such as ``"ring"`` or ``"grid:3x4"``.
"""

import math
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import combinations, pairwise
from numbers import Integral, Real
from types import MappingProxyType
from typing import Any, TypeGuard

import networkx as nx
import numpy as np

from pennylane_ht.core.jit import Array

Wire = Hashable
Edge = tuple[Wire, Wire]

MAX_QUBITS = 4096

_SHAPES = ("line", "ring", "star", "all", "none", "square-lattice")
CONNECTIVITY_NAMES = (*_SHAPES, "grid:ROWSxCOLUMNS", "heavy-hex:ROWSxCOLUMNS")

_SYNONYMS = {"linear": "line", "cycle": "ring", "empty": "none"}  # These are HT-Grouper's names.
_SIZED_LATTICE = re.compile(r"(grid|heavy-hex)[: ] *([0-9]{1,9}) *x *([0-9]{1,9})")


def plain_wire(wire: Wire) -> Wire:
    """Turn a NumPy integer or string into the Python value that it equals."""
    if isinstance(wire, Integral):
        return int(wire)
    return str.__str__(wire) if isinstance(wire, str) else wire


def sorted_wires(wires: Iterable[Wire]) -> tuple[Wire, ...]:
    """Distinct wires in wire order: numbers, then text ("q2" before "q10"), tuples, the rest."""
    return tuple(sorted({plain_wire(wire) for wire in wires}, key=_rank))


def check_qubit_count(count: int) -> None:
    """Refuse a problem on more than ``MAX_QUBITS`` qubits."""
    if count > MAX_QUBITS:
        raise ValueError(f"{count} qubits are more than the limit of {MAX_QUBITS}")


def _rank(wire: Wire) -> tuple[Any, ...]:
    if isinstance(wire, Real):
        return (0, wire)
    if isinstance(wire, str):
        return (1, _natural(wire), wire)
    if isinstance(wire, tuple):
        return (2, tuple(_rank(part) for part in wire))
    return (3, type(wire).__name__, _natural(repr(wire)))


def _natural(text: str) -> tuple[int | str, ...]:
    parts = re.split(r"([0-9]+)", text)
    return tuple(int(part) if position % 2 else part for position, part in enumerate(parts))


class Connectivity:
    """A device's coupling graph, with its error rates where they are known.

    Args:
        edges: Pairs of wires. Direction and repeats do not matter.
        wires: Further wires, which have no edge.
        errors: The two-qubit error rate of some edges. An edge with rate 1 is dead, and dropped.
        readout_errors: For some wires, the probabilities of reading 1 for 0 and 0 for 1.
        layout: The physical qubit behind each wire.

    Raises:
        ValueError: For an edge that is not a pair, a self-loop, or a rate outside [0, 1].

    Example:
        >>> ht.Connectivity([(1, 0), (1, 2), (2, 3)], errors={(2, 3): 1.0}).edges
        ((0, 1), (1, 2))
    """

    def __init__(
        self,
        edges: Iterable[Sequence[Wire]] = (),
        *,
        wires: Iterable[Wire] = (),
        errors: Mapping[Edge, float] | None = None,
        readout_errors: Mapping[Wire, tuple[float, float]] | None = None,
        layout: Mapping[Wire, Any] | None = None,
    ) -> None:
        pairs = [checked_edge(edge) for edge in edges]
        self._wires = sorted_wires([*wires, *(wire for pair in pairs for wire in pair)])
        self._position = {wire: position for position, wire in enumerate(self._wires)}
        known = {self._oriented(pair) for pair in pairs}
        rates: dict[Edge, float] = {}
        for pair, rate in (errors or {}).items():
            if (
                not set(checked_edge(pair)) <= self._position.keys()
                or self._oriented(pair) not in known
            ):
                raise ValueError(f"errors names {pair!r}, which is not an edge")
            edge = self._oriented(pair)
            rates[edge] = max(rates.get(edge, 0.0), _probability(rate, f"edge {pair!r}"))
        alive = (edge for edge in known if rates.get(edge, 0.0) < 1)
        self._edges = tuple(sorted(alive, key=lambda edge: [self._position[w] for w in edge]))
        self._edge_set = frozenset(self._edges)
        self._errors = {edge: rates[edge] for edge in self._edges if edge in rates}
        self._readout_errors = {
            wire: _flip_rates(rates, wire) for wire, rates in (readout_errors or {}).items()
        }
        self._layout = dict(layout or {})
        self.require_wires([*self._readout_errors, *self._layout])
        wire_on: dict[Any, Wire] = {}
        for wire, qubit in self._layout.items():
            if wire_on.setdefault(qubit, wire) != wire:
                raise ValueError(f"wires {wire_on[qubit]!r} and {wire!r} share the qubit {qubit!r}")

    @property
    def wires(self) -> tuple[Wire, ...]:
        """All wires, in wire order."""
        return self._wires

    @property
    def edges(self) -> tuple[Edge, ...]:
        """The working edges, each once."""
        return self._edges

    @property
    def errors(self) -> Mapping[Edge, float]:
        """The known two-qubit error rates, keyed as in ``edges``."""
        return MappingProxyType(self._errors)

    @property
    def readout_errors(self) -> Mapping[Wire, tuple[float, float]]:
        """The known probabilities of reading 1 for 0 and 0 for 1."""
        return MappingProxyType(self._readout_errors)

    @property
    def layout(self) -> Mapping[Wire, Any]:
        """The physical qubit behind each wire, where known."""
        return MappingProxyType(self._layout)

    @classmethod
    def line(cls, wires: int | Iterable[Wire]) -> "Connectivity":
        """A path through the wires in the order given; a number n stands for ``range(n)``."""
        listed = _listed(wires)
        return cls(pairwise(listed), wires=listed)

    @classmethod
    def ring(cls, wires: int | Iterable[Wire]) -> "Connectivity":
        """A line whose last wire is joined to its first."""
        listed = _listed(wires)
        return cls(pairwise(listed + listed[:1] if len(listed) > 2 else listed), wires=listed)

    @classmethod
    def star(cls, wires: int | Iterable[Wire]) -> "Connectivity":
        """The first wire joined to every other."""
        listed = _listed(wires)
        return cls(((listed[0], leaf) for leaf in listed[1:]), wires=listed)

    @classmethod
    def complete(cls, wires: int | Iterable[Wire]) -> "Connectivity":
        """Every wire joined to every other."""
        listed = _listed(wires)
        return cls(combinations(listed, 2), wires=listed)

    @classmethod
    def grid(cls, rows: int, columns: int) -> "Connectivity":
        """A square lattice, numbered row by row."""
        check_qubit_count(count := _positive(rows, "rows") * _positive(columns, "columns"))
        across = [(q, q + 1) for q in range(count) if (q + 1) % columns]
        down = [(q, q + columns) for q in range(count - columns)]
        return cls(across + down, wires=range(count))

    @classmethod
    def heavy_hex(cls, rows: int, columns: int) -> "Connectivity":
        """Lines of ``columns`` qubits, joined by a bridge qubit at every fourth column.

        Qubits are numbered line by line, each line followed by the bridges below it.
        """
        check_qubit_count(_positive(rows, "rows") * _positive(columns, "columns"))
        edges: list[tuple[int, int]] = []
        start = 0
        for row in range(rows):
            edges += pairwise(range(start, start + columns))
            bridged = range(2 * (row % 2), columns, 4) if row + 1 < rows else range(0)
            below = start + columns + len(bridged)
            for bridge, column in enumerate(bridged, start + columns):
                edges += [(start + column, bridge), (bridge, below + column)]
            start = below
        return cls(edges, wires=range(start))

    def has_edge(self, first: Wire, second: Wire) -> bool:
        """Whether a CZ can act on two wires."""
        return (first, second) in self._edge_set or (second, first) in self._edge_set

    def require_wires(self, wires: Iterable[Wire]) -> None:
        """Raise a ``ValueError`` that names the first of these wires that is missing."""
        for wire in wires:
            if wire not in self._position:
                shown = ", ".join(map(repr, self._wires[:12])) + ", ..." * (len(self._wires) > 12)
                raise ValueError(
                    f"wire {wire!r} is not in the connectivity, whose wires are [{shown}]"
                )

    def restricted_to(self, wires: Iterable[Wire]) -> "Connectivity":
        """The part of the device on some of its wires."""
        listed = list(wires)
        self.require_wires(listed)
        kept = set(listed)
        if len(kept) == len(self._wires):
            return self
        return Connectivity(
            [edge for edge in self._edges if kept.issuperset(edge)],
            wires=kept,
            errors={edge: rate for edge, rate in self._errors.items() if kept.issuperset(edge)},
            readout_errors={w: rates for w, rates in self._readout_errors.items() if w in kept},
            layout={wire: qubit for wire, qubit in self._layout.items() if wire in kept},
        )

    def _oriented(self, pair: Edge) -> Edge:
        first, second = sorted(self._position[wire] for wire in pair)
        return self._wires[first], self._wires[second]

    def _identity(self) -> tuple[object, ...]:
        return self._wires, self._edges, self._errors, self._readout_errors, self._layout

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Connectivity) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash((self._wires, self._edges))

    def __repr__(self) -> str:
        return f"<Connectivity: {len(self._wires)} wires, {len(self._edges)} edges>"


def as_connectivity(connectivity: object, wires: Sequence[Wire]) -> Connectivity:
    """Read a name, an edge list, a graph or a ``Connectivity``, and check that it has the wires."""
    if isinstance(connectivity, str):
        name, connectivity = connectivity, named_connectivity(connectivity, wires)
        if connectivity is None:
            raise ValueError(
                f"unknown connectivity {name!r}; the names are {', '.join(CONNECTIVITY_NAMES)}"
            )
    elif isinstance(connectivity, nx.Graph):
        rates: dict[Edge, float] = {}
        for a, b, rate in connectivity.edges(data="error"):
            if rate is not None:  # A multigraph may rate an edge several times.
                rates[a, b] = max(_probability(rate, f"edge {(a, b)!r}"), rates.get((a, b), 0.0))
        connectivity = Connectivity(connectivity.edges(), wires=connectivity.nodes, errors=rates)
    elif not isinstance(connectivity, Connectivity):
        if isinstance(connectivity, Mapping) or not isinstance(connectivity, Iterable):
            raise TypeError(
                f"connectivity must be one of {CONNECTIVITY_NAMES}, a list of wire pairs, a "
                "networkx graph, a Connectivity or a device with a coupling map, "
                f"got {type(connectivity).__name__}"
            )
        connectivity = Connectivity(connectivity)
    connectivity.require_wires(wires)
    return connectivity


def index_pairs(edges: Iterable[Edge], wires: Sequence[Wire]) -> Array:
    """The edges among ``wires`` as an (edges, 2) array of positions, in the order given."""
    position = {wire: index for index, wire in enumerate(wires)}
    pairs = [(position[a], position[b]) for a, b in edges if a in position and b in position]
    return np.array(pairs, np.int64).reshape(-1, 2)


def checked_edge(edge: Any) -> Edge:
    """An edge as a pair of distinct wires."""
    try:
        first, second = [] if isinstance(edge, str) else edge
        hash((first, second))
    except (TypeError, ValueError):
        raise ValueError(f"an edge must be a pair of wires, got {edge!r}") from None
    if first == second:
        raise ValueError(f"the edge {edge!r} is a self-loop on wire {first!r}")
    return first, second


def _listed(wires: int | Iterable[Wire]) -> list[Wire]:
    if not isinstance(wires, Iterable):
        check_qubit_count(_positive(wires, "the number of wires"))
        return list(range(wires))
    listed = list(wires)
    check_qubit_count(len(listed))
    if len(set(listed)) < len(listed):
        raise ValueError(f"wire {next(w for w in listed if listed.count(w) > 1)!r} is listed twice")
    return listed


def _flip_rates(rates: Any, wire: Wire) -> tuple[float, float]:
    try:
        up, down = rates
    except (TypeError, ValueError):
        raise ValueError(
            f"the readout errors of wire {wire!r} must be a pair of rates, got {rates!r}"
        ) from None
    return _probability(up, f"wire {wire!r}"), _probability(down, f"wire {wire!r}")


def _probability(rate: object, owner: str) -> float:
    if not isinstance(rate, Real) or not 0 <= float(rate) <= 1:
        raise ValueError(f"the error rate of {owner} must be between 0 and 1, got {rate!r}")
    return float(rate)


def _positive(size: object, name: str) -> int:
    """Check the size of a graph."""
    if not isinstance(size, Integral) or size < 1:
        raise ValueError(f"{name} must be a positive whole number, got {size!r}")
    return int(size)


def canonical_name(name: str) -> str | None:
    """The usual spelling of a connectivity's name, or None if the text names none."""
    name = name.strip().lower().replace("_", "-")
    if sized := _SIZED_LATTICE.fullmatch(name):
        return f"{sized[1]}:{int(sized[2])}x{int(sized[3])}"
    name = _SYNONYMS.get(name, name)
    return name if name in _SHAPES else None


def named_connectivity(name: str, wires: Iterable[Wire]) -> Connectivity | None:
    """The graph that one of ``CONNECTIVITY_NAMES`` means for some wires; None for other text.

    In a lattice, an integer wire is the qubit of that number, and in a grid or a square lattice
    a pair of integers is a row and a column. Other labels fill the lattice in wire order.
    """
    known = canonical_name(name)
    if known is None:
        return None
    wires = sorted_wires(wires)
    if known == "none":
        return Connectivity(wires=wires)
    if known == "star":
        return Connectivity([(wires[0], leaf) for leaf in wires[1:]], wires=wires)
    if known == "all":
        return Connectivity.complete(wires)
    if known not in ("line", "ring"):
        return _on_lattice(known, wires)
    edges: Sequence[Edge] = list(pairwise(wires))
    if _are_numbers(wires):  # A skipped number is a qubit in between, which a CZ cannot jump.
        edges = [(a, b) for a, b in pairwise(wires) if b - a == 1]
    closing = [(wires[0], wires[-1])] if known == "ring" and len(wires) > 1 else []
    return Connectivity([*edges, *closing], wires=wires)


def _on_lattice(name: str, wires: Sequence[Wire]) -> Connectivity:
    kind, _, size = name.partition(":")
    if kind == "square-lattice":
        if _are_sites(wires):
            present = set(wires)
            steps = (((r, c), to) for r, c in wires for to in ((r, c + 1), (r + 1, c)))
            return Connectivity([step for step in steps if step[1] in present], wires=wires)
        count = max([0, *wires]) + 1 if _are_numbers(wires) else len(wires)
        check_qubit_count(count)
        columns = math.isqrt(count - 1) + 1
        lattice = Connectivity.grid(columns, columns).restricted_to(range(count))
    else:
        rows, columns = map(int, size.split("x"))
        lattice = (Connectivity.grid if kind == "grid" else Connectivity.heavy_hex)(rows, columns)
    if _are_numbers(wires):
        return lattice
    count = len(lattice.wires)
    if kind == "grid" and _are_sites(wires):
        wires = [divmod(qubit, columns) for qubit in range(count)]
    elif len(wires) > count:
        raise ValueError(f"{name!r} has {count} qubits, too few for {len(wires)} wires")
    pairs = index_pairs(lattice.edges, range(len(wires))).tolist()
    return Connectivity([(wires[a], wires[b]) for a, b in pairs], wires=wires)


def _are_numbers(wires: Sequence[Wire]) -> TypeGuard[Sequence[int]]:
    return all(isinstance(wire, int) for wire in wires)


def _are_sites(wires: Sequence[Wire]) -> TypeGuard[Sequence[tuple[int, int]]]:
    """Whether there are wires, and each is a row and a column."""
    return bool(wires) and all(
        isinstance(wire, tuple) and len(wire) == 2 and all(isinstance(k, Integral) for k in wire)
        for wire in wires
    )
