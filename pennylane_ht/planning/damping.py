"""How noise damps the words that a circuit reads, and the products of two of them.

An error can strike at each qubit of the state, after each CZ and at each measured bit. Such a
*site* multiplies the mean of a word by a fixed factor if the word is not the identity there. What
a word is at each site is linear in its bits, so the sites that a product of words meets follow
from the XOR of their *traces*. The estimator divides word s by its damping d_s from the CZs and the
readout, which makes the covariance (m_st d_st) / (d_s d_t) - m_s m_t, for noisy means m.
"""

import numpy as np

from pennylane_ht.core.circuit import ReadoutCircuit
from pennylane_ht.core.connectivity import Wire
from pennylane_ht.core.jit import Array, kernel
from pennylane_ht.core.noise import FULLY_DEPOLARISING_CZ, Noise, cz_rates, flip_rates, state_rates
from pennylane_ht.core.paulis import pack_bits, unpack_bits

_LEAST_DAMPING = 1e-30  # Keeps the variance of a hopeless word finite.
_OCTETS = unpack_bits(np.arange(256, dtype=np.uint64)[:, None], 8).astype(float)


class DeviceNoise:
    """The rates of a ``Noise`` on some wires, as arrays.

    Attributes:
        confusion: ``confusion[q, read, true]``, the probability of each reading of a qubit.
        values: What the estimator counts each reading as, so that the mean is right.
    """

    def __init__(self, noise: Noise, wires: tuple[Wire, ...]) -> None:
        self.noise, self.position = noise, {wire: q for q, wire in enumerate(wires)}
        up, down = flip_rates(noise, wires).T
        self.is_asymmetric = not np.array_equal(up, down)
        self.confusion = np.array([[1 - up, down], [up, 1 - down]]).transpose(2, 0, 1)
        self.values = np.stack([1 + up - down, up - down - 1], axis=1) / (1 - up - down)[:, None]
        self.state_factors = 1 - 4 / 3 * state_rates(noise, wires)

    def readout_factors(self, qubit_means: Array | None) -> Array:
        """The damping of the symmetric bit flips that would add the same variance.

        With unequal rates, a bit's added variance depends on its true value, so on its mean.
        """
        given_0, given_1 = np.einsum("qr,qrt->tq", self.values**2, self.confusion)
        ones = 0.5 if qubit_means is None else (1 - qubit_means) / 2
        return (given_0 + ones * (given_1 - given_0)) ** -0.5


class CircuitDamping:
    """The sites of one circuit, with the factor of each."""

    def __init__(self, device: DeviceNoise, circuit: ReadoutCircuit, readout: Array) -> None:
        edges = [edge for layer in circuit._cz_layers for edge in layer] if circuit.cz_count else []
        count, gates = len(readout), len(edges)
        # Backwards from the measurement, a Z-word is an X-word and each CZ adds a Z beside each X.
        x, z = np.eye(count, dtype=np.float32), np.zeros((count, count), np.float32)
        sites = np.zeros((4, 2 * count + gates, count), np.float32)
        for site, edge in enumerate(reversed(edges), count):
            a, b = (device.position[wire] for wire in edge)
            sites[:, site] = x[a], x[b], z[a], z[b]
            z[a, b] = z[b, a] = 1
        sites[0, :count], sites[0, count + gates :], sites[1, count + gates :] = x, x, z
        self._sites = sites.reshape(-1, count).T
        circuit_factors = np.concatenate(
            [readout, 1 - cz_rates(device.noise, edges[::-1]) / FULLY_DEPOLARISING_CZ]
        )
        self._logs = np.log(np.concatenate([circuit_factors, device.state_factors]))
        self._corrected_sites = count + gates

    def traces(self, supports: Array) -> Array:
        """For each Z-word, four rows of packed bits that say what it is at each site."""
        bits = (supports.astype(np.float32) @ self._sites).astype(np.int32) & 1
        return pack_bits(bits.astype(np.uint8).reshape(len(supports), 4, len(self._logs)))

    def corrected(self, traces: Array) -> Array:
        """The damping by the CZs and the readout, which the estimator divides by."""
        met = unpack_bits(np.bitwise_or.reduce(traces, axis=-2), self._corrected_sites)
        return np.maximum(np.exp(met @ self._logs[: self._corrected_sites]), _LEAST_DAMPING)

    def of_products(self, first: Array, second: Array) -> Array:
        """The damping by all noise of the product of each first word with each second one."""
        logs = np.zeros(-(-len(self._logs) // 8) * 8)
        logs[: len(self._logs)] = self._logs
        out = np.empty((len(first), len(second)))
        _multiply_factors(first, second, np.exp(logs.reshape(-1, 8) @ _OCTETS.T), out)
        return out


@kernel
def _multiply_factors(first: Array, second: Array, tables: Array, out: Array) -> None:
    """``tables[k, octet]`` is the product of the factors that an octet marks among eight sites."""
    for i in range(len(first)):
        for j in range(len(second)):
            product = 1.0
            for column in range(first.shape[2]):
                met = first[i, 0, column] ^ second[j, 0, column]
                for part in range(1, 4):
                    met |= first[i, part, column] ^ second[j, part, column]
                for octet in range(8 * column, min(8 * column + 8, len(tables))):
                    product *= tables[octet, met & np.uint64(255)]
                    met >>= np.uint64(8)
            out[i, j] = product
