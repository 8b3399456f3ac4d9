"""Every search option takes effect or is named in a message, with each solver and entry point."""

import inspect
import json
import re
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stderr
from dataclasses import fields
from functools import cache, partial
from io import StringIO
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest

import pennylane_ht as ht
from pennylane_ht import cli
from pennylane_ht.core.options import SOLVERS, SearchKeywords, SearchOptions
from tests.oracles import line, random_terms, sentence

ERROR = 0.02


def device(terms):
    edges = line(len(next(iter(terms))))
    return ht.Connectivity(edges, errors=dict.fromkeys(edges, ERROR))


# Each entry point returns something that shows which circuits were chosen.


def group_terms(terms, connectivity=None, **options):
    grouping = ht.group_terms(terms, connectivity or device(terms), **options)
    return [(set(group.terms), group.circuit) for group in grouping.groups]


def plan_measurements(terms, **options):
    return [
        part.circuit for part in ht.plan_measurements(terms, device(terms), **options).fragments
    ]


def transform(terms, **options):
    tape = qml.tape.QuantumScript([], [qml.expval(sentence(terms).operation())], shots=10**4)
    return [t.operations for t in ht.tailor_measurements(tape, device(terms), **options)[0]]


def evolve(terms, **options):
    return ht.evolve(terms, 1.0, device(terms), **options).hyperparameters["blocks"]


def command(name, terms, grouping=None, **options):
    with tempfile.TemporaryDirectory() as folder, redirect_stderr(StringIO()) as errors:
        source, edges, given, out = (Path(folder, file) for file in "abcd")
        source.write_text(json.dumps(terms))
        edges.write_text("".join(f"{a} {b} {ERROR}\n" for a, b in device(terms).edges))
        if grouping is not None:
            grouping.save(options.setdefault("grouping", given))
        flags = [f"--{flag.replace('_', '-')}={value}" for flag, value in options.items()]
        if cli.main([name, str(source), "-q", "-c", str(edges), "-o", str(out), *flags]):
            raise ValueError(errors.getvalue())
        for message in errors.getvalue().splitlines():
            warnings.warn(message, stacklevel=1)
        if name == "group":
            return ht.Grouping.load(out).circuits
        return [part.circuit for part in ht.Plan.load(out).fragments]


def group_command(terms, **options):
    return command("group", terms, **options)


def plan_command(terms, **options):
    return command("plan", terms, **options)


COMMANDS = [group_command, plan_command]
ENTRY_POINTS = [group_terms, plan_measurements, transform, evolve, *COMMANDS]
GUESS = ht.ReadoutCircuit(["S", "HS", "I", "SH"], [(0, 1), (2, 3)])
NUMERICAL = {"informed-numerical", "naive-numerical"}
NOT_ALGEBRAIC = {"propagation", "brute-force", "restricted-brute-force", *NUMERICAL}

# The option, a value that differs from the default, and the solvers that cannot use it.
TABLE = [
    ("solver", "restricted-brute-force", set()),
    ("subgraphs", 2, {"naive-numerical"}),
    ("cutoff", 0, {"propagation", *NUMERICAL}),
    ("effort", "thorough", set()),
    ("max_cz", 1, set()),
    ("error_penalty", 10, set()),
    ("value", "size", set()),
    ("algorithm", 2, NOT_ALGEBRAIC),
    ("guesses", (GUESS,), set()),
    ("seed", 1, set()),
]
NEUTRAL = ["workers", "executor", "progress"]
ROWS = [pytest.param(*row, id=row[0]) for row in TABLE]


# A search may reach the same circuits by two routes, above all on a small problem. So an option
# counts as taking effect if it changes the result for any of these qubit and term counts.
SIZES = [(4, 14), (4, 30), (5, 24), (6, 30), (7, 45), (8, 70), (10, 100)]


def terms_of_size(size):
    return random_terms(np.random.default_rng(1), *size)


SMALL = terms_of_size(SIZES[0])


@cache
def outcome(entry_point, size, **options):
    return entry_point(terms_of_size(size), **options)


def takes_effect(entry_point, base, **option):
    return any(
        outcome(entry_point, size, **base | option) != outcome(entry_point, size, **base)
        for size in SIZES
    )


def test_the_table_and_the_typed_keywords_list_every_option():
    names = {option.name for option in fields(SearchOptions)}
    assert {row[0] for row in TABLE} | set(NEUTRAL) == names == set(SearchKeywords.__annotations__)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("name", "value", "unfit"), ROWS[1:])
def test_an_option_changes_the_grouping_if_the_solver_can_use_it(name, value, unfit, solver):
    if solver in unfit:
        for entry_point in ENTRY_POINTS:
            if name == "algorithm":
                with pytest.raises(ValueError, match="needs an algebraic solver"):
                    entry_point(BELL, solver=solver, algorithm=value)
                continue
            with pytest.warns(UserWarning, match=f"{name}=? has no effect.*{solver}") as caught:
                found = entry_point(BELL, solver=solver, **{name: value})
            assert (found, len(caught)) == (entry_point(BELL, solver=solver), 1)
        return
    base = {"solver": solver}
    if name == "seed" and solver == "naive-numerical":
        pytest.skip("this solver draws nothing at random")
    if name == "seed" and solver not in ("auto", "propagation"):
        base["subgraphs"] = 3  # Otherwise all templates are tried, and none is drawn.
    if name == "cutoff" and solver == "auto":
        base["connectivity"] = "star"  # On a line, propagation is exact and hides the cutoff.
    assert takes_effect(group_terms, base, **{name: value})


@pytest.mark.slow
@pytest.mark.parametrize("entry_point", ENTRY_POINTS)
@pytest.mark.parametrize(("name", "value", "unfit"), ROWS)
def test_an_option_takes_effect_at_every_entry_point(name, value, unfit, entry_point):
    if name == "guesses" and entry_point in COMMANDS:
        pytest.skip("a flag cannot hold circuits")
    if name == "value" and entry_point is evolve:
        pytest.skip("evolve weighs all words equally, so the two values are the same")
    base = {} if name == "effort" else {"effort": "fast", "subgraphs": 5}
    if name in ("cutoff", "seed"):  # The restricted solver depends most on these two.
        base["solver"] = "restricted-algebraic"
    assert takes_effect(entry_point, base, **{name: value})


@pytest.mark.parametrize(
    "option", [{"subgraphs": 20}, {"cutoff": 0}, {"value": "size"}, {"max_cz": 1}], ids=str
)
def test_options_also_change_a_single_pass(option):
    assert takes_effect(group_terms, {"effort": "fast"}, **option)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "propagation", "restricted-algebraic"])
def test_fast_does_less_than_the_default(solver):
    terms = random_terms(np.random.default_rng(2), 10, 80)
    assert group_terms(terms, solver=solver, effort="fast") != group_terms(terms, solver=solver)


class CountingExecutor(ThreadPoolExecutor):
    def __init__(self):
        super().__init__(4)
        self.futures, self.most_held = [], 0

    def submit(self, *arguments):
        self.most_held = max(self.most_held, 1 + sum(not f.done() for f in self.futures))
        self.futures.append(super().submit(*arguments))
        return self.futures[-1]


@pytest.mark.parametrize(
    ("entry_point", "solver"),
    [(entry_point, "auto") for entry_point in ENTRY_POINTS[1:4]]
    + [(group_terms, solver) for solver in SOLVERS],
)
def test_workers_executor_and_progress_act_but_change_no_result(entry_point, solver, capsys):
    with CountingExecutor() as executor:
        options = {"executor": executor, "workers": 1, "progress": True, "effort": "fast"}
        found = entry_point(SMALL, solver=solver, **options)
    assert "Grouping terms: 100%" in capsys.readouterr().err
    assert (len(executor.futures) > 1, executor.most_held) == (True, 1)
    assert found == entry_point(SMALL, solver=solver, effort="fast")


BELL = {"XX": 1.0, "YY": 1.0, "ZZ": 1.0}


@pytest.mark.parametrize("entry_point", ENTRY_POINTS[1:])
@pytest.mark.filterwarnings("error")
def test_options_that_a_given_grouping_agrees_with_get_no_warning(entry_point):
    assert len(entry_point(BELL, grouping=ht.group_terms(BELL), max_cz=1, seed=3, workers=1)) == 1


@pytest.mark.parametrize("entry_point", [transform, group_command])
@pytest.mark.filterwarnings("ignore:.*no circuit of the given grouping", "error:.*no effect")
def test_options_act_on_the_words_that_a_given_grouping_lacks(entry_point):
    terms = {"XXII": 1.0, "IIXX": 1.0, "IIYY": 1.0, "IIZZ": 1.0}
    grouping = ht.group_terms({"XXYX": 1.0})
    tailored = entry_point(terms, grouping=grouping)
    qubit_wise = entry_point(terms, grouping=grouping, solver="restricted-algebraic", subgraphs=1)
    assert len(qubit_wise) == len(tailored) + 2


@pytest.mark.parametrize("function", [ht.diagonalize, ht.prepare_stabilizer_state])
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("name", "value", "unfit"), ROWS[1:3])
def test_limits_on_the_search_for_one_circuit(name, value, unfit, solver, function):
    # This GHZ state needs all five edges of the star, which is one more than propagation holds.
    words = ["ZZZZZZ"] + ["Y" + "I" * k + "Y" + "I" * (4 - k) for k in range(5)]
    options = {"solver": solver, "connectivity": [(leaf, 5) for leaf in range(5)]}
    options |= {"strict": True} if function is ht.diagonalize else {}
    limited = partial(function, words, **options, **{name: value})
    finds_none = name == "subgraphs" or "brute-force" in solver
    if (name, solver) == ("cutoff", "propagation"):
        with pytest.warns(UserWarning, match="no use for it"), pytest.raises(ht.UndecidedError):
            limited()
    elif solver in unfit or (finds_none and solver in ("exhaustive-algebraic", "brute-force")):
        with pytest.warns(UserWarning, match=f"{name}= has no effect"):
            assert limited() == function(words, **options)
    elif finds_none and solver != "auto":
        with pytest.raises(ht.UndecidedError):
            limited()
    else:
        assert limited()
    if name == "cutoff" and solver == "restricted-algebraic":  # Unbranched, it proves nothing.
        with pytest.raises(ht.UndecidedError):
            function(["XXIIII", "ZZIIII", "IIXXXX"], **options, cutoff=value)


def test_an_exhaustive_solver_stays_undecided_if_it_cannot_try_all():
    with pytest.raises(ht.UndecidedError):
        ht.diagonalize(
            ["X" * 30, "Z" * 30], solver="brute-force", cutoff=1, subgraphs=1, strict=True
        )


@pytest.mark.parametrize("entry_point", [plan_measurements, transform])
@pytest.mark.parametrize(
    ("name", "advice"),
    [
        *[
            (name, r"measure\(qnode, error=\.\.\.\).*Plan\.shots_for")
            for name in ("error", "target_error", "standard_error", "stderr", "tol", "epsilon")
        ],
        *[(name, r"qml\.set_shots") for name in ("shots", "total_shots", "nshots", "budget")],
        ("precison", "did you mean 'precision'"),
        ("error_penality", "did you mean 'error_penalty'"),
        ("colour", "takes connectivity, grouping, .*max_circuits.*solver"),
    ],
)
def test_an_unknown_option_is_pointed_to_its_place(entry_point, name, advice):
    with pytest.raises(TypeError, match=f"unknown option '{name}'.*{advice}"):
        entry_point(BELL, **{name: 1e-3})


@pytest.mark.parametrize(
    ("function", "name", "place"),
    [
        (ht.group_terms, "reference", "plan_measurements"),
        (ht.group_terms, "precision", "Plan.measure"),
        (partial(ht.evolve, time=0.1), "cache", "tailor_measurements"),
        (ht.plan_measurements, "readout_errors", "Plan.measure"),
    ],
)
def test_an_option_of_another_function_is_pointed_to_it(function, name, place):
    with pytest.raises(TypeError, match=f"unknown option '{name}'.*{place}"):
        function(BELL, **{name: 1})


def test_the_options_that_the_transform_lists_are_those_of_its_signature():
    own = set(inspect.signature(ht.tailor_measurements.tape_transform).parameters)
    with pytest.raises(TypeError) as caught:
        ht.tailor_measurements(colour=1)
    assert own - set(re.findall(r"\w+", str(caught.value))) == {"tape", "search"}


def sampled(observables, **options):
    @ht.tailor_measurements(**options)
    @qml.qnode(qml.device("default.qubit", seed=1), shots=1000)
    def qnode():
        qml.RY(0.4, 0)
        return [qml.expval(observable) for observable in observables]

    return qnode


ADVICE = r"precision= has no effect.*measure\(qnode, error="
PAIR = [qml.X(0) + qml.Z(0), 3 * qml.Y(0)]


def test_a_precision_for_one_observable_gets_one_warning_with_advice():
    qnode = sampled(PAIR[:1], precision=1e-3)
    with pytest.warns(UserWarning, match=ADVICE) as caught:
        first, _ = qnode(), qnode()
    assert [warning.filename for warning in caught] == [__file__]
    assert first == sampled(PAIR[:1])()
    with pytest.warns(UserWarning, match=ADVICE):
        plan = ht.plan_measurements(PAIR[0], precision=1e-3)
    assert plan.variance() == pytest.approx(4)


@pytest.mark.filterwarnings("error")
def test_a_precision_for_several_observables_acts_without_a_warning():
    assert sampled(PAIR, precision=1e-3)() != sampled(PAIR)()


@pytest.mark.parametrize(
    ("name", "value", "others"),
    [
        ("precision", [1, 9], {"allocation": "norm"}),
        ("guess", True, {"allocation": "norm"}),
        ("learn", True, {"allocation": "uniform"}),
        ("learn", True, {"measure": "expval"}),
    ],
)
def test_an_option_that_another_leaves_no_room_for(name, value, others):
    with pytest.warns(UserWarning, match=f"{name}=.* no effect.*{next(iter(others))}=") as caught:
        idle, plain = sampled(PAIR, **others, **{name: value}), sampled(PAIR, **others)
        assert [idle(), idle()] == [plain(), plain()]
    assert len(caught) == 1
