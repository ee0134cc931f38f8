"""The front door for a Tucker model with a known core."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import tensorly as tl
from numpy.typing import NDArray

from .._checks import check_count
from .._status import Wording, warn_unconverged
from ..backend import (
    Array,
    ArrayLike,
    RandomState,
    from_host,
    generator,
    is_differentiated,
    on_input_device,
    ops,
    random_like,
    threads_for,
)
from ..tenalg import expand, merge_batch, peak, split_batch
from ._alternating import random_starts
from ._arguments import Init, admit_init, is_named, promote
from ._audience import Audience, Callback
from ._core import KhatriRaoCore
from ._result import TuckerDecomposition
from ._sparse_core import SparseCore
from ._stopping import StoppingRule
from .known_core.arguments import (
    StoredCore,
    admit_core,
    admit_known,
    admit_modes,
    admit_weighted,
    check_combination,
    check_weight_range,
    store_core,
)
from .known_core.layouts import SparseLayout
from .known_core.model import Factors, KnownEntries, TuckerModel
from .known_core.solver import KnownCore, KnownCorePlan, KnownCoreProblem


@on_input_device
def constrained_tucker(
    tensor: ArrayLike,
    core: int | ArrayLike | SparseCore | KhatriRaoCore,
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
    weights: ArrayLike | None = None,
    known: Mapping[int, ArrayLike]
    | Mapping[str, ArrayLike]
    | Mapping[int | str, ArrayLike]
    | None = None,
    vandermonde: bool | Sequence[int] = False,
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
    random, only sweeps refine it, and the factors keep the scales that these leave. A sweep updates
    the free factors in the order of their modes. Otherwise each component has the same norm in all
    free factors. Under torch the result is differentiable in the tensor, the weights, the core and
    the fixed factors.

    Parameters
    ----------
    tensor : array, shape (..., I1, ..., ID)
        Axes before the core's ``D`` are independent problems.
    core : int, SparseCore, array of shape (..., R1, ..., RD), or KhatriRaoCore
        An integer is the rank of a CP model. An array that is mostly zero is fitted through its
        non-zeros, like a :class:`SparseCore`; its batch axes need ``order``. A
        :class:`KhatriRaoCore` is made dense, which :func:`tals` avoids.
    fixed_factors : dict, optional
        Maps a mode, counted from 0 or back from -1, to its known factor of shape (..., In, Rn).
    init : "random", "svd", list, an earlier result or a TuckerTensor
        The first start. ``"random"`` leaves it to the search, which begins with a closed form if
        there is one, and ``"svd"`` takes the leading singular vectors of each unfolding. A list
        has one entry for each mode: a starting factor, or ``None`` for a random one. Entries of
        fixed modes are ignored. All problems share their random numbers.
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
        ``D``. By default the number of factors in ``init``, or else of axes in ``core``, or for
        a CP rank in ``tensor``.
    non_negative : bool or sequence of int
        Whether all free factors, or those of these modes, have no negative entry. The data must
        be real.
    verbose : bool or int
        Whether to print the error after each iteration.
    weights : array, optional
        For each entry of ``tensor``, one over its noise variance, up to a common scale. Zero is an
        entry that was not seen. ``errors`` and ``explained`` are then weighted too. The others
        may span a ratio of 5e10, or 1.5e4 in single precision: rounding would hide lighter ones.
    known : dict, optional
        Maps a mode to a bool array (In, Rn), which is True where the entry of its matrix in
        ``fixed_factors`` is known. The others are fitted, and may be NaN. The key ``"core"`` does
        the same for the core, with a mask of its shape or one flag for each entry of a
        :class:`SparseCore`. Its free entries start from their values, or at random from zero or
        NaN. All problems share the masks.
    vandermonde : bool or sequence of int
        The free modes whose columns are ``exp(1j * omega * row)`` times a scale, as the responses
        of a uniform array are. The fit is then complex. Such a mode can have no ``known`` entries.

    Returns
    -------
    TuckerDecomposition

    See Also
    --------
    SparseCore, cp_core, block_term_core, tals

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
    rule, is_implicit = StoppingRule(n_iter_max, tol, stopping), isinstance(core, KhatriRaoCore)
    tensor, real_weights = admit_weighted(tensor, mask, weights)
    core, order = admit_core(core, order, init, known, tensor)
    batch = tuple(tensor.shape[:-order])
    shapes = {m: (tensor.shape[m - order], core.shape[m - order]) for m in range(order)}
    facts = admit_known(fixed_factors, known, shapes, tensor)
    stored = store_core(core, order, facts.core_mask, tensor)
    free = {mode: shape for mode, shape in shapes.items() if mode not in facts.fixed}
    if not free and stored.known is None:
        raise ValueError("fixed_factors lists every mode, so there is nothing to fit.")
    given = admit_init(init, free, order, tensor)
    model = TuckerModel(
        stored.layout,
        list(free),
        non_negative=admit_modes("non_negative", non_negative, list(free), order),
        vandermonde=admit_modes("vandermonde", vandermonde, list(free), order),
        held=facts.held,
    )
    tensor = promote(
        tensor, stored.values, *facts.fixed.values(), *facts.pins.values(), *given.values()
    )
    check_combination(model, facts, shapes, tensor)
    data = ops.to_complex(tensor) if model.vandermonde else tensor

    def merged(name: str, x: Array, n_axes: int) -> Array:
        return merge_batch(name, ops.cast(x, data.dtype), batch, n_axes)

    problem = KnownCoreProblem(
        data=merged("tensor", data, order),
        weights=None
        if real_weights is None
        else merge_batch("weights", real_weights, batch, order),
        core=merged("core", stored.values, 1 if stored.layout.is_sparse else order),
        fixed=tuple(merged("fixed_factors", U, 2) for U in facts.fixed.values()),
        pins=tuple(merged("fixed_factors", U, 2) for U in facts.pins.values()),
        dense_core=None,
    )
    if weights is not None and problem.weights is not None:
        check_weight_range(problem.weights)
    rng = generator(random_state, "start")
    first = _with_known_entries(
        model, next(random_starts(given, free, batch, data, rng)), problem, given
    )
    if stored.known is not None:
        model, problem, first = _with_core_as_factor(model, problem, first, stored.known, rng)
    elif not isinstance(core, SparseCore) and is_differentiated(core):
        problem = problem._replace(dense_core=merged("core", core, order))
    if n_restarts is None and (given or model.is_convex):
        n_restarts = 0
    plan = KnownCorePlan(
        rule,
        first="given" if given else "svd" if is_named(init, "svd") else "random",
        n_restarts=None if n_restarts is None else check_count("n_restarts", n_restarts, 0),
        sweeps_only=rule.fixes_iterations or stopping == "absolute" or is_implicit,
    )
    fixed = {mode: ops.cast(U, data.dtype) for mode, U in facts.fixed.items()}

    def arrange(factors: Factors) -> list[Array]:
        by_mode = fixed | model.by_mode(factors)
        return [by_mode[mode] for mode in range(order)]

    audience = Audience(callback, verbose, batch, arrange)
    with threads_for(math.prod(data.shape)):
        solution = KnownCore(model, problem, plan, first).solve(rng, audience)
    (fit, votes, n_starts), errors, verdict = split_batch(solution, batch)
    with audience.expecting(rule):
        warn_unconverged(verdict.status, describe=Wording.DECOMPOSITION)
    has_holes = mask is not None or (real_weights is not None and bool((real_weights == 0).any()))
    return TuckerDecomposition(
        arrange(fit.factors),
        verdict.status == 0,
        fit.n_iter,
        errors,
        _fitted_core(core, stored, fit.factors[-1], data),
        verdict.status,
        n_starts=n_starts,
        n_agreeing=votes.in_favour,
        free_core_explained=verdict.free_core_explained,
        suits_data=verdict.suits_data,
        completion_error=verdict.completion_error if has_holes else None,
        degenerate=verdict.degenerate,
        _at_noise_level=verdict.at_noise_level,
        prediction_error=verdict.prediction_error if has_holes else None,
    )


def _in_size_of(draw: Array, values: Array) -> Array:
    """Scale random entries to the largest of the values beside them, unless those are zero."""
    size = peak(ops.detach(values), 2)
    return draw * expand(size + (size == 0), 2)


def _with_known_entries(
    model: TuckerModel, first: Factors, problem: KnownCoreProblem, given: Mapping[int, Array]
) -> Factors:
    U = model.by_mode(first)
    for mode, pins in zip(model.held, problem.pins, strict=True):
        U[mode] = U[mode] if mode in given else _in_size_of(U[mode], pins)
    return model.with_pins(tuple(U.values()), problem.pins)


def _with_core_as_factor(
    model: TuckerModel,
    problem: KnownCoreProblem,
    first: Factors,
    known: NDArray[Any],
    rng: np.random.Generator,
) -> tuple[TuckerModel, KnownCoreProblem, Factors]:
    """Make a core's values the one row of one more factor, in which some entries are known.

    That factor has a column for each value, and the data get a last axis of length one.
    """
    layout, values, data = model.layout, problem.core[:, None], problem.data
    mask, mode, count = from_host(known[None], data), model.order, layout.count
    model = replace(
        model,
        layout=SparseLayout((*layout.shape, count), (*layout.places, np.arange(count)), data),
        free=[*model.free, mode],
        held={**model.held, mode: KnownEntries(mask, int(known.sum()), is_core=True)},
    )
    problem = problem._replace(
        data=data[..., None],
        weights=None if problem.weights is None else problem.weights[..., None],
        core=ops.ones_like(problem.core),
        pins=(*problem.pins, values),
    )
    # A start of zeros could not move.
    drawn = _in_size_of(random_like(rng, (1, 1, count), data), values)
    return model, problem, (*first, tl.where(mask | (values != 0), values, drawn))


def _fitted_core(
    core: Array | SparseCore, stored: StoredCore, last_factor: Array, like: Array
) -> Array | SparseCore:
    """Return the caller's core in its own form, with the values of any free entries."""
    if stored.known is not None:
        fitted = SparseCore(stored.layout.places, stored.layout.shape, last_factor[..., 0, :])
        return fitted if isinstance(core, SparseCore) else fitted.to_dense()
    return core if isinstance(core, SparseCore) else ops.cast(core, like.dtype)
