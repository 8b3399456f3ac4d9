"""The options of a ``qiskit.remote`` device: which primitive they ask for, and how it twirls."""

import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

from qiskit_ibm_runtime.options import EstimatorOptions, SamplerOptions
from qiskit_ibm_runtime.options.utils import Unset

from pennylane_ht.backends.lots import ShotLimits

_ESTIMATOR_ONLY = ("resilience_level", "resilience", "seed_estimator", "default_precision")
_DEFAULT_LEVEL = 1  # EstimatorOptions documents this level, which mitigates readout errors.
# By default, TwirlingOptions runs at most 32 copies of a circuit, with at least 64 shots each.
_MOST_COPIES, _LEAST_SHOTS = 32, 64


class RuntimeSettings:
    """A device's options, sorted by the primitive that takes them.

    Attributes:
        chooses_mitigation: Whether the device has an option that only the Estimator takes. Such a
            device gets the Estimator's mitigation, including its defaults.
    """

    def __init__(self, options: Mapping[str, Any]) -> None:
        given = {name: value for name, value in options.items() if name != "default_shots"}
        self.for_estimator = given
        self.for_sampler = {k: v for k, v in given.items() if k not in _ESTIMATOR_ONLY}
        self.chooses_mitigation = len(self.for_sampler) < len(given)
        # Building the options also checks them, before anything is planned or submitted.
        parsed = EstimatorOptions() if self.chooses_mitigation else SamplerOptions()
        parsed.update(**given)
        values = asdict(parsed)
        if (level := values.get("resilience_level", 0)) is Unset:
            level = _DEFAULT_LEVEL
        resilience = {k: v for k, v in values.get("resilience", {}).items() if v is not Unset}
        self.mitigates_readout = bool(resilience.get("measure_mitigation", level >= 1))
        self.mitigates_gates = bool(
            resilience.get("pec_mitigation") or resilience.get("zne_mitigation", level >= 2)
        )
        self.tags = list(values["environment"]["job_tags"] or ())
        self.rep_delay = values["execution"]["rep_delay"] or None
        self._twirling = {k: v for k, v in values["twirling"].items() if v not in (Unset, "auto")}

    def twirls_measurements(self, on_estimator: bool) -> bool:
        """Whether measurements are twirled, which is the default on the Estimator only."""
        return bool(self._twirling.get("enable_measure", on_estimator))

    def twirls(self, on_estimator: bool) -> bool:
        """Whether gates or measurements are."""
        return self.twirls_measurements(on_estimator) or bool(self._twirling.get("enable_gates"))

    def twirled_limits(self, limits: ShotLimits) -> ShotLimits:
        """Lots that twirling does not round up, as long as a batch has the shots for them."""
        copies, each = self._given
        if copies and each:
            fixed = copies * each
            return replace(limits, least=fixed, most=fixed, relaxed=replace(limits, most=fixed))
        # Where both are open, a lot below IBM's least becomes one copy with just its shots.
        step = copies or each or _LEAST_SHOTS
        return replace(limits, least=copies or each or 1, step=step, relaxed=limits)

    def twirled_copies(self, lot: int) -> tuple[int, int]:
        """How many twirled copies a lot becomes, and the shots of each.

        Where the device leaves both open, and IBM's choice would round the lot up, the job itself
        asks for the ones that are returned.
        """
        copies, each = self._given
        if copies:
            return copies, each or math.ceil(lot / copies)
        if not each:
            each = max(_LEAST_SHOTS, math.ceil(lot / _MOST_COPIES))
            each = next(size for size in range(min(each, lot), lot + 1) if lot % size == 0)
        return math.ceil(lot / each), each

    def twirling_for(self, lot: int) -> dict[str, int]:
        """The options that a twirled job needs, beside the device's own."""
        if any(self._given) or lot % _LEAST_SHOTS == 0:
            return {}
        return {"shots_per_randomization": self.twirled_copies(lot)[1]}

    @property
    def _given(self) -> tuple[int, int]:
        given = self._twirling
        return given.get("num_randomizations", 0), given.get("shots_per_randomization", 0)
