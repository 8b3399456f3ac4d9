"""A device's error rates, and how they damp the words that a readout circuit reads.

Pauli noise in a Clifford circuit multiplies the mean of each word by a known factor. A CZ that is
followed by one of the 15 two-qubit Paulis with total probability e contributes (1 - 16 e / 15) if
the word is not the identity on its two qubits at that moment, since 8 of the 15 anticommute with
it.

Each kind of rate is either one value for the whole device, or a mapping from wire or edge.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from numbers import Real
from types import MappingProxyType
from typing import Any, TypeVar

import numpy as np

from pennylane_ht.core import storage
from pennylane_ht.core.circuit import ReadoutCircuit
from pennylane_ht.core.connectivity import (
    Connectivity,
    Edge,
    Wire,
    checked_edge,
    index_pairs,
    plain_wire,
    sorted_wires,
)
from pennylane_ht.core.jit import Array
from pennylane_ht.core.notices import warn

FlipRates = float | tuple[float, float]
ReadoutErrors = FlipRates | Mapping[Wire, FlipRates] | Connectivity

FORMAT_VERSION = 1
# Devices report the average gate infidelity, which is 4/5 of the probability of a Pauli error.
PAULI_PROBABILITY_PER_INFIDELITY = 5 / 4

_Rate = TypeVar("_Rate")
FlipPair = tuple[float, float]
ReadoutRates = FlipPair | Mapping[Wire, FlipPair]
CzRates = float | Mapping[Edge, float]
StateRates = float | Mapping[Wire, float]

# At these rates the output of the channel no longer depends on its input.
FULLY_DEPOLARISING_CZ = 15 / 16
FULLY_DEPOLARISING_STATE = 3 / 4


class Noise:
    """Error rates of a device, which the estimator corrects and the planner works around.

    A wire or edge that a mapping leaves out has no error. A ``Noise`` cannot be changed.

    Args:
        readout: The probability that a bit is misread: one rate, a pair of the probabilities of
            reading 1 for 0 and 0 for 1, a mapping from wire to either, or a ``Connectivity`` that
            knows them.
        cz: The probability that one of the 15 two-qubit Paulis follows a CZ: one rate, or a mapping
            from edge to rate. It is 5/4 of the average gate infidelity that devices report.
        state: The probability of X, Y or Z on each qubit of the prepared state: one rate, or a
            mapping from wire to rate. It shapes the plan and is never corrected.

    Raises:
        ValueError: If a rate is not a probability or is too large to invert. The message names
            its wire or edge.

    Example:
        >>> ht.Noise(readout=0.01, cz={(1, 0): 0.005})
        Noise(readout=(0.01, 0.01), cz={(0, 1): 0.005}, state=0.0)
    """

    __slots__ = ("_cz", "_key", "_readout", "_state")

    def __init__(
        self,
        readout: ReadoutErrors = 0.0,
        cz: float | Mapping[Edge, float] = 0.0,
        state: float | Mapping[Wire, float] = 0.0,
    ) -> None:
        if isinstance(readout, Connectivity):
            if not readout.readout_errors:
                raise ValueError("the connectivity knows no readout error rates")
            readout = readout.readout_errors
        self._readout = _by_wire(readout, _flip_pair)
        self._cz = _checked_cz(cz)
        self._state = _by_wire(state, _state_rate)
        self._key = tuple(frozenset(r.items()) if isinstance(r, dict) else r for r in self._plain())

    @property
    def readout(self) -> ReadoutRates:
        """The probabilities of reading 1 for 0 and 0 for 1: one pair, or a pair for each wire."""
        return self._readout

    @property
    def cz(self) -> CzRates:
        """The probability of an error after a CZ: one rate, or one for each edge, in wire order."""
        return self._cz

    @property
    def state(self) -> StateRates:
        """The probability of an error on a qubit of the state: one rate, or one for each wire."""
        return self._state

    def save(self, path: storage.FilePath) -> None:
        """Write versioned JSON. A failure leaves any existing file as it was."""
        storage.save_document(path, "noise", FORMAT_VERSION, encode_noise(self))

    @classmethod
    def load(cls, path: storage.FilePath) -> "Noise":
        """Read what ``save`` wrote.

        Raises:
            ValueError: If the file is damaged or comes from a newer release.
        """
        return storage.load_document(path, "noise", FORMAT_VERSION, decode_noise)

    def _plain(self) -> tuple[Any, ...]:
        parts = self._readout, self._cz, self._state
        return tuple(dict(part) if isinstance(part, Mapping) else part for part in parts)

    def __reduce__(self) -> tuple[Any, ...]:
        return Noise, self._plain()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Noise) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return "Noise(readout={!r}, cz={!r}, state={!r})".format(*self._plain())


def encode_noise(noise: Noise) -> dict[str, Any]:
    """The rates as JSON. A mapping becomes a list of records, with positions in ``wires``."""
    readout, cz, state = noise.readout, noise.cz, noise.state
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


def decode_noise(record: Any) -> Noise:
    """The inverse of ``encode_noise``. Any fault is a ``ValueError``."""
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

    return Noise(decode("readout", wire_of), decode("cz", edge_of), decode("state", wire_of))


def noise_of(connectivity: Connectivity) -> Noise:
    """The rates that a device reports: what ``noise=True`` stands for."""
    if not connectivity.readout_errors and not connectivity.errors:
        raise ValueError("noise=True needs a device or a connectivity that knows its error rates")
    cz = {
        edge: PAULI_PROBABILITY_PER_INFIDELITY * rate for edge, rate in connectivity.errors.items()
    }
    return Noise(connectivity.readout_errors, cz)


def checked_noise(given: Any, connectivity: Connectivity, wires: Sequence[Wire]) -> Noise | None:
    """Read the option ``noise=`` for a measurement of some wires.

    With no wires, this checks only what can be checked before the observable is known.
    """
    if given is None or isinstance(given, bool | np.bool_):
        if not given:
            return None
        if not wires and (connectivity.readout_errors or connectivity.errors):
            return Noise()
        # A broken qubit elsewhere on the chip is no reason to refuse.
        return noise_of(connectivity.restricted_to(wires))
    if not isinstance(given, Noise):
        raise TypeError(
            f"noise must be an ht.Noise, or True for the device's own rates, got {given!r:.80}"
        )
    for kind, rates in (("readout", given.readout), ("state", given.state)):
        if isinstance(rates, Mapping):
            unknown = rates.keys() - {*connectivity.wires, *wires}
            _require_match(f"{kind} error rates", rates, "measured wires", wires, unknown)
    if isinstance(given.cz, Mapping):
        measured = set(wires)
        edges = [edge for edge in connectivity.edges if measured.issuperset(edge)]
        unknown = {edge for edge in given.cz if not connectivity.has_edge(*edge)}
        if unknown:
            _require_match("CZ error rates", given.cz, "edges", edges, unknown)
    return given


def _require_match(
    name: str, rates: Collection[Any], kind: str, used: Sequence[Any], unknown: Collection[Any]
) -> None:
    """Allow rates for a larger chip, but warn if some keys are unknown and others missing."""
    lacking = [key for key in used if key not in rates]
    if rates and used and len(lacking) == len(used):
        raise ValueError(
            f"the {name} name none of the {kind} {list(used)!r:.200}; "
            f"they are for {list(rates)!r:.200}"
        )
    if lacking and unknown:
        extra = next(key for key in rates if key in unknown)
        warn(f"the {name} name {extra!r}, which is not among the {kind}, but not {lacking[0]!r}")


def flip_rates(noise: Noise, wires: Sequence[Wire]) -> Array:
    """For each wire, the probabilities of reading 1 for 0 and 0 for 1."""
    return np.array(_look_up(noise.readout, wires, (0.0, 0.0)), float).reshape(-1, 2)


def cz_rates(noise: Noise, edges: Sequence[Edge]) -> Array:
    """For each edge, in either direction, the probability of a Pauli error after its CZ."""
    if isinstance(noise.cz, Mapping):
        edges = [(a, b) if (a, b) in noise.cz else (b, a) for a, b in edges]
    return np.array(_look_up(noise.cz, edges, 0.0), float)


def state_rates(noise: Noise, wires: Sequence[Wire]) -> Array:
    """For each wire, the probability of a Pauli error on the prepared state."""
    return np.array(_look_up(noise.state, wires, 0.0), float)


def cz_damping(
    noise: Noise, circuit: ReadoutCircuit, wires: Sequence[Wire], supports: Array
) -> Array:
    """The factor by which a circuit's CZ errors damp each Z-word in ``supports``.

    The words are followed backwards from the measurement. Before the closing Hadamards they are
    X-words, and each CZ adds a Z beside each X.
    """
    damping = np.ones(len(supports))
    if not noise.cz or not circuit.cz_count:
        return damping
    edges = [edge for layer in reversed(circuit._cz_layers) for edge in layer]
    blank = np.zeros(len(supports), bool)
    x = dict(zip(wires, np.ascontiguousarray(supports.T, bool), strict=True))
    z: dict[Wire, Array] = {}
    for (a, b), rate in zip(edges, cz_rates(noise, edges), strict=True):
        x_a, x_b, z_a, z_b = x.get(a, blank), x.get(b, blank), z.get(a, blank), z.get(b, blank)
        damping[x_a | x_b | z_a | z_b] *= 1 - rate / FULLY_DEPOLARISING_CZ
        z[a], z[b] = z_a ^ x_b, z_b ^ x_a
    return damping


def _look_up(rates: Any, keys: Sequence[Any], default: Any) -> list[Any]:
    if isinstance(rates, Mapping):
        return [rates.get(key, default) for key in keys]
    return [rates] * len(keys)


def _checked_cz(given: Any) -> CzRates:
    """Chances of a Pauli error after a CZ, with each edge in wire order."""
    if not isinstance(given, Mapping):
        return _rate(given, "CZ", "every edge", FULLY_DEPOLARISING_CZ)
    rates: dict[Edge, float] = {}
    for edge, value in given.items():
        rate = _rate(value, "CZ", f"edge {edge!r}", FULLY_DEPOLARISING_CZ)
        first, second = sorted_wires(checked_edge(edge))
        if rates.setdefault((first, second), rate) != rate:
            raise ValueError(f"the edge {edge!r} has a different CZ error rate in each direction")
    return MappingProxyType(rates)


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


def _state_rate(given: Any, owner: str) -> float:
    return _rate(given, "state", owner, FULLY_DEPOLARISING_STATE)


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
