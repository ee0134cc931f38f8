"""The front door for a Tucker model with a known core."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from .._checks import check_count
from .._status import Wording, warn_unconverged
from ..backend import (
    Array,
    ArrayLike,
    RandomState,
    generator,
    on_input_device,
    ops,
    threads_for,
)
from ..tenalg import merge_batch, multi_mode_dot, split_batch
from ._alternating import random_starts
from ._arguments import (
    Init,
    admit,
    admit_data,
    admit_init,
    admit_matrix,
    factors_of,
    is_named,
    promote,
)
from ._audience import Audience, Callback
from ._core import KhatriRaoCore
from ._result import TuckerDecomposition
from ._stopping import StoppingRule
from .known_core.model import Factors
from .known_core.solver import KnownCore, KnownCorePlan, KnownCoreProblem


@on_input_device
def constrained_tucker(
    tensor: ArrayLike,
    core: ArrayLike | KhatriRaoCore,
    fixed_factors: Mapping[int, ArrayLike] | None = None,
    *,
    init: Init = "random",
    n_iter_max: int = 500,
    tol: float = 1e-6,
    stopping: str = "relative",
    random_state: RandomState = None,
    callback: Callback | None = None,
    mask: ArrayLike | None = None,
    n_restarts: int | None = None,
    order: int | None = None,
    non_negative: bool | Sequence[int] = False,
    verbose: bool | int = False,
) -> TuckerDecomposition:
    r"""Fit the free factors of a Tucker model whose core is known.

    .. math:: \min_{U_n,\ n\ \mathrm{free}}
       \Vert \mathcal{X} - \mathcal{R} \times_1 U_1 \cdots \times_D U_D \Vert_F^2

    No factor needs to be orthonormal, and the data may be real or complex. Each start is refined
    by sweeps of alternating least squares, and by damped Gauss-Newton steps if those crawl. The
    result answers three questions: ``converged`` says whether the fitted tensor is the best of the
    model, ``suits_data`` whether the model suits the data, and ``degenerate`` whether components
    cancel, so that the factors mean nothing. A fit that does not converge gives a
    :class:`~tucker_ris.ConvergenceWarning`.

    With ``tol=0``, the absolute stopping rule or a :class:`KhatriRaoCore`, the first start is
    random and only sweeps refine it. A sweep updates the free factors in the order of their modes.
    Under torch the result is differentiable in the tensor, the core and the fixed factors.

    Parameters
    ----------
    tensor : array, shape (..., I1, ..., ID)
        Axes before the core's ``D`` are independent problems.
    core : array of shape (..., R1, ..., RD), or KhatriRaoCore
        Batch axes need ``order``. A :class:`KhatriRaoCore` is made dense; :func:`tals` avoids that.
    fixed_factors : dict, optional
        Maps a mode, counted from 0 or back from -1, to its known factor of shape (..., In, Rn).
    init : "random", "svd", list, an earlier result or a TuckerTensor
        The first start. ``"random"`` finds one on a compressed copy of the data, and ``"svd"``
        takes the leading singular vectors of each unfolding. A list has one entry for each mode: a
        starting factor, or ``None`` for a random one. Entries of fixed modes are ignored. All
        problems share their random numbers.
    n_iter_max : int
        For each start.
    tol : float
        With 0, all ``n_iter_max`` iterations run, and no warning is given.
    stopping : {"relative", "absolute"}
        Stop when the squared error falls by less than the fraction ``tol`` of itself, or
        changes by less than ``tol`` in the data's own units.
    random_state : int or numpy generator, optional
    callback : callable, optional
        Called as ``callback(factors, error)`` after each iteration of each start; ``True`` ends
        the search. Watching does not change the fit.
    mask : bool array, optional
        True where an entry of ``tensor`` was seen. The others are ignored, and may be NaN.
    n_restarts : int, optional
        The most starts after the first. A problem's search ends as soon as its best fit is known.
        By default 23, or 7 where sweeps do all the work; and none if ``init`` gives factors or only
        one factor is free.
    order : int, optional
        ``D``. By default the number of factors in ``init``, or else of axes in ``core``.
    non_negative : bool or sequence of int
        Whether all free factors, or those of these modes, have no negative entry. The data must
        be real.
    verbose : bool or int
        Whether to print the error after each iteration.

    Returns
    -------
    TuckerDecomposition

    See Also
    --------
    cp_core, block_term_core, tals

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
    if is_implicit := isinstance(core, KhatriRaoCore):
        core = core.to_dense(tensor)
    core = admit("core", core, 2, tensor)
    order = _admit_order(order, init, core, tensor)
    batch = tuple(tensor.shape[:-order])
    shapes = {m: (tensor.shape[m - order], core.shape[m - order]) for m in range(order)}
    fixed = _admit_fixed(fixed_factors, shapes, tensor)
    free = {mode: shape for mode, shape in shapes.items() if mode not in fixed}
    given = admit_init(init, free, order, tensor)
    if n_restarts is None and (given or len(free) == 1):
        n_restarts = 0
    if n_restarts is not None:
        check_count("n_restarts", n_restarts, 0)

    tensor = promote(tensor, core, *fixed.values(), *given.values())
    core = ops.cast(core, tensor.dtype)
    fixed = {mode: ops.cast(factor, tensor.dtype) for mode, factor in fixed.items()}
    plan = KnownCorePlan(
        rule,
        first="given" if given else "svd" if is_named(init, "svd") else "random",
        n_restarts=n_restarts,
        non_negative=_admit_non_negative(non_negative, list(free), order, tensor),
        sweeps_only=rule.fixes_iterations or stopping == "absolute" or is_implicit,
    )
    problem = KnownCoreProblem(
        data=merge_batch("tensor", tensor, batch, order),
        seen=None if mask is None else merge_batch("mask", mask, batch, order),
        core=merge_batch("core", core, batch, order),
        fixed={mode: merge_batch("fixed_factors", U, batch, 2) for mode, U in fixed.items()},
        folded=merge_batch("core", multi_mode_dot(core, fixed, order), batch, order),
    )

    def arrange(factors: Factors) -> list[Array]:
        by_mode = fixed | dict(zip(free, factors, strict=True))
        return [by_mode[mode] for mode in range(order)]

    audience, rng = Audience(callback, verbose, batch, arrange), generator(random_state, "start")
    first = next(random_starts(given, free, batch, tensor, rng))
    with threads_for(math.prod(tensor.shape)):
        solution = KnownCore(problem, plan, first).solve(rng, audience)
    (fit, votes, n_starts), errors, verdict = split_batch(solution, batch)
    with audience.expecting(rule):
        warn_unconverged(verdict.status, describe=Wording.DECOMPOSITION)
    return TuckerDecomposition(
        arrange(fit.factors),
        verdict.status == 0,
        fit.n_iter,
        errors,
        core,
        verdict.status,
        n_starts=n_starts,
        n_agreeing=votes.in_favour,
        free_core_explained=verdict.free_core_explained,
        suits_data=verdict.suits_data,
        completion_error=verdict.completion_error,
        degenerate=verdict.degenerate,
        _at_noise_level=verdict.at_noise_level,
    )


def _admit_non_negative(modes: object, free: list[int], order: int, like: Array) -> list[int]:
    if isinstance(modes, bool):
        modes = free * modes
    listed: list[Any] = list(modes) if isinstance(modes, Iterable) else [modes]
    if not all(
        isinstance(m, numbers.Integral)
        and not isinstance(m, bool)
        and -order <= int(m) < order
        and int(m) % order in free
        for m in listed
    ):
        raise ValueError(
            f"non_negative must be True, False or some of the free modes {free}, got {modes!r}."
        )
    if listed and ops.is_complex(like):
        raise ValueError("non_negative needs real data, and a real core and factors.")
    return sorted({int(m) % order for m in listed})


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
    fixed_factors: Mapping[int, ArrayLike] | None, shapes: dict[int, tuple[int, int]], like: Array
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
