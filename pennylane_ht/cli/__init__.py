"""The program ``pennylane-ht``, with its commands ``group``, ``plan`` and ``inspect``."""

from pennylane_ht.cli.entry_point import main

__all__ = ["main"]
