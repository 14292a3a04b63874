"""The search's tolerances. A cost is a share of the unbalance at its start."""

# The trust region

MOST_ROUNDS = 12
"""The most that one stage may take."""
WORTHWHILE = 0.002
"""A round must promise to lower the cost by this share."""
WORTHWHILE_WITH_ACTING = 0.05
"""Dead bands scatter the unbalance by a few percent from week to week, so a smaller gain would not show."""
WORTHWHILE_ROUND_WITH_ACTING = 0.01
"""Once such settings meet the limits, another round must promise this much: dead bands hide any less."""
WORTHWHILE_ON_ALL_SAMPLES = 0.01
"""After a search on a few samples, a round on all of them costs about as much as that whole search."""
WORTHWHILE_LACK = 0.03
"""While the limits are out of reach, a round must promise to lower what they lack by this share."""
LEVER_REACH_PU = 0.05
"""The furthest that a lever moves in one round. Beyond that, the linear model is too poor a guide."""
LEAST_RADIUS = 0.03
"""As a share of each variable's reach. The scatter of dead bands hides what a shorter step gains."""
RADIUS_OF_A_LAST_TRY = 0.25
"""While no round has met the limits, a region that has closed on a near miss may open again up to this."""

# Near misses

NEAR_PU = 1e-3
"""A miss this small can be mended."""
MENDABLE_PU = 1e-4
"""The model is no surer than this of settings that OpenDSS has not run, so it may promise such a miss."""
MISS_PRICE = 50
"""About what it costs to mend a miss, per pu."""
CUSHION_PU = 2e-5
"""A step aims this far inside each limit, since rounding to what devices take moves it by about as much."""
LARGEST_CUSHION_PU = 2e-3
MENDING_CUSHIONS_PU = (1e-4, 3e-4)
"""If the model still misses by a little, it tries these on top."""
SPARE_PU = 1e-4
"""Settings that are about to run on more samples aim this far inside the limits, to save another such run."""
MOST_CHECKS = 6
"""How often settings may be checked on every day seen."""

# The step

PENALTY = 1e5
"""The augmented Lagrangian's penalty, per pu²: a miss of `NEAR_PU` costs 5 %."""
HIGHEST_PRICE = 1e3
"""The cap on a limit's multiplier, per pu. It outweighs any gain, yet stays finite if no step can help."""
SETTLED = 2e-4
"""A pass that changes the cost by less has found nothing."""
MOST_PASSES = 12
PASSES_AFTER_ROUNDING = 4
ITERATIONS_A_PASS = 40
FIRST_REACH = 0.1
"""The share of the region that a pass may cross, until it is known which limits bind. A longer stride lands
on plateaus where the sun caps an inverter in every sample of a window, and the search sticks there.
"""
