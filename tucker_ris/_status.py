"""Why a solver did not converge, as a code, in words and as a warning."""

import enum
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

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
    MOTION = 29
    LOST_TERMINAL = 30
    CHANGED_BENCH = 31
    ALIKE_PATTERNS = 32
    UNCERTAIN_GAIN = 33
    ANTENNA_PHASES = 34

    @property
    def reason(self) -> str:
        """The status in words."""
        return _REASONS[self].general


class _Reason(NamedTuple):
    """A status in general words, and in those of each kind of result that has its own.

    A remedy may name only arguments that the function behind that kind of result takes.
    """

    general: str
    radio: str = ""  # For the three kinds of estimate below, unless they have their own.
    closed_loop: str = ""
    one_way: str = ""
    power: str = ""
    beams: str = ""
    decomposition: str = ""


_ANCHOR = (
    "more blocks help, and design_protocol(patterns='anchored') needs no search; with fewer than "
    "2N blocks, give estimate the surface_shape too"
)
_REASONS = {
    Status.CONVERGED: _Reason(
        "the fit is as good as the noise allows",
        power="it predicts readings that it has not seen",
        beams="no small change of the beams raises the rate",
        decomposition="this is the best fit of its model that was found",
    ),
    Status.ITERATION_LIMIT: _Reason(
        "the iteration limit came first",
        closed_loop="the iteration limit came first; raise n_iter_max",
        decomposition="the iteration limit came first; raise n_iter_max, unless a callback ended "
        "the fit",
    ),
    Status.POOR_FIT: _Reason(
        "the residual is above the noise level: a local minimum, or data that break the model",
        closed_loop="the residual is above the noise level: a local minimum, a terminal that moves "
        "too fast for the capture, or other data that break the model",
        decomposition="too few starts agree on this fit and a free core fits clearly better, so it "
        "may be a local minimum; raise n_restarts",
        one_way="the samples vary by more than noise, and the patterns explain little of it: check "
        "that they are the ones that were played, in this order and coding, and that the surface "
        "is in the path and strong enough",
    ),
    Status.WEAK_SIGNAL: _Reason(
        "the fit explains little more than noise would: a very low SNR, or the wrong patterns",
        one_way="the patterns predict the samples no better than a link with no surface does: a "
        "very low SNR, no surface, the wrong patterns, or a phase for each block that one antenna "
        "and one subcarrier cannot show",
        power="the patterns do not predict the powers: the surface may have too little effect, or "
        "the readings may stand beside the wrong patterns",
        decomposition="the fit explains little more than it would of pure noise",
    ),
    Status.NO_SIGNAL: _Reason("the data hold no signal above the noise"),
    Status.MODEL_MISMATCH: _Reason(
        "there is signal where the model allows only noise",
        decomposition="a larger model explains clearly more, so the ranks, the core, a fixed "
        "factor or a constraint does not suit the data",
    ),
    Status.NOISE_ABOVE_STATED: _Reason("the noise is well above the stated variance"),
    Status.UNDETERMINED: _Reason(
        "many different solutions fit these data equally well",
        radio="many different solutions fit these data equally well; use more blocks",
        closed_loop=f"many different solutions fit these data equally well; {_ANCHOR}",
        decomposition="the entries that were seen do not determine the missing ones; use more "
        "entries or lower ranks",
    ),
    Status.UNVERIFIABLE: _Reason(
        "too few starts or too little redundancy to tell a right fit from a wrong one",
        closed_loop="too few starts or too little redundancy to tell a right fit from a wrong "
        f"one; {_ANCHOR}",
        one_way="too few starts agree on this fit; use more blocks than elements",
        decomposition="too few starts agree on this fit and nothing else shows that it is the "
        "best, so it may be a local minimum; raise n_restarts",
    ),
    Status.INVALID_DATA: _Reason("the data are all zero, or hold NaN or infinite values"),
    Status.INEFFICIENT: _Reason(
        "the estimate is far from the maximum-likelihood one, which these data allow"
    ),
    Status.INSEPARABLE_OFFSET: _Reason(
        "the data show an offset that the patterns cannot separate from the other components",
        one_way="these patterns cannot separate a direct path from the surface; use random ones, "
        "or direct=False if there is none",
        closed_loop="the data show a direct path that these patterns cannot separate from the "
        "surface; measure again with design_protocol(direct=True)",
    ),
    Status.AMBIGUOUS_PHASES: _Reason(
        "the data show a phase for each block, which these patterns leave ambiguous",
        radio="the phase drifts between blocks, and with these patterns that lets elements trade "
        "places; measure again with random patterns",
        closed_loop="the phase drifts between blocks, and with these patterns that lets elements "
        "trade places; measure again with design_protocol's default patterns",
    ),
    Status.CORRUPT_BLOCKS: _Reason(
        "a few blocks are corrupt, and the others fit",
        radio="a few blocks are corrupt, and the others fit; mark them in valid_blocks",
        one_way="some blocks are corrupt or disturbed, and the others fit; mark them in "
        "valid_blocks",
        power="some readings are corrupt or disturbed, and the others fit; set them to NaN",
    ),
    Status.FIXED_FACTOR_MISFIT: _Reason(
        "the factors that were given as known do not fit these data",
        closed_loop="known_H no longer fits the data, or there are too few blocks for a direct "
        "path, drift or motion; estimate H again, from more blocks",
    ),
    Status.PATTERN_ERRORS: _Reason(
        "several starts agree on a near fit, but the true patterns differ from the stated ones",
        closed_loop="several starts agree on a near fit, so the link departs a little from the "
        "stated protocol; the data do not show whether by phase errors of the elements, a wrong "
        "code or something else",
    ),
    Status.PATTERN_DISTORTION: _Reason(
        "the true patterns are a nonlinear function of the stated ones",
        radio="the elements' response is not linear in the stated patterns, as when their "
        "amplitude depends on the phase; state the measured response, or use one-bit patterns",
        one_way="the patterns fit far better as angles, or with other responses of their states; "
        "give each state's complex response, as in exp(1j * radians); or use learn_states=True",
    ),
    Status.OMITTED_OFFSET: _Reason(
        "the data show an offset, which the model was not allowed",
        closed_loop="the data show a direct path that the model lacks; use direct=True, with "
        "enough blocks for it",
        one_way="the data show a direct path that the model lacks; use direct=True",
    ),
    Status.OMITTED_PHASES: _Reason(
        "the data show a phase for each block, which the model was not allowed",
        closed_loop="the phase drifts between blocks, which the model lacks; use "
        "block_phase=True, with enough blocks for it",
        one_way="the phase drifts between blocks, which the model lacks; use block_phase=True, "
        "with several antennas or subcarriers",
    ),
    Status.UNCALIBRATED: _Reason(
        "the reference measurement cannot determine every scale",
        closed_loop="the sounding cannot determine the gain of every antenna: it is too weak, or "
        "does not fit the estimate, as when its pilots or surface are not the stated ones",
    ),
    Status.FAILED_ESTIMATE: _Reason(
        "the estimate that this was computed from did not converge",
        beams="the estimate did not converge, so its beams cannot be trusted; see its reason",
    ),
    Status.INCOMPLETE_PATTERNS: _Reason(
        "the patterns do not determine every component, only combinations of them",
        radio="the patterns do not determine every element, as when they are too few or switch "
        "elements in groups; only patterns that are combinations of them can be predicted",
        one_way="the patterns do not determine every element, as when they switch elements in "
        "groups, or are too few and surface_shape is not given; only patterns that are "
        "combinations of them can be predicted",
        beams="the fitted patterns do not determine what this setting gives; measure more of them",
    ),
    Status.POWER_ONLY: _Reason(
        "the samples are real numbers that look like received powers, and not complex channels",
        one_way="the samples are real numbers that look like received powers, and not complex "
        "channels; use estimate_from_power",
    ),
    Status.OMITTED_DELAYS: _Reason(
        "the data show a timing offset for each block, which the model was not allowed",
        closed_loop="the timing changes between blocks, which the closed loop does not model; "
        "lock the radios' sample timing, or remove each block's delay first",
        one_way="the timing changes between blocks, which the model lacks; use block_delay=True, "
        "with the frequencies and more blocks than elements",
    ),
    Status.OMITTED_GAINS: _Reason(
        "the data show a gain for each block, which the model was not allowed",
        closed_loop="the gain changes between blocks, which the closed loop does not model; hold "
        "the receivers' gain control fixed, or divide each block by its logged gain",
        one_way="the gain changes between blocks, which the model lacks; use block_gain=True, with "
        "several antennas or subcarriers and more blocks than elements",
    ),
    Status.INSEPARABLE_TERMS: _Reason(
        "the phase, delay or gain of each block cannot be told from the effect of the surface",
        one_way="the phase, delay or gain of each block cannot be told from the effect of the "
        "surface, which changes all subcarriers too much alike, as on a flat band, or too little; "
        "use a wider band, more antennas or more blocks, or synchronise the radios",
    ),
    Status.SLIPPED_LOG: _Reason(
        "the readings and the patterns fall out of step, as when a log has lost a row"
    ),
    Status.TOO_FEW_BLOCKS: _Reason(
        "there are too few blocks to predict patterns that were not fitted",
        closed_loop="the blocks are too few to predict patterns that were not fitted, for so many "
        "paths at this SNR; a drifting phase has the same effect",
    ),
    Status.ALIASED_PATTERNS: _Reason(
        "these patterns cannot tell some directions from others",
        radio="these patterns cannot tell some directions from others, as with plain Hadamard or "
        "DFT rows; use random patterns, or give each element a fixed random sign",
    ),
    Status.MOTION: _Reason(
        "the channel moved during the capture, by more than the model follows; use a shorter "
        "capture",
        closed_loop="the terminal moved during the capture, and the fit does not follow it; use a "
        "shorter capture, or method='ml' on one subcarrier with motion='auto', and give times if "
        "the blocks are unevenly spaced",
    ),
    Status.LOST_TERMINAL: _Reason(
        "the new blocks do not follow from the last estimate, or no longer determine the channels: "
        "the terminal moved too far or H has changed, so a full training is due"
    ),
    Status.CHANGED_BENCH: _Reason(
        "the link changed during the capture, and too few blocks show its latest state; measure "
        "more of them"
    ),
    Status.ALIKE_PATTERNS: _Reason(
        "the patterns are too much alike, as those of a greedy search are, to show what each "
        "element does; measure random ones"
    ),
    Status.UNCERTAIN_GAIN: _Reason(
        "the fit is too uncertain to say what this setting gives; measure more patterns"
    ),
    Status.ANTENNA_PHASES: _Reason(
        "each receiving antenna has a phase of its own in each block, as on an Intel 5300; fit the "
        "antennas apart, as separate links, or keep one"
    ),
}
# This goes beside any status of a decomposition, since its fitted tensor can be right all the same.
DEGENERATE = (
    "components far larger than their sum cancel each other, so do not interpret the factors; try "
    "a lower rank, or non_negative"
)


class Wording(enum.Enum):
    """The kinds of result. Calling one with a status gives the reason in that kind's words."""

    CLOSED_LOOP = ("closed_loop", "radio")
    ONE_WAY = ("one_way", "radio")
    POWER = ("power", "radio")
    BEAMS = ("beams",)
    DECOMPOSITION = ("decomposition",)

    def __call__(self, status: Status) -> str:
        reason = _REASONS[status]
        return next(filter(None, (getattr(reason, name) for name in self.value)), reason.general)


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
    if not bool(status.any()):
        return
    counts = Counter(to_numpy(status).ravel().tolist())
    total, failed = counts.total(), counts.total() - counts.pop(0, 0)
    if not _MUTED.get():
        reasons = "; ".join(f"{describe(Status(code))} ({n})" for code, n in counts.most_common())
        message = f"{failed} of {total} problems did not converge: {reasons}.{advice}"
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
