"""Threads, executors, progress and Ctrl-C."""

import _thread
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

import pennylane_ht as ht
from pennylane_ht.grouping import find
from pennylane_ht.grouping.search import restarts
from pennylane_ht.grouping.search.grouper import Grouper
from pennylane_ht.grouping.tasks import progress_bar
from tests.oracles import random_terms

TERMS = random_terms(np.random.default_rng(0), 10, 40)


def outline(**options):
    return [(set(g.terms), g.circuit) for g in ht.group_terms(TERMS, "ring", **options).groups]


@pytest.mark.parametrize("solver", ["auto", "restricted-algebraic"])
def test_the_number_of_workers_changes_nothing(solver):
    assert outline(solver=solver, workers=1) == outline(solver=solver, workers=3)


def test_the_seed_matters():
    options = {"solver": "restricted-algebraic", "subgraphs": 30}
    assert outline(seed=1, **options) != outline(seed=2, **options)


@pytest.mark.slow
def test_thread_and_process_pools_give_the_same_result():
    expected = outline()
    with ThreadPoolExecutor(2) as threads:
        assert outline(executor=threads) == expected
    with ProcessPoolExecutor(1, get_context("spawn")) as processes:
        assert outline(executor=processes, cutoff=lambda n: 3) == expected


@pytest.mark.slow
def test_restarts_and_shards_run_on_a_dask_cluster(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(find, "SHARD_TERMS", 20)
    expected = outline()
    cluster = distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster) as client:
        assert outline(executor=client.get_executor()) == expected
        counts = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(counts.values()) > 4


def test_ctrl_c_stops_the_search_and_its_threads(monkeypatch, request):
    # A background job inherits an ignored SIGINT, and then no interrupt would ever come.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    monkeypatch.setattr(restarts, "_attempt_budget", lambda *_: 10**12)  # It would never end.
    monkeypatch.setattr(restarts, "_LETTERS_PER_CALL", 1e6)
    make_moves, once, workers = Grouper.make_moves, threading.Lock(), set()

    def interrupting(self, *arguments):
        workers.add(threading.current_thread())
        if once.acquire(blocking=False):
            _thread.interrupt_main()
        make_moves(self, *arguments)

    monkeypatch.setattr(Grouper, "make_moves", interrupting)
    with pytest.raises(KeyboardInterrupt):
        outline(workers=2)
    for worker in list(workers):
        worker.join(60)
        assert not worker.is_alive()


def test_a_bar_never_runs_past_its_end():
    with progress_bar("Steps", True) as bar:
        for _ in range(7):
            bar.update(100 / 6)
        assert bar.n == 100


def test_progress_is_shown_only_on_request(capsys):
    outline(effort="fast")
    assert "Grouping terms" not in capsys.readouterr().err
    outline(effort="fast", progress=True)
    assert "Grouping terms: 100%" in capsys.readouterr().err
