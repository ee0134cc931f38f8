"""Whether the known factors determine generic parameters: the rank test, and symmetries."""

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import tensorly as tl

from ...backend import Array, generator, ops, random_like, to_numpy
from .._status import Status
from . import thresholds
from .blocks import Terms
from .fisher import Fisher
from .fisher_matrix import fisher_matrix, for_both_parts
from .likelihood import site_at
from .model import Model
from .preconditioner import solve
from .uncertainty import visible

_RIDGE = 7e-11  # Over the diagonal; safely above rounding.
_ZERO = 1e-11  # An eigenvalue of the scaled information, over the largest.
_RESOLVED = 1e-4  # Of one direction: a probe that leaves less proves that none is hidden.
_PROBE_STEPS = (40, 400)  # With and without the eigenvalues to fall back on.
_CANDIDATES = 16  # Symmetries to try. They form a group, so the first is almost always one.


class Findings(NamedTuple):
    hidden: int  # Directions that the data cannot show, beyond the scales.
    counted: bool  # Whether that number is exact, or estimated.
    permutable: bool  # Whether components can trade places.

    @property
    def identifiable(self) -> bool:
        return not self.hidden and not self.permutable


def _hidden_directions(model: Model) -> tuple[int, bool]:
    """Find the Jacobian's null space at random factors.

    A short probe in O(K N) proves the usual case, in which only the scales are left. Otherwise
    the eigenvalues are counted, or for a large model estimated from a longer probe.
    """
    rng = generator(0, "generic factors")
    theta, change = (random_like(rng, (1, model.size), model.like) for _ in range(2))
    if model.terms.offset:
        pairs = zip(model.unpack(theta), model.sides, strict=True)
        parts = [pair.split(side.rank) for pair, side in pairs]
        theta = model.pack(*(pair.with_offset(D) for pair, D in parts))
    change = change if model.free is None else change * model.free
    one = ops.zeros((1,), model.like.real) + 1
    fisher = Fisher(model, site_at(model, theta, one, ops.zeros((1, model.L, 1, 1), one), None), 1)
    small = model.size <= 2 * thresholds.SMALL_MODEL
    seen, _ = solve(
        fisher,
        _RIDGE * fisher.diagonal,
        fisher.apply(change),
        blocks=False,
        reduction=_RESOLVED**2 / model.size,
        n_iter_max=_PROBE_STEPS[not small],
    )
    left, whole = (float(visible(model, theta, x)[0]) for x in (change - seen, change))
    share = left / whole if whole > _RIDGE else 0.0
    if share * model.size < _RESOLVED:
        return 0, True
    if not small:
        return math.ceil(share * model.n_unknowns), False
    root = for_both_parts(fisher.diagonal, theta) ** -0.5
    values = ops.eigvalsh(fisher_matrix(fisher) * (root[:, :, None] * root[:, None, :]))[0]
    rank = int(tl.sum(values > _ZERO * values[-1])) + model.terms.phases
    return math.ceil(model.n_unknowns - rank / model.parts), True


def _permutes(gain: Array, S: Array) -> bool:
    probe = random_like(generator(0, "probe"), (S.shape[0],), S)
    before, after = (tl.sort((w @ S).real, 0) for w in (probe, probe * gain))
    return bool(abs(before - after).max() < 1e-5 * S.shape[0] ** 0.5)


def _symmetries(S: Array) -> list[Array]:
    """Return gains, one for each block, that permute the columns of S, whose first row is ones.

    Such a gain is the ratio of two columns, and leaves the sum of the columns unchanged, which
    finds the candidates in O(K N).
    """
    if not bool((S != 0).all()):
        return []
    gains = S / S[:, :1]
    change = abs(gains - 1)
    keeps_sum = ops.amax(change * abs(S.sum(1))[:, None], 0) < 1e-5 * S.shape[1]
    candidates = np.flatnonzero(to_numpy(keeps_sum & (ops.amax(change, 0) > 1e-3))).tolist()
    return [gains[:, n] for n in candidates[:_CANDIDATES] if _permutes(gains[:, n], S)]


def _is_permutable(model: Model) -> bool:
    """Whether a gain for each block permutes one side's components, unseen.

    Free phases hide it; without them, its inverse must permute the other side's.
    """
    spans = [side.span.S for side in model.sides]
    if not all(bool((S[0] != 0).all()) for S in spans):
        return False
    first, second = (S / S[:1] for S in spans)
    if model.terms.phases:
        sides = zip((first, second), model.is_fixed, strict=True)
        return any(_symmetries(S) for S, fixed in sides if not fixed)
    return not any(model.is_fixed) and any(_permutes(1 / x, second) for x in _symmetries(first))


_FINDINGS: WeakKeyDictionary[Model, Findings] = WeakKeyDictionary()


def examine(model: Model) -> Findings:
    """Return what the known factors leave open; computed once, in double precision."""
    model = model.family.in_double.model(model.roles)
    if model not in _FINDINGS:
        with ops.quiet():
            _FINDINGS[model] = Findings(*_hidden_directions(model), _is_permutable(model))
    return _FINDINGS[model]


def flaw_of(model: Model) -> Status | None:
    """Name the optional term that the known factors cannot tell from the rest, if there is one."""
    if not any(model.terms) or examine(model).identifiable:
        return None
    if model.terms.offset and not examine(model.with_terms(Terms(offset=True))).identifiable:
        return Status.INSEPARABLE_OFFSET
    return Status.AMBIGUOUS_PHASES
