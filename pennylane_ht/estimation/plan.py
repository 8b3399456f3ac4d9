"""A measurement plan: circuits, their shares of the shots, and weights on the words they read."""

from functools import cached_property

import numpy as np

from pennylane_ht.circuit import ReadoutCircuit, signed_supports
from pennylane_ht.connectivity import Connectivity
from pennylane_ht.estimation.budget import Lottery, Setting, spend
from pennylane_ht.estimation.coverage import Coverage
from pennylane_ht.estimation.options import PlanOptions
from pennylane_ht.estimation.splitting import Splitter
from pennylane_ht.jit import Array
from pennylane_ht.observable import PauliSum


class Plan:
    """Circuits, shares and weights."""

    def __init__(
        self,
        terms: PauliSum,
        coverage: Coverage,
        shares: Array,
        labels: Array,
        pool: tuple[ReadoutCircuit, ...],
        connectivity: Connectivity,
        options: PlanOptions,
    ) -> None:
        self.terms, self.coverage, self.shares = terms, coverage, shares
        self.labels, self.pool, self.connectivity, self.options = (
            labels,
            pool,
            connectivity,
            options,
        )
        self.offset = terms.offset
        self._memo: dict[int | None, list[Setting]] = {}

    @cached_property
    def _lottery(self) -> Lottery:
        return Lottery.of(self.coverage, self.terms.coefficients)

    def needs_draw(self, shots: int | None) -> bool:
        """Whether a budget is too small to read every word, so that circuits are drawn."""
        full = self.options.allocation == "full"
        return shots is not None and not full and shots < len(self.coverage.fewest)

    def settings(self, shots: int | None, rng: np.random.Generator | None = None) -> list[Setting]:
        """What to run for a total of ``shots``."""
        if shots is not None and self.needs_draw(shots):
            lottery = self._lottery
            counts, boosts = lottery.draw(shots, np.random.default_rng(rng).random())
            cover = lottery.coverage
            factors = cover.by_row(cover.fractions(lottery.shares) * cover.spread(boosts))
            return [
                self._setting(lottery.used[g], int(counts[g]), factors[g])
                for g in np.flatnonzero(counts)
            ]
        if shots not in self._memo:
            counts = np.zeros(len(self.coverage), np.int64)
            if shots is None or not len(counts):
                counts[self.coverage.fewest] = 1
            elif self.options.allocation == "full":
                counts += shots
            else:
                splitter = (
                    Splitter(self.terms.coefficients) if self.options.chooses_circuits else None
                )
                counts = spend(self.coverage, self.shares, shots, splitter)
            used = np.flatnonzero(counts)
            part = self.coverage.take(used)
            factors = part.by_row(part.fractions(counts[used]))
            self._memo[shots] = [
                self._setting(g, shots and int(counts[g]), f)
                for g, f in zip(used, factors, strict=True)
            ]
        return self._memo[shots]

    def _setting(self, index: int, shots: int | None, factors: Array) -> Setting:
        circuit, row = self.coverage.circuits[index], self.coverage.rows[index]
        signs, supports = signed_supports(circuit, self.terms.words.take(row))
        return Setting(circuit, shots, row, factors, np.zeros(len(row)), signs, supports)
