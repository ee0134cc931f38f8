"""Alternating least squares for a Tucker model with a known core."""

import math
from collections.abc import Mapping

from ..backend import Array, RandomState, ops
from ..tenalg import merge_batch, multi_mode_dot, pinv, squared_norm, unfold
from ._alternating import (
    Factors,
    Init,
    admit,
    admit_init,
    admit_matrix,
    alternate,
    promote,
    starting_factors,
)
from ._core import KhatriRaoCore
from ._iteration import StoppingRule
from ._result import Callback, Decomposition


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
) -> Decomposition:
    r"""Fit the free factors of a Tucker model whose core is known.

    .. math:: \min_{U_n,\ n\ \mathrm{free}}
       \Vert \mathcal{X} - \mathcal{R} \times_1 U_1 \cdots \times_D U_D \Vert_F^2

    Each iteration updates the free factors in the order of their modes, by a pseudo-inverse.
    No factor needs to be orthonormal, and the data may be real or complex.

    Parameters
    ----------
    tensor : array, shape (..., I1, ..., ID)
        Axes before the core's ``D`` are independent problems.
    core : array of shape (R1, ..., RD), or KhatriRaoCore
        A :class:`KhatriRaoCore` is made dense; :func:`tals` avoids that.
    fixed_factors : dict, optional
        Maps a mode, counted from 0, to its known factor of shape (..., In, Rn).
    init : "random" or list
        A list has one entry for each mode: a starting factor, or ``None`` for a random one.
        Entries of fixed modes are ignored. All problems share one random start.
    n_iter_max : int
    tol : float
        With 0, all ``n_iter_max`` iterations run.
    stopping : {"relative", "absolute"}
        Stop when the squared error falls by less than the fraction ``tol`` of itself, or
        changes by less than ``tol`` in the data's own units.
    random_state : int or numpy generator, optional
    callback : callable, optional
        Called as ``callback(factors, error)`` after each iteration; ``True`` stops the solver.

    Returns
    -------
    Decomposition

    Examples
    --------
    >>> import tensorly as tl
    >>> from tucker_ris.decomposition import constrained_tucker
    >>> rng = np.random.default_rng(0)
    >>> core = rng.normal(size=(2, 3, 4))
    >>> factors = [rng.normal(size=shape) for shape in [(5, 2), (6, 3), (7, 4)]]
    >>> tensor = tl.tucker_to_tensor((core, factors))
    >>> fit = constrained_tucker(tensor, core, {2: factors[2]}, random_state=0)
    >>> bool(fit.converged), bool(fit.errors[-1] < 1e-10)
    (True, True)
    """
    rule = StoppingRule(n_iter_max, tol, stopping)
    tensor = admit("tensor", tensor, 2)
    if isinstance(core, KhatriRaoCore):
        core = core.to_dense(tensor)
    core = admit("core", core, 2, tensor)
    order = core.ndim
    if tensor.ndim < order:
        raise ValueError(f"The core has {order} axes, but the tensor only {tensor.ndim}.")
    batch = tuple(tensor.shape[:-order])
    shapes = {m: (tensor.shape[m - order], core.shape[m]) for m in range(order)}
    fixed = _admit_fixed(fixed_factors, shapes, tensor)
    free = {mode: shape for mode, shape in shapes.items() if mode not in fixed}
    given = admit_init(init, free, order, tensor)
    tensor = promote(tensor, core, *fixed.values(), *given.values())
    fixed = {mode: ops.cast(factor, tensor.dtype) for mode, factor in fixed.items()}
    folded = multi_mode_dot(ops.cast(core, tensor.dtype), fixed, order)

    largest = math.prod(map(max, tensor.shape[-order:], folded.shape[-order:]))

    def sweep(data: tuple[Array, Array], factors: Factors) -> tuple[Factors, Array]:
        X, R = data
        U = dict(zip(free, factors, strict=True))
        for mode in free:
            others = {m: factor for m, factor in U.items() if m != mode}
            design = unfold(multi_mode_dot(R, others, order), mode, order)
            target = unfold(X, mode, order)
            U[mode] = target @ pinv(design)
        return tuple(U.values()), squared_norm(target - U[mode] @ design, 2)

    def arrange(factors: list[Array]) -> list[Array]:
        by_mode = fixed | dict(zip(free, factors, strict=True))
        return [by_mode[mode] for mode in range(order)]

    return alternate(
        sweep,
        ops.contiguous,
        merge_batch("tensor", tensor, batch, order),
        starting_factors(given, free, batch, tensor, random_state),
        rule,
        batch,
        arrange,
        callback,
        4 * largest * tensor.dtype.itemsize,
        merge_batch("fixed_factors", folded, batch, order),
    )


def _admit_fixed(
    fixed_factors: Mapping[int, Array] | None, shapes: dict[int, tuple[int, int]], like: Array
) -> dict[int, Array]:
    factors = {} if fixed_factors is None else fixed_factors
    if not isinstance(factors, Mapping) or not set(factors) <= set(shapes):
        raise ValueError(
            f"fixed_factors must be a dict from modes, 0 to {len(shapes) - 1}, to matrices."
        )
    if len(factors) == len(shapes):
        raise ValueError("fixed_factors lists every mode, so there is nothing to fit.")
    fixed = {m: admit_matrix(f"fixed_factors[{m}]", f, shapes[m], like) for m, f in factors.items()}
    batch = tuple(like.shape[: -len(shapes)])
    for mode, factor in fixed.items():
        merge_batch(f"fixed_factors[{mode}]", factor[..., :1, :1], batch, 2)
    return fixed
