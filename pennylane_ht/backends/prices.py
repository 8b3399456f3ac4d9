"""What a provider charges. No price is built in: each comes from the device or from the user."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from numbers import Real
from typing import Any


@dataclass(frozen=True)
class Prices:
    """The price of a job, of each circuit in it, of a shot and of a second. None is unknown."""

    job: float | None = None
    circuit: float | None = None
    shot: float | None = None
    second: float | None = None

    def over(self, others: "Prices") -> "Prices":
        """With the other prices where these are unknown."""
        known = {name: price for name, price in asdict(self).items() if price is not None}
        return Prices(**asdict(others) | known)

    def of(self, circuits: int, shots: int, seconds: float | None) -> float | None:
        """That of one job, or None if it cannot be known."""
        if self == Prices() or (self.second and seconds is None):
            return None
        parts = (self.job, 1), (self.circuit, circuits), (self.shot, shots), (self.second, seconds)
        return sum((price or 0.0) * (count or 0) for price, count in parts)


def read_prices(given: Any) -> Prices | bool | None:
    """Check ``prices=``. True stands for the provider's own list."""
    if given is None or isinstance(given, bool):
        return given or None
    names = [field.name for field in fields(Prices)]
    if not isinstance(given, Mapping):
        raise TypeError(f"prices must be True or a mapping from some of {names}, got {given!r:.80}")
    for name, price in given.items():
        if name not in names:
            hint = ". A task of Braket's is a 'job'" * (name == "task")
            raise ValueError(f"prices has the key {name!r:.40}, but takes only {names}{hint}")
        if (
            isinstance(price, bool)
            or not isinstance(price, Real)
            or not 0 <= float(price) < math.inf
        ):
            raise ValueError(f"the price of a {name} must be a number from 0, got {price!r:.80}")
    return Prices(**{name: float(price) for name, price in given.items()})
