"""What the entries that were seen say of those that were not."""

from collections.abc import Sequence
from typing import NamedTuple

import tensorly as tl

from ...backend import Array, Derived, generator, ops, random_like
from ...inference import N_FOLDS, fold_masks
from ...tenalg import expand, flatten, unfold
from .gauss_newton import constrained_steps
from .model import Factors, Target, TuckerModel

_PROBES = 8  # Random ones, for a trace. Its square root is then within a third, nine times in ten.
_RIDGE_STEP = 16  # Between the two ridges. An undetermined direction grows by as much.
_GROWTH = 4  # Halfway to that, in the logarithm.


def is_connected(seen: Array) -> Array:
    """Whether, in each of (B, ...) masks, seen entries link every row of every mode to the first.

    Parts that are not linked could be scaled apart, so the entries between them are unknown.
    """
    order, sizes = seen.ndim - 1, seen.shape[1:]
    linked = [ops.zeros((len(seen), size), seen, "bool") for size in sizes]
    linked[0][:, 0] = True
    for _ in range(sum(sizes)):
        touched = ops.zeros(seen.shape, seen, "bool")
        for mode, rows in enumerate(linked):
            touched = touched | expand(rows.reshape(len(rows), *(1,) * mode, -1), order - mode - 1)
        grown = [unfold(seen & touched, mode, order).any(-1) for mode in range(order)]
        if bool((tl.concatenate(grown, axis=1) == tl.concatenate(linked, axis=1)).all()):
            break
        linked = grown
    return tl.concatenate(linked, axis=1).all(-1)


def _is_on_lattice(weights: Array) -> Array:
    """Whether the gaps between seen rows, in all columns of (B, rows, n), have a common divisor."""
    rows, seen = weights.shape[1], ops.cast(weights > 0, weights.dtype)
    at, together = ops.arange(rows, seen), seen @ seen.swapaxes(1, 2) > 0
    later = at[:, None] + at
    has_gap = (together[:, at[:, None], later % rows] & (later < rows)).any(1)
    return ~(has_gap[:, :, None] & (at[:, None] % (at[1:] + 1) != 0)).any(1).all(-1)


def could_determine(model: TuckerModel, weights: Array) -> Array:
    """Whether a mask passes the tests that need no fit.

    Each row of a free factor must be seen as often as it has unknowns, and all must be linked.
    Known entries and Vandermonde columns can stand in for either. But if only every p-th row of a
    Vandermonde mode is seen, frequencies that differ by ``2 pi / p`` fit alike.
    """
    order, plain = model.order, [mode for mode in model.free if mode not in model.structured]
    seen = weights > 0
    enough = [flatten(seen, order).any(-1)]
    for mode in model.vandermonde:
        enough.append(~_is_on_lattice(unfold(weights, mode, order).sum(-1)[..., None]))
    for mode in plain:
        enough.append((unfold(seen, mode, order).sum(-1) >= model.layout.shape[mode]).all(-1))
    if len(plain) > 1 and not model.structured:
        for mode in reversed(model.fixed):
            seen = seen.any(1 + mode)
        enough.append(is_connected(seen))
    return tl.stack(enough).all(0)


def may_have_twins(model: TuckerModel, weights: Array) -> Array:
    """Whether separate fits may match at the seen entries, and differ at the missing ones.

    A known row that meets no seen entry ties nothing, so the components may fit in another order.
    And a frequency may have an alias if each fibre is seen on a lattice, as with staggered pilots.
    Whether they do depends on the core and on all else that is known, so the search must tell.
    """
    signs = [ops.zeros((len(weights),), weights, "bool")]
    for mode in model.vandermonde:
        signs.append(_is_on_lattice(unfold(weights, mode, model.order)))
    for mode, known in () if model.is_convex else model.held.items():
        is_unseen = ~(unfold(weights, mode, model.order) > 0).any(-1)
        signs.append((is_unseen & known.mask.any(-1)).any(-1))
    return tl.stack(signs).any(0)


class Sensitivity(NamedTuple):
    """How a fit's missing entries follow the data, to first order."""

    noise_gain: Array  # (B,) their error's energy, for noise of one over the weight on the others
    undetermined: Array  # (B,) whether some can move without changing any entry that was seen


def sensitivity(
    model: TuckerModel, target: Target, factors: Factors, missing: Array
) -> Sensitivity:
    """Estimate ``trace(H_seen^-1 H_missing)``, for the curvatures ``H = J^H J`` of both parts.

    That is the sum of the missing entries' leverages. A tiny ridge makes ``H_seen`` regular, since
    the factors trade scales. Those trades move no entry, so they do not count; but a direction that
    moves only missing entries counts as one over the ridge, which a second ridge reveals.
    """
    data, rng = target.data, generator(0, "probes")
    probes = (missing * random_like(rng, data.shape[1:], data) for _ in range(_PROBES))
    by_probe = [model.slopes(target, factors, probe) for probe in probes]
    slopes = [tl.stack(list(x), axis=-1) for x in zip(*by_probe, strict=True)]
    curvature, grams = (
        model.curvature(target, factors),
        model.grams(target.core, target.fixed_gram, factors),
    )
    diagonals = [ops.diagonal(gram).real + ops.tiny(gram) for gram in grams]

    def trace(ridge: float) -> Derived:
        ridges = [ridge * x for x in diagonals]
        steps = constrained_steps(model, factors, curvature, ridges, slopes, {})
        pairs = zip(steps, slopes, strict=True)
        return sum(ops.vecdot(flatten(x, 3), flatten(y, 3)).real for x, y in pairs) / _PROBES

    ridge = ops.eps(data) ** 0.75
    gain, damped = trace(ridge), trace(_RIDGE_STEP * ridge)
    return Sensitivity(gain, ~(abs(gain) <= _GROWTH * (abs(damped) + 1)))


def folds_of(weights: Array) -> Sequence[Array]:
    """Deal the seen entries out to folds, in one random order. Return each fold's weights."""
    flat = flatten(weights, weights.ndim - 1).real > 0
    shuffle = tl.argsort(random_like(generator(0, "folds"), flat.shape[1:], weights.real), 0)
    held = fold_masks(flat[:, shuffle])[:, :, tl.argsort(shuffle, 0)]
    return [weights * held[:, fold].reshape(weights.shape) for fold in range(N_FOLDS)]
