"""Choosing a plan's circuits for a state that was guessed from the gates."""

from dataclasses import replace

import numpy as np

from pennylane_ht.core.connectivity import Connectivity
from pennylane_ht.core.observable import PauliSum
from pennylane_ht.core.options import SearchOptions
from pennylane_ht.grouping.grouping import Grouping
from pennylane_ht.planning.building import build_plan
from pennylane_ht.planning.observable_list import ObservableList
from pennylane_ht.planning.plan import Plan
from pennylane_ht.planning.plan_options import PlanOptions
from pennylane_ht.planning.weights.fitting import fit_to_state
from pennylane_ht.states.selected_ci import correlated_state
from pennylane_ht.states.sparse_state import State
from pennylane_ht.tapes.plan_choice.preparations import Preparations

_START_OF_A_SEARCH = 0.99  # With this probability on one basis state, training has hardly begun.


def plan_with_guess(
    terms: PauliSum,
    grouping: Grouping,
    connectivity: Connectivity,
    options: PlanOptions,
    search: SearchOptions,
    states: Preparations,
) -> Plan:
    """Circuits that suit the guess, with shares and weights that assume nothing of the state.

    An optimisation that starts at one basis state, such as Hartree-Fock, heads for a low-energy
    state near it. Its circuits are chosen for that state, since they will serve all the way.
    """
    guess = states.central
    assert guess is not None
    state = guess.state
    if isinstance(state, State) and not isinstance(terms, ObservableList):
        heaviest, rest = state.heaviest(1)
        if rest <= 1 - _START_OF_A_SEARCH and len(states.angles[0].values):
            start = replace(heaviest, amplitudes=np.ones(1, complex))
            kept = terms.coefficients * ~options.symmetries.vanishing(terms.words)
            state = correlated_state(start, terms.words, kept)
    plan = build_plan(
        terms,
        grouping,
        connectivity,
        options,
        search,
        add_circuits=True,
        state=state,
        trust=states.trust_in(guess),
    )
    return Plan(fit_to_state(plan.design, None, trust=options.trust))
