"""Whether a fit of powers can be believed, and if not, why."""

from typing import NamedTuple

import tensorly as tl

from ..._status import Status
from ...backend import Array, ops
from ...inference import gravest
from ...tenalg import apply_where, expand
from ..channel.pattern_basis import never_switched, open_directions
from ..verdict.coverage import are_aliased, are_alike
from ..verdict.slipped_log import MAY_HAVE_SLIPPED_EARLY, find_slip, slip_out_of_step
from .choice import ChosenFit, PowerBench, are_few

# One power a block shows little. But where a fit predicts at all, the neighbouring pattern predicts
# far worse unless the log has slipped, so the real rate of false alarms is well below this.
_SLIP_FALSE_ALARM = 1e-4


class PowerVerdict(NamedTuple):
    """The fields that ``PowerEstimate`` has under these names."""

    status: Array
    slip_block: Array
    blind: Array


def _slip_block(patterns: Array, chosen: ChosenFit) -> Array:
    """Look for a late slip with this fit, and for an early one with linear fits."""
    design, (fit, error, _) = chosen.readings.design, chosen.tested
    samples = ops.to_complex(chosen.readings.amplitudes)[..., None]
    predictions = ops.to_complex(fit.held_out)[..., None]
    no_scale = ops.zeros_like(design.has_direct)
    late = find_slip(samples, design.used, predictions, design.used, no_scale, _SLIP_FALSE_ALARM)
    late = late._replace(block=tl.where(error < 1, late.block, -1))
    return apply_where(
        (late.block < 0) & (error > MAY_HAVE_SLIPPED_EARLY),
        lambda *x: slip_out_of_step(patterns, *x),
        design,
        samples,
        no_scale,
        otherwise=late,
    ).block


def judge_powers(bench: PowerBench, chosen: ChosenFit) -> PowerVerdict:
    """Fronts determine every group of elements. The ridge determines what the patterns span."""
    design, span, has_fronts = chosen.readings.design, chosen.span, chosen.has_fronts
    is_believed, fixed = chosen.tested.is_believed, never_switched(bench.patterns, design.used)
    is_open = ~has_fronts & (design.rank < span.rank)
    slip_block, is_alike = _slip_block(bench.patterns, chosen), are_alike(bench.patterns, design)
    findings = {
        Status.SLIPPED_LOG: slip_block >= 0,
        Status.ALIKE_PATTERNS: is_alike,
        Status.TOO_FEW_BLOCKS: are_few(bench, design) & (is_open | ~is_believed),
        Status.WEAK_SIGNAL: ~is_believed,
        Status.INCOMPLETE_PATTERNS: is_open | (span.rank < (~fixed).sum(-1)),
    }
    if bench.shape is not None:
        is_aliased = are_aliased(bench.shape, design, span)
        findings[Status.ALIASED_PATTERNS] = has_fronts & is_aliased & ~is_alike
    by_fronts, by_ridge = (
        open_directions(x, fixed, ops.zeros_like(is_believed)) for x in (span, design)
    )
    blind = tl.where(expand(has_fronts, 2), by_fronts, by_ridge)
    return PowerVerdict(gravest(findings), slip_block, blind)
