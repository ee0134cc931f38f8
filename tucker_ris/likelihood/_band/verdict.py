"""When a band is believed. This is the whole rule.

Every subcarrier that is heard must pass the tests of its residual, and none may be jammed. All
subcarriers together must leave no more than noise, and no trend in time. The band's error bar must
be under ``LARGEST_ERROR_BAR``. And its optimum must be confirmed: by the rule for one subcarrier,
or by ``VOTES`` subcarriers that came to it from starts of their own.
"""

from ..._status import Status
from ...backend import Array, Derived, ops
from ...inference import PRECEDENCE, gravest
from ...tenalg import tree_map
from .. import _thresholds as t
from .._model.cost import Point, evaluate
from .._model.counts import look_up
from .._model.model import Data, Model
from .._model.uncertainty import visible
from .._verdict.diagnosis import Null, Verdict, diagnose, pooled_misfit_limit
from .subcarriers import median, on_each

_LEEWAY = 2  # The joint fit leaves the noise that the single fits took up, and a little bias.
# Standard deviations of the pooled drift: one still band in 10,000, as on one subcarrier.
_DRIFT_LIMIT = 3.72
_LEAST_DRIFT = 0.5  # Of the mean subcarrier. Patterns that repeat can give less without motion.
_N_FACTORS = 4  # One subcarrier's error bar is a mean over H and G of both sides.


def _shows_no_signal(verdict: Verdict) -> Array:
    return verdict.has(Status.WEAK_SIGNAL, Status.NO_SIGNAL)


def failures(verdict: Verdict) -> Array:
    """Return which subcarriers count against their band. A fade does only if all are in one.

    A wrong fit explains little too. But unlike a fade, it leaves a residual above the noise.
    """
    faded = _shows_no_signal(verdict) & ~verdict.misfits
    return ~verdict.has(Status.CONVERGED) & (~faded | faded.all(-1)[:, None])


def band_status(verdict: Verdict) -> Array:
    """Return each link's gravest status, among those of its subcarriers that count."""
    failed = failures(verdict)
    return gravest({code: (failed & verdict.has(code)).any(-1) for code in PRECEDENCE})


def diagnose_subcarrier(model: Model, data: Data, point: Point) -> Verdict:
    """Run the tests of the residual on what a band's fit leaves of one subcarrier."""
    return diagnose(model, data, point, ops.isfinite(point.cost), _LEEWAY)


def judge_band(model: Model, data: Data, theta: Array, error: Array) -> tuple[Verdict, Array]:
    """Return each subcarrier's verdict, and each link's error bar from a draw of its error."""

    def of_each(data: Data, theta: Array, error: Array) -> tuple[Verdict, Array]:
        verdict = diagnose_subcarrier(model, data, evaluate(model, data, theta, last=True))
        return verdict, visible(model, theta, error, verdict.shares)

    verdict, relative_error = on_each(model, of_each, data, theta, error)
    weight = ops.where_finite(verdict.explained.sum(-1))
    bar = ops.where_finite(weight * relative_error).sum(-1) / (_N_FACTORS * weight.sum(-1))
    return verdict, bar


def misfits_as_a_whole(model: Model, data: Data, verdict: Verdict) -> Derived:
    """Whether a link's residual is above the noise in the mean over its subcarriers.

    A small subcarrier has too few samples to show a misfit of two, but a band of them does not.
    """
    one, count = tree_map(lambda x: x[:, 0], data), verdict.misfit.shape[1]
    limit = look_up(
        model, one.weights, lambda n: pooled_misfit_limit(Null(model, one, n, 0), count)
    )
    return verdict.misfit.mean(-1) > limit


def drifts_as_a_whole(verdict: Verdict) -> Derived:
    """Whether the subcarriers' residuals have a trend in time that is too weak to show on one."""
    drift = ops.where_finite(verdict.drift)
    return drift.mean(-1) > max(_DRIFT_LIMIT / drift.shape[1] ** 0.5, _LEAST_DRIFT)


def is_jammed(verdict: Verdict, strength: Array) -> Array:
    """Whether a link has a subcarrier that shows no signal because of its noise, and not a fade."""
    noise = ops.where_finite(verdict.sigma2) * strength**2
    loud = noise > t.JAMMED * median(noise)
    return (loud & _shows_no_signal(verdict)).any(-1)
