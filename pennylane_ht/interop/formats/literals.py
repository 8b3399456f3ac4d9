"""Nested lists and mappings in JSON or Python's syntax, read without running anything.

Every scalar stays text, so that one parser judges numbers and words for all formats. Lists and
records in the layouts that pandas exports become tables.
"""

import ast
import json
import re
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from pennylane_ht.interop.formats.text import (
    MAX_PADDING,
    SHORTENED,
    PlacedError,
    Row,
    Table,
    quoted,
)

# Python's parser takes about a hundred bytes of memory for each character.
MAX_PYTHON_CHARACTERS = 32 << 20

Value: TypeAlias = "str | list[Value] | Fields"

# Calls that only hold their arguments, and keywords that do not change what they hold.
_CONTAINERS = (
    "array|asarray|tensor|Array|matrix|dict|OrderedDict|list|str_|Pauli|PauliList|SparsePauliOp|"
    "from_list|from_sparse_list|Hamiltonian|LinearCombination|PauliSentence|dot|CouplingMap|"
    "EdgeList|WeightedEdgeList|(?:Out|Multi)?Edge(?:Data)?View|AdjacencyView"
)
_CONTENT_KEYWORDS = ("data", "coeffs", "observables", "ops", "couplinglist")
_NEUTRAL_KEYWORDS = ("dtype", "requires_grad", "shape", "num_qubits")

_OPENING = re.compile(
    rf"""\s*+(?:(?!\d)\w++\s*+=\s*+)?+(?:
        \{{
        | (?:\w++\.)*+(?:{_CONTAINERS})[(\[]
        | \[\s*+\]\s*+\Z
        | [\[(]\s*+(?:[\[{{] | \(.{{0,9000}}?, | (?:"[^"\n]*+"|'[^'\n]*+'|[\w.+-]++)\s*+,)
    )""",
    re.VERBOSE,
)
_PRINTED_GAP = re.compile(r"""(?<=[\w.'")\]])(\s++)(?=[\w.'"(\[]|-[\d.])""")


@dataclass(frozen=True)
class Fields:
    """A mapping that keeps repeated keys, since repeated words add up."""

    items: list[tuple[str, Value]]


def is_literal(text: str) -> bool:
    """Whether a text starts like a list, a mapping, or a printed container of one."""
    return _OPENING.match(text) is not None


def parse_literal(text: str) -> Value:
    """The value that a text spells. Several, one on each line, make a list."""
    try:
        try:
            return _parse_json(text)
        except json.JSONDecodeError as error:
            if len(text) > MAX_PYTHON_CHARACTERS:
                raise PlacedError(
                    error.lineno,
                    f"this is not JSON ({error.msg}), and Python's syntax is read only up to "
                    f"{MAX_PYTHON_CHARACTERS:,} characters",
                ) from None
        return _parse_python(text)
    except (RecursionError, MemoryError):  # Python's parser reports deep nesting as either.
        raise ValueError("the brackets or signs are nested too deeply") from None


def as_text(value: Value) -> str:
    """A value as one cell of a table."""
    if isinstance(value, str):
        return value
    if isinstance(value, Fields):
        return "{" + ", ".join(f"{key}: {as_text(item)}" for key, item in value.items) + "}"
    return "(" + ", ".join(map(as_text, value)) + ")"


def as_builtins(value: Value) -> Any:
    """A value as dictionaries, lists, text and None, for a reader that knows its schema."""
    if isinstance(value, str):
        return None if value in ("null", "None") else value
    if isinstance(value, Fields):
        return {key: as_builtins(item) for key, item in value.items}
    return list(map(as_builtins, value))


def flattened(record: Fields, prefix: str = "") -> Iterator[tuple[str, str]]:
    """A record's cells, with inner fields named as in ``coeff.real``."""
    for key, value in record.items:
        if isinstance(value, Fields) and value.items and not value.items[0][0].isdigit():
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, as_text(value)


def _parse_json(text: str) -> Value:
    def plain(value: object) -> Value:
        if isinstance(value, list):
            return [item if isinstance(item, str) else plain(item) for item in value]
        return value if isinstance(value, str | Fields) else json.dumps(value)

    def fields(items: list[tuple[str, object]]) -> Fields:
        return Fields([(key, plain(value)) for key, value in items])

    decoder = json.JSONDecoder(
        object_pairs_hook=fields, parse_float=str, parse_int=str, parse_constant=str
    )
    values, position = [], 0
    content = re.compile(r"\S")
    while start := content.search(text, position):
        value, position = decoder.raw_decode(text, start.start())
        values.append(plain(value))
    return values[0] if len(values) == 1 else values


def _parse_python(text: str) -> Value:
    if "," not in text:  # NumPy prints an array without commas.
        text = _PRINTED_GAP.sub(r",\1", text)
    try:
        with warnings.catch_warnings(action="ignore"):  # Odd escapes in strings do not matter.
            statements = ast.parse(textwrap.dedent(text).lstrip(" \t")).body
    except SyntaxError as error:
        cause = "the file ends too early" if "never closed" in error.msg else error.msg
        raise PlacedError(
            error.lineno or 1, f"this is neither JSON nor a Python literal ({cause})"
        ) from None
    named: list[tuple[str, Value]] = []
    for statement in statements:
        if not isinstance(statement, ast.Assign | ast.Expr):
            raise PlacedError(statement.lineno, "this is a program, which is never run")
        name = ast.unparse(statement.targets[0]) if isinstance(statement, ast.Assign) else ""
        node = statement.value
        if len(statements) > 1 and isinstance(node, ast.Tuple) and len(node.elts) == 1:
            node = node.elts[0]  # A line of a list ends in a comma.
        named.append((name, _value_of(node)))
    if len(named) == 1:
        return named[0][1]
    return Fields(named) if all(name for name, _ in named) else [value for _, value in named]


def _value_of(node: ast.expr) -> Value:
    match node:
        case ast.Constant(value=value) if value is Ellipsis:
            raise PlacedError(node.lineno, SHORTENED)
        case ast.Constant(value=value):
            return str(value)
        case ast.List(elts=items) | ast.Tuple(elts=items) | ast.Set(elts=items):
            return [_value_of(item) for item in items]
        case ast.Dict(keys=keys, values=values):
            names = [as_text(_value_of(key)) if key else "**" for key in keys]
            return Fields(list(zip(names, map(_value_of, values), strict=True)))
        case ast.Subscript(value=ast.Name(id=name)) if re.fullmatch(_CONTAINERS, name):
            index = node.slice  # One edge in brackets is the same to Python as two numbers.
            items = index.elts if isinstance(index, ast.Tuple) else [index]
            return [_value_of(item) for item in items]
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)):
            if re.fullmatch(_CONTAINERS, name) and _is_dotted_name(node.func):
                return _contents(node)
            if re.fullmatch(r"u?int\d+", name) and len(node.args) == 1:
                return _value_of(node.args[0])
    return ast.unparse(node)


def _is_dotted_name(node: ast.expr) -> bool:
    return (
        _is_dotted_name(node.value) if isinstance(node, ast.Attribute) else type(node) is ast.Name
    )


def _contents(call: ast.Call) -> Value:
    for keyword in call.keywords:
        if keyword.arg not in _CONTENT_KEYWORDS + _NEUTRAL_KEYWORDS:
            raise PlacedError(call.lineno, f"{quoted(ast.unparse(keyword))} is not understood")
    content = [keyword.value for keyword in call.keywords if keyword.arg in _CONTENT_KEYWORDS]
    values = [_value_of(argument) for argument in call.args + content]
    return values[0] if len(values) == 1 else values


def entry_rows(values: Sequence[Value]) -> list[Row]:
    """One row for each entry of a list. A record within an entry becomes one cell."""
    return [
        Row(f"entry {number}", list(map(as_text, value if isinstance(value, list) else [value])))
        for number, value in enumerate(values, 1)
    ]


def table_of_records(records: Sequence[Fields]) -> Table:
    """One row for each record, and one column for each field."""
    cells = [list(flattened(record)) for record in records]
    found = list(map(dict, cells))
    for number, (listed, distinct) in enumerate(zip(cells, found, strict=True), 1):
        if len(listed) != len(distinct):
            raise PlacedError(f"entry {number}", "a field appears twice")
    heading = list({name: None for record in found for name in record})
    if len(heading) * len(found) > MAX_PADDING * sum(map(len, found)):
        raise ValueError("the entries do not have the same fields")
    rows: list[Value] = [[record.get(name, "null") for name in heading] for record in found]
    return Table(heading, entry_rows(rows))


def table_of_columns(columns: Sequence[tuple[str, Value]]) -> Table:
    """Columns that are lists of one length, or mappings from the row's label as from pandas."""
    records: dict[object, list[tuple[str, Value]]] = {}
    sizes = set()
    for name, column in columns:
        cells = column.items if isinstance(column, Fields) else list(enumerate(column))
        sizes.add(len(cells))
        for label, cell in cells:
            records.setdefault(label, []).append((name, cell))
    if len(sizes) > 1:
        raise ValueError(f"the lists differ in length: {min(sizes)} and {max(sizes)} entries")
    return table_of_records([Fields(items) for items in records.values()])


def table_of_split_frame(document: Fields) -> Table | None:
    """The table in pandas' "split" layout, with its index, or None for any other mapping."""
    match dict(document.items):
        case {"columns": list(names), "data": list(data), **others}:
            rows, heading = entry_rows(data), list(map(as_text, names))
            if isinstance(index := others.get("index"), list) and len(index) == len(rows):
                labels = map(as_text, index)
                rows = [Row(r.place, [next(labels), *r.cells]) for r in rows]
                heading = ["", *heading]
            return Table.of(heading, rows)
    return None
