"""A fit's components: whether they cancel, and how each shares its scale among the factors.

A *component* is a part of the core that shares no column of any free factor with the rest: one
entry of a CP core, or one block. Its tensor does not depend on how the factors trade scales.

Some tensors have no best fit of a CP or block-term model. The error then falls towards a limit
while some components grow without bound, and a solver stops wherever its tolerance says. The fitted
tensor is as good as that limit, but the factors are those of an arbitrary point on the way. Such a
fit is *degenerate*.
"""

import math

import tensorly as tl

from ...backend import Array, generator, ops, random_like
from ...tenalg import adjoint, expand, flatten, map_chunks, normalize
from .contractions import rank_one_terms
from .free_core import noise_edge
from .model import Factors, Target, TuckerModel, assembled

# Components cancel if they have this many times the energy of their sum. For two of equal size,
# that is a cosine of -0.9. Diverging fits stop at hundreds or more, and sound ones are near one.
_CANCELLATION = 10
_MOST_FITTED = 1 / 3  # The unknowns' share of the samples, up to which a residual shows a miss.
_CLEAR_OF_NOISE = (
    10  # A component's energy over the most that noise gives, where it is beyond doubt.
)
_POWER_SWEEPS = 3  # A missed component stands well above the noise, and is found in these.
_MOST_RANKED = 300  # Unknowns, up to which the rank of the Jacobian is worth its eigenvalues.


def is_degenerate(model: TuckerModel, target: Target, factors: Factors) -> Array:
    """Whether any two components cancel, or all of them together. This needs two free factors."""
    layout, mode = model.layout, model.free[0]
    W = {m: adjoint(U) @ U for m, U in model.by_mode(factors).items()}
    # The inner products of the tensors that the first factor's columns give, and of the components.
    products = (W[mode] * layout.gram(target.core, target.fixed_gram, W, mode)).real
    if not layout.is_diagonal:
        uses = layout.membership(mode, layout.components(model.free), products)
        products = uses.T @ products @ uses
    energy = ops.diagonal(products)
    all_cancel = energy.sum(-1) > _CANCELLATION * products.sum((1, 2))
    pairs = energy[:, :, None] + energy[:, None]
    return all_cancel | flatten(pairs > _CANCELLATION * (pairs + 2 * products), 2).any(-1)


def stands_clear_of_noise(model: TuckerModel, target: Target, factors: Factors) -> Array:
    """Whether a CP fit leaves only noise along each known column, far below every component.

    Known columns tell the components apart. In a local minimum, some component is then either
    missed, which shows in the residual along its column, or too weak to be told from the noise.
    That needs most samples to be spare: otherwise the other components can hide what one misses.
    """
    layout, data = model.layout, target.data
    entries, unknowns = math.prod(data.shape[1:]), sum(model.unknowns(data))
    point = model.evaluate(target, factors)
    along = layout.projected(point.residual, dict(zip(model.fixed, target.fixed, strict=True)))
    if along is None or not layout.is_diagonal or unknowns > _MOST_FITTED * entries:
        return ops.zeros(point.cost.shape, point.cost, "bool")
    start = model.draw(generator(0, "missed components"), data)
    missed = rank_one_terms(ops.where_finite(along), start, _POWER_SWEEPS)[1]
    strength = ops.diagonal(target.fixed_gram).real
    for U in factors:
        strength = strength * ops.column_energy(U)
    edge = noise_edge(*(U.shape[1] for U in factors)) * point.cost[:, None] / (entries - unknowns)
    powers = math.prod(ops.diagonal(gram).real for gram in target.fixed_grams)
    is_clear: Array = ((missed <= edge * powers) & (strength >= _CLEAR_OF_NOISE * edge)).all(-1)
    return is_clear


def balanced_scales(model: TuckerModel, factors: Factors) -> Factors:
    """Give each component's columns one root-mean-square norm in all modes. The tensor stays.

    A factor with known entries has its scale from them. A column that the core does not use
    becomes zero.
    """
    layout, U = model.layout, model.by_mode(factors)
    modes = [mode for mode in model.free if mode not in model.held]
    if len(modes) < 2 or not layout.count:
        return factors
    labels, uses, logarithms = layout.components(model.free), {}, []
    for mode in modes:
        scale = normalize(ops.detach(U[mode]), 2)[1]
        energy = ops.abs2(U[mode] / expand(scale, 2)).sum(1)
        if not layout.is_diagonal:
            uses[mode] = layout.membership(mode, labels, energy)
            energy = energy @ uses[mode] / uses[mode].sum(0)
        logarithms.append(tl.log(energy + (energy == 0)) / 2 + tl.log(scale)[:, None])
    mean = tl.stack(logarithms).mean(0)
    for mode, own in zip(modes, logarithms, strict=True):
        change = tl.exp(mean - own)
        U[mode] = U[mode] * (change @ uses[mode].T if uses else change)[:, None]
    return tuple(U.values())


def degrees_of_freedom(model: TuckerModel, target: Target, ranks: list[int]) -> Array:
    """Count the unknowns, less those that only trade scales or mix the columns of a block.

    ``ranks`` has each mode's. A small model's count is the rank of its Jacobian at generic factors.
    For the others only the scales are taken off, which is exact for CP and never too many.
    """
    layout, data = model.layout, target.data
    shapes = [(ranks[mode], layout.shape[mode]) for mode in model.free]
    n_small = sum(rows * columns for rows, columns in shapes)
    if layout.is_diagonal or model.structured or n_small > _MOST_RANKED:
        modes = [mode for mode in model.free if mode not in model.held]
        n_components = int(layout.components(model.free).max(initial=0)) + 1
        n_columns = sum(layout.shape[mode] for mode in modes)
        traded = max(n_columns - layout.count, n_components * (len(modes) - 1), 0)
        return ops.full((len(data),), sum(model.unknowns(data)) - traded, target.energy)

    def rank_of_jacobian(target: Target) -> Array:
        rng = generator(0, "generic factors")  # Well-conditioned ones show the rank best.
        drawn = (ops.svd(random_like(rng, (1, *shape), data)) for shape in shapes)
        factors = model.for_each_problem(tuple(u @ v for u, _, v in drawn), len(target.data))
        curvature, rows = model.curvature(target, factors), [rows for rows, _ in shapes]
        values = ops.eigvalsh(assembled(curvature, rows, range(len(rows))))
        return ops.cast((values > ops.eps(data) ** 0.7 * values[:, -1:]).sum(-1), values.dtype)

    spans = sum(ranks[mode] * (data.shape[1 + mode] - ranks[mode]) for mode in model.free)
    size = 6 * n_small**2 * data.dtype.itemsize
    return spans + map_chunks(rank_of_jacobian, target._replace(weights=None), size)
