"""Learning from a QNode's earlier calls."""

import numpy as np
import pennylane as qml
import pytest
from pennylane import numpy as pnp

from tests.measuring.ansatzes import (
    CONVERGED,
    chain,
    exact_gradient,
    excitations,
    plain,
    tailored,
    trihydrogen,
)
from tests.measuring.spread import Recorder


def test_energies_get_cheaper_and_recover_from_a_jump(monkeypatch):
    record, qnode = Recorder(monkeypatch), tailored(excitations, guess=False, learn=True)
    blind, far = tailored(excitations, guess=False), np.array([2.0, -1.0, 1.5])
    assert record.cost(qnode, CONVERGED) == pytest.approx(record.cost(blind, CONVERGED))
    qnode(CONVERGED)
    assert record.cost(qnode, CONVERGED) < 0.75 * record.cost(blind, CONVERGED)
    assert record.cost(qnode, far) < 1.05 * record.cost(blind, far)
    assert record.cost(qnode, far) < 0.9 * record.cost(blind, far)


def test_gradients_get_cheaper(monkeypatch):
    record, qnode = Recorder(monkeypatch), tailored(excitations, guess=False, learn=True)
    first, second = (record.gradient_cost(qnode, CONVERGED) for _ in range(2))
    assert second < 0.9 * first
    found = qml.grad(qnode)(pnp.array(CONVERGED))
    assert found == pytest.approx(exact_gradient(excitations, CONVERGED), abs=0.03)


@pytest.mark.slow
def test_few_shots_leave_no_bias():
    """Weights that were fitted to their own shots would pull the mean by many standard errors."""
    angles = np.array([[0.3, 0.9, -0.4]])
    qnode = tailored(chain, 12, guess=False, learn=True)
    values = np.array([qnode(angles) for _ in range(400)])
    assert abs(values.mean() - plain(chain)(angles)) < 4 * values.std() / 20


def test_a_channel_leaves_nothing_to_guess_but_something_to_learn():
    def noisy(angles):
        qml.BitFlip(0.002, 5)
        qml.X(0), qml.X(1)
        qml.DoubleExcitation(angles[0], [0, 1, 2, 3])
        return qml.expval(trihydrogen())

    spreads = []
    for learn in (False, True):
        qnode = tailored(noisy, [2000] * 150, "default.mixed", learn=learn)
        qnode(CONVERGED)
        spreads.append(np.var(qnode(CONVERGED)))
    assert spreads[1] < 0.8 * spreads[0]


def test_it_says_so_where_it_cannot_learn():
    qnode = qml.noise.insert(
        tailored(excitations, 100, "default.mixed", learn=True), qml.BitFlip, 0.01
    )
    with pytest.warns(UserWarning, match="learn=True has no effect"):
        qnode(CONVERGED)
