import numpy as np
import pennylane as qml
import pytest

import pennylane_ht as ht
from pennylane_ht.estimation.correction import resolve_noise
from tests.noisy_devices import noisy_chances
from tests.oracles import dense, random_terms

RNG = np.random.default_rng(0)
TERMS, OTHER = random_terms(RNG, 3, 25), random_terms(RNG, 3, 10) | {"III": 0.5}
STATE = RNG.normal(size=(8, 2)) @ [1, 1j]
STATE /= np.linalg.norm(STATE)
ERRORS = {"readout": {0: (0.02, 0.1), 2: (0.05, 0.05)}, "cz": {(0, 1): 0.15, (2, 1): 0.05}}
NOISE, BITS = ht.Noise(**ERRORS), [f"{k:03b}" for k in range(8)]
CHIP = ht.Connectivity([(0, 1)], errors={(0, 1): 0.5}, readout_errors={0: (0.1, 0.2)})


def exact(terms):
    return np.vdot(STATE, dense(terms) @ STATE).real


def chances_of(plan, state=STATE):
    start = qml.StatePrep(state, range(3))
    circuits = (fragment.circuit.operations() for fragment in plan.fragments)
    return [noisy_chances([start, *gates], range(3), **ERRORS) for gates in circuits]


def ideal_counts(plan, state=STATE):
    return [dict(zip(BITS, np.rint(1e10 * p), strict=True)) for p in chances_of(plan, state)]


@pytest.mark.parametrize("reference", [None, STATE])
def test_the_bias_of_a_density_matrix_simulation_is_removed(reference):
    plan = ht.plan_measurements(TERMS, reference=reference)
    counts = ideal_counts(plan)
    assert plan.estimate(counts, noise=NOISE).value == pytest.approx(exact(TERMS), abs=1e-7)
    assert abs(plan.estimate(counts, ERRORS["readout"]).value - exact(TERMS)) > 0.01


def test_a_plan_remembers_its_noise_and_corrects_a_list():
    plan = ht.plan_measurements([TERMS, OTHER], noise=NOISE, reference=STATE)
    counts, wanted = ideal_counts(plan), [exact(TERMS), exact(OTHER)]
    assert plan.estimate(counts).value == pytest.approx(wanted, abs=1e-7)
    assert np.abs(plan.estimate(counts, noise=False).value - wanted).max() > 0.01


@pytest.mark.slow
def test_error_bars_grow_with_the_correction():
    plan, rng = ht.plan_measurements(TERMS), np.random.default_rng(1)
    pairs = list(zip(plan.allocate(2000), chances_of(plan), strict=True))
    runs = [[dict(zip(BITS, rng.multinomial(*p), strict=True)) for p in pairs] for _ in range(300)]
    values, errors = np.array([plan.estimate(counts, noise=NOISE) for counts in runs]).T
    assert values.std() == pytest.approx(errors.mean(), rel=0.12)
    assert errors[0] > 1.2 * plan.estimate(runs[0]).standard_error


def test_the_options_resolve_to_one_noise():
    def resolve(noise=None, readout_errors=None, remembered=None):
        return resolve_noise(noise, readout_errors, CHIP, (0, 1), remembered)

    own, gates = ht.Noise(0.01, 0.02), ht.Noise(cz=0.02)
    assert resolve() is resolve(False, False, own) is None
    assert resolve(remembered=own) == resolve(own, remembered=gates) == own
    assert resolve(None, 0.01, gates) == resolve(None, 0.01, own) == own
    assert resolve(False, 0.03, own) == ht.Noise(0.03)
    assert resolve(True) == ht.Noise({0: (0.1, 0.2)}, {(0, 1): 0.625})
    assert resolve(None, True) == ht.Noise({0: (0.1, 0.2)})
    for options in ((gates, 0.01), (True, True), (None, 0.03, own)):
        with pytest.raises(ValueError, match="conflict"):
            resolve(*options)


def test_a_plan_with_symmetries_is_exact_within_its_sector():
    terms = {"XXI": 1.0, "YYI": 0.3, "ZZI": 0.7, "XIX": -0.2, "ZIZ": 0.4, "IZZ": 1.1, "ZXX": 0.6}
    state = STATE + dense({"ZZI": 1}) @ STATE
    state /= np.linalg.norm(state)
    plan = ht.plan_measurements(terms, symmetries={"ZZI": 1}, noise=NOISE, reference=state)
    wanted = np.vdot(state, dense(terms) @ state).real
    assert plan.estimate(ideal_counts(plan, state)).value == pytest.approx(wanted, abs=1e-7)
