import numpy as np
import pennylane as qml
import pytest
from scipy import sparse

import pennylane_ht as ht
from pennylane_ht.planning.options import PlanOptions

# Each wire shows in the variance only if it is in a superposition.
PLUS_ZERO_ONE = np.kron(np.kron([1, 1], [1, 0]), [0, 1]) / np.sqrt(2)


def fields(wires):
    return ht.plan_measurements(qml.sum(*(10**k * qml.Z(w) for k, w in enumerate(wires))))


@pytest.mark.parametrize(
    "state",
    [
        PLUS_ZERO_ONE,
        list(3j * PLUS_ZERO_ONE),
        qml.numpy.array(PLUS_ZERO_ONE),
        PLUS_ZERO_ONE[:, None],
        {"001": 1, "101": 1},
        {(0, 0, 1): 0.5, (1, 0, 1): 0.5},
        sparse.csr_matrix(PLUS_ZERO_ONE),
        sparse.csc_array(PLUS_ZERO_ONE[:, None]),
        qml.StatePrep(PLUS_ZERO_ONE, [0, 1, 2]),
        qml.StatePrep(np.kron([0, 1, 0, 0], [1, 1]) / np.sqrt(2), [1, 2, 0]),
    ],
)
def test_every_form_has_the_first_wire_first(state):
    assert fields([0, 1, 2]).variance(state) == pytest.approx(1)


def test_entries_follow_wire_order():
    assert fields(["q10", "q2", "q3"]).variance(PLUS_ZERO_ONE) == pytest.approx(100)
    assert fields([7, 3, 5]).variance(PLUS_ZERO_ONE) == pytest.approx(100)


def test_skipped_numbers_may_be_counted_or_left_out():
    assert fields([1, 2]).variance(PLUS_ZERO_ONE) == pytest.approx(0)
    assert fields([1, 2]).variance({"01": 1, "11": 1}) == pytest.approx(1)


def test_a_reference_may_span_the_device_or_name_its_wires():
    terms = {"ZI": 1.0, "IZ": 1.0, "XX": 0.2}
    expected = ht.plan_measurements(terms, reference=[1, 1]).variance()
    wide = ht.plan_measurements(terms, [(0, 1), (1, 2)], reference=[1, 1, 0])
    named = ht.plan_measurements(terms, reference=qml.BasisState([0, 1, 1], ["spare", 1, 0]))
    assert [wide.variance(), named.variance()] == pytest.approx([expected] * 2)


def test_length_tells_bits_from_a_one_hot_vector():
    assert ht.plan_measurements({"ZZ": 1.0, "XX": 1.0}).variance([0, 0, 1, 0]) == pytest.approx(1)
    assert ht.plan_measurements({"ZZZX": 1.0}).variance([0, 0, 1, 0]) == pytest.approx(1)


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        ([1, 0], "2 qubits, but the observable needs 3"),
        ([1, 0, 1, 1, 0], "5 qubits, but the observable needs 3"),
        (np.full(16, 0.25), "4 qubits"),
        ([1, 2, 0], "only 0 and 1"),
        ("1x0", "not a bit string"),
        ([], "shape"),
        (np.eye(8), "shape"),
        (np.full(8, np.nan), "finite"),
        ({"000": 0}, "not all zero"),
        ({}, "not all zero"),
        ({"000": 1, "01": 1}, "differ in length"),
        ({"001": 1, (0, 0, 1): 1}, "twice"),
        ({5: 1.0}, "not a bit string"),
        (qml.BasisState([0, 1], [0, 1]), "lacks wire 2"),
    ],
)
def test_a_misfit_is_refused(reference, message):
    with pytest.raises(ValueError, match=message):
        ht.plan_measurements({"ZZZ": 1.0}, reference=reference)


@pytest.mark.parametrize("reference", [5, object(), ["a", "b"], {"0": "x"}, [[1], [1, 0]]])
def test_other_types_are_refused(reference):
    with pytest.raises(TypeError, match="bit string, a state vector"):
        PlanOptions(reference)


def test_keys_follow_content():
    bits = np.array([1, 0, 1])
    options = PlanOptions(bits)
    bits[0] = 0
    assert options.key() == PlanOptions("101").key() != PlanOptions(bits).key()
    assert len({PlanOptions().key(), PlanOptions(trust=0.5).key(), options.key()}) == 3
