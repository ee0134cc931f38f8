"""Every empirical threshold of the solver, with the reason for its value.

After changing one, run ``tox -e stress``, ``tox -e accuracy`` and ``tox -e bench``. A rule or a
constant stays only if the corpus of the first is worse as a whole without it. Decide that on the
tuning seeds that each benchmark's docstring names, and keep its default seeds for the manual.
"""

from typing import NamedTuple

from ..backend import Array, ops
from ..inference import VOTES

# --- Precision ---

SINGLE_PRECISION_NOISE = 1e-4  # With less noise, single precision cannot resolve the information.


def rounding_level(x: Array) -> float:
    """Return the variance below which a residual of unit-power data is rounding error."""
    return (50 * ops.eps(x)) ** 2


def least_noise_ratio(x: Array) -> float:
    """Return the least ratio of additive to fibre noise that the precision can resolve."""
    return float(ops.eps(x) ** 0.6)


def exact_ridge(x: Array) -> float:
    """Return the ridge, over the diagonal, of a start that should be exact but for rounding."""
    return float(10 * ops.eps(x) ** 0.75)


def preconditioner_ridge(x: Array) -> float:
    """Return the ridge, over the diagonal, that keeps the preconditioner's blocks invertible."""
    return 1e-4 if ops.is_single(x) else 1e-7


# --- The likelihood ---

# The floor of nu is this share of what the spare columns show, after the additive noise is taken
# off with LEVEL_SLACK. Both leave room for chance in a few dozen samples.
NU_FLOOR_SHARE = 0.5

# --- Starts and steps ---

DENSE_START_BLOCKS = 512  # Above this K, a start's (K, K) matrices cost more than the fit.
START_RIDGE = 1e-3  # Keeps a start's second side small where its first is still wrong.
NEAR_START = 0.2  # A start that leaves more of the data than this share is too far for quick steps.


class Effort(NamedTuple):
    """How hard to work in one stretch of steps."""

    steps: int
    tol: float  # Stop when a step promises less than this, in nats for each unknown.
    inner_max: int  # Conjugate-gradient iterations for one step.
    blocks: bool  # Whether to use the block preconditioner.
    patient: bool = True  # Otherwise give up at the first step that is hard to solve or fails.
    single: bool = False  # Whether steps may be solved for in single precision.
    residual: float = 1e-2  # Squared, of a step's equations. A more exact step saves no later one.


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
# A climb goes on only while a stretch gains this share of what it lacks. Slower ones do not arrive.
PACE = 0.1

# --- The optional terms ---

TERM_FALSE_ALARM = 1e-4  # Of the likelihood ratio: laxer, so that it confirms what a test found.
REDUNDANCY_KEPT = 0.5  # A term is optional only if it leaves this share of the redundant samples.
INSEPARABLE_PRICE = 50  # More nats for a term that fails the fit, so that it is beyond doubt.
MOST_REGAINED = (
    10  # Nats for each unknown. If dropping a term costs more, no refit makes up for it.
)

# --- The tests of a fit ---

FALSE_ALARM = 1e-6  # For each test, so that a study of a thousand runs rarely sees one.
LOOSE_BOUND_FALSE_ALARM = 1e-3  # For a limit from a tail bound, whose true rate is far lower.
# A wrong optimum, or one that has absorbed most of a term, can just pass the tests. So if a
# statistic is this rare, terms and other starts are tried too. That only costs time.
HINT_FALSE_ALARM = 1e-3
MISFIT_SLACK = 1.02  # For the curvature of the model, which the F distribution ignores.
LEVEL_SLACK = 1.25  # Two measures of one noise level, such as real receivers give, may differ so.
SLICE_SLACK = LEVEL_SLACK**2  # One slice's error is weighed by two such levels, sigma2 and nu.
# Noise this far over the stated variance flags a fit. It is 6 dB, twice a data sheet's usual error.
FAR_OVER_STATED = 4
QUIET_BLOCK = 10  # A block with this much less noise than the others holds no real samples.
EMPTY_BLOCK = 1e9  # Nor does one that holds so much less than its fit predicts,
FAINT_BLOCK = 3e-5  # unless that fit is itself under this share of the mean block's.
# A gain or a timing offset that changes the blocks by less than this, rms, is let pass: 0.13 dB or
# 0.9 degrees. Real receivers that have them change the blocks by 0.3 dB or more.
SLIGHT_JITTER = 0.015
SINGLE_ROUNDING = 1e-13  # Data that were once stored in single precision keep this much noise.
SMOOTH_NOISE = 1e-9  # Below this level, what is left of a slice is no longer noise-like.
OVERFIT = 2.2  # Units of noise that each unknown of a product explains where there is no signal.
FADED_LEVEL = 2.2  # First fibres that are fitted to noise carry up to so many times its energy.

# --- When to believe a fit (see _verdict/rule.py) ---

LARGEST_ERROR_BAR = 0.055  # -12.6 dB. Beyond it the likelihood is no longer near a parabola.
SMALL_ERROR_BAR = 2e-3  # -27 dB. So sharp an optimum passes the tests only if it is right,
REDUNDANCY = 2  # provided that so many samples for each unknown are left over to test it.
FULL_RANK = 3  # Above this effective rank of both H, no wrong optimum was seen to pass the tests.
RIVAL_LEAD = 50  # Nats by which the fit must lead any other optimum.
RESTARTS = 15  # Enough for 95 % of the problems with fewer blocks than components.
FEWEST_RESTARTS = VOTES - 1  # With the first start, just enough to confirm a fit.
# Parameters up to which the Fisher matrix is cheap. Larger models have few local minima, and each
# start is dear, so they get only FEWEST_RESTARTS.
SMALL_MODEL = 800

# --- Motion (see _search/motion.py) ---

# The drift, in standard deviations, at which a moving fit is tried: one still fit in a thousand.
DRIFT_HINT = 3.1
# Those at which a closer look is taken, at half the cost of a quick attempt: one in ten, and where
# the model absorbs more, one in three. Fits that were 6 dB over their bar have shown 2.3 and 0.8.
SLIGHT_DRIFT, ABSORBED_DRIFT = 1.3, 0.5
# That look asks for so many nats of evidence, for a slope with this share of the error bar. Fits
# that were 5 dB over their bar gave 10 or more, and still ones rarely more than 2.
SLOPE_HINT, SLOPE_SHARE = 5, 0.1
# Over the nats that shuffled times gain. Faults of the patterns reach 1.35, and motion 1.9 or more.
LEAD_OVER_SHUFFLED = 1.6
# The bases' greatest Doppler shifts, in cycles per capture, about the common one. The evidence is
# flat within a factor of two. Beyond the last, G at the end is hardly better than a guess.
DOPPLER_WIDTHS = (0.15, 0.3, 0.6, 1.2)
# The least variance of a basis function, over the first. Each costs time, but what is left out must
# stay under the noise. So data whose additive noise is under QUIET_LINK take the second cutoff.
BASIS_CUTOFFS, QUIET_LINK = (2e-4, 1e-8), 1e-3
ONLY_A_SLOPE = 0.1  # This cutoff leaves one function in the narrowest basis.
MOTION_PRICE = 7  # Nats of evidence. A variance that is zero gains so many once in 10,000 fits.
FIRST_SHARE = 0.01  # Of the energy that moves: mid-way, in decibels, between unseen and hopeless.
LEAST_SHARE, MOST_SHARE = 1e-10, 1.0
SHARE_ROUNDS = 8  # Of learning the share. Each has one preconditioner and a few steps.
SHARE_TOLERANCE = 1.3  # A share that is wrong by this factor changes the error by under 0.1 dB.
SHARE_FALL = 30  # At most, in one round. Steps that were refused must not pass for stillness.
MOVING = Effort(steps=4, tol=3e-3, inner_max=40, blocks=True)
MOVING_START_STEPS = 16  # Under the best fit's prior, before a further start learns its own.
MOVING_RESTARTS = 5  # Each costs about ten still ones.
ERROR_SAMPLES = 8  # From the posterior. They give the error bar to about 0.5 dB.
ERROR_SAMPLE_STEPS = 200  # Of conjugate gradients for each. About 15 are usual.
ERROR_SAMPLE_RESIDUAL = 1e-4  # Squared, of their equations. More exact ones add under 0.1 dB.

# --- A band (see _band/verdict.py) ---

# If the joint fit fails on more than this share of the subcarriers, its prior is to blame.
MOST_FAILED_SUBCARRIERS = 0.25
JAMMED = 4  # Times the median noise. A receiver's own varies by less than 6 dB across its band.

# --- Naming the cause of a failure ---

OUTLIER = 3  # A corrupt block's residual over the median. Chance gives 2.1 in the paper's sizes.
MOST_INFLATION = (
    3  # Where all blocks misfit, that limit grows with the misfit, up to so many times.
)
MOST_OUTLIERS = 0.25  # The share of the blocks that may be called corrupt.
CAUSE_SHARE = 0.2  # A cause is named if its first-order term explains this much of the excess.
SLIGHT_MISFIT = 0.2  # A fit that leaves more than this share of the data is no slight mismatch.
# Errors of the patterns change the blocks' phases and moduli alike. To be named as the cause, one
# of the two must explain so many times more than the other.
CLEAR_LEAD = 3
