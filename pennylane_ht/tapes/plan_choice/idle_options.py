"""Warnings for the transform's options that turn out to be idle once the observables are known."""

from collections.abc import Sequence

from pennylane_ht.core.notices import warn_tailored
from pennylane_ht.core.options import STEERING
from pennylane_ht.planning.plan_options import LONE_PRECISION
from pennylane_ht.tapes.options.tailoring import Tailoring
from pennylane_ht.tapes.reading.request import Request


def warn_of_idle_options(requests: Sequence[Request], tailoring: Tailoring) -> None:
    """Name the options that cannot act on these requests, if they are a QNode's first."""
    if not requests or tailoring.derived.peek("options checked"):
        return
    if tailoring.plan_options.precision and all(len(r.observables) == 1 for r in requests):
        warn_tailored(LONE_PRECISION)
    given = tailoring.grouping if tailoring.plan is None else tailoring.plan.terms
    if given is not None and all(
        (given.words.find(request.observables.words) >= 0).all() for request in requests
    ):
        name = "grouping" if tailoring.plan is None else "plan"
        tailoring.search.without(STEERING, f"{name}= has a circuit for every term")
    tailoring.derived.put("options checked", True)
