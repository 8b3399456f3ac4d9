"""A plan's circuits, cut down to the terms within each parameter's light cone."""

from collections.abc import Sequence

from pennylane_ht.core.connectivity import Connectivity, sorted_wires
from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import PauliSum
from pennylane_ht.core.options import SearchOptions
from pennylane_ht.planning.building import follow
from pennylane_ht.planning.observable_list import ObservableList
from pennylane_ht.tapes.plan_choice.plan_reuse import Planned


class ConePlans:
    """Plans for parts of the ``whole``, whose shares and weights assume nothing of the state."""

    def __init__(self, whole: Planned, connectivity: Connectivity, search: SearchOptions) -> None:
        self.whole, self._connectivity, self._search = whole, connectivity, search
        self._known: dict[bytes | None, Planned | None] = {}

    def within(self, cones: Sequence[Array | None]) -> list[Planned | None]:
        """The plan for each mask over the caller's words, or None for an empty one.

        A mask of None stands for all words. Only the plans of the latest masks are kept.
        """
        keys = [None if cone is None or cone.all() else cone.tobytes() for cone in cones]
        known = {key: plan for key, plan in self._known.items() if key is None or len(cones) == 1}
        for key, cone in zip(keys, cones, strict=True):
            if key not in known:
                is_new = key not in self._known
                known[key] = (
                    self._part(None if key is None else cone) if is_new else self._known[key]
                )
        self._known = known
        return [known[key] for key in keys]

    def _part(self, cone: Array | None) -> Planned | None:
        plan, positions = self.whole.plan, self.whole.positions
        terms = plan.terms
        if cone is None and not plan.design.problem.is_informed:
            return self.whole
        if cone is not None:
            kept = cone[positions]
            if not kept.any():
                return None
            terms, positions = _taken(terms, kept), positions[kept]
        return Planned(follow(plan, terms, self._connectivity, self._search, trust=0.0), positions)


def _taken(terms: PauliSum, kept: Array) -> PauliSum:
    words = terms.words.take(kept)
    words = words.on_wires(sorted_wires(words.support()))
    if isinstance(terms, ObservableList):
        return ObservableList.from_matrix(words, terms.matrix[:, kept.nonzero()[0]])
    return PauliSum(words, terms.coefficients[kept])
