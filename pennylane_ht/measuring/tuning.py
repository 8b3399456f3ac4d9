"""The numbers behind the planner's heuristics. They change shots and time, but never a mean.

A file in brackets is the benchmark that shows their effect. Work is counted in steps
of roughly a nanosecond, never in seconds, so that results do not depend on the machine.
"""

# Trust in an exact guess. Shifted states keep their fits over longer moves, so they get
# less than a single state, which gets the default of ``plan_measurements``.
TRUST_IN_MANY_STATES = 0.99
# With this trust, molecules' plans beat those without a guess up to 30% error on every qubit.
TRUST_ON_UNKNOWN_DEVICE = 0.6
TRUST_WITH_STATE_NOISE = 0.9  # The plan then allows for the state's errors by itself.
# Tapes that are shifted after the split inherit the weights of the unshifted one. With this trust
# in its state, they do no worse than with none.
TRUST_BEFORE_GRADIENT = 0.5
# Fits for pools and density matrices take long, so they must outlast a move of the state (many.py).
TRUST_FOR_LONG_LISTS = 0.97

# Choosing circuits for the guess. A state with this probability on one basis state is
# taken for the start of an optimisation.
START_OF_OPTIMISATION = 0.99
# Circuits are chosen again once the state is this far from the one that they were chosen for, but
# only after some calls, and then a multiple of those: the choice takes as long as many calls.
REVIEW_DISTANCE, FIRST_REVIEW, REVIEW_GROWTH = 0.1, 16, 4

# Renewing a fit. An energy near an eigenstate has a small variance, which a small error in
# the state changes by a large factor. So its fit gets more rounds than a shifted state's, and may
# drift only by a multiple of the part of the variance that it leaves.
ROUNDS_OF_ONE, ROUNDS_OF_MANY = 20, 4
LEAST_DRIFT_OF_ONE, DRIFT_PER_REMAINING_VARIANCE, DRIFT_OF_MANY = 0.01, 0.25, 0.05
DRIFT_PER_DISTRUST = 3  # A fit that allows for errors in the state also allows for moves (many.py).
QUICK_FIT = 3e8  # A fit with a multiple of this work waits for that multiple of drift.
TOO_FAR = 0.2  # At this distance, a fit is no better than none.
MORE_SHOTS = 16  # A fit leaves out circuits that earn no shot, so it suits no larger multiple.
OTHER_FEE = 2  # Nor does it suit a fee that has changed by more than this factor (providers.py).
AVERAGED_STATES = 4  # Behind a fit that several tapes share.

# The time for fits (simulators.py). First the work of a fit, by its parts.
WORK_A_FIT, WORK_A_CIRCUIT, WORK_A_PAIR_OF_WORDS, WORK_AN_AMPLITUDE = 2e6, 2e5, 100, 60
# Then that of measuring without this package: for each word of a tape, for each word and shot on a
# simulator, and for each shot on any other device.
WORK_A_WORD, WORK_A_SIMULATED_SHOT, WORK_A_SHOT = 1e6, 10, 250e3
FIRST_CREDIT, MOST_CREDIT = 1e9, 3e10
LEAST_SAVING = 0.02  # What a fit counts as saving at least, so that one is tried now and then.
MOST_KEPT_WEIGHTS = 1 << 22  # For one batch. They take about 200 MB with their words.

# Learning from outcomes (run_to_error.py).
SURE_TRUST = 0.95  # A guess with this much trust knows more than a QNode's shots could teach.
FADING_DISTANCE = 0.05  # A move this far leaves earlier shots 1 / e of their weight.
LEARNING_GROWTH = 1.5  # A fit is made again once the shots behind it have grown by this factor.
OBSERVED_TAPES = 8  # Of the tapes that share a fit, in one call. They take turns.

# Gradients from commutators (vqe.py). A generator is carried through the circuit while its words
# make at most this many products with the observable's.
CARRIED_PRODUCTS, MOST_CARRIED_WORDS = 2048, 256
NEARLY_BARE = 0.2  # The minimiser does not carry a generator that misses a smaller norm as it is.
# The growths of a generator's words up to which plans are compared. The last takes only shifts.
SPREADS = float("inf"), 4, 1, -1
RIDGE = 1e-3  # Of a combination of generators.
SCALE_STEP = 2**0.5  # Of the weights of the commutators in their plan.
LONG_GRADIENT = 10_000  # Terms x derivatives. Past this the search makes a single pass.

# Sharing shots with a reference. The deviations of one shot of the circuit, the
# reference and the factors where no state is guessed, and the part of the reference taken as lost.
UNGUESSED_DEVIATIONS, EXPECTED_LOSS = (1.0, 1.0, 0.2), 0.25
GUESSED_TASKS = 4  # Of those that share a reference.
SHARE_STEP, LEAST_SHARE = 1 / 40, 1 / 5  # The second holds for the circuit and for the reference.
# Fewer shots for the factors would bias their inverses, and could mistake them for too small.
SURVIVAL_SHOTS, LEAST_MITIGATED_SHOTS = 500, 400
