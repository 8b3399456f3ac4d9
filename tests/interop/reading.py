"""Reads text through the public functions, for property-based tests that cannot use a fixture."""

import tempfile
from pathlib import Path


def read_from_text(read, text, **options):
    """What ``ht.read_hamiltonian`` or ``ht.read_connectivity`` makes of a file with this text."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "input.txt")
        path.write_text(text, encoding="utf-8")
        return read(path, **options)
