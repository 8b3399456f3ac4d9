"""Random operators, as the real libraries print and export them, read back the same."""

import csv
import io
import json
import pprint

import numpy as np
import pennylane as qml
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pennylane_ht as ht
from tests.interop.reading import read_from_text

# Eighths survive the rounding of every printed form. Exact forms also get arbitrary doubles.
EIGHTHS = st.integers(-40, 40).filter(bool).map(lambda count: count / 8)
DOUBLES = st.floats(-1e6, 1e6).filter(lambda value: abs(value) > 1e-7)


def operators(values):
    def of_width(width):
        words = st.text("IXYZ", min_size=width, max_size=width)
        return st.dictionaries(words, values, min_size=1, max_size=7)

    return st.integers(1, 12).flatmap(of_width)


def factors(word):
    return [(qubit, letter) for qubit, letter in enumerate(word) if letter != "I"]


def assert_reads(text, terms, qiskit_order=False):
    found = read_from_text(ht.read_hamiltonian, text, qiskit_order=qiskit_order)
    assert {tuple(sorted(word.items())): value for word, value in found.items()} == {
        tuple(factors(word)): value for word, value in terms.items()
    }, text


def pennylane(terms, kind=float):
    words = [qml.pauli.string_to_pauli_word(word) for word in terms]
    return qml.Hamiltonian([kind(value) for value in terms.values()], words)


def openfermion(terms):
    operator = pytest.importorskip("openfermion").QubitOperator()
    operator.terms = {tuple(factors(word)): value for word, value in terms.items()}
    return operator


def qiskit(terms):
    info = pytest.importorskip("qiskit.quantum_info")
    return info.SparsePauliOp([word[::-1] for word in terms], list(terms.values()))


def sparse_observable(terms):
    info = pytest.importorskip("qiskit.quantum_info")
    return info.SparseObservable.from_sparse_pauli_op(qiskit(terms))


def frame(terms, names=("pauli", "coeff"), kind=float):
    rows = [(word, kind(value)) for word, value in terms.items()]
    return pytest.importorskip("pandas").DataFrame(rows, columns=names)


def numbered(terms):
    return {" ".join(f"{p}{q}" for q, p in factors(word)) or "I": c for word, c in terms.items()}


def with_extras(terms):
    table = frame(terms, ("Pauli term", "Coefficient (Ha)"))
    sizes = [len(factors(word)) for word in terms]
    return table.assign(weight=sizes, abs_coeff=np.abs(list(terms.values())), note="a, #1's")


def apart(terms):
    return frame(terms, ("label", "real")).assign(imag=0.0)[["imag", "label", "real"]]


def savetxt(terms, **options):
    np.savetxt(stream := io.StringIO(), np.array(list(terms.items()), object), "%s", **options)
    return stream.getvalue()


def as_r_writes(terms, delimiter, corner, spell=repr):
    """R quotes all text, and numbers the rows from 1."""
    rows = [
        delimiter.join([f'"{number}"', f'"{word}"', spell(value)])
        for number, (word, value) in enumerate(terms.items(), 1)
    ]
    return "\n".join([delimiter.join([*corner, '"pauli"', '"coeff"']), *rows])


def spreadsheet(terms):
    rows = [["My molecule at 0.74 A"], [], ["", "Term", "Energie"]]
    csv.writer(stream := io.StringIO()).writerows(rows + [["", *t, ""] for t in terms.items()])
    return stream.getvalue().replace("\r", "")


EXACT = {
    "PennyLane, str": lambda t: str(pennylane(t)),
    "PennyLane, repr": lambda t: repr(pennylane(t)),
    "PennyLane, complex": lambda t: repr(pennylane(t, complex)),
    "PennyLane, simplified": lambda t: repr(qml.dot(*pennylane(t).terms())),
    "PennyLane, terms": lambda t: str(pennylane(t, np.float64).terms()),
    "PennyLane, expval": lambda t: str(qml.expval(pennylane(t))),
    "PennyLane, sentence": lambda t: str(pennylane(t).pauli_rep),
    "PennyLane, dict": lambda t: str(dict(pennylane(t).pauli_rep)),
    "OpenFermion": lambda t: str(openfermion(t)),
    "OpenFermion, one line": lambda t: str(openfermion(t)).replace("\n", " "),
    "OpenFermion, terms": lambda t: pprint.pformat(openfermion(t).terms),
    "OpenFermion, items": lambda t: json.dumps(list(openfermion(t).terms.items())),
    "Qiskit, sparse list": lambda t: str(qiskit(t).to_sparse_list()),
    "Qiskit, zipped": lambda t: str(list(zip(qiskit(t).paulis, qiskit(t).coeffs, strict=True))),
    "Qiskit, observable": lambda t: repr(sparse_observable(t)),
    "formula": lambda t: " + ".join(f"{c!r}*{word}" for word, c in t.items()),
    "formula, tight": lambda t: "".join(f"{c:+}*{word}" for word, c in t.items()),
    "formula, named": lambda t: "H = " + " ".join(f"{c:+} {w}" for w, c in numbered(t).items()),
    "JSON, labels": lambda t: json.dumps(
        {"paulis": [{"label": w, "coeff": {"real": c, "imag": 0}} for w, c in t.items()]}
    ),
    "JSON, lists": lambda t: json.dumps({"n": 3, "paulis": list(t), "coeffs": list(t.values())}),
    "JSON, field": lambda t: json.dumps({"url": "https://a/#b", "hamiltonian": t}, indent=1),
    "JSON, parts": lambda t: json.dumps({word: [c, 0.0] for word, c in t.items()}),
    "JSON, named parts": lambda t: json.dumps({w: {"im": 0, "re": c} for w, c in t.items()}),
    "JSON, lines": lambda t: "\n".join(json.dumps({"op": w, "c": c}) for w, c in t.items()),
    "Python, tuples": lambda t: "\n".join(map(str, t.items())),
    "NumPy, savetxt": lambda t: savetxt(t, delimiter=",", header="pauli,coeff"),
    "NumPy, repr": lambda t: repr(np.array(list(t.items()))),
    "NumPy, print": lambda t: str(np.array(list(t.items()), object)),
    "pandas, CSV": lambda t: frame(t).to_csv(),
    "pandas, no names": lambda t: frame(t, None).to_csv(),
    "pandas, no heading": lambda t: frame(t).to_csv(header=False),
    "pandas, complex": lambda t: frame(t, kind=complex).to_csv(sep="\t"),
    "pandas, numbered": lambda t: frame(numbered(t)).to_csv(),
    "pandas, extras": lambda t: with_extras(t).to_csv(),
    "pandas, parts": lambda t: apart(t).to_csv(),
    "pandas, series": lambda t: pytest.importorskip("pandas").Series(t).to_csv(),
    "pandas, sideways": lambda t: frame(t).T.to_csv(),
    "R, write.csv": lambda t: as_r_writes(t, ",", ['""']),
    "R, write.table": lambda t: as_r_writes(t, " ", []),
    "spreadsheet": spreadsheet,
    "Markdown": lambda t: (
        "| Pauli | c |\n|:--|--:|\n" + "".join(f"| {word} | {c!r} |\n" for word, c in t.items())
    ),
}
ROUNDED = {
    "Qiskit, repr": lambda t: repr(qiskit(t)),
    "Qiskit, array": lambda t: repr(qiskit(t).to_list(array=True)),
    "Cirq": lambda t: str(
        pytest.importorskip("openfermion").qubit_operator_to_pauli_sum(openfermion(t))
    ),
    "pandas, print": lambda t: str(frame(t)),
    "pandas, print complex": lambda t: str(frame(t, kind=complex).sort_values("pauli")),
    "pandas, print numbered": lambda t: frame(numbered(t)).to_string(),
    "pandas, print long names": lambda t: str(frame(t, ("Pauli term", "Coefficient (Ha)"))),
    "pandas, print indexed": lambda t: str(frame(t).set_index("pauli")),
    "pandas, print series": lambda t: str(frame(t).set_index("pauli")["coeff"]),
    "pandas, complex JSON": lambda t: frame(t, kind=complex).to_json(),
    "pandas, dict": lambda t: str(frame(t).to_dict()),
    "R, write.csv2": lambda t: as_r_writes(t, ";", ['""'], lambda c: f"{c:.4f}".replace(".", ",")),
} | {
    f"pandas, JSON {layout}": lambda t, layout=layout: frame(t).to_json(orient=layout)
    for layout in ("columns", "records", "index", "split", "table", "values")
}


@pytest.mark.slow
@pytest.mark.parametrize("form", EXACT)
@settings(max_examples=20)
@given(terms=operators(DOUBLES | EIGHTHS))
def test_exact_forms_are_read_to_the_last_bit(form, terms):
    assert_reads(EXACT[form](terms), terms)


@pytest.mark.slow
@pytest.mark.parametrize("form", ROUNDED)
@settings(max_examples=20)
@given(terms=operators(EIGHTHS))
def test_rounded_forms_are_read_as_printed(form, terms):
    assert_reads(ROUNDED[form](terms), terms)


@given(operators(EIGHTHS))
def test_the_option_decides_the_order_unless_qiskit_printed_its_object(terms):
    operator = qiskit(terms)
    assert_reads(repr(operator), terms, qiskit_order=True)
    assert_reads(str(operator.to_list()), terms, qiskit_order=True)
    assert_reads(str(operator.to_list()), {word[::-1]: c for word, c in terms.items()})
    reversed_terms = {word[::-1]: c for word, c in terms.items()}
    assert_reads(EXACT["JSON, labels"](reversed_terms), terms, qiskit_order=True)
    assert_reads(EXACT["Qiskit, sparse list"](terms), terms, qiskit_order=True)


WIRES = [0, 1, "a", "two words", -3]
NESTED = st.recursive(
    st.builds(
        lambda gate, wire: gate(wire),
        st.sampled_from([qml.I, qml.X, qml.Y, qml.Z]),
        st.sampled_from(WIRES),
    ),
    lambda inner: (
        st.builds(qml.sum, inner, inner)
        | st.builds(qml.prod, inner, inner)
        | st.builds(qml.s_prod, EIGHTHS, inner)
    ),
    max_leaves=6,
)


@given(NESTED)
def test_nested_operators_on_named_wires_agree_with_their_matrices(operator):
    matrix = qml.matrix(operator, wire_order=WIRES)
    for text in (str(operator), repr(operator)):
        if np.allclose(matrix, matrix.conj().T):
            found = read_from_text(ht.read_hamiltonian, text)
            assert np.allclose(found.to_mat(WIRES), matrix), text
        else:
            with pytest.raises(ValueError, match="not Hermitian"):
                read_from_text(ht.read_hamiltonian, text)
