"""The error rates that stand beside the graph in Braket's and Rigetti's JSON."""

from dataclasses import replace
from typing import Any

from pennylane_ht.core.chips import with_braket_rates
from pennylane_ht.core.placement import Chip, cz_errors, infidelity
from pennylane_ht.interop.formats.graphs.graph_collector import GraphCollector
from pennylane_ht.interop.formats.literals import Value, as_builtins


def read_provider_rates(fields: dict[str, Value], graph: GraphCollector) -> None:
    """Add the rates in a device's record to the graph that was read from it."""
    if "standardized" in fields:
        name, with_rates = "standardized", with_braket_rates
    elif {"architecture", "instructions"} <= fields.keys():
        name, with_rates = "instructions", _with_rigetti_rates
    else:
        return
    try:
        graph.add_rates(with_rates(graph.chip(), as_builtins(fields[name])))
    except (AttributeError, LookupError, TypeError, ValueError) as error:  # The edges still serve.
        cause = error if isinstance(error, ValueError) else "it lacks parts of its schema"
        graph.notes.append(f"the error rates in the field {name!r} are not read: {cause}")


def _with_rigetti_rates(chip: Chip, calibration: Any) -> Chip:
    """Each instruction lists its sites, with a fidelity such as fCZ or fRO."""
    gates, readout, served = [], {}, set()
    for instruction in calibration or ():
        name = instruction["name"]
        for site in instruction["sites"]:
            qubits = tuple(map(int, site["node_ids"]))
            served |= {frozenset(qubits)} if len(qubits) == 2 else set()
            for figure in site["characteristics"]:
                if figure["name"] == "fRO":
                    readout[qubits[0]] = infidelity(figure["value"]), infidelity(figure["value"])
                elif figure["name"] == f"f{name}" and len(qubits) == 2:
                    gates.append((qubits, name.lower(), infidelity(figure["value"])))
    # The architecture also lists couplers on which no gate runs.
    dead = [(pair, 1.0) for pair in chip.pairs or () if served and frozenset(pair) not in served]
    return replace(chip, errors=(*cz_errors(gates), *dead), readout_errors=tuple(readout.items()))
