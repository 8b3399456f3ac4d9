"""Write api.md from the docstrings of the public names."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import pennylane_ht as ht

TARGET = Path(__file__).with_name("api.md")
TOPICS = {
    "Measuring": "tailor_measurements GroupingCache plan_measurements Plan",
    "Grouping": "group_terms sorted_insertion Grouping diagonalize UndecidedError",
    "Values": "ReadoutCircuit Connectivity PauliTable",
    "Other tools": "to_pauli_sentence to_openfermion device_connectivity to_openqasm "
    "read_hamiltonian read_connectivity read_ht_grouper write_ht_grouper",
    "Other uses": "evolve prepare_stabilizer_state plot_circuit plot_shots plot_error",
}
# Their other members serve the package itself, and users get them ready-made.
PUBLIC_MEMBERS = {
    "PauliTable": "strings pauli_words",
    "Grouping": "shot_reduction save load",
    "Plan": "variance shots_for allocate estimate measure save load",
    "Connectivity": "wires edges errors readout_errors layout line ring star complete grid "
    "heavy_hex has_edge",
}
NO_CONSTRUCTOR = ("Grouping", "Plan", "UndecidedError")


def markdown(docstring: str) -> str:
    """Google-style sections as lists, and examples as code blocks."""
    parts = re.split(r"^([A-Z][A-Za-z ]+):\n", docstring.replace("``", "`") + "\n", flags=re.M)
    blocks = [parts[0].strip()]
    for title, indented in zip(parts[1::2], parts[2::2], strict=True):
        body = textwrap.dedent(indented).strip()
        if title == "Example":
            words, prompt, code = body.partition(">>>")
            code = code.replace("  # doctest: +SKIP", "")
            blocks += [words.strip(), f"```pycon\n{prompt}{code}\n```"]
        elif title == "Returns":
            blocks.append(f"**Returns.** {body}")
        else:
            items = re.sub(r"^([*\w]+):", r"- `\1`:", body, flags=re.M)
            blocks += [f"**{title}**", items.replace("\n    ", "\n  ")]
    return "\n\n".join(filter(None, blocks))


def call(name: str, function: Any) -> str:
    """A signature with its defaults, and without ``self`` or annotations."""
    parameters = inspect.signature(function).parameters.values()
    plain = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return f"`{name}{inspect.Signature(plain)}`"


def entry(name: str) -> Iterator[str]:
    """The paragraphs for one public name."""
    value = getattr(ht, name)
    value = getattr(value, "tape_transform", value)
    yield f"### {name}"
    if name not in NO_CONSTRUCTOR:
        yield call(name, value)
    yield markdown(inspect.getdoc(value) or "")
    if not inspect.isclass(value):
        return
    own = " ".join(member for member in vars(value) if not member.startswith("_"))
    for member_name in PUBLIC_MEMBERS.get(name, own).split():
        member = getattr(value, member_name)
        yield f"#### {name}.{member_name}"
        if not isinstance(member, property | cached_property):
            yield call(member_name, member)
        yield markdown(inspect.getdoc(member) or "")


def reference() -> str:
    """The whole page."""
    blocks = [
        "# API reference",
        "Built from the docstrings by `docs/build_api.py`. The examples assume `import numpy as "
        "np`,\n`import pennylane as qml` and `import pennylane_ht as ht`.",
        "\n".join(
            f"- {topic}: " + ", ".join(f"[{name}](#{name.lower()})" for name in names.split())
            for topic, names in TOPICS.items()
        ),
    ]
    for topic, names in TOPICS.items():
        blocks += [f"## {topic}", *(block for name in names.split() for block in entry(name))]
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    TARGET.write_text(reference(), encoding="utf-8")
