"""Why a solver did not converge, as a code, in words and as a warning."""

import enum
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from .backend import Array, to_numpy

_MUTED = ContextVar("tucker_ris_muted", default=False)


class ConvergenceWarning(UserWarning):
    """Some problems did not converge; the result's ``converged`` flags say which."""


class Status(enum.IntEnum):
    """Why a problem converged or did not.

    The codes are stored in files, and never change. :attr:`reason` gives each in words.

    Examples
    --------
    >>> tr.Status(0).reason
    'the fit is as good as the noise allows'
    """

    CONVERGED = 0
    ITERATION_LIMIT = 1
    POOR_FIT = 2
    WEAK_SIGNAL = 3
    NO_SIGNAL = 4
    MODEL_MISMATCH = 5
    NOISE_ABOVE_STATED = 6
    UNDETERMINED = 7
    UNVERIFIABLE = 8
    INVALID_DATA = 9
    INEFFICIENT = 10
    INSEPARABLE_OFFSET = 11
    AMBIGUOUS_PHASES = 12
    CORRUPT_BLOCKS = 13
    FIXED_FACTOR_MISFIT = 14
    PATTERN_ERRORS = 15
    PATTERN_DISTORTION = 16
    OMITTED_OFFSET = 17
    OMITTED_PHASES = 18
    UNCALIBRATED = 19
    FAILED_ESTIMATE = 20
    INCOMPLETE_PATTERNS = 21
    POWER_ONLY = 22
    OMITTED_DELAYS = 23
    OMITTED_GAINS = 24
    INSEPARABLE_TERMS = 25
    SLIPPED_LOG = 26
    TOO_FEW_BLOCKS = 27
    ALIASED_PATTERNS = 28

    @property
    def reason(self) -> str:
        """The status in words."""
        return _REASONS[self]


_REASONS = (
    "the fit is as good as the noise allows",
    "the iteration limit came first",
    "the residual is above the noise level: a local minimum, or data that break the model",
    "the fit explains little more than noise would: a very low SNR, or the wrong patterns",
    "the data hold no signal above the noise",
    "there is signal where the model allows only noise",
    "the noise is well above the stated variance",
    "many different solutions fit these data equally well",
    "too few starts or too little redundancy to tell a right fit from a wrong one",
    "the data are all zero, or hold NaN or infinite values",
    "the estimate is far from the maximum-likelihood one, which these data allow",
    "the data show an offset that the patterns cannot separate from the other components",
    "the data show a phase for each block, which these patterns leave ambiguous",
    "a few blocks are corrupt, and the others fit",
    "the factors that were given as known do not fit these data",
    "several starts agree on a near fit, but the true patterns differ from the stated ones",
    "the true patterns are a nonlinear function of the stated ones",
    "the data show an offset, which the model was not allowed",
    "the data show a phase for each block, which the model was not allowed",
    "the reference measurement cannot determine every scale",
    "the estimate that this was computed from did not converge",
    "the patterns do not determine every component, only combinations of them",
    "the samples are real numbers that look like received powers, and not complex channels",
    "the data show a timing offset for each block, which the model was not allowed",
    "the data show a gain for each block, which the model was not allowed",
    "the phase, delay or gain of each block cannot be told from the effect of the surface",
    "the readings and the patterns fall out of step, as when a log has lost a row",
    "there are too few blocks to predict patterns that were not fitted",
    "these patterns cannot tell some directions from others",
)


def in_words(status: Array, describe: Callable[[Status], str]) -> Any:
    """Return the words for each code: a string, or for a batch a numpy array of them."""
    return np.array([describe(code) for code in Status], dtype=object)[to_numpy(status).astype(int)]


@contextmanager
def failures_muted() -> Iterator[None]:
    """For callers that report the failures themselves. A warnings filter is not thread-safe."""
    token = _MUTED.set(True)
    try:
        yield
    finally:
        _MUTED.reset(token)


def warn_unconverged(
    status: Array, advice: str = "", describe: Callable[[Status], str] = lambda code: code.reason
) -> None:
    """Warn of the failed problems, at the call of the decorated function that calls this."""
    counts = Counter(to_numpy(status).ravel().tolist())
    total, failed = counts.total(), counts.total() - counts.pop(0, 0)
    if failed and not _MUTED.get():
        reasons = "; ".join(f"{describe(Status(code))} ({n})" for code, n in counts.most_common())
        message = f"{failed} of {total} problems did not converge: {reasons}.{advice}"
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
