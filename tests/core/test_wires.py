import random

import numpy as np
import pytest

from pennylane_ht.core.connectivity import MAX_QUBITS, check_qubit_count, plain_wire, sorted_wires

IN_ORDER = (-1, 0.5, 2, 10, "10", "a", "q02", "q2", "q10", (0, 2), (0, 10), (0, "a"), ("a",), None)


@pytest.mark.parametrize("seed", range(5))
def test_wire_order_does_not_depend_on_the_order_given(seed):
    shuffled = random.Random(seed).sample(IN_ORDER * 2, 2 * len(IN_ORDER))
    assert sorted_wires(shuffled) == IN_ORDER


def test_numpy_labels_become_plain():
    assert [type(plain_wire(w)) for w in (np.uint8(3), np.str_("a"), (1,))] == [int, str, tuple]
    assert repr(sorted_wires([np.int64(1), 1, np.str_("a"), "a"])) == "(1, 'a')"


def test_the_qubit_limit():
    check_qubit_count(MAX_QUBITS)
    with pytest.raises(ValueError, match="4097 qubits are more than the limit of 4096"):
        check_qubit_count(MAX_QUBITS + 1)
