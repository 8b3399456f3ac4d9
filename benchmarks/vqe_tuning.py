"""The peers' settings in the VQE benchmark, and the search that found them."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from benchmarks import report
from benchmarks.vqe_methods import MOST_SHOTS, Descent, ExcitationSolve, Peer, run_peer
from benchmarks.vqe_model import ShotModel, shot_model

# What `python -m benchmarks.vqe --tune` finds, by method and case. H2's only serve --quick.
TUNED: dict[str, dict[str, Peer]] = {
    "descent": {
        "H2 0.7 Å": Descent(0.5, 50, 1.0),
        "H4 1.0 Å": Descent(0.06, 200, 1.02),
        "H4 1.5 Å": Descent(0.2, 200, 1.02),
        "LiH 1.6 Å": Descent(0.05, 600, 1.02),
        "LiH 2.6 Å": Descent(0.2, 300, 1.02),
    },
    "excitationsolve": {
        "H2 0.7 Å": ExcitationSolve("forward", 500, 1.5),
        "H4 1.0 Å": ExcitationSolve("backward", 500, 1.5),
        "H4 1.5 Å": ExcitationSolve("backward", 4000, 1.5),
        "LiH 1.6 Å": ExcitationSolve("backward", 640_000, 1.7),
        "LiH 2.6 Å": ExcitationSolve("shuffled", 40_000, 1.7),
    },
    "excitationsolve-ranked": {
        "H2 0.7 Å": ExcitationSolve("ranked", 500, 1.5),
        "H4 1.0 Å": ExcitationSolve("ranked", 128_000, 1.5),
        "H4 1.5 Å": ExcitationSolve("ranked", 64_000, 2.0),
        "LiH 1.6 Å": ExcitationSolve("ranked", 160_000, 1.7),
        "LiH 2.6 Å": ExcitationSolve("ranked", 80_000, 3.0),
    },
}

# The reported seeds count up from 0, so they stay below these.
FIRST_SEED = 1000
SCREENING_SEEDS, FINAL_SEEDS = range(FIRST_SEED, FIRST_SEED + 5), range(2000, 2021)
FINALISTS = 12
MARGIN = 1.5  # A setting is given up once it needs this multiple of the best one's shots.

Grid = tuple[Sequence, Sequence[int], Sequence[float]]  # The values of each field of a peer.


def grid_of(method: str, case: str) -> Grid:
    """The settings to try. LiH's runs are slow, so its grids are narrowed by earlier searches."""
    if method == "descent":
        growths = (1.0, 1.01, 1.02, 1.05, 1.1, 1.2, 1.4)
        if case == "LiH 1.6 Å":
            return (0.02, 0.05, 0.1, 0.2, 0.4), (200, 600, 2000, 6000), growths[1:-1]
        if case == "LiH 2.6 Å":
            return (0.1, 0.2, 0.3, 0.5), (100, 300, 1000, 3000), growths[1:-2]
        return (0.015, 0.03, 0.06, 0.12, 0.2, 0.35, 0.5, 1.0, 2.0), _doublings(25, 10), growths
    ranked = method.endswith("ranked")
    orders = ("ranked",) if ranked else ("forward", "backward", "shuffled")
    growths = (1.0, 1.3, 1.7, 2.2, 3.0)
    if case == "LiH 1.6 Å":
        return orders, _doublings(40_000 if ranked else 160_000, 6), growths
    if case == "LiH 2.6 Å" and ranked:
        return orders, _doublings(20_000, 5), (*growths[2:], 4.5, 7.0)
    if case == "LiH 2.6 Å":
        return orders, _doublings(20_000, 6), (*growths[1:], 4.5)
    return orders, _doublings(250, 11), (0.7, 1.0, 1.2, 1.5, 2.0, 3.0, 5.0, 8.0)


def _doublings(first: int, count: int) -> list[int]:
    return [first << k for k in range(count)]


def median_shots(peer: Peer, model: ShotModel, seeds: Sequence[int], budget: float) -> float:
    """The median of all shots, or infinity as soon as it is sure to exceed the budget."""
    totals = []
    for seed in seeds:
        totals.append(run_peer(peer, model, seed, budget).all_shots or math.inf)
        if totals.count(math.inf) > len(seeds) // 2:
            return math.inf
    return float(np.median(totals))


def _ranking(
    peers: Sequence[Peer], model: ShotModel, seeds: Sequence[int]
) -> list[tuple[float, Peer]]:
    """The median shots of each setting, best first. Equal ones keep their order."""
    best, scored = MOST_SHOTS, []
    for peer in peers:
        shots = median_shots(peer, model, seeds, MARGIN * best)
        best = min(best, shots)
        scored.append((shots, peer))
    return sorted(scored, key=lambda pair: pair[0])


def search(method: str, case: str, grid: Grid) -> tuple[float, Peer]:
    """The best setting, with its median shots on the final seeds."""
    kind, model = Descent if method == "descent" else ExcitationSolve, shot_model(case)

    def distance_from_middle(peer: Peer) -> float:
        return sum(abs(a.index(v) - (len(a) - 1) / 2) for a, v in zip(grid, peer, strict=True))

    # Good settings come early this way, so the others can be given up soon.
    peers = sorted(itertools.starmap(kind, itertools.product(*grid)), key=distance_from_middle)
    screened = [peer for _, peer in _ranking(peers, model, SCREENING_SEEDS)]
    # The best of hundreds on a few seeds is partly luck, so new seeds decide.
    return _ranking(screened[:FINALISTS], model, FINAL_SEEDS)[0]


def edges(peer: Peer, grid: Grid) -> list[str]:
    """The numbers of a setting that lie at an end of the grid, where a better one may be beyond."""
    return [
        field
        for field, value, axis in zip(peer._fields, peer, grid, strict=True)
        if not isinstance(value, str) and value in (axis[0], axis[-1])
    ]


def tuning_row(method: str, case: str) -> report.Row:
    """Search again, and compare the outcome with the stored setting."""
    grid = grid_of(method, case)
    shots, peer = search(method, case, grid)
    return {
        "case": f"{case}, {method}",
        "best setting": repr(peer),
        "all shots, millions": shots / 1e6,
        "settings tried": math.prod(map(len, grid)),
        "at the grid's edge": ", ".join(edges(peer, grid)) or "nothing",
        "as stored": "yes" if peer == TUNED[method].get(case) else "no",
    }
