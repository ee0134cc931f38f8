"""Checking what a caller of ``constrained_tucker`` knows beforehand."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl
from numpy.typing import NDArray

from ..._checks import check_count
from ...backend import (
    Array,
    check_array,
    check_finite,
    check_mask,
    from_host,
    is_differentiated,
    ops,
    to_numpy,
)
from ...tenalg import least_damping, merge_batch
from .._arguments import Init, admit, admit_matrix, check_seen, factors_of
from .._core import KhatriRaoCore
from .._sparse_core import SparseCore
from .layouts import CoreLayout, DenseLayout, SparseLayout, is_sparse
from .model import KnownEntries, TuckerModel, weight_range

_SINGLE_DECADES = 20  # From one, within which weights and their ratios fit single precision.

Shapes = Mapping[int, tuple[int, int]]  # The rows and columns of each mode's factor.


def admit_weighted(tensor: Any, mask: Any, weights: Any) -> tuple[Array, Array | None]:
    """Admit data, and their real weights times their mask. Entries of no weight become zero."""
    data = check_array("tensor", tensor, min_ndim=2)
    shape, real = tuple(data.shape), None
    if mask is not None:
        real = ops.cast(check_mask("mask", mask, shape, data), data.real.dtype)
    if weights is not None:
        given = _admit_weights(weights, data)
        real = given if real is None else tl.where(real > 0, given, 0.0)
        check_finite("weights", ops.detach(real))
        if bool((real < 0).any()):
            raise ValueError("weights must not be negative: they are inverse noise variances.")
    if real is not None:
        data = tl.where(real > 0, data, 0.0)
    check_seen("tensor", data, None if real is None else "weights" if mask is None else "mask")
    return data, real


def check_weight_range(weights: Array) -> None:
    """Refuse (B, ...) weights whose lightest entries would drown in the least ridge of a step."""
    with ops.quiet():
        widest = float(weight_range(ops.detach(weights)).max())
    if widest > (limit := 1 / least_damping(weights)):
        remedy = "Use double precision, cap" if ops.is_single(weights) else "Cap"
        raise ValueError(
            f"The largest of the weights is {widest:.2g} times the smallest above zero, and this "
            f"precision resolves only {limit:.2g}. {remedy} the largest weights, or set the "
            "smallest to zero."
        )


def _admit_weights(weights: Any, data: Array) -> Array:
    """Admit weights in the data's precision. Like a mask, they may have been made on the host."""
    if type(weights) is np.ndarray and weights.dtype.kind in "biufc":
        # Inverse variances of faint data overflow single precision, and only their ratios matter.
        largest = float(np.abs(weights[np.isfinite(weights)]).max(initial=0))
        is_extreme = (
            ops.is_single(data) and largest > 0 and abs(np.log10(largest)) > _SINGLE_DECADES
        )
        weights = from_host(weights / largest if is_extreme else weights, data)
    given = check_array("weights", weights, like=data)
    shape, sizes = tuple(data.shape), zip(reversed(given.shape), reversed(data.shape), strict=False)
    if ops.is_complex(given):
        raise ValueError("weights must be real: they are inverse noise variances.")
    if given.ndim > len(shape) or any(have not in (1, need) for have, need in sizes):
        raise ValueError(f"weights must have shape {shape}, got {tuple(given.shape)}.")
    return ops.broadcast_to(given, shape)


def _without_free_nans(core: Array | SparseCore, known: Any, like: Array) -> Array | SparseCore:
    """Set a core's free entries to zero where they are NaN. They then get a random start."""
    mask = known.get("core") if isinstance(known, Mapping) else None
    if mask is None:
        return core
    if not isinstance(core, SparseCore):
        flags = check_mask("known['core']", mask, tuple(core.shape), like)
        return tl.where(flags | ops.isfinite(core), core, 0.0)
    is_listed, given = np.ndim(mask) == 1, core.values
    flags = check_mask(
        "known['core']", mask, (len(core.indices[0]),) if is_listed else core.shape, like
    )
    flags = flags if is_listed else _gathered(flags, tuple(core.indices))
    values = check_array(
        "values", from_host(given, like) if type(given) is np.ndarray else given, like=like
    )
    return SparseCore(core.indices, core.shape, tl.where(flags | ops.isfinite(values), values, 0.0))


def _admit_dense_core(core: Any, known: Any, tensor: Array) -> Array:
    array = check_array("core", core, like=tensor)
    if array.ndim < 2:
        raise ValueError(
            f"core must be a CP rank of type int, or the core itself with at least 2 axes, got "
            f"{core!r}."
            + " For Tucker ranks and an unknown core, use TensorLy's tucker."
            * array.ndim
        )
    return admit("core", _without_free_nans(array, known, tensor), 2, tensor)


def admit_core(
    core: Any, order: int | None, init: Init, known: Any, tensor: Array
) -> tuple[Array | SparseCore, int]:
    """Return a core, as an array or with admitted values, and the model's order."""
    n_given = len(factors_of(init) or ())
    if isinstance(core, numbers.Integral):
        rank = check_count("core, as a CP rank,", core)
        if order is None:
            order = n_given if 2 <= n_given <= tensor.ndim else tensor.ndim
        core = SparseCore([np.arange(rank)] * check_count("order", order, 2), [rank] * order)
    if isinstance(core, SparseCore):
        if order not in (None, len(core.shape)):
            raise ValueError(f"order is {order}, but the core has {len(core.shape)} modes.")
        order, core = len(core.shape), _without_free_nans(core, known, tensor)
    else:
        dense = core.to_dense(tensor) if isinstance(core, KhatriRaoCore) else core
        core = _admit_dense_core(dense, known, tensor)
        if order is None:
            same_batch = core.shape[:-n_given] == tensor.shape[:-n_given]
            order = n_given if 2 <= n_given <= core.ndim and same_batch else core.ndim
        if check_count("order", order, 2) > core.ndim:
            raise ValueError(f"order is {order}, but the core has only {core.ndim} axes.")
    if tensor.ndim < order:
        raise ValueError(f"The core has {order} axes, but the tensor only {tensor.ndim}.")
    return core, order


def _by_mode(name: str, mapping: Any, order: int, what: str) -> dict[int, tuple[str, Any]]:
    """Return each mode's entry of a dict, with the name that an error gives it."""
    if not isinstance(mapping, Mapping) or not set(mapping) <= set(range(-order, order)):
        raise ValueError(
            f"{name} must be a dict from modes, 0 to {order - 1} or {-order} to -1, {what}."
        )
    entries = {}
    for key, value in mapping.items():
        if (mode := int(key) % order) in entries:
            raise ValueError(f"{name} names mode {mode} twice, also as {mode - order}.")
        entries[mode] = f"{name}[{key}]", value
    return dict(sorted(entries.items()))


class KnownFactors(NamedTuple):
    """What is known of the factors, and of the core. Arrays have the caller's batch axes."""

    fixed: dict[int, Array]
    pins: dict[int, Array]  # Factors of which some entries are known. The others are zero.
    held: dict[int, KnownEntries]
    core_mask: Any  # As the caller gave it, or None.


def _check_batch_is_no_mode(name: str, factor: Any, mode: int, order: int, like: Array) -> None:
    """Name a forgotten ``order``, if a factor has the rows of a later axis than its own."""
    shape, sizes = tuple(getattr(factor, "shape", ())), tuple(like.shape)
    if len(shape) > 1 and like.ndim == order > 2 and sizes[mode] != shape[-2] in sizes[mode + 1 :]:
        raise ValueError(
            f"{name} must have shape (..., {sizes[mode]}, R), got {shape}. All {order} axes of the "
            f"tensor {sizes} count as modes: if the first are a batch, give order."
        )


def admit_known(fixed_factors: Any, known: Any, shapes: Shapes, like: Array) -> KnownFactors:
    order, core_mask = len(shapes), None
    if isinstance(known, Mapping):
        core_mask, known = known.get("core"), {k: x for k, x in known.items() if k != "core"}
    masks = _by_mode("known", {} if known is None else known, order, 'or "core", to masks')
    factors = _by_mode(
        "fixed_factors", {} if fixed_factors is None else fixed_factors, order, "to matrices"
    )
    for mode in set(masks) - set(factors):
        raise ValueError(
            f"{masks[mode][0]} marks entries of a factor, but fixed_factors has no values for it."
        )
    result = KnownFactors({}, {}, {}, core_mask)
    for mode, (name, factor) in factors.items():
        _check_batch_is_no_mode(name, factor, mode, order, like)
        n_held = size = shapes[mode][0] * shapes[mode][1]
        if mode in masks:
            mask = check_mask(*masks[mode], shapes[mode], like)
            n_held, values = int(mask.sum()), check_array(name, factor, like=like, min_ndim=2)
            # The entries that are not known may be NaN.
            factor = tl.where(mask, values, 0.0) if values.shape[-2:] == mask.shape else values
        matrix = admit_matrix(name, factor, shapes[mode], like)
        merge_batch(name, matrix[..., :1, :1], tuple(like.shape[:-order]), 2)
        if n_held == size:
            result.fixed[mode] = matrix
        elif n_held:
            result.pins[mode], result.held[mode] = matrix, KnownEntries(mask, n_held)
    return result


def admit_modes(name: str, modes: object, free: list[int], order: int) -> list[int]:
    """Return the free modes that an argument lists. ``True`` is all of them."""
    if modes is None or isinstance(modes, bool | np.bool_):
        modes = free * bool(modes)
    listed: list[Any] = list(modes) if isinstance(modes, Iterable) else [modes]
    if not all(
        isinstance(m, numbers.Integral)
        and not isinstance(m, bool)
        and -order <= int(m) < order
        and int(m) % order in free
        for m in listed
    ):
        raise ValueError(
            f"{name} must be True, False or some of the free modes {free}, got {modes!r}."
        )
    return sorted({int(m) % order for m in listed})


def check_combination(model: TuckerModel, known: KnownFactors, shapes: Shapes, data: Array) -> None:
    """Refuse constraints that contradict each other, or that the solver cannot combine."""
    non_negative, vandermonde = model.non_negative, model.vandermonde
    if non_negative and vandermonde:
        raise ValueError(
            "non_negative cannot be combined with vandermonde: it needs a real model, and "
            "Vandermonde columns are complex."
        )
    if non_negative and ops.is_complex(data):
        raise ValueError("non_negative needs real data, and a real core and factors.")
    for mode in vandermonde:
        if mode in known.held:
            raise ValueError(
                f"Mode {mode} is in both vandermonde and known, which cannot be combined: two "
                "known entries would fix a whole column. Give that factor in only one way."
            )
        if shapes[mode][0] < 2:
            raise ValueError(f"vandermonde lists mode {mode}, whose one row has no frequency.")
    for mode in set(non_negative) & set(known.held):
        if bool((known.pins[mode] < 0).any()):
            raise ValueError(f"Mode {mode} is non_negative, but has known entries below zero.")


class StoredCore(NamedTuple):
    """A core as the solver keeps it, with the caller's batch axes."""

    layout: CoreLayout
    values: Array
    known: NDArray[Any] | None = None  # Which of its values are known, unless all are.


def _nonzero(core: Array, order: int) -> NDArray[Any]:
    """Return where any core of a batch is not zero."""
    flags = core != 0
    return to_numpy(flags if core.ndim == order else flags.reshape(-1, *core.shape[-order:]).any(0))


def _places(flags: NDArray[Any]) -> tuple[NDArray[Any], ...]:
    return np.unravel_index(np.flatnonzero(flags), flags.shape)  # Far faster than nonzero().


def _gathered(core: Array, places: tuple[NDArray[Any], ...]) -> Array:
    return core[(..., *(from_host(at, core) for at in places))]


def store_core(core: Array | SparseCore, order: int, mask: Any, like: Array) -> StoredCore:
    """Choose a core's layout. One with free entries is kept as its non-zeros and those."""
    shape = tuple(core.shape[-order:])
    if isinstance(core, SparseCore):
        count, is_listed = len(core.indices[0]), mask is not None and np.ndim(mask) == 1
        if is_listed or (mask is None and is_sparse(count, shape)):
            known = (
                to_numpy(check_mask("known['core']", mask, (count,), like)) if is_listed else None
            )
            layout = SparseLayout(shape, core.indices, like)
            return StoredCore(layout, core._values_like(like), None if np.all(known) else known)
    dense = core.to_dense(like) if isinstance(core, SparseCore) else core
    flags = _nonzero(dense, order)
    if mask is not None:
        known = to_numpy(check_mask("known['core']", mask, shape, like))
        if not known.all():  # A known zero is left out, unless its derivative is wanted.
            places = _places(flags | ~known | is_differentiated(dense))
            return StoredCore(
                SparseLayout(shape, places, like), _gathered(dense, places), known[places]
            )
    places = _places(flags)
    if is_sparse(len(places[0]), shape):
        return StoredCore(SparseLayout(shape, places, like), _gathered(dense, places))
    return StoredCore(DenseLayout(shape, places), dense)
