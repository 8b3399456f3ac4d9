"""Solvers that find one readout circuit for a set of commuting Pauli words.

``problem`` states what a solver is asked, and ``diagonalization`` calls one by its name. The
paper's solvers are ``algebraic``, ``brute_force`` and ``numerical``, and the last two share
``components``. The default solver starts with ``propagation``, which builds on
``arc_consistency``, and uses ``graph_form`` on dense graphs.
"""
