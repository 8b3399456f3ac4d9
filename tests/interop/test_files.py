import json
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pennylane_ht as ht
from pennylane_ht.core import storage
from pennylane_ht.interop import files
from pennylane_ht.interop.formats import term_sums
from tests.interop.reading import read_from_text
from tests.oracles import random_terms, sentence

EXPECTED = sentence({"III": -1.5, "XIZ": 0.25, "IYY": -0.002})
FORMS = {
    "json": '{\n "III": -1.5,\n "XIZ": 0.25,\n "IYY": -2e-3\n}\n',
    "json with repeated keys": '{"XIZ": 1, "III": -1.5, "IYY": -0.002, "XIZ": -0.75}',
    "json with text values": '{"iii": "-1.5", "XIZ": "(0.25+0j)", "IYY": "-0.002"}',
    "json with comments": '// H\n{"III": -1.5, # core\n"XIZ": 0.25, "IYY": -0.002,\n}',
    "json with qubit numbers": '{"": -1.5, "X0 Z2": 0.25, "Y1 Y2": -0.002}',
    "json pairs": '[["III", -1.5], [0.25, "XIZ"],\n ["IYY", -0.002]]',
    "python dict": "{'III': np.float64(-1.5), 'XIZ': (0.25+0j), 'IYY': -0.002}",
    "python pairs": "[('III', (-1.5+0j)), ('XIZ', np.complex128(0.25-0j)), ('IYY', -.002)]",
    "openfermion": "(-1.5+0j) [] +\n(0.25+1e-18j) [X0 Z2] +\n-0.002 [Y1 Y2]",
    "openfermion file": "QubitOperator:\n-1.5 [] +\n0.25 [Z2 X0] +\n-0.002 [y1 y2]\n",
    "openfermion on one line": "-1.5 [] + 0.25 [X0 Z2] - 0.002 [Y1 Y2]",
    "pennylane": "-1.5 * I\n+ 0.25 * X(0) @ Z(2)\n+ -0.002 * Y(1) @ Y(2)",
    "coefficient first": "-1.5 III\n+0.25\tXIZ\n-2.0D-03   IYY\n",
    "string first": "III -1.5\nXIZ: (0.25 + 0j)\nIYY = -0.002+0i\n",
    "numbered letters first": "I -1.5\nX0 Z2 0.25\nY1Y2 -0.002",
    "signs apart": "- 1.5 * III\n+ 0.25*XIZ\n- 0.002 * IYY",
    "alternating, string first": "III\n(-1.5+0j)\nXIZ\n(0.25+0j)\n\nIYY\n(-0.002+0j)\n",
    "alternating, coefficient first": "-1.5\nIII\n0.25\nXIZ\n-0.002\nIYY",
    "repeats": "-1.5 III\n0.125 XIZ\n-0.002 IYY\n0.125 xiz\n1j IYY\n-1j IYY",
    "comments": "# \u00c5ngstr\u00f6m\n\n-1.5 III # core\n% more\n  0.25 XIZ  \n-0.002 IYY // end",
    "spreadsheet": 'sep=;\n"Pauli string";"Coefficient";\n"III";-1.5;\n;;\nXIZ;0.25\nIYY;-2E-03',
    "decimal commas": "III;-1,5\nXIZ;0,25\nIYY;-0,002",
    "letters and qubits apart": 'pauli,qubits,coeff\n,,-1.5\nZX,"[2, 0]",0.25\nYY,1 2,-0.002',
    "a count of qubits": "pauli,qubits,coeff\nIII,3,-1.5\nXIZ,3,0.25\nIYY,3,-0.002",
    "a constant apart": '{"constant": -1.5, "terms": {"XIZ": 0.25, "IYY": -0.002}}',
    "an empty word": ",pauli,coeff\n0,,-1.5\n1,X0 Z2,0.25\n2,Y1 Y2,-0.002",
    "python source": "coeffs = [-1.5, 0.25, -2e-3]\nops = [qml.Identity(0), qml.X(0) @ qml.Z(2),"
    "qml.PauliY(wires=[1]) @ qml.PauliY(2)]",
    "old pennylane": "  (-1.5) [I0]\n+ (0.25) [X0 Z2]\n+ (-0.002) [Y1 Y2]",
    "a quoted formula": '"-1.5 [] + 0.25 [X0 Z2] - 0.002 [Y1 Y2]"',
    "a numbered heading": "Term #,Pauli,Energy\n1,III,-1.5\n2,XIZ,0.25\n3,IYY,-0.002",
    "a vector from R": '"","x"\n"III",-1.5\n"XIZ",0.25\n"IYY",-0.002',
    "a tibble": "# A tibble\n pauli coeff\n <chr> <dbl>\n1 III -1.5\n2 XIZ 0.25\n3 IYY -0.002",
    "a caption": "Out[3]: [('III', -1.5), ('XIZ', 0.25), ('IYY', -0.002)]",
    "a title": "Qubit Hamiltonian:\n-1.5 III\n0.25 XIZ\n-0.002 IYY",
    "some parts apart": '{"III": -1.5, "XIZ": [0.25, 0], "IYY": {"real": -0.002, "imag": 0}}',
    "a model's name": '{"model": "XXZ", "terms": {"III": -1.5, "XIZ": 0.25, "IYY": -0.002}}',
    "no plus signs": "-1.5 []\n0.25 [X0 Z2]\n-0.002 [Y1 Y2]",
    "a word twice in one sum": "-1.5 [] +\n0.5 [X0 Z2] -\n0.002 [Y1 Y2]\n- 0.25 [X0 Z2]",
    "an index and plus signs": "0 XIZ +0.25\n1 III -1.5\n2 IYY -0.002",
    "a print in a field": '{"hamiltonian": "-1.5 [] +\\n0.25 [X0 Z2] +\\n-0.002 [Y1 Y2]", '
    '"number": {"ZII": 1}}',
    "a description beside the terms": '{"hamiltonian": "0.25 XIZ + ...", '
    '"terms": {"III": -1.5, "XIZ": 0.25, "IYY": -0.002}}',
    "one print and a comment": "-1.5 [] + # core\n\n0.25 [X0 Z2] +\n-0.002 [Y1 Y2]\n\n# 1 [X0]\n",
    "a wrapped print": "-1.5 [] + 0.25\n[X0 Z2] + -0.002\n[Y1 Y2]",
    "no gaps": "I0-1.5\nX0Z2+0.25\nY1Y2-0.002",
    "no gaps after brackets": "[]-1.5\n[X0 Z2]0.25\n[Y1 Y2]-0.002",
    "words first in a sum": "[X0 Z2] +0.25\n+ [] -1.5\n+ [Y1 Y2] -0.002",
    "separators in a sum": "-1.5 = [] + 0.25: [X0 Z2] - 0.002 | [Y1 Y2]",
    "cuda-q 0.9": "[-1.5+0j] III\n[0.25+0j] XIZ\n[-2e-03-0j] IYY\n",
    "cuda-q 0.16": "(-1.5+0i) + (0.25+0i) * X0I1Z2 + (-0.002+0i) * Y1Y2\n",
    "qulacs": "-1.5  + 0.25 X 0 Z 2 + -0.002 Y 1 Y 2\n",
    "qulacs, complex": "(0.25,1) X 0 Z 2 + (-0.002,0) Y 1 Y 2 + (0,-1) X 0 Z 2 + (-1.5,0) ",
    "qulacs, lines": "(-1.5,0) \n(0.25,0) X0 Z2\n(-2e-3,-0) Y 1 Y 2",
    "qulacs, words as keys": '{"X 0 Z 2": 0.25, "": -1.5, "Y 1 Y 2": -0.002}',
    "two tuples": "(-1.5, 0.25, -0.002), ('III', 'XIZ', 'IYY')",
    "symmer": '{"hamiltonian": {"III": [-1.5, 0.0], "XIZ": [0.25, 0.0], "IYY": [-0.002, 0.0]}, '
    '"data": {"hf_array": [1, 0, 0], "auxiliary_operators": {"number_operator": {"ZII": [1, 0]}}}}',
    "symmer, flat": '{"H": {"III": -1.5, "XIZ": 0.25, "IYY": -0.002}, "H_second_quantized": '
    '"0.5 [0^ 1]", "auxiliary_operators": {"number_operator": {"ZII": 1}}}',
    "beside another operator": '{"spin_operator": {"ZII": 1}, "Hamiltonian": ["III", "XIZ", "IYY"],'
    '"coeffs": [-1.5, 0.25, -0.002]}',
    "by hand": "X0 Z2 / 4 - 2 (Y1Y2 / 1000 + 0.75)",
    "csv": "coeff,label\n-1.5,III\n0.25,XIZ\n-0.002,IYY",
    "pasted from a paper": "\u22121.5\u00a0III\n0.25 XIZ\n\u22122e\u22123 IYY",
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "input.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_hamiltonian(saved, form):
    assert ht.read_hamiltonian(saved(FORMS[form])) == EXPECTED


@pytest.mark.parametrize("form", ["json", "openfermion", "comments"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends(saved, form, newline, encoding):
    path = saved(FORMS[form].replace("\n", newline).encode(encoding))
    assert ht.read_hamiltonian(path) == EXPECTED


def test_qiskit_order_agrees_with_qiskits_matrix(saved):
    info = pytest.importorskip("qiskit.quantum_info")
    operator = info.SparsePauliOp.from_list(random_terms(np.random.default_rng(0), 3, 9).items())
    hamiltonian = ht.read_hamiltonian(saved(str(operator.to_list())), qiskit_order=True)
    assert np.allclose(hamiltonian.to_mat([2, 1, 0]), operator.to_matrix())
    assert ht.read_hamiltonian(saved(FORMS["openfermion"]), qiskit_order=True) == EXPECTED


def test_what_openfermion_prints_and_saves(saved, tmp_path):
    of = pytest.importorskip("openfermion")
    operator = of.jordan_wigner(of.fermi_hubbard(3, 2, 1.0, 4.1, 0.3))
    assert ht.to_openfermion(ht.read_hamiltonian(saved(str(operator)))) == operator
    of.save_operator(operator, "text", str(tmp_path), plain_text=True)
    assert ht.to_openfermion(ht.read_hamiltonian(tmp_path / "text.data")) == operator
    of.save_operator(operator, "binary", str(tmp_path))
    with pytest.raises(ValueError, match=r"not a text file.* openfermion\.load_operator"):
        ht.read_hamiltonian(tmp_path / "binary.data")
    assert ht.read_hamiltonian(saved(str(of.QubitOperator()))) == {}


@given(
    st.dictionaries(
        st.text("IXYZ", min_size=3, max_size=3),
        st.floats(allow_nan=False, allow_infinity=False).filter(bool),
        min_size=1,
    )
)
def test_coefficients_are_read_to_the_last_bit(terms):
    lines = "\n".join(f"{c!r} {text}" for text, c in terms.items())
    for text in (lines, json.dumps(terms)):
        assert read_from_text(ht.read_hamiltonian, text) == sentence(terms)


@given(st.text('IXYZxj0129.,+-e()[]{}":* \n', max_size=30))
def test_any_text_gives_terms_or_a_one_line_message(text):
    try:
        found = files.parse_terms(text, False)
    except ValueError as error:
        assert "\n" not in str(error)
    else:
        assert len(found.terms.wires) <= found.n_qubits


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no terms"),
        ("# only a comment\n", "holds no terms"),
        ("1 XX\n\n1 XQ", "line 3: 'XQ' is not a Pauli word"),
        ("1 XX\n1 XXX", "line 2: 'XXX' has 3 letters, but the string on line 1 has 2"),
        ("1 XX\nXZ one", "line 2: the coefficient 'one' is not a number"),
        ("1 XX\nXZ 1_000", "line 2: .* is not a number"),
        ("1 XX\nXZ 1 2", "line 2: the coefficient '1 2' is not a number"),
        ("1 XX\n1 XZ 2 ZZ", "line 2: .* is not a Pauli word"),
        ("1 XX\nnan XZ", "line 2: .* is not finite"),
        ("1 XX\nXZ 1e999", "line 2: .* is not finite"),
        ("1 XX\n(1+0.5j) XZ", "line 2: .* not Hermitian"),
        ("XX;1,500", "line 1: .* comma inside a number"),
        ("1,500;XX", "line 1: .* comma inside a number"),
        ("XX;0,5\nZZ;0.5", "line 1: .* comma inside a number"),
        ("XX,0,5", "line 1: .* comma inside a number"),
        ("XX,1,000", "line 1: .* comma inside a number"),
        ("pauli,coeff\nXX,0,5\nZZ,1,5", "line 2: .* comma inside a number"),
        ("coeff,pauli\n0,5,XX", "line 2: .* comma inside a number"),
        ("XX + 0.5\nZZ + YY", "line 2: expected '\\+' or '-', but found 'ZZ'"),
        ("1 [] +\n2 [X0]\n3 [] +\n4 [X0]", "line 3: no '\\+' joins .* several Hamiltonians"),
        ("1 [] +\n2 [X0]\n\n# r = 2\n-3 [] +\n4 [Z0]", "line 5: no '\\+' joins"),
        ("(1+0j) [X0]\n(3+0j) [] +\n(4+0j) [X0]", "line 2: no '\\+' joins"),
        ("[1+0j] XX\n[2+0j] ZZ\n\n[3+0j] XX", "line 4: .* several Hamiltonians"),
        ("(0.25,0.5) X0", "line 1: .* not Hermitian"),
        ("[0.25-2j] XZ", "line 1: .* not Hermitian"),
        ("(1,000) X0", "line 1: "),
        ('{"H": {"XI": 1}, "J": {"ZZ": 1}}', "all hold Pauli words; keep one"),
        ('{"hamiltonian": "0.5 [0^ 1]", "number": {"Z": 1}}', "fermion operator"),
        ('{"hamiltonian": {"XZ": 1}, "meta": {"order": "qiskit", "s": "ZZ"}}', "qiskit_order"),
        ("(1+0j) [X0](3+0j) [X0]", "line 1: no '\\+' joins"),
        ("1 * X(0) + 2 * Z(0)\n---\n3 * X(0) + 4 * Z(0)", "line 2: .* several Hamiltonians"),
        ('{"cirq_type": "PauliSum", "items": [[[[0, "X"]], 1]]}', "is not a Pauli on a line"),
        ("0.5 XX + 0.2 ZZ\n0.1", "line 2: expected '\\+' or '-' before this line"),
        ("-1.5 [] +\n0.25", "line 2: .* cut short"),
        ("(\n  1.0 * X(0)\n+ 2.0 * Z(1)", "line 3: .* cut short"),
        ("X(0) @ Y(0) + Z(1)", "line 1: .* not Hermitian"),
        ("2 * Hadamard(0) + X(1)", "line 1: .* but found 'Hadamard'"),
        ("X(0)**2 + Z(1)", "line 1: .* but found '\\*'"),
        ("X0 / 0 + Z1", "line 1: expected a divisor"),
        ("0.5 X Z + 0.2 Z Z", "line 1: .* need qubit numbers"),
        ("pauli,a,b\nXX,0.5,0.2", "line 2: it is not clear what the columns 'a' and 'b' mean"),
        ("XX 0.5 0.2", "line 1: it is not clear what the columns 2 and 3 mean"),
        ("Z 0 0.5\nZ 1 0.3", "line 1: it is not clear"),
        ("pauli,re,im\nXX,0.5,0.2", "line 2: .* not Hermitian"),
        ("pauli,sign,coeff\nXX,-1,0.2", "'sign' must be part of the coefficients"),
        ("pauli,coeff\nXX,0.5\nZZ,", "line 3: the coefficient '' is not a number"),
        ("pauli,coeff\nXX,0.5\n,0.1\nZZ,1", "line 3: this row has no Pauli word"),
        ("pauli,coeff\nX0,0.5\nZ1,1\n,1.5", "line 4: the last row has no Pauli word"),
        ("r,pauli,coeff\n0.7,XX,0.5\n0.8,XX,0.4", "line 3: .* several Hamiltonians"),
        (",Pauli term,Energy\n0,XX,", "line 2: no column holds the coefficients"),
        (",Pauli term,Energy", "holds no terms"),
        ("q0,q1,coeff\nX,Z,0.5", "'q0' and 'q1' all hold Pauli letters"),
        ("  pauli coeff\n0 XX 0.5\n.. ... ...\n99 ZZ 0.1", "line 3: '...' stands for entries"),
        ("SparsePauliOp(['X', 'Y'], coeffs=[1.+0.j, ..., 2.+0.j])", "'...' stands for entries"),
        ("SparsePauliOp(['X', 'Y'], coeffs=[1.+0.j])", "the lists differ in length"),
        ('[{"XX": 1, "ZZ": 2}, {"XX": 3, "ZZ": 4}]', "several Hamiltonians"),
        ('{"0.7": {"XX": 1}, "0.8": {"XX": 2}}', "all hold Pauli words; keep one"),
        ('[{"op": "X0", "c": 1}, {"po": "Z0", "c": 2}]', "entry 2: 'null' is not a Pauli word"),
        ('{"qubit_order": "qiskit", "terms": {"XZ": 1}}', "pass qiskit_order=True"),
        ('[["XZ", [0], 0.5]]', "entry 1: .* one qubit number for each letter"),
        ("{'XX': [1, 0]}\nimport os", "line 2: this is a program, which is never run"),
        ("[('XX', open('made', 'w'))]", "entry 1: .* is not a number"),
        (" &FCI NORB=2,NELEC=2,\n &END\n0.67 1 1 1 1", "line 1: this is an FCIDUMP .* pyscf"),
        ("<Hamiltonian: terms=15, wires=[0, 1]>", "only a summary"),
        pytest.param("[" * 10_000, "nested too deeply", id="deep list"),
        pytest.param("(" * 10_000 + "X(0) + Z(1)", "nested too deeply", id="deep formula"),
        (b"PK\x03\x04\x14\x00", "a spreadsheet .* save the sheet as CSV"),
        (b"\x80\x04\x95\x10", "a pickle"),
        ("XX,1,234.5", "line 1: .* comma inside a number"),
        ("XX - 0.5", "line 1: .* dash or a minus sign"),
        ("XX,(0.5)", "line 1: .* could stand for a minus sign"),
        ("XX,1\n#REF!,0.5", "line 2: '#REF!' is not a Pauli word"),
        ("-XX 0.5", "line 1: '-XX' is not a Pauli word"),
        ("My molecule\n1 XX", "line 1: 'My' is not a Pauli word"),
        ("XX\n0.5\nZZ\nYY\n0.1", "line 3: 'ZZ' has no coefficient"),
        ("XX\n0.5\n0.1\nYY", "line 3: '0.1' has no Pauli string"),
        ("0.5\nXX\n0.1", "line 3: '0.1' has no Pauli string"),
        ("1 XX\nZZ\n1 YY", "line 2: 'ZZ' has no coefficient"),
        ("1 [X0] +\n1 [Z1] +\n", "line 2: .* cut short"),
        ("1 [X0] +\n1 [Z1 X", "line 2: .* but found '\\[Z1'"),
        ("1 [X0 Z0]", "line 1: .* two letters on qubit 0"),
        ("1 [X0]\n1 XX", "line 2: 'XX' has no qubit numbers, unlike line 1"),
        ("1 [0^ 1]", "line 1: a fermion operator"),
        ("FermionOperator:\n1 []", "line 1: a fermion operator"),
        ('{"XX": 1,\n"ZZ": 0.2', "line 2: the file ends before its closing '}'"),
        ('{"XX": 1,\n"ZZ": null}', "line 2: the coefficient 'null' is not a number"),
        ('{"XX": true}', "entry 1: the coefficient 'true' is not a number"),
        ('{"XX": NaN}', "line 1: .* not finite"),
        ('{"II": 1,\n"XX": 1\n"ZZ": 1}', "line 2: expected an entry"),
        ('{"XX": [1, 1]}', "entry 1: .* not Hermitian"),
        ('{"XX": 1}\n\n{"ZZ": 1}', "line 3: .* follows the closing"),
        ('{"runtime [seconds]": 4, "grouping": [{"cliffords": []}]}', "not a Hamiltonian"),
        ('{"format": "pennylane-ht plan"}', "not a Hamiltonian"),
        ("1 [X4096]", "line 1: qubit 4096 is beyond the limit"),
        pytest.param("1 " + "X" * 4097, "line 1: 4097 qubits are more than the limit", id="wide"),
        (b"1 X\xe9", "line 1: .* is not a Pauli word"),
        (b"\x1f\x8b\x08\x00", "not a text file"),
    ],
)
def test_faults_name_the_line_and_the_cause(saved, content, message):
    with pytest.raises(ValueError, match=rf"input\.txt.*{message}"):
        ht.read_hamiltonian(saved(content))


@pytest.mark.parametrize(
    ("content", "constant"),
    [
        ("Z0 Z1 + 0.5", 0.5),
        ("Z0 Z1 - 0.5", -0.5),
        ("ZZ + 0.5", 0.5),
        ("[Z0 Z1] + 0.5", 0.5),
        ("Z(0) @ Z(1)\n+ 0.5", 0.5),
        ("Z0 Z1 +\n0.5", 0.5),
        ("0.5\n+ Z0 Z1", 0.5),
    ],
)
def test_a_number_that_is_added_is_no_coefficient(saved, content, constant):
    assert ht.read_hamiltonian(saved(content)) == sentence({"ZZ": 1.0, "II": constant})


@pytest.mark.parametrize(
    ("content", "terms", "doubt"),
    [
        ("Z0Z1-0.5", {"ZZ": 1, "II": -0.5}, "line 1: .* a constant, not a coefficient"),
        ("[X0 Z2]-0.5", {"XIZ": -0.5}, "line 1: .* a coefficient, not a constant"),
        ("X0-3 +\nZ0+2", {"X": -3, "Z": 2}, "line 1: .* a coefficient, not a constant"),
        ('{"hamiltonian": "0.5 X + h Z", "data": {"Z": 1}}', {"Z": 1}, "the field .* 'data' is"),
        ("1 [Z0]\n2 [Z0]", {"Z": 3}, "line 2: .* several Hamiltonians"),
        ("1 [X0] +\n2 [Z0]-3 [Y0]", {"X": 1, "Z": 2, "Y": -3}, "line 2: .* several Hamiltonians"),
        ('{"hamiltonian": {"0^ 1": 1}, "n": {"Z": 1}}', {"Z": 1}, "the field .* so 'n' is read"),
        ("XX + 0.5\nZZ + 2", {"XX": 0.5, "ZZ": 2}, "line 1: .* a coefficient, not a constant"),
        ("XX\n- 0.5\nZZ\n+ 2", {"XX": -0.5, "ZZ": 2}, "line 2: .* a coefficient, not a constant"),
        ("1 [X0] +\n2 [Z0]\n-3 [Y0]", {"X": 1, "Z": 2, "Y": -3}, "line 3: .* several Hamiltonians"),
        ("2  + 1 X 0\n3 X 0 + 4 ", {"X": 4, "I": 6}, "line 2: .* several Hamiltonians"),
        ("1.0*X(q(0))-2.0*I\n-3.0*X(q(0))-4.0*I", {"X": -2, "I": -6}, "line 2: .* several"),
        ("1 * I\n+ 2 * X(0)\n-3 * I\n+ 4 * X(0)", {"X": 6, "I": -2}, "line 3: .* several"),
    ],
)
def test_a_second_reading_is_named_in_a_warning(saved, content, terms, doubt):
    with pytest.warns(UserWarning, match=rf"input\.txt: {doubt}"):
        assert ht.read_hamiltonian(saved(content)) == sentence(terms)


@pytest.mark.parametrize("number", [float, complex])
@pytest.mark.parametrize("between", ["\n", "", " ", "\nr = 0.8\n", "\n---\n", "\nQubitOperator:\n"])
def test_two_prints_are_refused_whatever_stands_between(saved, number, between):
    prints = [f"{number(-1.5 * r)} [] +\n{number(r)} [Z0]" for r in (0.5, 0.75)]
    with pytest.raises(ValueError, match=r"line [23]: .* several Hamiltonians"):
        ht.read_hamiltonian(saved(between.join(prints)))


@pytest.mark.parametrize(
    ("content", "terms"),
    [
        ("[X0 Z2]0.5", {"XIZ": 0.5}),
        ("(0.25,0) X0", {"X": 0.25}),
        ("[0.25+0j] XIZ", {"XIZ": 0.25}),
        ("2 Z 1", {"IZ": 2}),
        ("X 1\nZ 2", {"X": 1, "Z": 2}),
        ("X 1,5\nZ 2,5", {"X": 1.5, "Z": 2.5}),
        ("(1, 2), ('XZ', 'ZZ')", {"XZ": 1, "ZZ": 2}),
    ],
)
def test_short_files_that_look_like_another_format(saved, content, terms):
    assert ht.read_hamiltonian(saved(content)) == sentence(terms)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["line", "grid", "named"])
def test_cirqs_json_agrees_with_cirqs_matrix(saved, kind):
    cirq = pytest.importorskip("cirq")
    wires, qubit = {
        "line": ([10, 2, -1], cirq.LineQubit),
        "grid": ([(1, 0), (0, 1), (0, 0)], lambda site: cirq.GridQubit(*site)),
        "named": (["b", "7", "anc (1)"], cirq.NamedQubit),
    }[kind]
    qubits = list(map(qubit, wires))
    terms = random_terms(np.random.default_rng(1), 3, 9) | {"III": -1.5, "XIZ": 0.25}
    strings = [cirq.DensePauliString(word, coefficient=c).on(*qubits) for word, c in terms.items()]
    total, one = cirq.PauliSum.from_pauli_strings(strings), 0.5 * cirq.X(qubits[0])
    for content, operator in [
        (total, total),
        (strings, total),
        ({"number": cirq.PauliSum.wrap(one), "hamiltonian": total}, total),
        (one, one),
        (cirq.PauliSum.wrap(one), one),
        (one + 2, one + 2),
    ]:
        found = ht.read_hamiltonian(saved(cirq.to_json(content)))
        assert np.allclose(found.to_mat(wires), operator.matrix(qubits))
    for several in ([total, total], [cirq.PauliSum.wrap(one)] * 2, [one + 2] * 3):
        with pytest.raises(ValueError, match=r"input\.txt"):
            ht.read_hamiltonian(saved(cirq.to_json(several)))


@pytest.mark.parametrize(
    "content",
    ['{"nuclear_repulsion": 0.7, "terms": {"ZZ": 1}}', "Core energy: 0.7\npauli,coeff\nZZ,1"],
)
def test_an_energy_beside_the_terms_is_not_dropped_silently(saved, content):
    with pytest.warns(UserWarning, match=r"input\.txt: .*0\.7' is not added"):
        assert ht.read_hamiltonian(saved(content)) == sentence({"ZZ": 1.0})


def test_brackets_cannot_ask_for_exponentially_many_terms(saved, monkeypatch):
    monkeypatch.setattr(term_sums, "MAX_PRODUCTS", 1000)
    with pytest.raises(ValueError, match="over the limit of 1,000 terms"):
        ht.read_hamiltonian(saved(" @ ".join(f"(X({q}) + Z({q}))" for q in range(100))))


def test_too_many_letters_are_refused_before_any_term_is_built(saved, monkeypatch):
    monkeypatch.setattr("pennylane_ht.interop.formats.terms.MAX_LETTERS", 100_000)
    monkeypatch.delattr("pennylane_ht.interop.formats.terms.TermCollector.add")
    with pytest.raises(ValueError, match="1,000 terms on 4000 qubits are over the limit"):
        ht.read_hamiltonian(saved("\n".join(f"1 [X{q} Z3999]" for q in range(1000))))


def test_a_large_binary_file_is_refused_without_being_loaded(tmp_path):
    with (path := tmp_path / "large").open("wb") as stream:
        stream.truncate(100 << 20)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="not a text file"):
            storage.read_text(path)
        assert tracemalloc.get_traced_memory()[1] < 10 << 20
    finally:
        tracemalloc.stop()


def test_size_limits(saved, monkeypatch):
    path = saved("1 [X9]\n1 [Z9]")
    monkeypatch.setattr("pennylane_ht.interop.formats.terms.MAX_LETTERS", 19)
    with pytest.raises(ValueError, match="2 terms on 10 qubits are over the limit"):
        ht.read_hamiltonian(path)
    monkeypatch.setattr(storage, "MAX_FILE_BYTES", 12)
    for read in (ht.read_hamiltonian, ht.read_connectivity, ht.read_ht_grouper, ht.Grouping.load):
        with pytest.raises(ValueError, match="larger than the limit of 12 bytes"):
            read(path)


@pytest.mark.parametrize(
    "content",
    [
        "# a star\n0 1 0 0\n1 0 1 1 # centre\n\n0 1 0 0\n0 1 0 0\n",
        "0,1,0,0\r\n0,0,1,1\r\n0,0,0,0\r\n0,0,0,0".encode("utf-16"),
        "[[0. 1. 0. 0.]\n [1. 0. 1. 1.]\n [0. 1. 0. 0.]\n [0. 1. 0. 0.]]",
        "0 1\n2 1\n1 2\n1\t3",
        "0-1\n1-2\n1 - 3",
        "[[0, 1], [1, 2],\n [3, 1]]",
        "[(0, 1), (1, 2), (1, 3)]",
        "0 1 1\n1 2 1\n1 3 1",
        "0 1 2.5\n1 2 1\n1 3 7",
        "Edges of my chip\n0 1\n1 2\n1 3",
        "0: 1\n1: 0, 2, 3\n2: 1\n3: 1",
        "0 1\n1 0 2 3\n2 1\n3 1",
        ", 0, 1, 2, 3\n,,,,\n0, 0, 1, 0, 0\n1, 1, 0, 1, 1\n2, 0, 1, 0, 0\n3, 0, 1, 0, 0",
        '["0-1", "1-2", "1-3"]',
        ',"0"-"1"\n,"1"-"2"\n,"1"-"3"',
        '("0" "1")\n("1" "2")\n("1" "3")',
        '{"architecture": "star", "graph": [[0, 1], [1, 2], [1, 3]]}',
        '{"architecture": {"edges": [{"node_ids": [0, 1]}, {"node_ids": [2, 1]}, '
        '{"node_ids": [1, 3]}]}, "instructions": []}',
        "a,b,operational\n0,1,Yes\n1,2,Yes\n1,3,Yes\n2,3,No",
        ",0,1,2,3\n0,,1,,\n1,,,1,1\n2,,,,\n3,,,,",
    ],
)
def test_every_form_gives_the_same_connectivity(saved, content):
    assert ht.read_connectivity(saved(content)) == ht.Connectivity([(0, 1), (1, 2), (1, 3)])


@pytest.mark.parametrize(
    ("name", "edges"),
    [
        ("# shapes\n\nlinear # any size", "01 12 23 34"),
        ("Cycle", "01 04 12 23 34"),
        ("star", "01 02 03 04"),
        ("all", "01 02 03 04 12 13 14 23 24 34"),
        ("empty", ""),
        ("square-lattice", "01 03 12 14 34"),
        ("grid:1x5", "01 12 23 34"),
    ],
)
def test_named_shapes(saved, name, edges):
    connectivity = ht.read_connectivity(saved(name), n_qubits=5)
    assert [f"{a}{b}" for a, b in connectivity.edges] == edges.split()
    assert connectivity.wires == (0, 1, 2, 3, 4)


def test_ibms_calibration_table(saved):
    chip = ht.read_connectivity(
        saved(
            '"Qubit","Readout assignment error ","Prob meas0 prep1 ","Prob meas1 prep0 ",'
            '"\u221ax (sx) error ","ECR error ","Gate time (ns)","Operational"\n'
            '"0","0.02","0.03","0.01","2e-4","","","true"\n'
            '"1","0.04","","","2e-4","1_0:0.01;1_2:0.02;1_3:1","1_0:660;1_2:660","true"\n'
            '"2","0.02","0.02","0.02","2e-4","2_4:0.03","2_4:660","true"\n'
            '"3","0.02","0.02","0.02","2e-4","","","true"\n'
            '"4","0.5","0","1","1","","","false"\n'
        )
    )
    assert (chip.wires, chip.edges) == ((0, 1, 2, 3, 4), ((0, 1), (1, 2)))
    assert chip.errors == {(0, 1): 0.01, (1, 2): 0.02}
    assert (chip.readout_errors[0], chip.readout_errors[1]) == ((0.01, 0.03), (0.04, 0.04))


@pytest.mark.parametrize(
    "content", ["u v fidelity\n0 1 0.98", "u,v,Error (%)\n0,1,2", "u,v,error\n0,1,2%", "0;1;0,02"]
)
def test_other_ways_to_give_an_error_rate(saved, content):
    assert ht.read_connectivity(saved(content)).errors == {(0, 1): pytest.approx(0.02)}


def test_the_weights_of_a_matrix_are_not_taken_for_error_rates(saved):
    with pytest.warns(UserWarning, match="its size is not used"):
        found = ht.read_connectivity(saved("0 0.5 0\n0.5 0 0.1\n0 0.1 0"))
    assert found == ht.Connectivity.line(3)


def test_edges_carry_error_rates_and_dead_ones_go(saved):
    with pytest.warns(UserWarning, match="1 as a dead edge"):
        connectivity = ht.read_connectivity(saved("0 1 0.01\n1 0 0.03\n1 2 1\n2 3"))
    assert connectivity.edges == ((0, 1), (2, 3))
    assert connectivity.errors == {(0, 1): 0.03}


def test_a_third_number_that_may_be_a_weight_is_an_error_rate_with_a_warning(saved):
    with pytest.warns(UserWarning, match="line 2: .* could be a weight"):
        assert ht.read_connectivity(saved("0 1 0.5\n1 2 1.0")).errors == {(0, 1): 0.5}


@pytest.mark.parametrize(
    "rates", [{"twoQubitProperties": {"0-1": {}}}, {"twoQubitGateFidelity": [{"fidelity": 98}]}]
)
def test_faulty_rates_leave_the_edges_with_a_warning(saved, rates):
    with pytest.warns(UserWarning, match="rates in the field 'standardized' are not read"):
        found = ht.read_connectivity(saved(json.dumps({"edges": [[0, 1]], "standardized": rates})))
    assert (found.edges, found.errors) == (((0, 1),), {})


def test_an_indented_edge_is_no_heading(saved):
    found = ht.read_connectivity(saved("   0 1\n1 2 0.01\n2 3 0.01"))
    assert found.edges == ((0, 1), (1, 2), (2, 3))


def test_rigettis_instruction_set(saved):
    def instruction(name, figure, fidelities):
        sites = [
            {"node_ids": qubits, "characteristics": [{"name": figure, "value": v, "error": 0.01}]}
            for qubits, v in fidelities.items()
        ]
        return {"name": name, "sites": sites}

    architecture = {
        "nodes": [{"node_id": qubit} for qubit in (0, 10, 11, 1, 7)],
        "edges": [{"node_ids": pair} for pair in [(0, 1), (10, 1), (10, 11)]],
    }
    instructions = [
        instruction("RESET", "fAR", {(0,): 0.5}),
        instruction("MEASURE", "fRO", {(10,): 0.75}),
        instruction("CZ", "fCZ", {(1, 0): 0.875}),
        instruction("ISWAP", "fISWAP", {(0, 1): 0.5, (10, 1): 0.75}),
    ]
    bare = ht.read_connectivity(saved(json.dumps({"architecture": architecture})))
    assert (bare.wires, bare.edges) == ((0, 1, 7, 10, 11), ((0, 1), (1, 10), (10, 11)))
    chip = ht.read_connectivity(
        saved(json.dumps({"architecture": architecture, "instructions": instructions}))
    )
    assert (chip.wires, chip.edges) == (bare.wires, ((0, 1), (1, 10)))
    assert chip.errors == {(0, 1): 0.125, (1, 10): 1 - 0.75**2}
    assert chip.readout_errors == {10: (0.25, 0.25)}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n", "holds no connectivity"),
        ("linear", "pass n_qubits"),
        ("lineal", "line 1: 'lineal' is not .* one of the names line,"),
        ("grid:2x2\n0 1", "line 2: '0 1' follows a shape's name"),
        ("grid:9999x9999", "more than the limit"),
        ("0 1 0\n1 0 1", "line 2: the matrix has 2 rows of 3 entries"),
        ("0 1 0\n1 0\n0 1 0", "line 2: this row has 2 entries"),
        ("0 1 0\n1 1 1\n0 1 0", "line 2: qubit 1 is joined to itself"),
        ("0 1 0\n1 0 1\n0 0 0", "line 2: the matrix joins qubit 1 to 2, but not 2 to 1"),
        (
            "0 1 0 0\n-1 0 0 0\n0 0 0 0\n0 0 0 0",
            "line 2: the matrix entry '-1' is not 0, 1 or a weight",
        ),
        ("0 1 0.5\n1 2 2.5", "line 2: the error rate 2.5 .* 'source target weight'"),
        ("0 1O\n1 2\n2 3", "line 1: '1O' is not a qubit number"),
        ("0 1\n1 O", "line 2: 'O' is not a qubit number"),
        ("0,1,2\n1,2,3", "line 1: the first column could be an index"),
        ("some words", "line 1: 'some' is not a qubit number"),
        ("k,l,m\n0,1,2\n1,2,3", "line 2: .* name two of them 'source' and 'target'"),
        ("u,v,error\n0,1,1.5", "line 2: the error rate 1.5 is not between 0 and 1"),
        ("[[0 1 0 ... 0]\n [1 0 1 ... 0]]", "'...' stands for entries"),
        ("[[1], [0]]", "line 1: the matrix has 2 rows of 1 entries"),
        ("graph G {\n0 -- 1;\n}", "a Graphviz file"),
        ('{"coupling_map": null}', "a simulator's connectivity is 'all'"),
        ("Qubit,CZ error\n0,1:0.01;two", "line 2: 'two' is not an edge"),
        ("Graph with 4 nodes and 3 edges", "only sums up a graph"),
        ('<!DOCTYPE g [<!ENTITY a "b">]><graphml/>', "defines XML entities"),
        ("<graphml><graph>", "not valid GraphML"),
        ("0 1\n2 2", "line 2: qubit 2 is joined to itself"),
        ("0;1;1,500", "line 1: .* has a comma inside a number"),
        ("0,1,#DIV/0!", "line 1: the error rate '#DIV/0!' is not a number"),
        ("0 1\n1 2.5", "line 2: an edge is two qubit numbers"),
        ("0 1\n1 -2", "line 2: '-2' is not a qubit number"),
        ("0 1\n1 2 3", "line 2: the error rate 3 is not between 0 and 1"),
        ("0 1\n1 5000", "line 2: qubit 5000 is beyond the limit"),
        ("[[0, 1],\n [1, 2]", "line 2: the brackets do not match"),
        ("[[0, 1], 2, [2, 3]]", "line 1: '2' stands outside the rows"),
        ('{"XX": 1}', "found a JSON object"),
    ],
)
def test_connectivity_faults_name_the_line_and_the_cause(saved, content, message):
    with pytest.raises(ValueError, match=rf"input\.txt.*{message}"):
        ht.read_connectivity(saved(content))
