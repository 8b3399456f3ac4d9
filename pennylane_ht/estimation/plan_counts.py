"""The estimate of a plan from counts that the user gathered."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pennylane_ht.core.noise import Noise, ReadoutErrors
from pennylane_ht.estimation.error_bars import Sample, estimate_from, read_tally
from pennylane_ht.estimation.estimate import Estimate
from pennylane_ht.estimation.mitigation import corrected_setting, outcome_values, resolve_noise
from pennylane_ht.estimation.setting_weights import Coefficients
from pennylane_ht.planning.observable_list import ObservableList
from pennylane_ht.planning.plan import Plan


def estimate_plan(
    plan: Plan,
    counts: Sequence[Mapping[Any, int] | None],
    readout_errors: ReadoutErrors | bool | None,
    qiskit_order: bool,
    noise: Noise | bool | None = None,
) -> Estimate:
    """What ``Plan.estimate`` documents."""
    if isinstance(counts, Mapping | str) or not hasattr(counts, "__len__"):
        raise TypeError(f"counts must be a list of {len(plan)} mappings, one for each fragment")
    if len(counts) != len(plan):
        raise ValueError(f"the plan has {len(plan)} fragments, but got {len(counts)} counts")
    rates = resolve_noise(noise, readout_errors, plan.connectivity, plan.wires, plan.noise)
    tallies = [
        read_tally(given, len(plan.wires), f"counts[{number}]", qiskit_order)
        for number, given in enumerate(counts)
    ]
    shots = np.array([tally.counts.sum() for tally in tallies], np.int64)
    settings = [corrected_setting(s, rates, plan.wires) for s in plan._settings_with(shots)]
    measured = [tallies[index] for index in np.flatnonzero(shots)]
    terms = plan.terms
    coefficients = terms.matrix if isinstance(terms, ObservableList) else terms.coefficients
    table, eigenvalues = Coefficients(coefficients), outcome_values(rates, plan.wires)
    sample = Sample(settings, measured, table, eigenvalues)
    return estimate_from([sample], [1.0], plan.offset, sum(shots.tolist()))
