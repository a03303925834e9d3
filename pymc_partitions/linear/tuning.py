"""The numbers that tune this engine, each with its reason. None of them changes the posterior.

Effort is counted in multiplications, so that a seed gives the same draws on any machine.
"""

SECOND = 1e10  # the effort of one core, roughly
ROW_EFFORT = 130.0  # of a row's true likelihood, with its exponential
KERNEL_EFFORT = 0.1 * SECOND  # for one call, since a kernel lets Ctrl-C in only when it returns
MOST_EFFORT = 0.1 * SECOND  # for one score; a run takes some thousands

# Memory, in entries
CACHED = 2**17  # stays in the processor's cache
LANES = 32  # of draws side by side, since starting a short loop costs as much as running it
CHUNK = 2**22  # is small beside a result, and large enough to hide the cost of a call

# Columns
FEW_GROUPS = 16  # a larger grouping is worth eliminating first
SMALL_WINDOW = 72  # so many columns are cheap enough for every move to integrate them all out
CORE = 32  # in a larger design, a move still integrates out so many main or shared columns
LONG_FACTOR = 12  # per so many levels a sweep visits them again: their number of groups is slow

# A long unordered factor's own moves
MANY_LEVELS, MOST_PRODUCTS = 8, 24  # with fewer levels, or more columns each, a sweep is as good
LEVEL_MOVES, MOST_LEVEL_MOVES = 0.2, 20_000  # per step and level squared: about as the rest costs
LEVEL_MOVES_BESIDE_ATOMS = 0.1  # they only have to cross the finest partitions then
MOST_ATOM_PRODUCTS = 3  # with more columns for each level, an atom from the prior suits none
MOST_ATOMS, BIRTHS = 4, 3.0  # per level; so many atoms leave a ninth of the levels pooled
ATOM_EFFORT = 25.0  # per level and birth
LEVEL_EFFORT = 1000.0  # of a move, apart from its algebra
BORDERED_GAIN = 1.5  # by which eliminating its groups must beat a dense factorisation

# Views, where large sets of coefficients cross
MANY_GROUPS = 64  # a larger grouping gets a view of its own
LEAST_VIEWED, VIEWS_GAIN = 1e-4 * SECOND, 4.0  # a cheaper score, or less gain, is not worth them
DENSE_SHARE = 0.15  # of nonzero products, from which a dense matrix multiplies faster
VIEW_RESCALINGS, VIEW_SCORES = 2, 5  # that a step makes in each view, apart from its sweep
WHOLE_STEPS = 0.12  # the effort of steps without views, as a share of that of the others

# The first Gaussian approximation, by Newton's method
NEWTON_STEPS = 30  # a cell without events would run for ever
LONGEST_STEP = 2.0  # in any predictor; a longer one can overshoot an exponential
NEWTON_TOLERANCE = 0.1  # the pilot refits it anyway
PARAMETER_STEPS = (0.0, -1.5, -0.4, 0.4, 1.5)  # tried along the logarithm of a family's own

# Pilot chains
PILOT_EFFORT = 0.02 * SECOND  # of one step of them all
PILOTS = 6, 24  # fewer miss modes; more do not improve the start
THREADED_EFFORT = 0.004 * SECOND  # cheaper steps would only wait for the GIL on two threads
SETTLING, WALKING, RUNNING = 7, 5, 5  # the steps of each stage
LOOSER = 1.0  # fine pilots begin with log scales this much larger, lest noise swallow a pattern
SUITED = 1.2  # of a step along sigma; a smaller distance from its best value is left to the walk
LOST = 12.0  # a pilot this far behind in both likelihood and posterior is in a worthless mode
PATIENCE, MOST_RUNS = SECOND, 8  # for repeating a stage
APART = 0.6  # the share of a scale's variance between pilots, up to which they have mixed
RESCALING_EFFORT, MOST_RESCALINGS = 1.5e-4 * SECOND, 5  # for a step's fresh draws of the scales
POOR_FIT = 1.5  # the sd of the approximation's error, from which it is fitted again
MOST_REFITS = 3  # it has settled by then, or never will
REFIT_EFFORT = 5e-5 * SECOND  # for the draws that it is fitted to, per pilot
LEAST_KEPT = 0.25  # of a row's weight in one refit, since a few draws can miss a separated cell
PCN_RATE, PCN_TRIES = 0.25, 6  # the acceptance to shorten a pCN step for, and how often
EASY = 0.6  # a pCN step that renews this share of the noise needs no help
PIECES = 3  # of a sweep under a poor approximation, whose errors add up
WINDOWS = 5, 7, 9, 12, 16, 20, 30  # steps between refits, where the gradient moves the noise

# Unknown precisions
MIXTURE_MOVES = 5  # Metropolis steps of sigma and a freedom, for each draw of a layer
MIXTURE_STEPS = 2.0, 10.0  # their lengths, times the root of the layer's units
SIGMA_PER_FREEDOM = 0.15  # the slope of one logarithm on the other, in a t of about 5 degrees

# The seeds and the start
SEARCH_EFFORT, WAVES = 0.03 * SECOND, 3  # the broad part makes up for a short search
MOST_RING = 2**21  # seeds times levels squared, which bounds the ring's memory
BANDS = 4  # of the number of splits; coarse and fine partitions may be separate modes
BAND_WIDTH = 2.5  # in binomial sds, where that makes more of them
SPARE_URNS = 0.5  # are offered to all levels together, so that every grouping can be drawn
URN_BLUR = 0.2  # of the log number of urns, since the pilots visit too few of those
LEAST_TRAIT = 0.05  # the information, beside the prior's, below which a trait tells no levels apart
SEEN_PAIRS = 5.0  # a pair of levels that the pilots pooled so often speaks for itself
BEND_DOUBT = 30.0  # the draws that a bend of the narrowest scale must outweigh
TAIL_POWERS = 0.5, 0.65, 0.8  # of the scales' warp; below 1, each gets a longer tail of its own
SKEWS = -0.6, -0.3, 0.0, 0.3, 0.6  # a small sd's logarithm has a long tail to the left
FREEDOM = 10.0  # of the scales' Student t: heavier tails than the posterior's, at little cost

# The run
BLOCK = 1000  # draws in one task
PROBES, PROBE_EFFORT = (12, 96), 0.05 * SECOND  # measure how far the start is from the posterior
RUNGS_PER_NAT = 2.5  # keeps the variance of the log weights near 1
MOST_RUNGS = 12  # more do not rescue a poorly placed trajectory, which refuses most moves
TIGHT = 1.0  # in its sds: a scale whose steps must be shorter is held in place by the partition
EARLY_SHARE, EARLY_RESCALINGS, EARLY_JUMPS = 0.3, 2, 2  # of the moves, on a rung before the last
MOST_PIECES = 4  # of a sweep that a poor start would refuse as a whole
LADDER_POWER = 1.7  # early rungs are close, as the weights vary most there
LEAST_JUMPS = 0.12  # fresh draws from the start are proposed if so many would pass
JUMPS, ENOUGH_JUMPS = 2.0, 0.8  # that should pass in a step, and from which they replace sweeps
LOCAL_SHARE = 0.2  # of the steps, which still sweep then, and reach what the start misses
RESCALINGS_BESIDE_JUMPS = 2  # jumps renew the scales as well
JUMP_EFFORT = 3e4  # of drawing and weighing any state, apart from its algebra
URN_EFFORT, URN_PAIR_EFFORT = 1500.0, 12.0  # of drawing an unordered factor, per level and pair
ANNEALING_EFFORT = 7e-5 * SECOND  # what annealing may add to a draw, for each rung that it needs
DRAWS_PER_TRAJECTORY, FEWEST_TRAJECTORIES = 12, 4  # a draw costs a step, and not a whole ladder
DRAWS_PER_RUNG = 3.5  # so that annealing is the smaller part of a run with a long ladder
SHORT_CALL = 0.05 * SECOND  # a step of all of a chain's states, below which two chains share it
FULL_STEP = 0.005 * SECOND  # a step of a chain's followers that hides the cost of its calls
DRAWS_PER_FOLLOWER = 30  # at least, where they are copies, which take some steps to part
MOST_PARTING = 8  # steps that let copies of one trajectory part
SHARING = 4e-5 * SECOND, 1e-3 * SECOND, 4e-3 * SECOND  # past each, one more draw shares a step
JUMP_SHARING = 1e-5 * SECOND, 2e-5 * SECOND  # lower where jumps make the steps nearly independent

# Extending a run
MARGIN = 1.1  # beyond the ESS that is missing
MOST_EXTENSION, MOST_STRETCH = 60 * SECOND, 64  # the bounds of all steps, and of their growth
RETRIES, RETRIED_GROWTH = 2, 3.0  # a run that would have to grow so much is begun again instead
REFITTED_DRAWS = 600  # to which an extension's proposals are fitted, more than the pilots made
GROWTH_POWER = 0.75  # the ESS grows faster than the chains, since their proposals are refitted
LEAST_GROWTH, MOST_GROWTH = 1.1, 8  # at once; a very low ESS may show only unsettled chains
FEWEST_JUDGED = 50  # draws in a chain; of fewer the ESS says nothing
CLEAR = 2.0  # a series whose batches promise so many times enough is not looked at
BATCHES, SUSPECTS, SCREENED_CELLS = 40, 8, 2000  # that pick the series whose ESS is computed

# The exact sum
CHEAP_EXACT, MOST_EXACT = 0.04 * SECOND, 200 * SECOND  # for "auto", and when it is asked for
REACH = 14.0  # the grid grows from points within this distance of the best log density
SPACING, MOST_SPACING = 0.9, 0.75  # in conditional sds, and in all; the error falls exponentially
POINTS_PER_SCALE, MOST_POINTS = 9, 2**23  # what a probable partition needs, and memory allows
POINTS_PER_TASK = 4000  # hides the cost of a call
COMPONENTS = 2000  # of a cell's stored mixture, which is then right to three digits
