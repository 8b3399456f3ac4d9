"""Partitions of an observable's terms into groups that each have a readout circuit.

``find`` runs the searches: the default one in ``search``, the paper's algorithms in ``paper``, and
the baseline ``sorted_insertion``. Each takes a ``problem``, runs as ``tasks``, and leads to a
``grouping``. ``circuit_finder`` finds circuits for single groups, and ``cache`` keeps groupings
between calls.
"""
