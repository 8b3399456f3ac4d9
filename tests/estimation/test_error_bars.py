import numpy as np
import pennylane as qml
import pytest

import pennylane_ht as ht
from pennylane_ht.estimation.correction import outcome_values, resolve_noise
from tests.oracles import random_terms, sentence
from tests.planning.checks import mean_and_variance, outcome_chances, random_state

RNG = np.random.default_rng(0)
TERMS, STATE = random_terms(RNG, 3, 20) | {"III": 0.7}, random_state(RNG, 3)
ENERGY = mean_and_variance(TERMS, STATE)[0]
BITS = [f"{k:03b}" for k in range(8)]


@pytest.fixture(scope="module", params=[None, STATE, "110"], ids=["blind", "right", "wrong"])
def plan(request):
    return ht.plan_measurements(TERMS, reference=request.param)


def chances(plan):
    return [outcome_chances(fragment.circuit, STATE) for fragment in plan.fragments]


def ideal_counts(distributions, bits=BITS):
    return [
        dict(zip(bits, np.rint(p * 1e10 * (1 + k)), strict=True))
        for k, p in enumerate(distributions)
    ]


@pytest.mark.slow
def test_ideal_counts_give_the_energy_in_either_bit_order(plan):
    assert plan.estimate(ideal_counts(chances(plan))).energy == pytest.approx(ENERGY, abs=1e-7)
    flipped = ideal_counts(chances(plan), [text[::-1] for text in BITS])
    assert plan.estimate(flipped, qiskit_order=True).energy == pytest.approx(ENERGY, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("shots", [12, 400])
def test_samples_scatter_as_predicted(plan, shots):
    rng, pairs = (
        np.random.default_rng(1),
        list(zip(plan.allocate(shots), chances(plan), strict=True)),
    )
    results = [
        plan.estimate([dict(zip(BITS, rng.multinomial(n, p), strict=True)) for n, p in pairs])
        for _ in range(400)
    ]
    energies, errors = np.array(results).T
    variance = plan.variance(STATE, shots=shots)
    assert abs(energies.mean() - ENERGY) < 4 * np.sqrt(variance / 400)
    assert energies.var() == pytest.approx(variance, rel=0.25)
    assert 0.85 < np.mean(errors**2) / variance < (1.1 if shots == 400 else 3)


def test_a_missing_fragment_is_made_up_for_or_refused(plan):
    outcomes = set()
    for missing in range(len(plan)):
        counts = ideal_counts(chances(plan))
        counts[missing] = {} if missing % 2 else None
        others = {w for k, f in enumerate(plan.fragments) if k != missing for w in f.observable}
        outcomes.add(covered := others >= set(plan.fragments[missing].observable))
        if covered:
            assert plan.estimate(counts).energy == pytest.approx(ENERGY, abs=1e-7)
        else:
            with pytest.raises(ValueError, match="would be biased"):
                plan.estimate(counts)
    with pytest.raises(ValueError, match="would be biased"):
        plan.estimate([{}] * len(plan))
    assert True in outcomes


def test_readout_errors_are_undone(plan):
    rates = {0: (0.02, 0.1), 2: 0.05}
    confusion = np.kron(
        np.kron([[0.98, 0.1], [0.02, 0.9]], np.eye(2)), [[0.95, 0.05], [0.05, 0.95]]
    )
    counts = ideal_counts([confusion @ p for p in chances(plan)])
    assert plan.estimate(counts, rates).energy == pytest.approx(ENERGY, abs=1e-7)
    assert abs(plan.estimate(counts).energy - ENERGY) > 1e-4


def test_forms_of_readout_errors():
    def corrected_eigenvalues(form, wires):
        return outcome_values(resolve_noise(None, form, ht.Connectivity(wires=wires), wires), wires)

    device = ht.Connectivity([("a", "b")], readout_errors={"a": (0.1, 0.1), "b": (0.1, 0.1)})
    for form in (0.1, (0.1, 0.1), np.array([0.1, 0.1]), {"a": 0.1, "b": [0.1, 0.1]}, device):
        assert np.allclose(corrected_eigenvalues(form, "ab"), [[1.25, -1.25]] * 2)
    for form in (0.5, -0.1, np.nan, (0.1, 0.2, 0.3), "0.1", {0: 0.1}, ht.Connectivity.line("ab")):
        with pytest.raises(ValueError, match="readout_errors"):
            corrected_eigenvalues(form, "ab")


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ([], "1 fragments, but got 0"),
        ([{"0": 1}], "measures 2 wires"),
        ([{"0x1": 1}], "not a bit string"),
        ([{1: 1}], "not a bit string"),
        ([{"01": 0.5}], "not a number of shots"),
        ([{"01": -1}], "not a number of shots"),
        ([{"01": np.nan}], "not a number of shots"),
        ({"01": 1}, "list of 1 mappings"),
        ([["01"]], "must map bit strings"),
    ],
)
def test_malformed_counts_are_refused(counts, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ht.plan_measurements({"ZZ": 1.0}).estimate(counts)


def qnode(returns, shots=300, **device):
    @qml.set_shots(shots)
    @qml.qnode(qml.device("default.qubit", seed=0, **device))
    def circuit(angle=0.0):
        qml.StatePrep(STATE, range(3))
        qml.RX(angle, 0)
        return returns()

    return circuit


@pytest.mark.slow
def test_a_qnode_reports_an_honest_error(plan):
    energy = plan.measure(qnode(lambda: qml.expval(sentence(TERMS).operation())), guess=False)
    with qml.Tracker(energy.device) as tracker:
        energies, errors = np.array([energy() for _ in range(40)]).T
    assert tracker.totals["shots"] == 40 * 300
    predicted = np.sqrt(plan.variance(STATE, shots=300))
    assert abs(energies.mean() - ENERGY) < 4 * predicted / np.sqrt(40)
    assert energies.std() == pytest.approx(predicted, rel=0.35)
    assert errors.mean() == pytest.approx(predicted, rel=0.1)


def test_measure_uses_the_qnodes_own_coefficients():
    plan = ht.plan_measurements({"ZI": 1.0, "IZ": 1.0, "XX": 1.0})

    @qml.set_shots(10)
    @qml.qnode(qml.device("default.qubit"))
    def circuit():
        qml.X(1)
        return qml.expval(3 * qml.Z(1) + 0.5 * qml.I(0))

    assert plan.measure(circuit)().value == pytest.approx(-2.5)


def test_measure_refuses_what_it_cannot_do():
    plan = ht.plan_measurements({"Z": 1.0, "X": 1.0})

    def z():
        return qml.expval(qml.Z(0))

    for circuit, angle, message in [
        (qnode(lambda: qml.expval(qml.Y(1))), 0, "wire 1 is not in the connectivity"),
        (qnode(lambda: qml.var(qml.Z(0))), 0, "one expval"),
        (qnode(z, None), 0, "one number of shots"),
        (qnode(z, (5, 5)), 0, "one number of shots"),
        (qnode(lambda: qml.expval(qml.Z(0) + qml.X(0)), 1), 0, "at least 2 shots"),
        (qnode(z), np.zeros(2), "broadcast"),
    ]:
        with pytest.raises(ValueError, match=message):
            plan.measure(circuit)(angle)
