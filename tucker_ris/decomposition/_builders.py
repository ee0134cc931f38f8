"""The usual known cores."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import check_count
from ..backend import ArrayLike, ResultArray, check_memory, to_backend, to_numpy

_AS_NON_ZEROS = "Give constrained_tucker the CP rank itself or a SparseCore"


def _diagonal(ranks: Sequence[int]) -> NDArray[Any]:
    shape = [check_count("Each rank", rank) for rank in ranks]
    if len(shape) < 2 or sum(n > 1 for n in shape) == 1 or len(set(shape) - {1}) > 1:
        raise ValueError(
            f"The ranks {tuple(shape)} do not fix a term's core, as those like (2, 2, 1) do. Give "
            "that core as an array."
        )
    check_memory(f"A dense core of shape {tuple(shape)}", 8 * math.prod(shape), _AS_NON_ZEROS)
    block = np.zeros(shape)
    block[tuple(np.arange(max(shape)) % n for n in shape)] = 1
    return block


def cp_core(rank: int, order: int = 3) -> ResultArray:
    """Return the identity core, with which a Tucker model is a CP model.

    It is a dense array. :func:`constrained_tucker` also takes the rank itself, at any size.

    Parameters
    ----------
    rank, order : int

    Returns
    -------
    array, shape (rank,) * order
        On the configured backend.

    See Also
    --------
    constrained_tucker, block_term_core

    Examples
    --------
    >>> from tucker_ris.decomposition import cp_core
    >>> cp_core(2, order=2)
    array([[1., 0.],
           [0., 1.]])
    """
    return to_backend(_diagonal([check_count("rank", rank)] * check_count("order", order, 2)))


def block_term_core(terms: Sequence[Sequence[int] | ArrayLike]) -> ResultArray:
    """Return the block-diagonal core of a sum of terms, each with its own columns of every factor.

    Parameters
    ----------
    terms : sequence of tuples or arrays
        A tuple has a term's ranks. ``(L, L, 1)`` is a matrix of rank L times a vector, and its core
        is an identity. An array is the term's own core.

    Returns
    -------
    array
        On the configured backend.

    See Also
    --------
    constrained_tucker, cp_core

    Examples
    --------
    >>> from tucker_ris.decomposition import block_term_core
    >>> block_term_core([(2, 2, 1)] * 3).shape
    (6, 6, 3)
    """
    if not hasattr(terms, "__len__") or not all(
        np.ndim(x) if isinstance(x, tuple | list) else getattr(x, "ndim", 0) for x in terms
    ):
        raise ValueError(
            f"terms must list each term's ranks or core, as in [(2, 2, 1)] * 3; got {terms!r:.60}."
        )
    blocks = [_diagonal(x.tolist()) if x.ndim == 1 else x for x in map(to_numpy, terms)]
    if len({x.ndim for x in blocks}) != 1:
        raise ValueError("terms must be one or more, all with the same number of modes.")
    ends = np.cumsum([x.shape for x in blocks], axis=0)
    check_memory("The dense core of these terms", 16 * math.prod(ends[-1].tolist()), _AS_NON_ZEROS)
    core = np.zeros(ends[-1], np.result_type(float, *blocks))
    for block, end in zip(blocks, ends, strict=True):
        core[tuple(map(slice, end - block.shape, end))] = block
    return to_backend(core)
