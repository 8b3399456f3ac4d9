import json
import os
import signal
import subprocess
import sys

import numpy as np
import pennylane as qml
import pytest

import pennylane_ht as ht
from pennylane_ht import cli
from pennylane_ht.cli import arguments as cli_arguments
from pennylane_ht.cli import commands
from pennylane_ht.core import options as core_options
from pennylane_ht.planning import options as plan_options
from tests.oracles import assert_valid_grouping, line, random_terms, sentence

TERMS = {"IIII": 0.5} | random_terms(np.random.default_rng(0), 4, 30)
POSIX_WORDING = pytest.mark.skipif(os.name != "posix", reason="Windows words it otherwise")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "h.json").write_text(json.dumps(TERMS))
    return tmp_path


@pytest.fixture
def run(capsys):
    def run(arguments, status=0):
        assert cli.main(arguments.split(" ") if arguments else []) == status
        out, err = capsys.readouterr()
        if status:
            assert (out, err.count("\n")) == ("", 1)
            assert err.startswith("pennylane-ht: ")
        return err if status else out

    return run


@pytest.fixture
def no_search(monkeypatch):
    def fail(*_, **__):
        raise AssertionError("the search started")

    for name in ("find_grouping", "extend_grouping", "plan_measurements"):
        monkeypatch.setattr(commands, name, fail)


@pytest.mark.parametrize(("command", "kind"), [("group", "grouping"), ("plan", "plan")])
def test_the_transform_loads_what_is_written(run, command, kind):
    assert "Saved to out.json" in run(f"{command} h.json --connectivity line -o out.json")

    @qml.qnode(qml.device("default.qubit"))
    def energy():
        qml.StronglyEntanglingLayers(np.arange(24.0).reshape(2, 4, 3), range(4))
        return qml.expval(sentence(TERMS).operation())

    loaded = {kind: getattr(ht, kind.title()).load("out.json")}
    assert ht.tailor_measurements(energy, **loaded)() == pytest.approx(energy())


def test_options_reach_the_search(run):
    out = run("group h.json -c ring --effort fast --max-cz 1 --seed 3 --workers 1 -o out.json")
    expected = ht.group_terms(TERMS, "ring", effort="fast", max_cz=1, seed=3)
    assert ht.Grouping.load("out.json").circuits == expected.circuits
    assert f"(R-hat): {expected.shot_reduction(TERMS):.2f}" in out


@pytest.mark.parametrize(
    ("given", "edges"),
    [
        ("Linear", line(4)),
        ("none", []),
        ("grid:2x2", [(0, 1), (0, 2), (1, 3), (2, 3)]),
        ("square-lattice", [(0, 1), (0, 2), (1, 3), (2, 3)]),
        ("heavy-hex:2x3", [(0, 1), (0, 3), (1, 2)]),
        ("edges.txt", [(0, 3), (1, 2)]),
        ("name.txt", [(0, 1), (0, 2), (0, 3)]),
    ],
)
def test_connectivities(run, folder, given, edges):
    (folder / "edges.txt").write_text("0 3\n2 1\n3 9")
    (folder / "name.txt").write_text("star # centre 0")
    assert run(f"group h.json -c {given} --effort fast -q -o out.json") == ""
    grouping = ht.Grouping.load("out.json")
    assert list(grouping.connectivity.edges) == edges
    assert_valid_grouping(grouping, TERMS, edges)


def test_qiskit_order_reverses_the_strings_and_the_reference(run, folder):
    (folder / "q.txt").write_text("\n".join(f"{t[::-1]}  {c!r}" for t, c in TERMS.items()))
    run("plan h.json --effort fast --reference 1100 -o first.json")
    run("plan q.txt --effort fast --reference 0011 --qiskit-order -o second.json")
    assert (folder / "first.json").read_text() == (folder / "second.json").read_text()
    expected = ht.plan_measurements(TERMS, effort="fast", reference=[1, 1, 0, 0])
    assert ht.Plan.load("first.json").variance() == pytest.approx(expected.variance())


def test_idle_qubits_keep_their_place(run, folder):
    (folder / "idle.txt").write_text("1 IXXI\n0.5 IZZI")
    run("group idle.txt --format ht-grouper -o out.json")
    (group,) = json.loads((folder / "out.json").read_text())["grouping"]
    assert (sorted(group["operators"]), group["edges"]) == (["IXXI", "IZZI"], [[1, 2]])
    run("plan idle.txt --reference 0100 -o out.json")
    assert ht.Plan.load("out.json").wires == (1, 2)


def test_a_partial_ht_grouper_result_is_completed_and_planned(run, folder):
    run("group h.json -c ring --effort fast --format ht-grouper -o part.json")
    result = json.loads((folder / "part.json").read_text())
    lost = sum(len(result["grouping"].pop()["operators"]) for _ in range(2))
    (folder / "part.json").write_text(json.dumps(result))
    assert f"lacks {lost} of" in run("inspect part.json --hamiltonian h.json")
    assert "the term" in run("plan h.json --grouping part.json", 1)
    assert "not an edge" in run("group h.json --grouping part.json -c none", 1)

    run("group h.json --grouping part.json -o whole.json")
    whole = ht.Grouping.load("whole.json")
    assert_valid_grouping(whole, TERMS, [*line(4), (0, 3)])
    assert set(ht.read_ht_grouper("part.json").circuits) <= set(whole.circuits)
    run("plan h.json --grouping whole.json --allocation uniform --no-overlap -o plan.json")
    shares = [fragment.share for fragment in ht.Plan.load("plan.json").fragments]
    assert shares == pytest.approx([1 / len(whole)] * len(whole))


def test_inspect_describes_each_kind_of_file(run, folder):
    (folder / "bell.txt").write_text("2 III\n-3 XXI\n4 ZZI")
    assert run("inspect bell.txt").splitlines() == [
        "Hamiltonian: 2 terms on 2 of 3 qubits",
        "Constant: 2",
        "Sum of |coefficient|: 7",
        "  +4  Z(0) @ Z(1)",
        "  -3  X(0) @ X(1)",
    ]
    run("group bell.txt -o grouping.json")
    out = run("inspect grouping.json --hamiltonian bell.txt --circuits")
    assert "(R-hat): 1.96" in out and "1.00, with 2 circuits" in out and "CZ(0, 1)" in out
    run("plan bell.txt -o plan.json")
    out = run("inspect plan.json --circuits")
    assert out.startswith(str(ht.Plan.load("plan.json"))) and "share 1.0000" in out
    assert "is not one" in run("inspect plan.json --hamiltonian bell.txt", 1)
    assert "is not a grouping" in run("plan bell.txt --grouping plan.json", 1)


@pytest.mark.parametrize("command", ["group", "group --format ht-grouper", "plan"])
def test_a_constant_hamiltonian_just_works(run, folder, command):
    (folder / "constant.txt").write_text("1.5 II")
    run(f"{command} constant.txt -o out.json")
    assert "0 terms" in run("inspect out.json")


def test_without_an_output_nothing_is_written(run, folder):
    assert "Not saved" in run("group h.json --effort fast")
    assert os.listdir(folder) == ["h.json"]


def test_progress_goes_to_the_error_stream(capsys):
    assert cli.main(["group", "h.json", "--effort", "fast", "--progress"]) == 0
    out, err = capsys.readouterr()
    assert "%|" in err and "%|" not in out


@pytest.mark.parametrize("command", ["group", "plan"])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.json -o old.json", "missing.json: No such file"),
        pytest.param("two\nlines -o old.json", r"two\nlines: No such file", marks=POSIX_WORDING),
        pytest.param(". -o old.json", "Is a directory", marks=POSIX_WORDING),
        ("bad.txt -o old.json", "bad.txt, line 2: 'XQ' is not a Pauli word"),
        ("old.json", "old.json, line 1"),
        ("h.json -o old.json -c chain", "'chain' is neither a file nor one of line,"),
        ("h.json -o old.json -c grid:1x3", "wire 3 is not in the connectivity"),
        ("h.json -o old.json -c grid:99999x99999", "more than the limit"),
        ("h.json -o old.json -c bad.txt", "bad.txt, line 1"),
        ("h.json -o old.json --max-cz -1", "max_cz must be"),
        ("h.json -o nowhere/out.json", "nowhere/out.json: No such file"),
        ("h.json -o .", "Not a regular file"),
        ("h.json -o ./h.json", "would replace the input h.json"),
        ("h.json -o link.json", "would replace the input h.json"),
        ("h.json -o bad.txt -c bad.txt", "would replace the input bad.txt"),
    ],
)
def test_faults_come_before_the_search_and_touch_no_file(
    run, folder, no_search, command, arguments, message
):
    (folder / "bad.txt").write_text("1 XX\n1 XQ")
    (folder / "old.json").write_text("old")
    (folder / "link.json").symlink_to("h.json")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert message in run(f"{command} {arguments}", 1)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize("bits", ["110", "11a0"])
def test_a_reference_must_fit(run, no_search, bits):
    assert "must be 4 bits" in run(f"plan h.json --reference {bits}", 1)


def test_an_exhaustive_search_beyond_its_limit_is_refused(run, folder):
    (folder / "wide.json").write_text(json.dumps(random_terms(np.random.default_rng(0), 60, 9)))
    assert "limit" in run("group wide.json --solver brute-force", 1)


@pytest.mark.parametrize(
    "arguments", ["", "split h.json", "group", "group h.json --effort huge", "plan h.json --seed x"]
)
def test_bad_usage(run, arguments):
    assert "--help" in run(arguments, 2)


@pytest.mark.parametrize("command", ["", "group ", "plan ", "inspect "])
def test_help_shows_the_file_formats(run, command):
    assert "OpenFermion" in run(f"{command}--help")


def test_version(run):
    assert run("--version") == f"pennylane-ht {ht.__version__}\n"


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c_stops_a_search_and_keeps_the_old_output(folder):
    (folder / "h.json").write_text(json.dumps(random_terms(np.random.default_rng(0), 20, 20_000)))
    (folder / "old.json").write_text("old")
    arguments = ["group", "h.json", "--effort", "thorough", "--progress", "-o", "old.json"]
    # A test runner in the background hands down an ignored SIGINT, so restore the handler.
    script = (
        "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        # This notice comes only once. On a first run, a worker could print it after the last line.
        "from pennylane_ht.core import jit; jit._announce_compilation();"
        "runpy.run_module('pennylane_ht', run_name='__main__')"
    )
    command = [sys.executable, "-c", script, *arguments]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        try:
            for _ in range(2):  # The bar is first drawn before the search is under way.
                while process.stderr.read(1) not in (b"%", b""):
                    pass
            process.send_signal(signal.SIGINT)
            _, err = process.communicate(timeout=100)
        finally:
            process.kill()
    assert process.returncode == 130, err
    assert err.endswith(b"pennylane-ht: interrupted\n") and b"Traceback" not in err
    assert (folder / "old.json").read_text() == "old"
    assert sorted(os.listdir(folder)) == ["h.json", "old.json"]


@pytest.mark.slow
def test_a_closed_pipe_loses_nothing(folder):
    command = [sys.executable, "-m", "pennylane_ht", "group", "h.json", "-o", "out.json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, **pipes) as process:
        process.stdout.close()
        assert b"Error" not in process.stderr.read()
    assert process.returncode == 0
    assert_valid_grouping(ht.Grouping.load("out.json"), TERMS, line(4))


@pytest.mark.parametrize("arguments", ["--help", "plan --help", "--version", "group --seed x"])
def test_help_and_bad_usage_import_no_large_library(arguments):
    script = (
        f"import sys; from pennylane_ht.cli import main; main({arguments.split()});"
        "sys.exit(bool({'numpy', 'pennylane', 'numba'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0


def test_the_choices_are_the_librarys():
    for library, names in (
        (core_options, ["SOLVERS", "EFFORTS", "VALUES"]),
        (plan_options, ["ALLOCATIONS", "DEFAULT_TRUST"]),
    ):
        for name in names:
            assert getattr(cli_arguments, name) == getattr(library, name)


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c_during_the_import_gives_no_traceback():
    script = """
import signal, sys
from pennylane_ht.cli import main

class Interrupter:
    def find_spec(self, name, *_):
        if name == "numpy":
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt as error:
                raise ImportError("as some libraries report it") from error

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Interrupter())
main(["inspect", "h.json"])
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "pennylane-ht: interrupted\n")


@pytest.mark.parametrize("command", ["group", "group --format ht-grouper", "plan"])
def test_a_dash_is_standard_output(run, folder, command):
    printed = run(f"{command} h.json --effort fast -o -")
    assert os.listdir(folder) == ["h.json"]
    run(f"{command} h.json --effort fast -o out.json")
    assert printed == (folder / "out.json").read_text()


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="names a pipe")
def test_a_pipe_is_read_once(run):
    for text, start in (
        ("0.5 XX", "Hamiltonian: 1 terms"),
        (run("group h.json --effort fast -o -"), "Grouping"),
    ):
        reader, writer = os.pipe()
        os.write(writer, text.encode())
        os.close(writer)
        assert run(f"inspect /dev/fd/{reader}").startswith(start)
        os.close(reader)


def test_inspect_shows_a_device(run, folder):
    (folder / "device.txt").write_text("0 1 0.01\n1 2 0.03\n4 5")
    assert run("inspect device.txt").splitlines() == [
        "Connectivity: 5 qubits, 3 edges",
        "Edges: 0-1 1-2 4-5",
        "The edges fall into 2 separate parts.",
        "Two-qubit gate errors of 2 edges: median 0.02, from 0.01 to 0.03",
    ]
    for text, expected in {"0 1 0\n1 0 0\n0 0 0": "without an edge: 2", "Cycle": "'ring'"}.items():
        (folder / "device.txt").write_text(text)
        assert expected in run("inspect device.txt")


@pytest.mark.parametrize(
    ("text", "message"),
    [("0 1\n2 2", "line 2: qubit 2 is joined"), ("1 XX\n1 XQ", "line 2: 'XQ' is not a Pauli word")],
)
def test_inspect_names_the_fault_of_the_kind_of_file_that_was_meant(run, folder, text, message):
    (folder / "bad.txt").write_text(text)
    assert message in run("inspect bad.txt", 1)


def test_inspect_shows_noise_and_estimates_from_a_shadow(run, folder):
    ht.Noise(readout=(0.01, 0.02), cz={(0, 1): 0.005}).save("noise.json")
    assert run("inspect noise.json").splitlines()[1:] == [
        "  Readout errors of all qubits: 0.01 for a 0, 0.02 for a 1",
        "  CZ errors of 1 edges: median 0.005, from 0.005 to 0.005",
        "  State errors of all qubits: 0",
    ]

    @qml.set_shots(300)
    @qml.qnode(qml.device("default.qubit", seed=0))
    def flipped():
        qml.X(0)
        return qml.expval(qml.Z(0) @ qml.Z(1))

    ht.measure_shadow(flipped, "line")().save("shadow.json")
    (folder / "z.txt").write_text("2 ZI + 0.5 IZ")
    out = run("inspect shadow.json --hamiltonian z.txt")
    assert "300 shots" in out and "Estimate: -1.5," in out


def test_the_qubit_order_is_stated_unless_it_was_chosen(capsys, folder):
    (folder / "qiskit.txt").write_text("SparsePauliOp(['XZ'],\n coeffs=[1.+0.j])")
    (folder / "numbered.txt").write_text("1 [X0 Z1]")
    for arguments, note in {
        "inspect h.json": "the first letter",
        "group h.json --effort fast": "the first letter",
        "inspect qiskit.txt": "the last letter",
        "inspect h.json --qiskit-order": "",
        "inspect numbered.txt": "",
    }.items():
        assert cli.main(arguments.split()) == 0
        err = capsys.readouterr().err
        assert note in err if note else not err


def test_named_wires_reach_the_plan(run, folder):
    (folder / "named.txt").write_text("X('a') @ X('b') + Z('a') @ Z('b') + 0.5 * Z('a')")
    run("plan named.txt --reference 10 -o out.json")
    assert ht.Plan.load("out.json").wires == ("a", "b")


def test_noise_comes_from_rates_a_file_or_the_device(run, folder):
    ht.Noise(readout=0.02).save("noise.json")
    (folder / "device.txt").write_text("0 1 0.008\n1 2 0.008\n2 3 0.016")
    for given, expected in {
        "--noise readout=0.01,cz=5e-3": ht.Noise(readout=0.01, cz=0.005),
        "--noise noise.json": ht.Noise(readout=0.02),
        "-c device.txt --noise": ht.Noise({}, {(0, 1): 0.01, (1, 2): 0.01, (2, 3): 0.02}),
    }.items():
        run(f"plan h.json --effort fast -o out.json {given}")
        assert ht.Plan.load("out.json").noise == expected


@pytest.mark.parametrize(
    "given",
    ["--symmetries=-ZZI", "--symmetries=-Z0Z1", "--reference 010 --symmetries"],
)
def test_symmetries_reach_the_plan(run, folder, given):
    (folder / "pair.txt").write_text("1 XXI\n1 YYI\n0.5 ZII\n1 IIX")
    run(f"plan pair.txt -o out.json {given}")
    assert ht.Plan.load("out.json").symmetries == [sentence({"ZZI": -1})]


def test_symmetries_follow_the_qubit_order_and_never_guess_it(run, folder):
    (folder / "q.txt").write_text("SparsePauliOp(['IXX', 'XII'], coeffs=[1.+0.j, 1.+0.j])")
    assert "pass --qiskit-order" in run("plan q.txt --symmetries=-IZZ", 1)
    run("plan q.txt --symmetries=-IZZ --qiskit-order -o out.json")
    assert ht.Plan.load("out.json").symmetries == [sentence({"ZZI": -1})]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("--noise", "--connectivity with error rates"),
        ("--noise gate=0.1", "takes readout=, cz= and state="),
        ("--noise h.json", "not a file from Noise.save"),
        ("--noise missing.json", "missing.json: No such file"),
        ("--symmetries ZZ", "must have 4 letters"),
        ("--symmetries ZZZZ,ZQZZ", "word 2: 'ZQZZ' is not a Pauli word"),
        ("--symmetries ZZZZ,", "word 2: '' has no X, Y or Z"),
    ],
)
def test_bad_noise_and_symmetries(run, no_search, given, message):
    assert message in run(f"plan h.json {given}", 1)


def test_inspect_shows_the_plan_of_a_list(run):
    ht.plan_measurements([{"XX": 1.0}, {"ZZ": 1.0, "ZI": 0.5}]).save("list.json")
    assert "share" in run("inspect list.json --circuits")
