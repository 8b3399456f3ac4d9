"""Reference maths and test inputs. Nothing here uses the package."""

from functools import cache, reduce
from itertools import combinations, product

import numpy as np
import pennylane as qml
import stim

MATRICES = {
    "I": np.eye(2),
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
}
STIM_GATES = {"Hadamard": "H", "S": "S", "CZ": "CZ"}


def dense(terms):
    """The matrix of a mapping from Pauli string to coefficient."""
    return sum(c * reduce(np.kron, [MATRICES[p] for p in text]) for text, c in terms.items())


def spell(word, n):
    return "".join(word.get(q, "I") for q in range(n))


def sentence(terms):
    words = [qml.pauli.PauliWord(dict(enumerate(text))) for text in terms]
    return qml.pauli.PauliSentence(dict(zip(words, terms.values(), strict=True)))


def line(n):
    return [(q, q + 1) for q in range(n - 1)]


def random_terms(rng, n, count):
    texts = {"".join(rng.choice(list("IXYZ"), n)) for _ in range(count)} - {"I" * n}
    return {text: float(rng.uniform(-1, 1)) for text in sorted(texts)}


def commute(first, second):
    return stim.PauliString(first).commutes(stim.PauliString(second))


def random_commuting(rng, n, count):
    chosen = []
    for _ in range(50 * count):
        text = "".join(rng.choice(list("IXYZ"), n))
        if len(chosen) < count and all(commute(text, other) for other in chosen):
            chosen.append(text)
    return chosen


def stim_circuit(circuit):
    lines = [f"{STIM_GATES[op.name]} {' '.join(map(str, op.wires))}" for op in circuit.operations()]
    return stim.Circuit("\n".join(lines))


def assert_reads(circuit, texts, edges):
    """Stim agrees with every signed Z-word, and each CZ is on an edge."""
    allowed = {frozenset(edge) for edge in edges}
    assert all(frozenset(op.wires) in allowed for op in circuit.operations() if len(op.wires) > 1)
    gates = stim_circuit(circuit)
    for text, (sign, z_word) in zip(texts, circuit.z_words(list(texts)), strict=True):
        assert set(z_word.values()) <= {"Z"}
        assert stim.PauliString(text).after(gates) == sign * stim.PauliString(
            spell(z_word, len(text))
        )


def assert_valid_grouping(grouping, terms, edges):
    n = len(next(iter(terms)))
    groups = [[spell(word, n) for word in group.terms] for group in grouping.groups]
    assert sorted(text for group in groups for text in group) == sorted(set(terms) - {"I" * n})
    for group, texts in zip(grouping.groups, groups, strict=True):
        assert_reads(group.circuit, texts, edges)


def fewest_cz(texts, edges):
    """The fewest CZs of any circuit for the words, or None: every subgraph and layer is tried."""
    n = len(texts[0])
    choices = np.array([(a, b) for a in range(1, 4) for b in range(1, 4) if a != b])
    layers = choices[np.array(list(product(range(6), repeat=n)))]
    letters = np.array([["IXYZ".index(p) for p in text] for text in texts])[:, None, :]
    clash_a, clash_b = ((letters != 0) & (letters != layers[..., k]) for k in range(2))
    for size in range(len(edges) + 1):
        for subgraph in combinations(edges, size):
            parity = clash_a.copy()
            for i, j in subgraph:
                parity[..., i] ^= clash_b[..., j]
                parity[..., j] ^= clash_b[..., i]
            if not parity.any(axis=(0, 2)).all():
                return size
    return None


@cache
def molecule(name, spacing=None):
    """A Bravyi-Kitaev Hamiltonian and its Hartree-Fock bits: "H2", "H4" or "LiH", spaced in Å."""
    symbols = ["Li", "H"] if name == "LiH" else ["H"] * int(name[1:])
    spacing = spacing or (1.6 if name == "LiH" else 1.0)
    positions = np.array([[0.0, 0.0, spacing * k] for k in range(len(symbols))])
    system = qml.qchem.Molecule(symbols, positions, unit="angstrom")
    hamiltonian, n = qml.qchem.molecular_hamiltonian(system, mapping="bravyi_kitaev")
    return hamiltonian, qml.qchem.hf_state(system.n_electrons, n, basis="bravyi_kitaev")


def molecule_terms(name, spacing=None):
    hamiltonian, bits = molecule(name, spacing)
    return {spell(w, len(bits)): float(np.real(c)) for w, c in hamiltonian.pauli_rep.items()}
