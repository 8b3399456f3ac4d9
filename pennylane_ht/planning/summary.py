"""A plan beside qubit-wise grouping, as text or HTML."""

from collections.abc import Sequence
from html import escape

import numpy as np

from pennylane_ht.core.circuit import ReadoutCircuit
from pennylane_ht.core.observable import PauliSum
from pennylane_ht.grouping.sorted_insertion import sorted_insertion
from pennylane_ht.planning.coverage import disjoint_coverage
from pennylane_ht.planning.design import Design
from pennylane_ht.planning.options import PlanOptions
from pennylane_ht.planning.problem import PlanningProblem
from pennylane_ht.planning.splitting.splitter import distribute_weights
from pennylane_ht.planning.statistics import plan_statistics

_NOTE = (
    "Shots for an error e are (shots x variance) / e^2. Qubit-wise: Sorted Insertion, "
    "with the best shares for each state."
)


class Summary:
    """Circuits, CZs and shots of a plan and of qubit-wise Sorted Insertion."""

    def __init__(self, design: Design) -> None:
        problem, terms = design.problem, design.terms
        count, options = problem.coefficients.shape[0], problem.options
        subject = f"{count} observables with " * problem.is_list
        self.title = f"Plan for {subject}{len(terms)} terms on {len(terms.wires)} wires"
        self.note = _NOTE + " Variances are means over the observables." * problem.is_list
        if options.noise is not None:
            self.note += " Both are corrected for the noise."
        if options.symmetries:
            self.note += " Only this plan uses the symmetries, and its states lie in their sector."
        baseline = sorted_insertion(PauliSum(terms.words, terms.coefficients), "qubit-wise")
        plain = disjoint_coverage(baseline.circuits, baseline.labels_of(terms.words))
        own, other = (
            _circuit_figures(design.coverage.circuits),
            _circuit_figures(plain.circuits),
        )
        self.rows = [("", "this plan", "qubit-wise", "saving")]
        self.rows += [(name, own[name], other[name], "") for name in own]
        states = {} if problem.state is None else {"reference": problem.state}
        simple = PlanningProblem(
            terms, problem.connectivity, PlanOptions(noise=options.noise), None
        )
        weights = distribute_weights(simple.coefficients, plain, np.ones(len(terms)))
        for name, state in [*states.items(), ("maximally mixed", None)]:
            ours = design.variances(state, None).mean()
            variances = plan_statistics(simple, state, plain, weights)[1]
            theirs = np.sqrt(variances.mean(axis=0)).sum() ** 2
            costs = [
                f"{float(cost) * problem.scale * problem.scale:.4g}" for cost in (ours, theirs)
            ]
            saving = f"{theirs / ours:.2f}x" if ours > 1e-20 else ""
            self.rows.append((f"shots x variance, {name}", costs[0], costs[1], saving))

    def text(self) -> str:
        """An aligned table."""
        first, *others = (max(map(len, column)) for column in zip(*self.rows, strict=True))
        lines = [
            "  ".join([name.ljust(first), *map(str.rjust, cells, others)]).rstrip()
            for name, *cells in self.rows
        ]
        return "\n".join([self.title, *lines, self.note.replace(". ", ".\n")])

    def html(self) -> str:
        """A table for notebooks."""
        head = "".join(f"<th>{escape(cell)}</th>" for cell in self.rows[0])
        body = "".join(
            f'<tr><th style="text-align: left">{escape(name)}</th>'
            + "".join(f"<td>{escape(cell)}</td>" for cell in cells)
            + "</tr>"
            for name, *cells in self.rows[1:]
        )
        return (
            f"<table><caption>{escape(self.title)}</caption><thead><tr>{head}</tr></thead>"
            f"<tbody>{body}</tbody></table><p><small>{escape(self.note)}</small></p>"
        )


def _circuit_figures(circuits: Sequence[ReadoutCircuit]) -> dict[str, str]:
    counts = [circuit.cz_count for circuit in circuits] or [0]
    return {
        "circuits": str(len(circuits)),
        "CZs a circuit, mean": f"{np.mean(counts):.1f}",
        "CZs a circuit, most": str(max(counts)),
        "CZ depth": str(max((circuit.cz_depth for circuit in circuits), default=0)),
    }
