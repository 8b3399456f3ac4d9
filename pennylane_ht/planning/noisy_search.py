"""Search options under which circuits avoid the CZs that a device's noise makes costly."""

from dataclasses import replace

import numpy as np

from pennylane_ht.core.connectivity import Connectivity
from pennylane_ht.core.noise import FULLY_DEPOLARISING_CZ, Noise, cz_rates
from pennylane_ht.core.options import SearchOptions

# Correcting a CZ error e divides the words on its edge by d = 1 - 16 e / 15. The search multiplies
# a group's cost by exp(penalty x rate), so it gets -log(d) / penalty as the rate, which must stay
# below 1.
_PENALTY, _LARGEST_RATE = 10.0, 0.99
# With all rates below this, the penalty hardly changes a grouping, and only slows its search.
_SMALL_RATE = 0.02
_BAD_EDGE = 2.0  # Times the median rate: edges beyond it are left out of some of the tries.


def search_for_noise(
    connectivity: Connectivity, search: SearchOptions, noise: Noise | None
) -> tuple[Connectivity, SearchOptions]:
    """The device and the options with which to find the grouping that a plan starts from.

    Raises:
        ValueError: If the options already have an ``error_penalty``.
    """
    if noise is None:
        return connectivity, search
    if search.error_penalty:
        raise ValueError(
            "give noise= or error_penalty=, not both: with noise=, the plan itself weighs each CZ "
            "by the shots that correcting its errors takes"
        )
    if cz_rates(noise, connectivity.edges).max(initial=0) <= _SMALL_RATE:
        return connectivity, search
    return _with_rates(connectivity, noise, np.inf), replace(search, error_penalty=_PENALTY)


def devices_to_try(connectivity: Connectivity, noise: Noise | None) -> list[Connectivity]:
    """The device with the noise's CZ rates, the same without its worst edges, and with none.

    Even a perfect CZ may not pay, since it can spread a word over more of the noisy readouts.
    """
    if noise is None or not connectivity.edges:
        return [connectivity]
    rates = cz_rates(noise, connectivity.edges)
    limits = [np.inf, _BAD_EDGE * np.median(rates), _SMALL_RATE, -np.inf]
    distinct = {int(np.sum(rates <= limit)): limit for limit in limits}
    return [_with_rates(connectivity, noise, limit) for limit in distinct.values()]


def _with_rates(connectivity: Connectivity, noise: Noise, limit: float) -> Connectivity:
    """The edges whose CZ rate is within a limit, each with the rate that stands for its cost."""
    rates = cz_rates(noise, connectivity.edges)
    costs = np.minimum(-np.log1p(-rates / FULLY_DEPOLARISING_CZ) / _PENALTY, _LARGEST_RATE)
    errors = {connectivity.edges[k]: float(costs[k]) for k in np.flatnonzero(rates <= limit)}
    return Connectivity(errors, wires=connectivity.wires, errors=errors)
