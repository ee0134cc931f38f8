"""Alternating least squares for a Tucker model with a known core."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import islice

import tensorly as tl

from .._checks import check_count
from ..backend import Array, RandomState, generator, on_input_device, ops
from ..tenalg import merge_batch, multi_mode_dot, pinv, split_batch, squared_norm, unfold
from ._alternating import Callback, Factors, Solver, best_of_starts, random_starts
from ._arguments import Init, admit, admit_data, admit_init, admit_matrix, factors_of, promote
from ._balanced_start import balanced_starts
from ._core import KhatriRaoCore
from ._result import TuckerDecomposition
from ._stopping import StoppingRule

# The first balanced start solves nearly all noise-free problems. Noise and masks need the rest.
_RESTARTS = 7


def _sweep(
    free: Sequence[int], X: Array, known: tuple[Array, Array | None], factors: Factors
) -> tuple[Factors, Array]:
    """Update each free factor, given the core with the fixed ones folded in, and the mask."""
    (core, seen), order = known, X.ndim - 1
    U = dict(zip(free, factors, strict=True))
    for mode in free:
        others = {m: factor for m, factor in U.items() if m != mode}
        design = unfold(multi_mode_dot(core, others, order), mode, order)
        target = unfold(X, mode, order)
        if seen is None:
            U[mode] = target @ pinv(design)
        else:  # Each row has its own least-squares problem.
            by_row = design[:, None] * unfold(seen, mode, order)[:, :, None]
            U[mode] = (target[:, :, None] @ pinv(by_row))[:, :, 0]
    residual = target - U[mode] @ design
    if seen is not None:
        residual = residual * unfold(seen, mode, order)
    return tuple(U.values()), squared_norm(residual, 2)


def _has_enough_entries(seen: Array, free: Mapping[int, tuple[int, int]]) -> Array:
    """Whether each row of each free factor is seen at least as often as it has unknowns."""
    order = seen.ndim - 1
    counts = {mode: unfold(seen, mode, order).sum(-1) for mode in free}
    return tl.stack([(counts[m] >= rank).all(-1) for m, (_, rank) in free.items()]).all(0)


@on_input_device
def constrained_tucker(
    tensor: Array,
    core: Array | KhatriRaoCore,
    fixed_factors: Mapping[int, Array] | None = None,
    *,
    init: Init = "random",
    n_iter_max: int = 500,
    tol: float = 1e-6,
    stopping: str = "relative",
    random_state: RandomState = None,
    callback: Callback | None = None,
    mask: Array | None = None,
    n_restarts: int | None = None,
    order: int | None = None,
) -> TuckerDecomposition:
    r"""Fit the free factors of a Tucker model whose core is known.

    .. math:: \min_{U_n,\ n\ \mathrm{free}}
       \Vert \mathcal{X} - \mathcal{R} \times_1 U_1 \cdots \times_D U_D \Vert_F^2

    Each iteration updates the free factors in the order of their modes, by a pseudo-inverse.
    No factor needs to be orthonormal, and the data may be real or complex. Under torch the
    result is differentiable in every array; ``tol=0`` and ``n_restarts=0`` fix the iterations.

    Parameters
    ----------
    tensor : array, shape (..., I1, ..., ID)
        Axes before the core's ``D`` are independent problems.
    core : array of shape (..., R1, ..., RD), or KhatriRaoCore
        Batch axes need ``order``. A :class:`KhatriRaoCore` is made dense; :func:`tals` avoids that.
    fixed_factors : dict, optional
        Maps a mode, counted from 0 or back from -1, to its known factor of shape (..., In, Rn).
    init : "random", list, an earlier result or a TuckerTensor
        A list has one entry for each mode: a starting factor, or ``None`` for a random one.
        Entries of fixed modes are ignored. All problems share their random starts.
    n_iter_max : int
        For each start.
    tol : float
        With 0, all ``n_iter_max`` iterations run.
    stopping : {"relative", "absolute"}
        Stop when the squared error falls by less than the fraction ``tol`` of itself, or
        changes by less than ``tol`` in the data's own units.
    random_state : int or numpy generator, optional
    callback : callable, optional
        Called as ``callback(factors, error)`` after each iteration of each start; ``True`` ends
        the search.
    mask : bool array, optional
        True where an entry of ``tensor`` was seen. The others are ignored, and may be NaN.
    n_restarts : int, optional
        Further starts, spectral and random in turn. Each problem keeps its best, and
        an exact fit ends its search.
        By default 7, or none if ``init`` gives factors or only one factor is free.
    order : int, optional
        ``D``. By default the number of factors in ``init``, or else of axes in ``core``.

    Returns
    -------
    TuckerDecomposition

    Examples
    --------
    >>> import tensorly as tl
    >>> from tucker_ris.decomposition import constrained_tucker
    >>> rng = np.random.default_rng(0)
    >>> core = rng.normal(size=(2, 3, 4))
    >>> factors = [rng.normal(size=shape) for shape in [(5, 2), (6, 3), (7, 4)]]
    >>> tensor = tl.tucker_to_tensor((core, factors))
    >>> fit = constrained_tucker(tensor, core, {-1: factors[2]}, random_state=0)
    >>> bool(fit.converged), np.allclose(tl.tucker_to_tensor(fit), tensor)
    (True, True)
    """
    rule = StoppingRule(n_iter_max, tol, stopping)
    tensor, mask = admit_data("tensor", tensor, 2, mask)
    if isinstance(core, KhatriRaoCore):
        core = core.to_dense(tensor)
    core = admit("core", core, 2, tensor)
    order = _admit_order(order, init, core, tensor)
    batch = tuple(tensor.shape[:-order])
    shapes = {m: (tensor.shape[m - order], core.shape[m - order]) for m in range(order)}
    fixed = _admit_fixed(fixed_factors, shapes, tensor)
    free = {mode: shape for mode, shape in shapes.items() if mode not in fixed}
    given = admit_init(init, free, order, tensor)
    if n_restarts is None:
        n_restarts = 0 if given or len(free) == 1 else _RESTARTS
    n_starts = 1 + check_count("n_restarts", n_restarts, 0)

    tensor = promote(tensor, core, *fixed.values(), *given.values())
    core = ops.cast(core, tensor.dtype)
    fixed = {mode: ops.cast(factor, tensor.dtype) for mode, factor in fixed.items()}
    data, cores = (
        merge_batch("tensor", tensor, batch, order),
        merge_batch("core", core, batch, order),
    )
    folded = merge_batch("core", multi_mode_dot(core, fixed, order), batch, order)
    seen = None if mask is None else merge_batch("mask", mask, batch, order)
    largest = math.prod(map(max, tensor.shape[-order:], folded.shape[-order:]))
    copies = 4 * (1 if seen is None else max(rank for _, rank in free.values()))

    def starts() -> Iterator[Factors]:
        """Take turns between the two kinds. Random starts need neither full ranks nor low noise."""
        rng = generator(random_state, "start")
        known = {mode: merge_batch("fixed_factors", U, batch, 2) for mode, U in fixed.items()}
        balanced = balanced_starts(data, seen, cores, known, rng)
        for start in random_starts(given, free, batch, tensor, rng):
            yield start
            yield next(balanced)

    def arrange(factors: Factors) -> list[Array]:
        by_mode = fixed | dict(zip(free, factors, strict=True))
        return [by_mode[mode] for mode in range(order)]

    factors, converged, n_iter, errors = best_of_starts(
        Solver(partial(_sweep, list(free)), rule, copies * largest * tensor.dtype.itemsize),
        data,
        (folded, seen),
        islice(starts(), n_starts),
        batch,
        arrange,
        callback,
    )
    if seen is not None:
        converged = converged & split_batch(_has_enough_entries(seen, free), batch)
    return TuckerDecomposition(factors, converged, n_iter, errors, core)


def _admit_order(order: int | None, init: Init, core: Array, tensor: Array) -> int:
    if order is None:
        n_given = len(factors_of(init) or ())
        same_batch = core.shape[:-n_given] == tensor.shape[:-n_given]
        order = n_given if 2 <= n_given <= core.ndim and same_batch else core.ndim
    if check_count("order", order, 2) > core.ndim:
        raise ValueError(f"order is {order}, but the core has only {core.ndim} axes.")
    if tensor.ndim < order:
        raise ValueError(f"The core has {order} axes, but the tensor only {tensor.ndim}.")
    return order


def _admit_fixed(
    fixed_factors: Mapping[int, Array] | None, shapes: dict[int, tuple[int, int]], like: Array
) -> dict[int, Array]:
    factors, order = {} if fixed_factors is None else fixed_factors, len(shapes)
    if not isinstance(factors, Mapping) or not set(factors) <= set(range(-order, order)):
        raise ValueError(
            f"fixed_factors must be a dict from modes, 0 to {order - 1} or {-order} to -1, to "
            "matrices."
        )
    fixed = {}
    for key, factor in factors.items():
        name, mode = f"fixed_factors[{key}]", key % order
        if mode in fixed:
            raise ValueError(f"fixed_factors names mode {mode} twice, also as {mode - order}.")
        fixed[mode] = admit_matrix(name, factor, shapes[mode], like)
        merge_batch(name, fixed[mode][..., :1, :1], tuple(like.shape[:-order]), 2)
    if len(fixed) == order:
        raise ValueError("fixed_factors lists every mode, so there is nothing to fit.")
    return fixed
