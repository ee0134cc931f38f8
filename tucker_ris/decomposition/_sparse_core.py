"""A Tucker core that is kept as its non-zeros."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import check_count
from ..backend import (
    Array,
    ArrayLike,
    ResultArray,
    check_array,
    check_memory,
    from_host,
    on_input_device,
    ops,
    to_numpy,
)
from ..tenalg import common_batch, merge_batch, split_batch
from ._arguments import admit, promote
from .known_core.layouts import SparseLayout


def _admit_indices(indices: Any, shape: tuple[int, ...]) -> tuple[NDArray[Any], ...]:
    if not hasattr(indices, "__len__") or len(indices) != len(shape):
        raise ValueError(f"indices must hold one array for each of the core's {len(shape)} modes.")
    arrays = [to_numpy(x) for x in indices]
    if len({x.shape for x in arrays}) != 1 or arrays[0].ndim != 1 or not arrays[0].size:
        raise ValueError(
            "indices must be vectors of one length, with an entry for each non-zero; got shapes "
            f"{[x.shape for x in arrays]}."
        )
    for mode, (x, size) in enumerate(zip(arrays, shape, strict=True)):
        if x.dtype.kind not in "iuf" or (x != np.floor(x)).any():
            raise ValueError(f"indices[{mode}] must hold whole numbers.")
        if len(outside := x[(x < 0) | (x >= size)]):
            raise ValueError(
                f"indices[{mode}] has {outside[0]}, which is outside the core of shape {shape}. "
                "Indices count from 0."
            )
    places = np.array(arrays, np.int64)
    in_order = places[:, np.lexsort(places)]
    if len(twice := np.flatnonzero((in_order[:, 1:] == in_order[:, :-1]).all(0))):
        raise ValueError(f"indices lists the entry {tuple(in_order[:, twice[0]].tolist())} twice.")
    places.flags.writeable = False
    return tuple(places)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class SparseCore:
    """A Tucker core that is given by its non-zeros, and is never made dense by a fit.

    Parameters
    ----------
    indices : sequence of int arrays, each of shape (E,)
        One for each mode, as ``numpy.nonzero`` gives them.
    shape : sequence of int
        That of the dense core: the factors' numbers of columns.
    values : array, shape (..., E), optional
        By default ones. Leading axes are those of a batch of problems.

    See Also
    --------
    constrained_tucker, cp_core, block_term_core

    Examples
    --------
    Two block terms of rank (2, 2, 1):

    >>> from tucker_ris.decomposition import SparseCore, block_term_core
    >>> r = np.arange(4)
    >>> core = SparseCore([r, r, r // 2], (4, 4, 2))
    >>> core
    SparseCore(shape=(4, 4, 2), 4 non-zeros)
    >>> np.array_equal(core.to_dense(), block_term_core([(2, 2, 1)] * 2))
    True
    """

    indices: tuple[NDArray[Any], ...]
    shape: tuple[int, ...]
    values: ResultArray

    def __init__(
        self,
        indices: Sequence[ArrayLike] | Array,
        shape: Sequence[int],
        values: ArrayLike | None = None,
    ) -> None:
        if not hasattr(shape, "__len__") or len(shape) < 2:
            raise ValueError(f"shape must list the sizes of at least two modes, got {shape!r}.")
        sizes = tuple(check_count("Each size in shape", size) for size in shape)
        places = _admit_indices(indices, sizes)
        count = len(places[0])
        kept: Any = np.ones(count) if values is None else values
        kept = kept if hasattr(kept, "device") else np.asarray(kept)
        if tuple(kept.shape[-1:]) != (count,):
            raise ValueError(
                f"values must have shape (..., {count}), one for each non-zero, got "
                f"{tuple(kept.shape)}."
            )
        vars(self).update(indices=places, shape=sizes, values=kept)

    def __repr__(self) -> str:
        return f"SparseCore(shape={self.shape}, {len(self.indices[0])} non-zeros)"

    def _values_like(self, like: Array | None) -> Array:
        """Admit the values. Like the indices, they may be on the host under any backend."""
        is_on_host = isinstance(self.values, np.ndarray) and self.values.dtype.kind in "biufc"
        return admit("values", from_host(self.values, like) if is_on_host else self.values, 1, like)

    @on_input_device
    def to_dense(self, like: ArrayLike | None = None) -> ResultArray:
        """Return the dense core, which ``tensorly.tucker_to_tensor`` accepts.

        Parameters
        ----------
        like : array, optional
            Gives precision and device. If it is complex, so is the core.

        Returns
        -------
        array, shape (..., R1, ..., RD)
        """
        other = None if like is None else check_array("like", like)
        values = self._values_like(other)
        values = values if other is None else promote(values, other)
        batch = tuple(values.shape[:-1])
        check_memory(
            f"The dense core of shape {self.shape}",
            math.prod((*batch, *self.shape)) * values.dtype.itemsize,
            "Use to_tensor() and the factors, which never form it",
        )
        layout = SparseLayout(self.shape, self.indices, values)
        return split_batch(layout.dense(merge_batch("values", values, batch, 1)), batch)

    @on_input_device
    def to_tensor(self, factors: Sequence[ArrayLike]) -> ResultArray:
        """Return the Tucker tensor of this core and its factors.

        Parameters
        ----------
        factors : sequence of arrays, of shapes (..., In, Rn)

        Returns
        -------
        array, shape (..., I1, ..., ID)
        """
        if len(factors) != len(self.shape):
            raise ValueError(f"factors must be {len(self.shape)} matrices, got {len(factors)}.")
        like = check_array("factors[0]", factors[0], min_ndim=2)
        given = {f"factors[{mode}]": factor for mode, factor in enumerate(factors)}
        named = {name: check_array(name, U, like=like, min_ndim=2) for name, U in given.items()}
        if (columns := tuple(U.shape[-1] for U in named.values())) != self.shape:
            raise ValueError(f"The factors must have {self.shape} columns, got {columns}.")
        values = promote(self._values_like(like), *named.values())
        leading = {name: tuple(U.shape[:-2]) for name, U in named.items()}
        batch = common_batch(leading | {"values": tuple(values.shape[:-1])})
        merged = (
            merge_batch(name, ops.cast(U, values.dtype), batch, 2) for name, U in named.items()
        )
        layout = SparseLayout(self.shape, self.indices, values)
        tensor = layout.tensor(merge_batch("values", values, batch, 1), dict(enumerate(merged)))
        return split_batch(tensor, batch)
