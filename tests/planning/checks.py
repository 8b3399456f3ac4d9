"""Dense-matrix checks on plans, and plans that several test files share."""

from collections.abc import Mapping
from functools import cache, reduce
from itertools import product

import numpy as np
import pennylane as qml
import pytest

import pennylane_ht as ht
from pennylane_ht.core.observable import as_pauli_sum
from pennylane_ht.core.options import SearchOptions
from pennylane_ht.planning.building import update_coefficients
from tests.oracles import assert_reads, dense, line, molecule, molecule_terms, spell


class FixedDraw(np.random.Generator):
    def __init__(self, value):
        super().__init__(np.random.PCG64(0))
        self.value = value

    def random(self):
        return self.value


@cache
def ground_state(name, spacing=None):
    return np.linalg.eigh(dense(molecule_terms(name, spacing)))[1][:, 0]


@cache
def h4_plan(informed):
    hamiltonian, bits = molecule("H4")
    return ht.plan_measurements(hamiltonian, reference=bits if informed else None, effort="fast")


def followed(plan, terms, edges=None):
    wires = range(len(next(iter(terms))))
    device = ht.Connectivity(line(len(wires)) if edges is None else edges, wires=wires)
    search = SearchOptions(effort="fast")
    return ht.Plan(update_coefficients(plan.design, as_pauli_sum(terms), device, search))


def random_state(rng, n):
    vector = rng.normal(size=2**n) + 1j * rng.normal(size=2**n)
    return vector / np.linalg.norm(vector)


def parts(plan, n):
    return [{spell(w, n): c for w, c in f.observable.items()} for f in plan.fragments]


def mean_and_variance(terms, vector):
    image = dense(terms) @ vector
    mean = np.vdot(vector, image).real
    return mean, np.linalg.norm(image - mean * vector) ** 2


def cost(plan, vector):
    """Shots x variance, from dense matrices."""
    n = len(vector).bit_length() - 1
    pairs = zip(parts(plan, n), plan.fragments, strict=True)
    return sum(mean_and_variance(part, vector)[1] / fragment.share for part, fragment in pairs)


def assert_valid_plan(plan, terms, edges=None):
    n = len(next(iter(terms)))
    total = {"I" * n: plan.offset}
    for part, fragment in zip(parts(plan, n), plan.fragments, strict=True):
        assert_reads(fragment.circuit, list(part), line(n) if edges is None else edges)
        assert fragment.share > 0
        for text, weight in part.items():
            total[text] = total.get(text, 0) + weight
    tolerance = 1e-12 * max(map(abs, terms.values()))
    assert total == pytest.approx({"I" * n: 0} | terms, rel=0, abs=tolerance)
    assert sum(f.share for f in plan.fragments) == pytest.approx(1 if plan.fragments else 0)


def outcome_chances(circuit, vector):
    """The chance of each bit string after a readout circuit, from PennyLane's simulator."""
    wires = range(len(vector).bit_length() - 1)
    gates = [qml.StatePrep(vector, wires), *circuit.operations()]
    return qml.device("default.qubit").execute(qml.tape.QuantumScript(gates, [qml.probs(wires)]))


def rate_of(rates, key, default=0.0):
    return rates.get(key, default) if isinstance(rates, Mapping) else rates


def pauli_channel(rho, wires, chance):
    """Each of the Paulis on some wires, but for the identity, with an equal part of a chance."""
    n = len(rho).bit_length() - 1
    errors = [dict(zip(wires, p, strict=True)) for p in product("IXYZ", repeat=len(wires))][1:]
    matrices = [dense({spell(error, n): 1.0}) for error in errors] if chance else []
    return (1 - chance) * rho + sum(chance / len(errors) * m @ rho @ m for m in matrices)


def noisy_chances(circuit, rho, noise):
    """The chance of each bit string, from density matrices with a channel after each CZ."""
    n = len(rho).bit_length() - 1
    for gate in circuit.operations():
        unitary = qml.matrix(gate, wire_order=range(n))
        rho = unitary @ rho @ unitary.conj().T
        if gate.name == "CZ":
            rho = pauli_channel(rho, list(gate.wires), rate_of(noise.cz, tuple(gate.wires)))
    return reduce(np.kron, confusions(noise, n)) @ np.diag(rho).real


def confusions(noise, n):
    pairs = [rate_of(noise.readout, wire, (0, 0)) for wire in range(n)]
    return [np.array([[1 - up, down], [up, 1 - down]]) for up, down in pairs]


def corrected_values(circuit, terms, noise):
    """The value on each bit string whose mean, under the noise, is the mean of some terms."""
    n = len(next(iter(terms)))
    undone = np.linalg.inv(reduce(np.kron, confusions(noise, n)))
    values, mixed = np.zeros(2**n), np.eye(2**n)
    for text, weight in terms.items():
        rho = (mixed + dense({text: 1.0})) / 2**n
        ideal = 2**n * noisy_chances(circuit, rho, ht.Noise()) - 1
        damping = (
            ideal @ noisy_chances(circuit, rho, ht.Noise(cz=noise.cz)) if text.strip("I") else 1
        )
        values += weight * (ideal @ undone) / damping
    return values


def noisy_cost(plan, vector, noise):
    """Shots x variance of the corrected estimate, and its mean."""
    n, rho = len(vector).bit_length() - 1, np.outer(vector, vector.conj())
    for wire in range(n):
        rho = pauli_channel(rho, [wire], rate_of(noise.state, wire))
    total, mean = 0.0, plan.offset
    for part, fragment in zip(parts(plan, n), plan.fragments, strict=True):
        chances = noisy_chances(fragment.circuit, rho, noise)
        values = corrected_values(fragment.circuit, part, noise)
        total += chances @ (values - chances @ values) ** 2 / fragment.share
        mean += chances @ values
    return total, mean


def setting_statistics(settings, coefficients, vector):
    """For each row of coefficients, the mean and variance that the settings' contract gives."""
    n = len(vector).bit_length() - 1
    bits = np.arange(2**n)[:, None] >> np.arange(n)[::-1] & 1
    mean = variance = 0.0
    for s in settings:
        weights = (s.factors * coefficients[..., s.indices] + s.constants) * s.signs
        values = weights @ (1 - 2 * (s.supports @ bits.T % 2))
        chances = outcome_chances(s.circuit, vector)
        mean += values @ chances
        variance += (values**2 @ chances - (values @ chances) ** 2) / (s.shots or 1)
    return mean, variance


def in_sector(vector, words):
    """A state projected onto the sector of some signed strings."""
    for text, sign in words.items():
        vector = vector + dense({text: sign}) @ vector
    return vector / np.linalg.norm(vector)


def word_means(plan, vector):
    return np.array([mean_and_variance({t: 1.0}, vector)[0] for t in plan.terms.words.strings()])
