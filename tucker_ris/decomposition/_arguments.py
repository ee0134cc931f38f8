"""Checking the arguments that the decompositions share."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import tensorly as tl

from .._checks import check_choice
from ..backend import Array, ArrayLike, check_array, check_finite, check_mask, ops


class Factorized(Protocol):
    """One of our results, or TensorLy's ``TuckerTensor`` or ``CPTensor``."""

    @property
    def factors(self) -> Sequence[Array]: ...


Init: TypeAlias = str | Sequence[ArrayLike | None] | Factorized


def admit(name: str, x: Any, min_ndim: int, like: Array | None = None) -> Array:
    """Admit a finite array."""
    array = check_array(name, x, like=like, min_ndim=min_ndim)
    check_finite(name, ops.detach(array))
    return array


def check_seen(name: str, data: Array, flags: str | None) -> None:
    """Refuse data that are not finite. ``flags`` names what has hidden their missing entries."""
    try:
        check_finite(name, ops.detach(data))
    except ValueError as error:
        advice = (
            f"They count as seen: {flags} must be False or 0 where an entry is missing."
            if flags
            else "If they are missing, pass a mask that is True where an entry was seen."
        )
        raise ValueError(f"{error} {advice}") from None


def admit_data(name: str, x: Any, min_ndim: int, mask: Any) -> tuple[Array, Array | None]:
    """Admit data with their mask. Entries that were not seen become zero."""
    array = check_array(name, x, min_ndim=min_ndim)
    if mask is not None:
        mask = check_mask("mask", mask, tuple(array.shape), array)
        array = tl.where(mask, array, 0.0)
    check_seen(name, array, None if mask is None else "mask")
    return array, mask


def admit_matrix(name: str, x: Any, shape: tuple[int, int], like: Array) -> Array:
    matrix = admit(name, x, 2, like)
    if tuple(matrix.shape[-2:]) != shape:
        raise ValueError(
            f"{name} must have shape (..., {shape[0]}, {shape[1]}), got {tuple(matrix.shape)}."
        )
    return matrix


def factors_of(init: Init) -> Sequence[ArrayLike | None] | None:
    """Return the factors of a result, of a ``(core, factors)`` pair or of a list of them."""
    if hasattr(init, "factors"):
        return list(init.factors)
    if isinstance(init, str) or not isinstance(init, Sequence):
        return None
    last = init[-1] if len(init) == 2 else None
    if isinstance(last, Sequence) and all(getattr(x, "ndim", 0) > 1 for x in last):
        return last
    return init


def is_named(init: Init, name: str) -> bool:
    return isinstance(init, str) and init == name


def admit_init(
    init: Init, shapes: Mapping[int, tuple[int, int]], order: int, like: Array
) -> dict[int, Array]:
    """Return the starting factors that the user gave, for the modes in ``shapes``."""
    if isinstance(init, str):
        check_choice("init", init, ["random", "svd"])
        return {}
    factors = factors_of(init)
    if factors is None or len(factors) != order:
        raise ValueError(
            f"init must be a name, an earlier result with {order} factors, or a list of {order} "
            "factors with None for any."
        )
    return {
        mode: admit_matrix(f"init[{mode}]", factors[mode], shape, like)
        for mode, shape in shapes.items()
        if factors[mode] is not None
    }


def promote(tensor: Array, *others: Array) -> Array:
    """Make ``tensor`` complex if any other operand is."""
    return ops.to_complex(tensor) if any(map(ops.is_complex, others)) else tensor
