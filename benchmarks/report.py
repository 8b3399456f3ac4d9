"""What the benchmark commands share: their options, tables and output folder."""

import argparse
import os
import platform
import re
import resource
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path

Row = dict[str, object]


def command_line(description: str | None) -> argparse.ArgumentParser:
    """A parser with ``--quick`` and ``--output``."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="run only tiny cases, as a check")
    parser.add_argument(
        "--output",
        type=Path,
        default=Path(__file__).parent / "output",
        help="the folder for tables and plots (default: benchmarks/output)",
    )
    return parser


def memory_bytes() -> int:
    """The machine's memory."""
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def peak_mebibytes() -> float:
    """The most memory that this process has held."""
    # On Linux getrusage would count the parent's peak too.
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def hardware(*packages: str) -> str:
    """One line on the machine, and the versions of PennyLane and some other packages."""
    described = Path("/proc/cpuinfo")
    model = described.exists() and re.search(r"model name\s*: (.*)", described.read_text())
    versions = ", ".join(f"{name} {version(name)}" for name in ("pennylane", *packages))
    return (
        f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, "
        f"{memory_bytes() / 2**30:.0f} GiB; Python {platform.python_version()}, {versions}."
    )


def table(rows: Sequence[Row]) -> str:
    """Markdown, with a column for each key."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    body = [[cell(row.get(column, "")) for column in columns] for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in [columns, ["---"] * len(columns), *body])


def publish(folder: Path, name: str, sections: Iterable[str]) -> None:
    """Print the sections as they come, and save them as ``name``.md."""
    folder.mkdir(parents=True, exist_ok=True)
    text = ""
    for section in sections:
        print(section + "\n", flush=True)
        text += section + "\n\n"
    (folder / f"{name}.md").write_text(text, encoding="utf-8")


def cell(value: object) -> str:
    """A value as the tables show it."""
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value).replace("|", r"\|")
