"""Which status a fit gets when several apply."""

from collections.abc import Mapping

import tensorly as tl

from .._status import Status
from ..backend import Array, ops

# From the gravest. A cause comes before its symptoms, so that the advice mends the right thing.
PRECEDENCE = (
    # The input is not what the estimator takes.
    Status.INVALID_DATA,
    Status.FAILED_ESTIMATE,
    Status.POWER_ONLY,
    Status.SLIPPED_LOG,
    Status.CORRUPT_BLOCKS,
    Status.ANTENNA_PHASES,
    # The link did not stand still.
    Status.LOST_TERMINAL,
    Status.MOTION,
    Status.CHANGED_BENCH,
    # The data show a term that cannot be told from the surface, or that the model lacks.
    Status.AMBIGUOUS_PHASES,
    Status.INSEPARABLE_TERMS,
    Status.OMITTED_DELAYS,  # A delay also looks like a phase on each subcarrier.
    Status.OMITTED_PHASES,
    Status.OMITTED_GAINS,
    Status.OMITTED_OFFSET,
    # The patterns fall short.
    Status.ALIASED_PATTERNS,
    Status.ALIKE_PATTERNS,
    Status.TOO_FEW_BLOCKS,
    Status.INSEPARABLE_OFFSET,
    # The signal is not where the model has it.
    Status.MODEL_MISMATCH,
    Status.NO_SIGNAL,
    Status.WEAK_SIGNAL,
    # The residual is too large, with a known cause or without.
    Status.FIXED_FACTOR_MISFIT,
    Status.PATTERN_DISTORTION,
    Status.PATTERN_ERRORS,
    Status.POOR_FIT,
    # The fit may be right, but that was not shown.
    Status.INCOMPLETE_PATTERNS,
    Status.UNDETERMINED,
    Status.ITERATION_LIMIT,
    Status.NOISE_ABOVE_STATED,
    Status.UNVERIFIABLE,
    Status.UNCERTAIN_GAIN,
    Status.INEFFICIENT,
    Status.UNCALIBRATED,
    Status.CONVERGED,
)


def gravest(findings: Mapping[Status, Array], status: Array | None = None) -> Array:
    """Return for each problem the gravest status whose flag is set, or else ``CONVERGED``.

    The flags all have one shape. ``status`` holds codes that the problems have already, and each
    counts as one more finding.
    """
    like = next(iter(findings.values())) if status is None else status
    result = ops.zeros(like.shape, like, "int64")
    for code in reversed(PRECEDENCE[:-1]):
        if code in findings:
            result = tl.where(findings[code], int(code), result)
        if status is not None:
            result = tl.where(status == int(code), status, result)
    return result


def has_status(status: Array, *codes: Status) -> Array:
    """Whether each problem has one of these statuses."""
    found = status == int(codes[0])
    for code in codes[1:]:
        found = found | (status == int(code))
    return found
