"""Which products of a generator and the Hamiltonian's terms are worth measuring.

Most words of a molecule's commutators have means near zero on any state that the run will meet.
They are left out, and count as zero. Terms with the same flip go together, as their parts cancel.
What is left out must neither move the minimum, nor hide a wrong angle: the guess may be exact, and
the device not. So each choice is tried on guessed states, and on changes of them in all directions.
"""

import numpy as np

from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import PauliSum
from pennylane_ht.measuring.derivatives.gradient import Gradient
from pennylane_ht.optimisation.newton import Outlook
from pennylane_ht.states.from_gates.tangents import Tangents

_DROPPED, _MOST_DROPPED = 0.06, 0.18  # Of the error: when terms are chosen, and before they grow.
_CAUTION = *(0.7 ** np.arange(12)), -1  # The last keeps everything.
_ALONG_THE_STEP = 0.0, 0.5, 1.0, 1.0, 1.4  # Where the tried states lie.
_SCATTER = 0.015  # Of their angles.
_CHANGES, _SMALL = 6, 1e-3
_WRONG_ANGLES = 16  # A change costs this many errors, shared evenly among the directions.


class TermChoice:
    """The products that one run keeps. One that has been kept stays, as new words need a plan."""

    def __init__(self, error: float) -> None:
        self._error, self._kept = error, dict[bytes, Array]()

    def choose(self, ways: Gradient, observable: PauliSum, outlook: Outlook) -> tuple[Array, Array]:
        """A (generators, terms) mask, and the bias that it leaves in each derivative here."""
        tangents, inverse = ways.tangents, outlook.inverse.diagonal()
        assert tangents is not None
        flips, words = tangents.flips, observable.words.keys().tobytes()
        here, parts = self._tried(tangents, outlook)
        kept = np.zeros(here.shape, bool)
        kept[:, flips] = self._kept.get(words, False) | ~ways.is_bare[:, None]

        def harm(mask: Array) -> float:
            biases = (parts * ~mask).sum(axis=2) @ ways.combination.T
            return float(np.sum(biases**2 @ inverse)) / 2 / self._error

        if harm(kept) > _MOST_DROPPED:
            costs = inverse[:, None] * np.sum(parts**2, axis=0) / 2 / self._error * ~kept
            # The parts of a derivative may add up to more than independent ones would.
            masks = (kept | ~cheapest(costs, _DROPPED * p, np.bincount(flips)) for p in _CAUTION)
            kept = next(mask for mask in masks if harm(mask) <= _DROPPED)
        self._kept = {words: kept[:, flips]}
        return self._kept[words], ways.combination @ (here * ~kept).sum(axis=1)

    def _tried(self, tangents: Tangents, outlook: Outlook) -> tuple[Array, Array]:
        """The parts here, and those on all that is tried, each with its weight."""

        def parts(step: Array) -> Array:
            return tangents.parts(tangents.state_after(step))

        rng, count, found = np.random.default_rng(0), len(outlook.step), []
        for part in _ALONG_THE_STEP:
            # High above the minimum, a bias matters less.
            height = self._error + outlook.height * (1 - part) ** 2
            step = part * outlook.step + rng.normal(0, _SCATTER, count) * (part > 0)
            found.append(parts(step) * np.sqrt(self._error / height / len(_ALONG_THE_STEP)))
        each = self._error * min(_WRONG_ANGLES / count, 1)
        sizes, centre = np.sqrt(2 * each * outlook.inverse.diagonal()), parts(outlook.step)
        for change in rng.choice([-1, 1], (_CHANGES, count)) * sizes.clip(max=1):
            found.append((parts(outlook.step + _SMALL * change) - centre) / _SMALL / _CHANGES**0.5)
        return parts(np.zeros(count)), np.array(found)


def cheapest(costs: Array, allowed: float, gains: Array | int = 1) -> Array:
    """A mask of the entries with the least cost for their gain, within a total cost."""
    order, chosen = np.argsort(costs / gains, axis=None, kind="stable"), np.zeros(costs.shape, bool)
    chosen.flat[order[np.cumsum(costs.flat[order]) <= allowed]] = True
    return chosen
