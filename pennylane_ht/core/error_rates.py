"""Error rates as plain values: their checks, and their fields in a file.

Each kind of rate is either one value for the whole device, or a mapping from wire or edge.
"""

from collections.abc import Callable, Mapping
from numbers import Real
from types import MappingProxyType
from typing import Any, TypeVar

from pennylane_ht.core import storage
from pennylane_ht.core.connectivity import checked_edge, index_pairs
from pennylane_ht.core.wires import Edge, Wire, plain_wire, sorted_wires

_Rate = TypeVar("_Rate")
FlipPair = tuple[float, float]
ReadoutRates = FlipPair | Mapping[Wire, FlipPair]
CzRates = float | Mapping[Edge, float]
StateRates = float | Mapping[Wire, float]

# At these rates the output of the channel no longer depends on its input.
FULLY_DEPOLARISING_CZ = 15 / 16
FULLY_DEPOLARISING_STATE = 3 / 4


def checked_readout(given: Any) -> ReadoutRates:
    """Flip chances as pairs: of reading 1 for 0, and 0 for 1."""
    return _by_wire(given, _flip_pair)


def checked_state(given: Any) -> StateRates:
    """Chances of a Pauli error on a qubit of the state."""
    return _by_wire(given, lambda r, owner: _rate(r, "state", owner, FULLY_DEPOLARISING_STATE))


def checked_cz(given: Any) -> CzRates:
    """Chances of a Pauli error after a CZ, with each edge in wire order."""
    if not isinstance(given, Mapping):
        return _rate(given, "CZ", "every edge", FULLY_DEPOLARISING_CZ)
    rates: dict[Edge, float] = {}
    for edge, value in given.items():
        rate = _rate(value, "CZ", f"edge {edge!r}", FULLY_DEPOLARISING_CZ)
        if rates.setdefault(_oriented(edge), rate) != rate:
            raise ValueError(f"the edge {edge!r} has a different CZ error rate in each direction")
    return MappingProxyType(rates)


def _oriented(edge: Any) -> Edge:
    """An edge with its ends in wire order."""
    first, second = sorted_wires(checked_edge(edge))
    return first, second


def encode_rates(readout: ReadoutRates, cz: CzRates, state: StateRates) -> dict[str, Any]:
    """The rates as JSON. A mapping becomes a list of records, with positions in ``wires``."""
    edges = list(cz) if isinstance(cz, Mapping) else []
    named = [wire for rates in (readout, state) if isinstance(rates, Mapping) for wire in rates]
    wires = sorted_wires([*named, *(wire for edge in edges for wire in edge)])

    def by_wire(rates: Any) -> Any:
        if not isinstance(rates, Mapping):
            return rates
        return [{"wire": q, "rate": rates[wire]} for q, wire in enumerate(wires) if wire in rates]

    pairs = sorted(index_pairs(edges, wires).tolist())
    return {
        "wires": storage.encode_wires(wires),
        "readout": by_wire(readout),
        "cz": [{"edge": [a, b], "rate": cz[wires[a], wires[b]]} for a, b in pairs]
        if isinstance(cz, Mapping)
        else cz,
        "state": by_wire(state),
    }


def decode_rates(record: Any) -> tuple[Any, Any, Any]:
    """The inverse of ``encode_rates``. The values of the rates are not checked yet."""
    wires = storage.decode_wires(record)

    def wire_of(entry: Any) -> Wire:
        if not 0 <= (position := storage.field(entry, "wire", int)) < len(wires):
            raise ValueError(f"the field 'wire' holds {position}, not a position in 'wires'")
        return wires[position]

    def edge_of(entry: Any) -> Edge:
        listed = {"edge": [storage.field(entry, "edge", list)]}
        ((a, b),) = storage.decode_pairs(listed, "edge", len(wires))
        return wires[a], wires[b]

    def decode(name: str, key_of: Callable[[Any], Any]) -> Any:
        value = storage.field(record, name, int | float | list | tuple)
        if not isinstance(value, list) or (value and not isinstance(value[0], dict)):
            return value
        rates = {key_of(entry): storage.field(entry, "rate", object) for entry in value}
        if len(rates) < len(value):
            raise ValueError(f"the field {name!r} gives one rate twice")
        return rates

    return decode("readout", wire_of), decode("cz", edge_of), decode("state", wire_of)


def _by_wire(given: Any, check: Callable[[Any, str], _Rate]) -> _Rate | Mapping[Wire, _Rate]:
    if not isinstance(given, Mapping):
        return check(given, "every wire")
    return MappingProxyType({plain_wire(w): check(r, f"wire {w!r}") for w, r in given.items()})


def _plain(given: Any) -> Any:
    return given.tolist() if hasattr(given, "tolist") else given


def _rate(given: Any, kind: str, owner: str, limit: float) -> float:
    rate = _plain(given)
    if rate is True or not isinstance(rate, Real) or not 0 <= float(rate) <= 1:
        raise ValueError(
            f"the {kind} error rate of {owner} must be a probability, got {given!r:.80}"
        )
    if float(rate) >= limit:
        raise ValueError(
            f"the {kind} error rate of {owner} is {rate}, which leaves no signal: "
            f"it must be below {limit}"
        )
    return float(rate)


def _flip_pair(given: Any, owner: str) -> FlipPair:
    plain = _plain(given)
    pair = plain if isinstance(plain, list | tuple) and len(plain) == 2 else (plain, plain)
    up, down = (_rate(rate, "readout", owner, 1) for rate in pair)
    if up + down >= 1:
        raise ValueError(
            f"the readout error rates of {owner} are {given!r}, which cannot be inverted: the "
            "chances of reading 1 for 0 and 0 for 1 must add up to less than 1"
        )
    return up, down
