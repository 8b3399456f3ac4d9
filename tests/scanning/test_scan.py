"""Whole scans: their error bars, their shots, their inputs and their failures."""

import gc
import itertools
import tracemalloc
import warnings

import numpy as np
import pennylane as qml
import pytest
import scipy.optimize
from pennylane import X, Z

import pennylane_ht as ht
from tests.scanning.paths import (
    FIELDS,
    PAIR_START,
    assert_found,
    energies_at,
    ground,
    pair,
    pair_at,
    spins,
    tailored,
)

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error:(scan|tailor_measurements)")]

HAMILTONIANS = [spins(field) for field in FIELDS]
LOWEST = ground(HAMILTONIANS)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def scores(surfaces, lowest):
    """The errors of the energies and of all their differences, over their bars."""
    pairs = list(itertools.combinations(range(len(lowest)), 2))
    found = np.array([[s.difference(*both) for both in pairs] for s in surfaces])
    differences = (found[..., 0] - [lowest[a] - lowest[b] for a, b in pairs]) / found[..., 1]
    energies = np.array([(s.energies - lowest) / s.standard_errors for s in surfaces])
    return energies, differences


def test_pooling_saves_shots_and_all_are_accounted_for():
    qnode = tailored(pair)
    with qml.Tracker(qnode.device) as tracker:
        surface = ht.scan(qnode, PAIR_START, HAMILTONIANS)
    assert_found(surface, pair, HAMILTONIANS, LOWEST)
    assert tracker.totals["shots"] == surface.shots == sum(m.shots for m in surface.minima)
    alone = sum(ht.minimize(tailored(pair), PAIR_START, args=[h]).shots for h in HAMILTONIANS)
    assert surface.shots < alone / 2
    assert np.linalg.eigvalsh(surface.covariance).min() > 0
    assert surface.difference(3, 2).standard_error < surface.standard_errors[3] / 1.5


@pytest.mark.parametrize(
    ("fields", "seeds"), [(FIELDS, 36), ([0.3, 1.4, 0.35, 0.9, 0.5], 16)], ids=["path", "unordered"]
)
def test_the_error_bars_cover_energies_and_differences(fields, seeds):
    hamiltonians = [spins(field) for field in fields]
    surfaces = [
        ht.scan(tailored(pair, seed=seed), PAIR_START, hamiltonians, error=3e-3)
        for seed in range(seeds)
    ]
    for found in scores(surfaces, ground(hamiltonians)):
        assert 0.6 < rms(found) < 1.25 and np.mean(np.abs(found) < 2) > 0.88
        assert np.abs(found.mean(axis=0)).max() < 1
    own = np.array([energies_at(pair, surface.x, hamiltonians) for surface in surfaces])
    unpooled = np.array([[(m.energy, m.standard_error) for m in s.minima] for s in surfaces])
    found = (unpooled[..., 0] - own) / unpooled[..., 1]
    assert abs(found.mean()) < 3.5 / np.sqrt(found.size) and 0.75 < rms(found) < 1.2


def test_the_error_bars_cover_a_noisy_circuit_that_has_no_guess():
    def noisy(angle, field):
        qml.RY(angle, 0)
        qml.AmplitudeDamping(0.1, 0)
        qml.CNOT([0, 1])
        return qml.expval(spins(field))

    def lowest(field):
        def energy(angle):
            return energies_at(noisy, [angle], [field], "default.mixed")[0]

        return scipy.optimize.minimize_scalar(energy, (3, 4)).fun

    devices = (qml.device("default.mixed", seed=seed) for seed in range(15))
    surfaces = [ht.scan(tailored(noisy, device=d), 3.5, FIELDS[:4], error=5e-3) for d in devices]
    for found in scores(surfaces, np.array([lowest(field) for field in FIELDS[:4]])):
        assert 0.4 < rms(found) < 1.35


class Drifting(qml.devices.Device):
    """Its first angle is off by an amount that nothing tells, and it may fail at some job."""

    def __init__(self, offset=0.0, failing=(), fault=None):
        super().__init__()
        self.offset, self.failing, self.fault = offset, failing, fault
        self.inner, self.jobs, self.taken = qml.device("default.qubit", seed=0), 0, 0

    def execute(self, circuits, execution_config=None):
        self.jobs += 1
        if self.jobs in self.failing:
            raise self.fault
        self.taken += sum(tape.shots.total_shots for tape in circuits)
        first = qml.RY(self.offset, 0)
        return self.inner.execute(tuple(t.copy(ops=[first, *t.operations]) for t in circuits))


def test_the_curve_follows_the_device_and_not_the_guess():
    surface = ht.scan(tailored(pair, device=Drifting(0.4)), PAIR_START, HAMILTONIANS, error=3e-3)
    assert (
        surface.converged and (abs(surface.energies - LOWEST) < 4 * surface.standard_errors).all()
    )
    real = surface.x + np.array([0.4, 0, 0])
    assert (energies_at(pair, real, HAMILTONIANS) - LOWEST < 6e-3).all()


def test_gates_that_depend_on_the_point_share_no_shots():
    def tilted(angle, tilt):
        qml.RY(angle, 0)
        qml.RX(tilt, 0)
        return qml.expval(Z(0))

    tilts = np.array([0.3, 0.4, 0.5])
    surface = ht.scan(tailored(tilted), 3.0, tilts, error=5e-3)
    assert_found(surface, tilted, tilts, -np.cos(tilts), 5e-3)


def test_unrelated_constant_and_repeated_points():
    points = [spins(0.5), 2 * qml.I(0), X(0) - Z(1), spins(0.6), spins(0.6)]
    surface = ht.scan(tailored(pair), PAIR_START, points, error=5e-3)
    assert (abs(surface.energies - ground(points)) <= 4 * surface.standard_errors).all()
    assert surface.converged and surface.energies[1] == 2


def test_words_may_appear_and_vanish_with_one_search():
    points = [spins(0.5) + max(k - 1, 0) * 0.05 * Z(0) @ X(1) for k in range(4)]
    points, cache = [point.simplify() for point in [*points, points[0]]], ht.GroupingCache()
    surface = ht.scan(tailored(pair, cache=cache), PAIR_START, points, error=3e-3)
    assert_found(surface, pair, points, ground(points), 3e-3)
    assert cache.searches == 1


def test_all_kinds_of_point_give_the_same_curve():
    openfermion = pytest.importorskip("openfermion")
    fields, hamiltonians = FIELDS[:3], HAMILTONIANS[:3]

    def converting(x, operator):
        assert isinstance(operator, openfermion.QubitOperator)
        return pair(x, qml.from_openfermion(operator))

    operators = [ht.to_openfermion(own) for own in hamiltonians]
    kinds = [
        (pair_at, fields),
        (pair, iter(hamiltonians)),
        (pair, [own.pauli_rep for own in hamiltonians]),
        (pair, operators),
        (converting, operators),
    ]
    first, *rest = (ht.scan(tailored(f), PAIR_START, points, error=0.01) for f, points in kinds)
    assert first.positions.tolist() == fields.tolist() and rest[0].positions.tolist() == [0, 1, 2]
    for surface in rest:
        assert surface.energies == pytest.approx(first.energies, abs=1e-9)


@pytest.mark.parametrize("options", [{"allocation": "full"}, {"symmetries": True}, {"twirl": True}])
def test_the_decorators_options_apply(options):
    qnode = tailored(pair, **options)
    with qml.Tracker(qnode.device) as tracker:
        surface = ht.scan(qnode, PAIR_START, HAMILTONIANS[:3], error=5e-3)
    assert_found(surface, pair, HAMILTONIANS[:3], LOWEST[:3], 5e-3)
    assert tracker.totals["shots"] == surface.shots


def test_last_digits_and_signs_that_change_from_call_to_call():
    rng, signs = np.random.default_rng(0), itertools.cycle([1, 1, -1])

    def rebuilt(angle, field, sign=1):
        qml.RY(angle, 0)
        return qml.expval(sign * (field + 1e-14 * rng.normal()) * X(0) + 0.4 * Z(0))

    lowest = -np.hypot([0.2, 0.3], 0.4)
    assert_found(ht.scan(tailored(rebuilt), 3.0, [0.2, 0.3]), rebuilt, [0.2, 0.3], lowest)
    with pytest.warns(UserWarning, match="signs of the observable's terms change"):
        surface = ht.scan(tailored(lambda x, p: rebuilt(x, p, next(signs))), 3.0, [0.2, 0.3])
    assert surface.energies == pytest.approx(lowest, abs=6e-3)
    with pytest.raises(ValueError, match="another observable at each call"):
        ht.scan(tailored(lambda x, p: rebuilt(x, p + rng.normal())), 3.0, [0.2, 0.3])


def test_a_failed_point_is_named_and_the_others_are_kept():
    def fragile(x, field):
        if field == FIELDS[2]:
            raise RuntimeError("the SCF has not\nconverged")
        return pair_at(x, field)

    with pytest.warns(UserWarning, match="1 of 6 .* point 2, as it raised RuntimeError: the SCF"):
        surface = ht.scan(tailored(fragile), PAIR_START, FIELDS, error=5e-3)
    kept = np.arange(6) != 2
    assert not surface.converged and [m.converged for m in surface.minima] == kept.tolist()
    assert np.isnan([surface.energies[2], *surface.x[2]]).all()
    assert (abs(surface.energies - LOWEST) < 4 * surface.standard_errors)[kept].all()


def test_a_point_on_a_missing_wire_does_not_harm_its_neighbours():
    points = [spins(0.5), spins(0.5) + 0.01 * X(5), spins(0.6)]
    device = qml.device("default.qubit", wires=2, seed=0)
    with pytest.warns(UserWarning, match="1 of 3 .* point 1, as it raised WireError"):
        ht.scan(tailored(pair, device=device), PAIR_START, points, error=0.01)


@pytest.mark.parametrize("budget", [3000, 30_000])
def test_shots_that_postselection_wastes_are_counted(budget):
    def rare(angle, field):
        qml.RY(angle, 0)
        qml.RY(0.4, 1)
        qml.measure(1, postselect=1)
        return qml.expval(field * X(0) + 0.4 * Z(0))

    qnode = tailored(rare, budget)
    with qml.Tracker(qnode.device) as tracker, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "scan")
        surface = ht.scan(qnode, 2.0, [0.1, 0.15, 0.2], error=0.02)
    assert tracker.totals["shots"] == surface.shots <= budget
    assert np.isfinite(surface.energies).any() or "postselection" in surface.causes[0]


@pytest.mark.parametrize(
    ("fault", "cause"), [(KeyboardInterrupt(), "interrupted"), (OSError("offline"), "offline")]
)
def test_nothing_is_lost_at_whichever_job_the_device_stops(fault, cause):
    ht.scan(tailored(pair, device=(device := Drifting())), PAIR_START, HAMILTONIANS[:3], error=0.01)
    counts = []
    for job in range(2, device.jobs + 1):
        stopping = Drifting(failing=range(job, 1000), fault=fault)
        with pytest.warns(UserWarning, match=cause):
            surface = ht.scan(
                tailored(pair, device=stopping), PAIR_START, HAMILTONIANS[:3], error=0.01
            )
        assert surface.shots == stopping.taken
        assert not (abs(surface.energies - LOWEST[:3]) > 4 * surface.standard_errors).any()
        counts.append(np.isfinite(surface.energies).sum())
    assert counts == sorted(counts) and set(counts) == {0, 1, 2, 3}


def test_a_device_that_never_works_raises_its_own_error():
    with pytest.raises(OSError, match="offline"):
        device = Drifting(failing=range(1000), fault=OSError("offline"))
        ht.scan(tailored(pair, device=device), PAIR_START, HAMILTONIANS)


@pytest.mark.parametrize("budget", [20, 400, 5_000, 60_000])
def test_the_budget_is_never_passed_and_its_end_is_named(budget):
    qnode = tailored(pair, budget)
    with qml.Tracker(qnode.device) as tracker, pytest.warns(UserWarning, match="the budget ended"):
        surface = ht.scan(qnode, PAIR_START, HAMILTONIANS, error=5e-4)
    assert tracker.totals.get("shots", 0) == surface.shots <= budget and not surface.converged
    assert not (abs(surface.energies - LOWEST) > 4 * surface.standard_errors).any()
    assert budget < 5_000 or (np.isfinite(surface.energies).all() and surface.shots > 0.9 * budget)


def test_a_point_that_needs_more_than_its_share_gets_it():
    points = [0.01 * spins(field) for field in np.linspace(0.3, 0.8, 30)] + [spins(0.5)]
    needed = ht.scan(tailored(pair), PAIR_START, points, error=3e-3).shots
    assert ht.scan(tailored(pair, 2 * needed), PAIR_START, points, error=3e-3).converged


def test_an_operator_that_the_qnode_builds_is_not_kept_for_each_point():
    def heavy(x, field):
        operator = spins(field)
        operator.ballast = np.ones(1 << 18)
        return pair(x, operator)

    def peak(count):
        gc.collect()
        tracemalloc.start()
        ht.scan(tailored(heavy), PAIR_START, np.linspace(0.3, 0.8, count), error=0.02)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(2)
    assert peak(12) - peak(2) < 10 * 2**21 / 4


def test_a_seed_repeats_the_scan_and_progress_is_shown(capsys):
    first, second = (
        ht.scan(tailored(pair), PAIR_START, HAMILTONIANS[:2], error=0.01, progress=shown)
        for shown in (False, True)
    )
    assert first.energies.tolist() == second.energies.tolist()
    assert "Measuring the energies" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("points", "keywords", "kind", "message"),
    [
        ([], {}, ValueError, "from 1 to 1,000 points, got none"),
        (itertools.count(), {}, ValueError, "from 1 to 1,000 points, got more"),
        (spins(0.5), {}, TypeError, "points must be a list"),
        (spins(0.5).pauli_rep, {}, TypeError, "points must be a list"),
        (0.7, {}, TypeError, "points must be a list"),
        ([qml.FermiC(0) * qml.FermiA(0)], {}, TypeError, "fermion-to-qubit mapping"),
        ([None], {}, ValueError, "one expval"),
        (HAMILTONIANS, {"error": 0}, ValueError, "error must be a positive number"),
        (HAMILTONIANS, {"positions": [1, 2]}, ValueError, "each of the 6 points"),
        (HAMILTONIANS[:1], {"positions": [np.nan]}, ValueError, "a finite number"),
        (HAMILTONIANS[:1], {"positions": "a"}, ValueError, "a finite number"),
    ],
)
def test_bad_input_is_refused_before_a_shot(points, keywords, kind, message):
    device = Drifting()
    with pytest.raises(kind, match=message):
        ht.scan(tailored(pair, device=device), PAIR_START, points, **keywords)
    assert not device.jobs
