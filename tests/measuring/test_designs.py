"""Shots, plans and their statistics, through real QNodes."""

import numpy as np
import pennylane as qml
import pytest
from pennylane import numpy as pnp

import pennylane_ht as ht
from pennylane_ht.measuring import batch, designs
from tests.oracles import molecule, molecule_terms, random_terms
from tests.workflow.circuits import (
    ANGLES,
    TERMS,
    assert_same,
    energy_qnode,
    exact,
    operator,
    state_of,
    tapes_of,
)

MANY = random_terms(np.random.default_rng(3), 3, 30) | {"III": -2.0}
H = operator(MANY)
WRONG = np.random.default_rng(4).normal(size=8)

pytestmark = pytest.mark.filterwarnings("error:tailor_measurements")


def readouts(qnode, observable=H):
    return [(t.shots.total_shots, t.operations[8:]) for t in tapes_of(qnode, ANGLES, observable)]


def tailored(shots, **options):
    return ht.tailor_measurements(energy_qnode(shots=shots), **options)


def assert_statistics(values, mean, variance):
    """Both within four standard errors."""
    values = np.array(values)
    assert abs(values.mean() - mean) < 4 * np.sqrt(variance / len(values))
    squares = (values - mean) ** 2
    assert abs(squares.mean() - variance) < 4 * squares.std() / np.sqrt(len(values))


@pytest.mark.slow
@pytest.mark.parametrize("shots", [1, 3, 20, 1000])
@pytest.mark.parametrize(
    "options",
    [{}, {"reference": state_of(ANGLES)}, {"reference": WRONG}, {"overlap": False}],
    ids=["blind", "right reference", "wrong reference", "disjoint"],
)
def test_mean_and_spread(options, shots):
    plan = ht.plan_measurements(H, **options)
    copies = 400
    values = tailored([shots] * copies, seed=0, guess=False, **options)(ANGLES, H)
    assert_statistics(values, exact(MANY), plan.variance(state_of(ANGLES), shots=shots))


@pytest.mark.slow
@pytest.mark.parametrize("allocation", ["optimal", "norm", "uniform", "heuristic"])
@pytest.mark.parametrize("shots", [1, 2, 5, 12, 101, 10**6])
def test_shots_add_up(allocation, shots):
    assert sum(count for count, _ in readouts(tailored(shots, allocation=allocation))) == shots


def test_named_allocations():
    grouping = ht.group_terms(H)
    assert [count for count, _ in readouts(tailored(50, allocation="full"))] == [50] * len(grouping)
    even = readouts(tailored(10 * len(grouping), allocation="uniform"))
    assert [count for count, _ in even] == [10] * len(grouping)


def test_numbers_of_circuits():
    grouping = ht.group_terms(H)
    own = [circuit.operations() for circuit in grouping.circuits]
    exact_tapes = tapes_of(tailored(None), ANGLES, H)
    assert len(exact_tapes) <= len(grouping)
    assert any(gates not in own for _, gates in readouts(tailored(10**5, reference=WRONG)))
    assert len(readouts(tailored(10**5, max_circuits=len(grouping) + 1))) <= len(grouping) + 1
    assert all(gates in own for _, gates in readouts(tailored(10**5, grouping=grouping)))


def test_given_plan_is_run_as_it_stands():
    plan = ht.plan_measurements(MANY, "ring", reference=WRONG)
    reordered = operator(dict(reversed(MANY.items())))
    expected = zip(plan.allocate(5000), plan.fragments, strict=True)
    assert readouts(tailored(5000, plan=plan), reordered) == [
        (count, fragment.circuit.operations()) for count, fragment in expected if count
    ]


@pytest.mark.parametrize("name", ["grouping", "plan"])
@pytest.mark.parametrize(("shots", "atol"), [(None, 1e-8), (200_000, 0.05)])
class TestGivenCircuits:
    @staticmethod
    def qnode(name, terms, shots):
        make = ht.group_terms if name == "grouping" else ht.plan_measurements
        return tailored(shots, **{name: make(terms)})

    def test_other_coefficients_and_fewer_wires(self, name, shots, atol):
        qnode = self.qnode(name, MANY, shots)
        flipped = {text: -0.5 * c + 0.1 for text, c in MANY.items()}
        for terms in (flipped, {text: c for text, c in flipped.items() if text[2] == "I"}):
            assert_same(qnode(ANGLES, operator(terms)), exact(terms), atol)

    def test_no_term_is_dropped(self, name, shots, atol):
        qnode = self.qnode(name, TERMS, shots)
        with pytest.warns(UserWarning, match=f"Was the {name} made for another observable"):
            assert_same(qnode(ANGLES, H), exact(MANY), atol)


class TestDraws:
    @staticmethod
    def sequence(qnode):
        return [readouts(qnode) for _ in range(8)]

    def test_fresh_in_each_evaluation_and_fixed_by_the_seed(self):
        first = self.sequence(tailored(1, seed=5))
        assert any(draw != first[0] for draw in first)
        assert first == self.sequence(tailored(1, seed=5)) != self.sequence(tailored(1, seed=6))

    def test_a_seeded_device_fixes_them_too(self):
        runs = [[qnode(ANGLES, H) for _ in range(8)] for qnode in (tailored(2), tailored(2))]
        assert runs[0] == runs[1]

    @pytest.mark.slow
    @pytest.mark.parametrize("seed", [None, 0])
    def test_rebuilding_the_qnode_causes_no_bias(self, seed):
        cache = ht.GroupingCache()
        values = [
            ht.tailor_measurements(energy_qnode(shots=1, seed=k), cache=cache, seed=seed)(ANGLES, H)
            for k in range(400)
        ]
        variance = ht.plan_measurements(H).variance(state_of(ANGLES), shots=1)
        assert_statistics(values, exact(MANY), variance)


def test_a_repeated_call_recomputes_nothing(monkeypatch):
    qnode = tailored(1000, reference=WRONG)
    first = readouts(qnode)
    qnode(ANGLES, 2 * H)
    for module, name in (
        (designs, "build_design"),
        (designs, "update_coefficients"),
        (batch, "Schedule"),
    ):
        monkeypatch.setattr(module, name, None)
    assert readouts(qnode, operator(MANY)) == first
    assert_same(qnode(-ANGLES, 2 * H), 2 * exact(MANY, -ANGLES), 1.0)


def test_reference_with_several_observables():
    @ht.tailor_measurements(reference=[0, 1])
    @qml.qnode(qml.device("default.qubit"), shots=10)
    def qnode():
        return qml.expval(qml.Z(0) + qml.Z(1)), qml.expval(qml.Z(0))

    assert qnode() == (2, 1)


def test_reference_on_more_wires_than_the_observable():
    terms = {"XXI": 1.0, "ZII": 0.5}
    assert_same(tailored(50_000, reference=[1, 0, 1])(ANGLES, operator(terms)), exact(terms), 0.05)


def molecular_qnode(bits, device, shots=None, **options):
    @qml.qnode(qml.device(device, wires=len(bits), seed=0), shots=shots, **options)
    def energy(angles, hamiltonian):
        qml.BasisState(bits, range(len(bits)))
        qml.DoubleExcitation(angles[0], [0, 2, 4, 6])
        qml.RY(angles[1], 2)
        qml.CNOT([2, 3])
        return qml.expval(hamiltonian)

    return energy


@pytest.mark.slow
@pytest.mark.parametrize("name", ["H4", "LiH"])
def test_molecule_energy_and_gradient_with_shots(name):
    hamiltonian, bits = molecule(name)
    angles = pnp.array([0.5, -0.6])
    plain = molecular_qnode(bits, "default.qubit")
    sampled = molecular_qnode(bits, "lightning.qubit", 200_000)
    qnode = ht.tailor_measurements(sampled, effort="fast")
    assert_same(qnode(angles, hamiltonian), plain(angles, hamiltonian), 0.015)
    expected = qml.grad(plain, argnums=0)(angles, hamiltonian)
    assert np.abs(expected).min() > 0.03
    assert_same(qml.grad(qnode, argnums=0)(angles, hamiltonian), expected, 0.015)


@pytest.mark.slow
def test_vqe_scan_makes_one_search():
    cache, bits = ht.GroupingCache(), molecule("H4")[1]
    plain = molecular_qnode(bits, "lightning.qubit")
    sampled = molecular_qnode(bits, "lightning.qubit", 50_000)
    qnode = ht.tailor_measurements(sampled, cache=cache, reference=bits, effort="fast")
    angles, circuits = pnp.array([0.3, 0.3]), []
    for spacing in [*np.linspace(0.7, 2.3, 9), 6.0]:
        hamiltonian = operator(molecule_terms("H4", spacing))
        angles, value = qml.GradientDescentOptimizer(0.3).step_and_cost(
            lambda x, h=hamiltonian: qnode(x, h), before := angles
        )
        assert_same(value, plain(before, hamiltonian), 0.04)
        tapes = tapes_of(qnode, angles, hamiltonian)
        circuits.append({str(tape.operations[4:]) for tape in tapes})
    assert cache.searches == 1
    # At 6 Å the orbitals lose their symmetry, and new words need new circuits.
    groups = len(ht.group_terms(molecule_terms("H4", 0.7), effort="fast"))
    assert len(set.union(*circuits[:-1])) <= 2 * groups  # No more than the first plan may have.
