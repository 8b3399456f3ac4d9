import numpy as np
import pytest

import pennylane_ht as ht
from pennylane_ht.planning.splitting.block_matrices import BlockDiagonal, Blocks
from pennylane_ht.states.covariances import DenseMoments, SparseMoments, moments_of
from pennylane_ht.states.sparse_state import read_reference
from tests.oracles import dense, random_commuting
from tests.planning.checks import random_state


def covariance(texts, vector):
    images = np.array([dense({text: 1}) @ vector for text in texts])
    means = (images @ vector.conj()).real
    return (images.conj() @ images.T).real - np.outer(means, means)


@pytest.mark.parametrize("method", [SparseMoments, DenseMoments])
@pytest.mark.parametrize("seed", range(8))
def test_covariances_match_dense_matrices(method, seed):
    rng = np.random.default_rng(seed)
    texts = sorted(set(random_commuting(rng, 5, 12)) - {"IIIII"})
    vector = random_state(rng, 5) * (rng.random(32) < 0.6)
    vector /= np.linalg.norm(vector)
    moments = method(read_reference(vector, "state").state, ht.PauliTable(texts))
    circuit = ht.diagonalize(texts, "all")
    for _ in range(2):  # The second pass meets cached values.
        found = moments.covariance(circuit, np.arange(len(texts)))
        assert np.allclose(found, covariance(texts, vector), atol=1e-12)


def test_covariances_span_several_machine_words():
    rng = np.random.default_rng(0)
    texts, vector = sorted(set(random_commuting(rng, 4, 10)) - {"IIII"}), random_state(rng, 4)
    amplitudes = {("0" * 45).join(f"{k:04b}"): value for k, value in enumerate(vector)}
    words = ht.PauliTable([("Z" * 45).join(text) for text in texts])
    moments = moments_of(read_reference(amplitudes, "state").state, words)
    assert np.allclose(moments.covariance(None, np.arange(len(texts))), covariance(texts, vector))


def test_a_spread_out_state_is_not_cut_short():
    vector = random_state(np.random.default_rng(0), 12)
    moments = moments_of(read_reference(vector, "state").state, ht.PauliTable(["X" + "I" * 11]))
    mean = 2 * np.vdot(vector[:2048], vector[2048:]).real
    found = moments.covariance(ht.ReadoutCircuit(["I"]), np.arange(1))
    assert found[0, 0] == pytest.approx(1 - mean**2, abs=1e-12)


def test_blocks_act_like_their_dense_sum():
    rng = np.random.default_rng(0)
    classes = np.array([2, 0, 0, 1, 2, 2, 3, 1])
    rows = [rng.permutation(8)[:size] for size in (8, 3, 5, 1)]
    rows = [row[np.argsort(classes[row])] for row in rows]
    matrices = [np.atleast_2d(np.cov(rng.normal(size=(len(row), 20)))) for row in rows]
    blocks = Blocks(rows, np.concatenate([matrix.ravel() for matrix in matrices]))
    vector, factors, total = rng.normal(size=8), rng.random(4), np.zeros((8, 8))
    for row, matrix, factor in zip(rows, matrices, factors, strict=True):
        total[np.ix_(row, row)] += factor * matrix
    products = [matrix @ vector[row] for row, matrix in zip(rows, matrices, strict=True)]
    assert np.allclose(blocks.products(vector[None])[0], np.concatenate(products))
    inverse = BlockDiagonal(classes)
    inverse.invert(blocks, factors)
    within = total * (classes[:, None] == classes)
    assert np.allclose(inverse.solve(vector[None])[0], np.linalg.solve(within, vector))
