"""Removal of the bias that readout and CZ errors cause.

A wire that reads 1 for 0 with probability u, and 0 for 1 with probability d, reports on average
(1 - u - d) Z + (d - u). Counting its outcomes as (+-1 + u - d) / (1 - u - d) undoes that, in any
product over wires. CZ errors only damp each word, so its weight is divided by the damping.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pennylane_ht.core.connectivity import Connectivity, Wire
from pennylane_ht.core.jit import Array
from pennylane_ht.core.noise import Noise, ReadoutErrors, checked_noise, flip_rates
from pennylane_ht.planning.damping import DeviceNoise


def resolve_noise(
    noise: Noise | bool | None,
    readout_errors: ReadoutErrors | bool | None,
    connectivity: Connectivity,
    wires: Sequence[Wire],
    remembered: Noise | None = None,
) -> Noise | None:
    """The rates to correct for in a measurement of ``wires``, or None.

    Args:
        noise: The user's ``noise=``. It replaces the plan's, so False switches correction off.
        readout_errors: The user's ``readout_errors=``. True stands for the connectivity's.
        connectivity: The device graph, with the rates that True stands for.
        wires: The measured wires. With none, the options are only checked.
        remembered: The noise that a given plan was made for.

    Raises:
        ValueError: If the options conflict, a rate is bad, or the rates name other wires or edges.
    """
    if isinstance(readout_errors, bool | np.bool_):
        readout_errors = connectivity if readout_errors else None
    if readout_errors is None:
        return remembered if noise is None else checked_noise(noise, connectivity, wires)
    if noise is not None and noise is not False:
        raise ValueError(
            "noise= and readout_errors= conflict: give the rates once, "
            "as noise=ht.Noise(readout=..., cz=...)"
        )
    given = _readout_noise(readout_errors, connectivity, wires)
    if remembered is None or noise is False:
        return given
    known = flip_rates(remembered, wires)
    if known.any() and not np.array_equal(known, flip_rates(given, wires)):
        raise ValueError(
            "readout_errors= conflicts with the noise that the plan was made for: "
            "pass noise= to replace all of its rates"
        )
    return Noise(given.readout, remembered.cz, remembered.state)


def outcome_values(noise: Noise | None, wires: Sequence[Wire]) -> Array:
    """For each wire, the values to use in place of +1 and -1 for the outcomes 0 and 1.

    Their product over a Z-word has the mean that the word would have without readout errors.
    """
    return DeviceNoise(noise or Noise(), tuple(wires)).values


def symmetrised(noise: Noise | None) -> Noise | None:
    """The noise of a twirled measurement, in which a wire's two flip rates become their mean."""
    if noise is None:
        return None
    if isinstance(noise.readout, Mapping):
        means = {wire: sum(pair) / 2 for wire, pair in noise.readout.items()}
        return Noise(means, noise.cz, noise.state)
    return Noise(sum(noise.readout) / 2, noise.cz, noise.state)


def _readout_noise(given: Any, connectivity: Connectivity, wires: Sequence[Wire]) -> Noise:
    if isinstance(given, Connectivity) and given.readout_errors:
        # A broken qubit elsewhere on the chip is no reason to refuse.
        measured = {w: given.readout_errors[w] for w in wires if w in given.readout_errors}
        given = measured if measured or not wires else given
    elif isinstance(given, Mapping) and wires:  # Its keys stay, since they reveal wrong labels.
        given = dict.fromkeys(given, 0.0) | {wire: given[wire] for wire in wires if wire in given}
    try:
        noise = Noise(given)
        checked_noise(noise, connectivity, wires)
    except ValueError as error:
        raise ValueError(f"readout_errors: {error}") from None
    return noise
