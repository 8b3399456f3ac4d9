"""Error bars on states whose variance comes from outcomes that the shots may well miss."""

import numpy as np
import pennylane as qml
import pytest

import pennylane_ht as ht
from tests.oracles import dense
from tests.planning.checks import outcome_chances

WIDTH = 6
BITS = [f"{k:0{WIDTH}b}" for k in range(2**WIDTH)]


def each(letters, weight=1.0):
    """A word at every place of the chain."""
    spare = WIDTH - len(letters)
    return {"I" * k + letters + "I" * (spare - k): weight for k in range(spare + 1)}


def mostly(usual, rare, chance):
    state = np.zeros(2**WIDTH)
    state[[int(usual, 2), int(rare, 2)]] = np.sqrt([1 - chance, chance])
    return state


def estimates_from(plan, distributions, shots, runs=150, **options):
    rng, pairs = (
        np.random.default_rng(0),
        list(zip(plan.allocate(shots), distributions, strict=True)),
    )
    for _ in range(runs):
        drawn = [rng.multinomial(count, chances) for count, chances in pairs]
        counts = [{BITS[k]: own[k] for k in np.flatnonzero(own)} for own in drawn]
        yield plan.estimate(counts, **options)


def estimates_on(plan, state, shots):
    distributions = [outcome_chances(fragment.circuit, state) for fragment in plan.fragments]
    return list(estimates_from(plan, distributions, shots))


def assert_cover(pairs, exact):
    values, errors = np.array(list(pairs)).T
    assert errors.min() > 0
    assert np.mean(np.abs(values - exact) < 2 * errors) > 0.87
    assert np.mean(np.abs(values - exact) < 3 * errors) > 0.95


def flips(width, observable, shots):
    """All wires are 1 together, with the chance sin(angle / 2) ** 2."""

    def circuit(angle):
        qml.RY(angle, 0)
        for wire in range(width - 1):
            qml.CNOT([wire, wire + 1])
        return qml.expval(observable)

    return qml.QNode(circuit, qml.device("default.qubit", seed=0), shots=shots)


def magnetisation(width):
    return qml.sum(*map(qml.Z, range(width)))


@pytest.mark.slow
@pytest.mark.parametrize(("shots", "chance"), [(2, 0.3), (8, 0.2), (30, 0.07), (1000, 0.002)])
@pytest.mark.parametrize(
    ("terms", "usual", "rare"),
    [
        (each("Z"), "000000", "111111"),
        (each("Z"), "010101", "000000"),
        (each("Z") | each("X", 0.05), "000000", "111111"),
        (each("ZZ") | each("XX", 0.02), "000000", "010101"),
    ],
)
@pytest.mark.parametrize("informed", [False, True])
def test_one_outcome_flips_many_words(terms, usual, rare, informed, shots, chance):
    plan = ht.plan_measurements(terms, reference=usual if informed else None)
    state = mostly(usual, rare, chance)
    assert_cover(estimates_on(plan, state, shots), state @ dense(terms).real @ state)


def test_corrected_readout_errors_are_rare_outcomes_too():
    plan, flip = ht.plan_measurements(each("Z")), 0.01
    ones = np.array([bits.count("1") for bits in BITS])
    chances = flip**ones * (1 - flip) ** (WIDTH - ones)
    assert_cover(estimates_from(plan, [chances], 20, readout_errors=(flip, 0.2)), WIDTH)


def test_a_projector_keeps_its_bar_beside_an_observable_that_takes_most_shots():
    plan = ht.plan_measurements([qml.Projector([1] * WIDTH, range(WIDTH)), each("X")], "none")
    estimates = estimates_on(plan, mostly("000000", "111111", 0.02), 2000)
    assert_cover([(e.value[0], e.standard_error[0]) for e in estimates], 0.02)


def test_the_covariance_of_a_list_covers_sums_and_differences():
    plan = ht.plan_measurements([{word: 1.0} for word in each("Z")])
    estimates = estimates_on(plan, mostly("000000", "111110", 0.002), 500)
    for estimate in estimates:
        assert np.linalg.eigvalsh(estimate.covariance).min() > 0
        assert np.diag(estimate.covariance) == pytest.approx(estimate.standard_error**2)
    for a in np.array([[1, 1, 1, 1, 1, 1], [1, 0, 0, 0, 0, -1]]):
        pairs = [(a @ e.value, np.sqrt(a @ e.covariance @ a)) for e in estimates]
        assert_cover(pairs, a @ [*[0.996] * 5, 1])


@pytest.mark.slow
def test_shots_that_all_agree_do_not_give_a_bar_of_zero():
    observable = magnetisation(2)
    measure = ht.plan_measurements(observable).measure(flips(1, observable, 1000))
    assert_cover([measure(0.03) for _ in range(100)], 1 + np.cos(0.03))


@pytest.mark.slow
@pytest.mark.parametrize("angle", [0.04, 0.06, 0.1])
def test_rounds_do_not_stop_before_rare_flips_could_have_shown(angle):
    observable = magnetisation(12)
    measure = ht.plan_measurements(observable).measure(flips(12, observable, 10**7), error=0.005)
    estimates, exact = [measure(angle) for _ in range(40)], 12 * np.cos(angle)
    assert all(estimate.converged for estimate in estimates)
    assert np.mean([(estimate.value - exact) ** 2 for estimate in estimates]) < (1.3 * 0.005) ** 2
    assert_cover(estimates, exact)


def test_a_budget_too_small_to_rule_out_rare_flips_does_not_converge():
    observable = magnetisation(6)
    with pytest.warns(UserWarning, match="budget ended"):
        estimate = ht.plan_measurements(observable).measure(flips(6, observable, 500), error=0.01)(
            0
        )
    assert estimate.value == pytest.approx(6) and not estimate.converged


@pytest.mark.slow
def test_shadows_cover():
    observable = magnetisation(4)
    take = ht.measure_shadow(flips(4, observable, 200), "none", max_circuits=30, seed=0)
    assert_cover([take(0.25).expval(observable) for _ in range(60)], 4 * np.cos(0.25))


@pytest.mark.slow
def test_density_matrices_cover():
    measure = ht.measure_density_matrices(flips(4, qml.Z(0), 300), "jordan_wigner", bodies=1)
    found, filling = [measure(0.3) for _ in range(100)], np.sin(0.15) ** 2
    assert_cover([(m.one_body[0, 0].real, m.one_body_error[0, 0].real) for m in found], filling)
    assert_cover([m.expval(qml.qchem.particle_number(4)) for m in found], 4 * filling)


@pytest.mark.parametrize(("informed", "shots"), [(False, 300), (True, 3000)])
def test_ordinary_bars_are_the_spread_of_the_shots(informed, shots):
    terms = each("ZZ") | each("XX", 0.7) | each("Z", 0.3) | each("X", 0.5)
    plan = ht.plan_measurements(terms, reference="101010" if informed else None)
    state = np.linalg.eigh(dense(terms))[1][:, 0]
    errors = np.array([estimate.standard_error for estimate in estimates_on(plan, state, shots)])
    assert np.mean(errors**2) == pytest.approx(plan.variance(state, shots=shots), rel=0.05)
