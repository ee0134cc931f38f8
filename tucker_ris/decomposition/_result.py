"""What the decompositions return."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import tensorly as tl

from .._status import Status, in_words
from ..backend import Array, on_input_device, ops
from ..likelihood import Pair
from ..tenalg import flatten, khatri_rao, kron, multi_mode_dot
from ._core import KhatriRaoCore

_REASONS = {
    Status.POOR_FIT: "a free core fits clearly better, so this is a local minimum, or the core, a "
    "fixed factor or a constraint does not suit the data; more restarts may help",
    Status.UNVERIFIABLE: "the ranks leave too little to compress, so nothing measures the "
    "noise; this is the best of the starts, and may be a local minimum",
    Status.UNDETERMINED: "the mask leaves too few entries for some row of a factor",
}


class Unpackable:
    """A result that behaves as TensorLy's pairs ``(core, factors)`` and ``(weights, factors)``."""

    def _pair(self) -> tuple[Array, list[Array]]:
        raise NotImplementedError

    def __iter__(self) -> Iterator[Any]:
        return iter(self._pair())

    def __len__(self) -> int:
        return 2

    def __getitem__(self, index: int) -> Any:
        return self._pair()[index]


@dataclass(frozen=True, eq=False)
class Decomposition:
    """The outcome of a decomposition, for each problem of a batch.

    Attributes
    ----------
    factors : list of arrays
        The factor matrices in the order of the modes, fixed ones included.
    converged : bool array, shape (...)
        For :func:`constrained_tucker`, whether the fit is as good as a free core allows. For the
        others, whether the stopping rule was met, which a local minimum does too. It is false
        where a mask leaves too few entries for some row of a factor.
    n_iter : int array, shape (...)
        Sweeps over the full tensor, of the start that won.
    errors : array, shape (..., iterations)
        The residual's norm over the data's, after each iteration of that start. A problem that
        stopped before the others repeats its last value.
    """

    factors: list[Array]
    converged: Array
    n_iter: Array
    errors: Array


@dataclass(frozen=True, eq=False)
class TuckerDecomposition(Decomposition, Unpackable):
    """A :class:`Decomposition` that unpacks as ``core, factors``, like a ``TuckerTensor``.

    TensorLy's functions take the result of a single problem; :meth:`to_tensor` also takes a batch.

    Attributes
    ----------
    core : array or KhatriRaoCore
        Unpacking makes a :class:`KhatriRaoCore` dense.
    status : int array of shape (...), or None
        From :func:`constrained_tucker`, as a :class:`~tucker_ris.Status`.
    """

    core: Array | KhatriRaoCore
    status: Array | None = None

    @property
    def reason(self) -> Any:
        """The status in words: a string, or for a batch a numpy array of them."""
        if self.status is None:
            return None
        return in_words(self.status, lambda code: _REASONS.get(code, code.reason))

    def _pair(self) -> tuple[Array, list[Array]]:
        implicit = isinstance(self.core, KhatriRaoCore)
        return self.core.to_dense(self.factors[0]) if implicit else self.core, self.factors

    @on_input_device
    def to_tensor(self) -> Array:
        """Return the fitted tensor, in the shape of the data."""
        if isinstance(self.core, KhatriRaoCore):
            return self.core.to_tensor(self.factors)
        return multi_mode_dot(self.core, dict(enumerate(self.factors)), len(self.factors))


@dataclass(frozen=True, eq=False)
class KhatriRaoDecomposition(Decomposition, Unpackable):
    """A :class:`Decomposition` that unpacks as ``weights, factors``, like a ``CPTensor``.

    ``tensorly.cp_to_tensor`` gives the sum of the fitted columns, folded to a tensor.
    """

    @property
    @on_input_device
    def weights(self) -> Array:
        """Ones, of shape (..., R): the first factor carries each column's scale."""
        first = self.factors[0]
        return ops.zeros((*first.shape[:-2], first.shape[-1]), first) + 1

    def _pair(self) -> tuple[Array, list[Array]]:
        return self.weights, self.factors

    @on_input_device
    def to_tensor(self) -> Array:
        """Return the fitted matrix, in the shape of the data."""
        return khatri_rao(self.factors)


@dataclass(frozen=True, eq=False)
class KroneckerDecomposition(Decomposition):
    """A :class:`Decomposition` whose ``factors`` go into ``tensorly.tenalg.kronecker``."""

    @on_input_device
    def to_tensor(self) -> Array:
        """Return the fitted matrix, in the shape of the data."""
        return reduce(kron, self.factors)


@dataclass(frozen=True, eq=False)
class StructuredDecomposition(Unpackable):
    """The outcome of :func:`khatri_rao_tucker`, for each problem of a batch.

    It unpacks as the ``core, factors`` of the Tucker-4 model, in which each offset is L more
    components, and the phases are part of the third factor.

    Attributes
    ----------
    factors : list of arrays
        A (..., I, R1), B (..., J, R2), G1 (..., L, R1) and G2 (..., L, R2).
    converged : bool array, shape (...)
        Whether the solver stopped at a fit that is as good as the noise allows.
    status : int array, shape (...)
        The reason, as a :class:`~tucker_ris.Status`.
    n_iter : int array, shape (...)
        Iterations over all starts.
    misfit : array, shape (...)
        The residual over what noise explains; about 1 for a right fit.
    noise_variance : float64 array, shape (...)
        The estimated variance of the additive noise.
    fixed_factors : pair of arrays
        S1 and S2, as given.
    offsets : pair of arrays or None
        D1 (..., I, L) and D2 (..., J, L); zero for a problem that needs none.
    phases : array of shape (..., K) or None
        In radians, from the first index that was seen.
    """

    factors: list[Array]
    converged: Array
    status: Array
    n_iter: Array
    misfit: Array
    noise_variance: Array
    fixed_factors: tuple[Array, Array] | None = None
    offsets: tuple[Array, Array] | None = None
    phases: Array | None = None

    def _sides(self) -> list[tuple[Array, Array, Array]]:
        """Return each side's own factor, and its shares of the last two."""
        if self.fixed_factors is None:
            raise ValueError("This result does not hold the fixed factors.")
        sides = []
        for index, S in enumerate(self.fixed_factors):
            pair = Pair(*self.factors[index::2])
            if self.offsets is not None:
                pair = pair.with_offset(self.offsets[index])
                S = tl.concatenate([S, ops.zeros((S.shape[0], pair.G.shape[-2]), S) + 1], axis=1)
            if self.phases is not None and index == 0:
                S = S * tl.exp(1j * self.phases)[..., None]
            sides.append((pair.H, S, pair.G))
        return sides

    @on_input_device
    def _pair(self) -> tuple[Array, list[Array]]:
        (A, S1, G1), (B, S2, G2) = self._sides()
        S, G = (flatten(two[..., None] * one[..., None, :], 2) for one, two in ((S1, S2), (G1, G2)))
        return KhatriRaoCore(A.shape[-1], B.shape[-1]).to_dense(A), [A, B, S, G]

    @on_input_device
    def to_tensor(self) -> Array:
        """Return the fitted tensor, in the shape of the data."""
        a, b = (
            tl.moveaxis(Pair(H, G).columns() @ S.swapaxes(-1, -2)[..., None, :, :], -3, -1)
            for H, S, G in self._sides()
        )
        return a[..., :, None, :, :] * b[..., None, :, :, :]
