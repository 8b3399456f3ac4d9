import numpy as np
import pytest

import pennylane_ht as ht
from benchmarks import hamiltonians
from tests.oracles import dense, sentence, spell


@pytest.mark.parametrize("orbitals", [1, 2, 3, 5])
def test_the_mapping_agrees_with_openfermion(orbitals):
    import openfermion

    rng = np.random.default_rng(orbitals)
    one_body, two_body = rng.normal(size=(orbitals,) * 2), rng.normal(size=(orbitals,) * 4)
    one_body = one_body + one_body.T
    for axes in ((1, 0, 2, 3), (0, 1, 3, 2), (2, 3, 0, 1)):
        two_body = two_body + two_body.transpose(axes)
    one, two = openfermion.chem.molecular_data.spinorb_from_spatial(
        one_body, two_body.transpose(0, 2, 3, 1)
    )
    mapped = openfermion.bravyi_kitaev(openfermion.InteractionOperator(0.7, one, two / 2))
    expected = {spell(dict(w), 2 * orbitals): c for w, c in mapped.terms.items() if abs(c) > 1e-10}
    modes = np.arange(2 * orbitals).reshape(-1, 2).T
    assert hamiltonians.bravyi_kitaev(0.7, one_body, two_body, modes) == pytest.approx(expected)


@pytest.mark.parametrize("block_spin", [True, False])
def test_h4_has_the_papers_terms_and_the_exact_energy(block_spin):
    pyscf = pytest.importorskip("pyscf")
    terms = hamiltonians.hydrogen_chain(4, block_spin=block_spin)
    system = pyscf.M(atom=[("H", (0, 0, z)) for z in range(4)], basis="sto-3g", verbose=0)
    exact, _ = pyscf.fci.FCI(system.RHF().run()).kernel()
    assert len(terms) == 1 + 184
    assert np.linalg.eigvalsh(dense(terms))[0] == pytest.approx(exact)


@pytest.mark.parametrize("name", hamiltonians.MOLECULES)
def test_the_hartree_fock_bits_have_the_hartree_fock_energy(name):
    pyscf = pytest.importorskip("pyscf")
    terms, bits = hamiltonians.molecule(name)
    diagonal = {text: c for text, c in terms.items() if set(text) <= set("IZ")}
    energy = sum(c * (-1) ** np.dot(bits, [p == "Z" for p in t]) for t, c in diagonal.items())
    system = pyscf.M(atom=hamiltonians.MOLECULES[name], basis="sto-3g", verbose=0)
    assert energy == pytest.approx(system.RHF().kernel())


def test_the_hubbard_model_has_the_spectrum_of_its_real_space_form():
    import openfermion

    terms = hamiltonians.hubbard(3)
    real_space = openfermion.get_sparse_operator(openfermion.fermi_hubbard(3, 1, 1.0, 4.0))
    assert len(terms) == 1 + 85
    assert np.linalg.eigvalsh(dense(terms)) == pytest.approx(
        np.linalg.eigvalsh(real_space.toarray())
    )


def test_random_hamiltonians_are_seeded_and_of_the_size_asked():
    terms = hamiltonians.random_hamiltonian(2, 15, seed=1)
    assert len(terms) == 15 and "II" not in terms
    assert terms == hamiltonians.random_hamiltonian(2, 15, seed=1)
    with pytest.raises(ValueError, match="only 15 words"):
        hamiltonians.random_hamiltonian(2, 16)


def test_the_spin_model_couples_exactly_the_edges():
    device = ht.Connectivity.heavy_hex(2, 5)
    words = sentence(hamiltonians.heisenberg(device))
    assert {tuple(sorted(word)) for word in words if len(word) == 2} == set(device.edges)
    assert len(words) == 3 * len(device.edges) + len(device.wires)
