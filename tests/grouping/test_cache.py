"""When the cache searches, when it does not, and that its answers stay right."""

import copy
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pennylane as qml
import pytest

import pennylane_ht as ht
from pennylane_ht.core.memo import Memo
from pennylane_ht.grouping import cache as cache_module
from tests.oracles import line, random_terms
from tests.workflow.circuits import energy_qnode, exact, operator

ANGLES = np.array([0.4, -1.1, 0.8, 2.0, -0.3])


def terms_for(seed, count=30):
    return random_terms(np.random.default_rng(seed), 5, count)


TERMS = terms_for(0)


def measure(cache, terms, connectivity="line", **options):
    """Check the exact energy and return the tapes."""
    tape = qml.workflow.construct_tape(energy_qnode())(ANGLES, operator(terms))
    options = {"effort": "fast"} | options
    tapes, combine = ht.tailor_measurements(tape, connectivity, cache=cache, **options)
    value = combine(qml.execute(tapes, qml.device("default.qubit")))
    assert value == pytest.approx(exact(terms, ANGLES))
    return tapes


@pytest.fixture
def cache():
    cache = ht.GroupingCache()
    measure(cache, TERMS)
    return cache


@pytest.fixture
def searches(monkeypatch):
    calls, real = [], cache_module.find_grouping
    monkeypatch.setattr(cache_module, "find_grouping", lambda *a: calls.append(a) or real(*a))
    return calls


@pytest.mark.parametrize(
    "terms",
    [
        dict(reversed(TERMS.items())),
        {text: -3 * c + 0.1 for text, c in TERMS.items()},
        dict(list(TERMS.items())[::5]),
        {text: c for text, c in TERMS.items() if text[2] == "I"},
        dict(list(TERMS.items())[5:]) | terms_for(1, 8),
        TERMS | terms_for(1, 45),
    ],
    ids=["order", "values", "few words", "a wire vanishes", "some new words", "many new words"],
)
def test_related_observables_need_no_search(cache, terms):
    measure(cache, terms)
    measure(cache, TERMS)
    assert (cache.searches, len(cache)) == (1, 1)


def test_a_wire_may_appear_while_another_vanishes():
    cache, middle = ht.GroupingCache(), random_terms(np.random.default_rng(1), 3, 20)
    inner = {f"I{text}I": c for text, c in middle.items()}
    for extra in ({"XYZII": 1.0, "YZIII": 0.5}, {"IIXYZ": 1.0, "IIIZY": 0.5}, {"XIIIX": 1.0}):
        measure(cache, inner | extra)
    assert cache.searches == 1


@pytest.mark.parametrize("terms", [terms_for(1), terms_for(1, 150) | TERMS])
def test_unrelated_observable_gets_its_own_search(cache, terms):
    measure(cache, terms)
    measure(cache, TERMS)
    assert (cache.searches, len(cache)) == (2, 2)


def test_zero_coefficients_cost_no_circuit(cache):
    heaviest = max(TERMS, key=lambda text: abs(TERMS[text]))
    assert len(measure(cache, dict.fromkeys(TERMS, 0.0) | {heaviest: 1.0})) == 1


def test_edges_and_options_are_part_of_the_key(cache):
    measure(cache, TERMS, [(b, a) for a, b in line(9)], workers=1, progress=False)
    assert cache.searches == 1
    for connectivity, options in (("none", {}), ("line", {"max_cz": 0})):
        tapes = measure(cache, TERMS, connectivity, **options)
        assert not any(op.name == "CZ" for tape in tapes for op in tape.operations)
    measure(cache, TERMS, "all")
    assert cache.searches == 4


def test_error_rates_matter_only_when_priced():
    cache = ht.GroupingCache()
    for penalty, expected in ((0.0, 1), (5.0, 3)):
        for rate in (0.01, 0.3):
            chip = ht.Connectivity(line(5), errors={(0, 1): rate})
            measure(cache, TERMS, chip, error_penalty=penalty)
        assert cache.searches == expected


def test_least_recently_used_goes_first():
    cache = ht.GroupingCache(maxsize=2)
    for seed in (0, 1, 0, 2, 0):
        measure(cache, terms_for(seed, 6))
    assert (cache.searches, len(cache)) == (3, 2)
    measure(cache, terms_for(1, 6))
    assert cache.searches == 4
    cache.clear()
    assert (cache.searches, len(cache)) == (4, 0)


def test_an_entry_does_not_grow_without_end():
    cache, core = ht.GroupingCache(), terms_for(0, 6)
    for seed in range(1, 20):
        measure(cache, core | terms_for(seed, 3))
    assert cache.searches == 1
    assert len(cache._entries[0].grouping.words) <= 4 * 9 + 3


def test_filled_ahead_of_time():
    cache = ht.GroupingCache()
    cache.add(ht.group_terms(TERMS, "line"))
    measure(cache, TERMS, seed=3)
    assert cache.searches == 0
    measure(cache, TERMS, max_cz=0)
    assert cache.searches == 1


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copies_are_warm_and_independent(cache, duplicate):
    qnode = ht.tailor_measurements(energy_qnode(shots=100), cache=cache, effort="fast")
    qnode(ANGLES, operator(TERMS))
    (step,) = duplicate(qnode.compile_pipeline)
    twin = step.args[0].cache
    measure(twin, TERMS)
    measure(twin, terms_for(1))
    assert (cache.searches, twin.searches) == (1, 2)


def test_each_qnode_has_its_own_cache_which_lasts(searches):
    decorator, observable = ht.tailor_measurements(effort="fast"), operator(TERMS)
    first, second = decorator(energy_qnode()), decorator(energy_qnode())
    for qnode in (first, first, qml.set_shots(first, 100), first.update(diff_method="adjoint")):
        qnode(ANGLES, observable)
    assert len(searches) == 1
    second(ANGLES, observable)
    assert len(searches) == 2


def test_one_search_serves_shifted_tapes(searches):
    tape = qml.workflow.construct_tape(energy_qnode())(qml.numpy.array(ANGLES), operator(TERMS))
    shifted, _ = qml.gradients.param_shift(tape)
    ht.tailor_measurements(shifted, effort="fast")
    assert (len(shifted), len(searches)) == (10, 1)


def test_concurrent_first_calls_make_one_search():
    cache, barrier = ht.GroupingCache(), threading.Barrier(6)
    tape = qml.workflow.construct_tape(energy_qnode(shots=999))(ANGLES, operator(TERMS))

    def shots(_):
        barrier.wait()
        return [part.shots for part in ht.tailor_measurements(tape, cache=cache)[0]]

    with ThreadPoolExecutor(6) as pool:
        results = list(pool.map(shots, range(6)))
    assert cache.searches == 1
    assert all(result == results[0] for result in results)


def test_an_interrupted_search_leaves_the_cache_usable(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    cache = ht.GroupingCache()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(cache_module, "find_grouping", interrupt)
        measure(cache, TERMS)
    measure(cache, TERMS)
    assert cache.searches == 1


def test_bad_arguments():
    with pytest.raises(ValueError, match="maxsize"):
        ht.GroupingCache(maxsize=0)
    with pytest.raises(TypeError, match="expected a Grouping"):
        ht.GroupingCache().add({"XX": 1.0})


def test_memo_is_bounded_and_computes_once():
    memo, computed = Memo(2), []
    for key in "abacab":
        assert memo.get(key, lambda key=key: computed.append(key) or key.upper()) == key.upper()
    assert (computed, len(memo)) == (list("abcb"), 2)
