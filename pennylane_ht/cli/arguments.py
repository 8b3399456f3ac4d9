"""The command line's options, their help, and the lines that it writes to the terminal.

This module imports nothing that is slow to load.
"""

import argparse
import os
import sys
from collections.abc import Sequence
from functools import partial
from typing import NoReturn

import pennylane_ht

PROGRAM = "pennylane-ht"
STANDARD_STREAM = "-"  # As a file name: standard input, or standard output after -o.

# The library's own lists import PennyLane. A test keeps these copies equal to them.
SOLVERS = (
    "auto",
    "restricted-algebraic",
    "exhaustive-algebraic",
    "propagation",
    "brute-force",
    "restricted-brute-force",
    "informed-numerical",
    "naive-numerical",
)
EFFORTS = ("fast", "default", "thorough")
VALUES = ("weighted", "size")
ALLOCATIONS = ("optimal", "norm", "uniform", "heuristic", "full")
DEFAULT_TRUST = 0.999

DEVICE_NOISE = "device"
FOUND_SYMMETRIES = "auto"
BAD_USAGE = 2

_FORMATS = """\
Hamiltonian files (the format is told from the content; repeated words add up):
  {"XIZ": 0.5, "ZZI": -0.2}    JSON, as for HT-Grouper
  0.5 * (X(0) @ Z(2)) + ...    as PennyLane, OpenFermion or Qiskit prints an operator
  pauli,coefficient            a table from pandas, R or a spreadsheet
  0.5 XIZ                      lines, in either order, or alternating
"""
_EXAMPLES = {
    "group": """\
examples:
  pennylane-ht group h.json --connectivity line -o grouping.json
  pennylane-ht group h.txt --qiskit-order -c grid:3x4 --format ht-grouper -o result.json

Then, in Python: ht.tailor_measurements(qnode, grouping=ht.Grouping.load("grouping.json"))
""",
    "plan": """\
example:
  pennylane-ht plan h.json --connectivity line --reference 11000000 -o plan.json

Then, in Python: ht.tailor_measurements(qnode, plan=ht.Plan.load("plan.json"))
""",
    "inspect": """\
example:
  pennylane-ht inspect grouping.json --hamiltonian h.json --circuits
""",
}


def one_line(message: object) -> str:
    """A message with its line breaks and other control characters spelled out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(message))


def tell(message: str) -> None:
    """Write one line to the error stream."""
    print(f"{PROGRAM}: {one_line(message)}", file=sys.stderr, flush=True)


def report(text: str) -> None:
    """Write a result to standard output."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        # The reader has seen enough, as with `| head`. The rest goes nowhere, also at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(BAD_USAGE, f"{PROGRAM}: error: {one_line(message)} (see '{self.prog} --help')\n")


def parse_arguments(arguments: Sequence[str] | None) -> argparse.Namespace:
    """The options of one command. Help and bad usage end in ``SystemExit``."""
    parser = _build_parser()
    options = parser.parse_args(arguments)
    files = ("file", "connectivity", "grouping", "hamiltonian", "noise")
    if [getattr(options, name, None) for name in files].count(STANDARD_STREAM) > 1:
        parser.error("only one file can be '-', the standard input")
    return options


def _build_parser() -> argparse.ArgumentParser:
    # Without abbreviations, a new option can never break a user's script.
    layout = argparse.RawDescriptionHelpFormatter
    parser = _Parser(
        allow_abbrev=False,
        formatter_class=layout,
        prog=PROGRAM,
        description="Find hardware-tailored measurement circuits for a Hamiltonian ahead of time.",
        epilog=f"{_FORMATS}\nExit status: 0 done, 1 bad input or output, 2 bad usage, "
        "130 interrupted.",
    )
    version = f"{PROGRAM} {pennylane_ht.__version__}"
    parser.add_argument("--version", action="version", version=version)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    add_parser = partial(commands.add_parser, allow_abbrev=False, formatter_class=layout)

    def command(name: str, purpose: str, file: str) -> argparse.ArgumentParser:
        epilog = f"{_FORMATS}\n{_EXAMPLES[name]}"
        added = add_parser(
            name, help=purpose, description=f"{purpose.capitalize()}.", epilog=epilog
        )
        added.add_argument("file", metavar="FILE", help=f"{file}; '-' is the standard input")
        added.add_argument(
            "--qiskit-order",
            action="store_true",
            help="qubit 0 comes last in all Pauli strings, and in --reference",
        )
        return added

    group = command("group", "split the terms into groups, one circuit each", "the Hamiltonian")
    _add_files(group, "keep this grouping's circuits, and add only the terms that it lacks")
    group.add_argument(
        "--format",
        choices=(PROGRAM, "ht-grouper"),
        default=PROGRAM,
        help="the format of OUT (default: %(default)s)",
    )
    _add_search(group)

    plan = command("plan", "choose circuits and share the shots among them", "the Hamiltonian")
    _add_files(plan, "use this grouping's circuits, and add none")
    _add_planning(plan)
    _add_search(plan)

    inspect = command(
        "inspect",
        "check a file and describe it",
        "a Hamiltonian, a device, or a saved grouping, plan, noise or shadow",
    )
    inspect.add_argument(
        "--hamiltonian",
        metavar="FILE",
        help="score a grouping on these terms, or estimate them from a shadow",
    )
    inspect.add_argument(
        "--circuits", action="store_true", help="list every circuit of a grouping or a plan"
    )
    return parser


def _add_files(parser: argparse.ArgumentParser, grouping: str) -> None:
    option = parser.add_argument
    option(
        "-o",
        "--output",
        metavar="OUT",
        help="where to save, or '-' for standard output; without it, only a summary is printed",
    )
    option(
        "-c",
        "--connectivity",
        metavar="GRAPH",
        help="line, ring, star, all, none, square-lattice, grid:ROWSxCOLUMNS, "
        "heavy-hex:ROWSxCOLUMNS, or a file with edges, an adjacency matrix or IBM's calibration "
        "data (default: that of --grouping, or line)",
    )
    option("--grouping", metavar="FILE", help=f"{grouping}; HT-Grouper's results are read too")
    verbosity = parser.add_mutually_exclusive_group().add_argument
    verbosity("--progress", action="store_true", help="show the progress bar on short runs too")
    verbosity("-q", "--quiet", action="store_true", help="print no progress and no summary")


def _add_planning(parser: argparse.ArgumentParser) -> None:
    """An option that is not given is not passed on, so ``plan_measurements`` holds the defaults."""
    option = parser.add_argument_group(
        "spending the shots", argument_default=argparse.SUPPRESS
    ).add_argument
    option(
        "--reference",
        metavar="BITS",
        help="a basis state near the one to be measured, such as the Hartree-Fock bits in the "
        "Hamiltonian's encoding",
    )
    option(
        "--trust",
        type=float,
        metavar="X",
        help=f"how far to rely on the reference, from 0 to 1 (default: {DEFAULT_TRUST})",
    )
    option(
        "--noise",
        nargs="?",
        const=DEVICE_NOISE,
        metavar="RATES",
        help="the errors to plan for and correct: a file from Noise.save, rates such as "
        f"readout=0.01,cz=0.005, or '{DEVICE_NOISE}' (also without a value) for those in the "
        "connectivity's file",
    )
    option(
        "--symmetries",
        nargs="?",
        const=FOUND_SYMMETRIES,
        metavar="WORDS",
        help="signed Pauli words that are +1 on the state, as in --symmetries=-ZIZI,ZZZZ, or "
        f"'{FOUND_SYMMETRIES}' (also without a value) for the Hamiltonian's own, with their values "
        "on --reference; the estimate is right only for states that have them",
    )
    option("--max-circuits", type=int, metavar="N", help="default: 1.9 times the number of groups")
    option(
        "--allocation",
        choices=ALLOCATIONS,
        help=f"how circuits share the shots (default: {ALLOCATIONS[0]})",
    )
    option(
        "--no-overlap",
        dest="overlap",
        action="store_false",
        help="let each circuit read only its own group",
    )


def _add_search(parser: argparse.ArgumentParser) -> None:
    """Each is named as its field of ``SearchOptions``, which holds the defaults."""
    option = parser.add_argument_group(
        "the search", argument_default=argparse.SUPPRESS
    ).add_argument
    option("--effort", choices=EFFORTS, help="fast is one pass; thorough takes ten times longer")
    option("--max-cz", type=int, metavar="N", help="the most CZs in one circuit")
    option(
        "--error-penalty",
        type=float,
        metavar="X",
        help="how strongly to avoid CZs on edges with high error rates (default: 0)",
    )
    option("--seed", type=int, metavar="N", help="the same seed gives the same result (default: 0)")
    option("--workers", type=int, metavar="N", help="threads (default: one for each processor)")
    option("--solver", choices=SOLVERS, metavar="NAME", help=f"one of {', '.join(SOLVERS)}")
    option("--subgraphs", type=int, metavar="N", help="device subgraphs to try for each group")
    option("--cutoff", type=int, metavar="N", help="the cutoff of the restricted solvers")
    option("--value", choices=VALUES, help="what makes one candidate group better than another")
    option("--algorithm", type=int, choices=(1, 2), help="the paper's Algorithm 1 or 2")
