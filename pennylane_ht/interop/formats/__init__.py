"""Readers of the text that other programs print and export. None evaluates what it reads.

``interop.files`` tells the format. ``terms`` and the ``term_`` modules read Hamiltonians.
``graphs``, the ``graph_`` modules and ``calibration`` read devices. All build on ``text`` and
``literals``.
"""
