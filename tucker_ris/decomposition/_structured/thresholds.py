"""Every empirical threshold of the solver, with the reason for its value.

After changing one, run ``tox -e accuracy``, ``tox -e stress`` and ``tox -e bench``.
"""

from typing import NamedTuple

from ...backend import Array, ops

# --- Precision ---

SINGLE_PRECISION_NOISE = 1e-4  # With less noise, single precision cannot resolve the information.


def rounding_level(x: Array) -> float:
    """Return the variance below which a residual of unit-power data is rounding error."""
    return (50 * ops.eps(x)) ** 2


def least_noise_ratio(x: Array) -> float:
    """Return the least ratio of additive to fibre noise that the precision can resolve."""
    return float(ops.eps(x) ** 0.6)


def least_damping(x: Array) -> float:
    """Return the damping that keeps rounding from moving the factors along their scales."""
    return float(10 * ops.eps(x) ** 0.75)


def preconditioner_ridge(x: Array) -> float:
    """Return the ridge, over the diagonal, that keeps the preconditioner's blocks invertible."""
    return 1e-4 if ops.is_single(x) else 1e-7


# --- The likelihood ---

# The floor of nu is this share of what the spare columns show, after the additive noise is taken
# off with this margin. Both leave room for chance in a few dozen samples.
NU_FLOOR_SHARE = 0.5
NU_FLOOR_ADDITIVE_MARGIN = 1.3

# --- Starts ---

DENSE_START_BLOCKS = 512  # Above this K, a start's (K, K) matrices cost more than the fit.
START_RIDGE = 1e-3  # Keeps a start's second side small where its first is still wrong.

# --- Steps ---


class Effort(NamedTuple):
    """How hard to work in one stretch of steps."""

    steps: int
    tol: float  # Stop when a step promises less than this, in nats for each unknown.
    inner_max: int  # Conjugate-gradient iterations for one step.
    blocks: bool  # Whether to use the block preconditioner.
    patient: bool = True  # Otherwise give up at the first step that is hard to solve or fails.
    single: bool = False  # Whether steps may be solved for in single precision.
    residual: float = 1e-2  # Squared, of a step's equations. A more exact step saves no later one.


FIRST_DAMPING = 1e-3  # Marquardt's usual value.
STALLED_DAMPING = 1e4  # Under such damping, only rounding keeps a step from paying.
BLOCK_PRECONDITIONER_RANK = 256  # Above this N, its N^3 cost outweighs the iterations saved.

# On well-conditioned problems the last step, which is still taken, leaves far less than `tol`.
QUICK = Effort(
    steps=40, tol=0.2, inner_max=15, blocks=False, patient=False, single=True, residual=3e-2
)
QUICK_LOW_RANK = Effort(steps=6, tol=0.2, inner_max=30, blocks=True, patient=False, single=True)
# Least squares only has to find the basin. With few blocks the way there is longer.
LEAST_SQUARES = Effort(steps=15, tol=0.1, inner_max=10, blocks=False)
LEAST_SQUARES_FEW_BLOCKS = Effort(steps=40, tol=0.1, inner_max=30, blocks=False)
# Starts can only be compared if each ends within a nat or so of its optimum.
CAREFUL = Effort(steps=8, tol=3e-4, inner_max=100, blocks=True)
# A fit that fails the tests goes on only while a stretch gains this share of what it lacks, and
# this many nats for each unknown. Slower ones were never seen to arrive.
PACE_OF_EXCESS = 0.1
PACE_FOR_AN_UNKNOWN = 0.14

# --- The tests of a fit ---

FALSE_ALARM = 1e-6  # For each test, so that a study of a thousand runs rarely sees one.
TERM_FALSE_ALARM = 1e-4  # Of the likelihood ratio: laxer, so that it confirms what a test found.
# A term's score understates its gain where the factors have absorbed most of it. So a fit that
# passes is still put to the likelihood ratio if a score is this rare. That only costs time.
HINT_FALSE_ALARM = 1e-3
MISFIT_SLACK = 1.02  # For the curvature of the model, which the F distribution ignores.
LEVEL_SLACK = 1.25  # Two measures of one noise level, such as real receivers give, may differ so.
STATED_SLACK = 4  # Stated variances often come from a data sheet: 6 dB.
SLICE_SLACK = 1.5  # A slice in a fade has a poorly known variance.
UNEVENNESS_SLACK = 0.05  # The relative variance of the noise level between slices.
QUIET_BLOCK = 10  # A block with this much less noise than the others holds no real samples.
CANCELLED_BLOCK = 1e9  # No noise cancels a block's signal by this factor.
SINGLE_ROUNDING = 1e-13  # Data that were once stored in single precision keep this much noise.
SMOOTH_NOISE = 1e-9  # Below this level, what is left of a slice is no longer noise-like.
SIGNAL_OVER_NOISE = 1.3  # Data with less energy than this over the noise's show no signal.

# --- When a fit that passes needs confirming (see trust.py) ---

FULL_RANK = 3  # Above this effective rank of both H, no wrong optimum was seen to pass the tests.
# A wrong optimum can fit within the tests' margin of chance if the signal, in units of the noise,
# is below so much for each unknown plus a constant; or if so few samples are redundant.
LOW_SNR_FOR_AN_UNKNOWN = 50
LOW_SNR_CONSTANT = 2000
FEW_REDUNDANT = 300
# Below this signal for each unknown, noise makes any H look of full rank. Spare columns keep nu
# from absorbing a misfit, and lower the limit.
VERY_LOW_SNR = 15
VERY_LOW_SNR_WITH_SPARE = 6
# Blocks for each component of both sides. If both H have rank one, a fit needs one to have as many
# equations as unknowns, and half as many again to expose a wrong optimum.
BLOCKS_FOR_RANK_ONE = 1.5
FEW_FIBRE_SAMPLES = 32  # With no spare columns, a wrong fit of so few can pass for their noise.
FEW_ROWS = 4  # So can one of low rank, if the second fibres are no longer than this.
SLOW_STEPS = 10  # Of maximum likelihood. Wrong optima that passed the tests all took longer.
LARGE_ERROR = 1e-2  # Beyond this relative variance, the likelihood is no longer near a parabola.
# The error over that of an orthogonal design. Beyond this the known factors barely separate the
# components. Wrong optima also occur far below it, which the limits above are for.
NOISE_GAIN = 12
# The mean square of each direction's variance over the factors' own: one direction in 350 that
# the data do not show reaches the first limit. Exact data leave no doubt, and get the second.
UNDETERMINED = 3e-3
UNDETERMINED_IF_EXACT = 1e-4

# --- Restarts ---

RESTARTS = 15  # Enough for 95 % of the problems with fewer blocks than components.
RESTARTS_IF_LARGE = 2  # Large problems have few local minima, and each start is dear.
SMALL_MODEL = 800  # Parameters up to which a model is not large, and its Fisher matrix is cheap.
ROUND = 3  # Starts that are solved as one batch. The first round has one less.
VOTES = 3  # Starts that must agree to confirm a fit, or to show that none can do better.
WIDE_RADIUS = 4e-3  # Above this uncertainty, wrong optima draw votes too. The search then needs
UNANIMOUS_VOTES = 6  # so many starts that all agree,
THOROUGH_STARTS = 12  # or so many in all; and a majority, if a distant optimum passed too.
# The best of so many starts needs no second vote, unless other optima passed too, or its error is
# large: a problem that is so poorly determined has more wrong optima than a search can visit.
MANY_STARTS = 8
RIVAL_LEAD = 50  # Nats by which the best fit must lead any distant optimum.
# A fit that passes wins against one that fails and is more likely by no more than this.
TIE_FOR_AN_UNKNOWN = 0.1
TIE_CONSTANT = 5
# Fits without a radius are one optimum within this squared distance; those that fail also within
# these nats for each unknown.
SAME_DISTANCE = 1e-2
SAME_COST = 0.01

# --- Optional terms, and naming the cause of a failure ---

# A term is tried only if it leaves this share of the redundancy. Else it could absorb any fault.
REDUNDANCY_KEPT = 0.5
# A misfit raises a term's price at most so many times. Beyond that it is a wrong optimum, which
# says nothing against the term.
MOST_INFLATION = 100
GAIN_OVER_SCORE = 3  # A score holds all else fixed. Refitting gained up to 3 times as much.
ROUNDS_FOR_OTHER_TERMS = 3  # One round in so many also tries the terms that a failing fit lacks.
OUTLIER_ROUNDS = 2  # A very corrupt block can hide a less corrupt one.
OUTLIER = 3  # A corrupt block's residual over the median. Chance gives 2.1 in the paper's sizes.
OUTLIER_INFLATION = 2  # Where all blocks misfit, they differ more: the limit rises up to so much.
MOST_OUTLIERS = 0.25  # The share of the blocks that may be called corrupt.
CAUSE_SHARE = 0.2  # A cause is named if its first-order term explains this much of the excess.
NEAR_FIT = 0.2  # A fit that leaves more than this share of the signal is no slight mismatch.
