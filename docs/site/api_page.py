"""The API reference: every name in ``pennylane_ht.__all__``, for mkdocstrings to render."""

import json

import pennylane_ht

# A public name that is not listed here appears under "Further names".
TOPICS = {
    "Measuring": "tailor_measurements plan_of GroupingCache plan_measurements Plan Estimate",
    "Optimising": "minimize scan Surface commutator_grad",
    "Costs": "forecast Journal",
    "Noise": "Noise calibrate",
    "Many observables": "measure_density_matrices measure_pool_gradients measure_shadow Shadow",
    "Grouping": "group_terms sorted_insertion Grouping diagonalize UndecidedError",
    "Values": "ReadoutCircuit Connectivity PauliTable",
    "Other libraries": "to_pauli_sentence to_openfermion device_connectivity to_openqasm",
    "Files": "read_hamiltonian read_connectivity read_ht_grouper write_ht_grouper",
    "Other uses": "evolve prepare_stabilizer_state plot_circuit plot_shots plot_error",
}

# Members that have no underscore because other modules of the package use them.
INTERNAL_MEMBERS = {
    "Connectivity": "require_wires",
    "Grouping": "labels_of",
    "PauliTable": "from_bits from_letters letters describe take support on_wires joined keys find "
    "planes",
    "Plan": "needs_draw settings",
}

# Users get these from the package's functions, and never construct them.
NO_CONSTRUCTOR = ("Estimate", "Grouping", "Plan", "Shadow", "Surface", "UndecidedError")


def reference_sections() -> str:
    """The Markdown that follows the introduction in api.md."""
    topics = {topic: names.split() for topic, names in TOPICS.items()}
    listed = {name for names in topics.values() for name in names}
    topics["Further names"] = [name for name in pennylane_ht.__all__ if name not in listed]
    return "".join(
        f"\n## {topic}\n" + "".join(map(_entry, names)) for topic, names in topics.items() if names
    )


def _entry(name: str) -> str:
    hidden = ["_.*", *INTERNAL_MEMBERS.get(name, "").split()]
    options = {
        "filters": [f"!^({'|'.join(hidden)})$"],
        "merge_init_into_class": name not in NO_CONSTRUCTOR,
    }
    return f"\n::: pennylane_ht.{name}\n    options: {json.dumps(options)}\n"
