"""What the decompositions return."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import tensorly as tl

from .._results import Line, failures, layout, typical
from .._status import DEGENERATE, Status, Wording, in_words
from ..backend import Array, ResultArray, on_input_device, ops, to_numpy
from ..likelihood import Pair
from ..tenalg import flatten, khatri_rao, kron, multi_mode_dot
from ._core import KhatriRaoCore
from ._sparse_core import SparseCore


def _how_many(flags: Array) -> str:
    host = to_numpy(flags)
    return f"{host.sum()} of {host.size}" if host.ndim else "yes" if host else "no"


def _summary(result: Any, lines: Iterable[Line]) -> str:
    """Lay out a result's factors and status, and further lines. A batch shows its medians."""
    shapes = ", ".join("x".join(map(str, U.shape[-2:])) for U in result.factors)
    head = [("Factors", shapes), ("Converged", _how_many(result.converged))]
    if result.status is not None and result.converged.ndim:
        head += failures(result)
    elif result.status is not None:
        head.append(("", result.reason))
    batch = tuple(result.converged.shape)
    title = type(result).__name__ + f", a batch of shape {batch}" * bool(batch)
    return f"{title}\n{layout([*head, *lines])}"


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


class _Judged:
    """A result whose last fields, which differ between results, include a ``status``."""

    status: ResultArray | None = None

    @property
    def reason(self) -> Any:
        """The status in words: a string, or for a batch a numpy array of them."""
        if self.status is None:
            return None
        return in_words(self.status, Wording.DECOMPOSITION)


@dataclass(frozen=True, eq=False, repr=False)
class Decomposition(_Judged):
    """The outcome of a decomposition, for each problem of a batch.

    Results index as TensorLy's do: ``fit[1]`` is a part of the model, and not a problem of the
    batch as it is for an estimate. The batch's shape is that of ``converged``.

    Attributes
    ----------
    factors : list of arrays
        The factor matrices in the order of the modes, fixed ones included.
    converged : bool array, shape (...)
        Whether ``status`` is ``CONVERGED``.
    n_iter : int array, shape (...)
        Iterations on the full data, of the start that won.
    errors : array, shape (..., iterations)
        The residual's norm over the data's, after each iteration of that start. A problem that
        stopped before the others repeats its last value.
    status : int array, shape (...)
        As a :class:`~tucker_ris.Status`. For :func:`constrained_tucker`, ``CONVERGED`` says that
        this is the best fit of its model. For the others it says that the stopping rule was met,
        which a local minimum does too.
    """

    factors: list[ResultArray]
    converged: ResultArray
    n_iter: ResultArray
    errors: ResultArray

    @property
    def explained(self) -> ResultArray:
        """The share of the data's energy that the fit explains, with shape (...)."""
        return 1 - self.errors[..., -1] ** 2

    @property
    def _batch(self) -> tuple[int, ...]:
        return tuple(self.errors.shape[:-1])

    def _lines(self) -> Iterator[Line]:
        explained, error = typical(self.explained), typical(self.errors[..., -1])
        yield "Explained", f"{explained:.2%} of the energy, at a relative error of {error:.3g}"

    def __repr__(self) -> str:
        return _summary(self, self._lines())


@dataclass(frozen=True, eq=False, repr=False)
class TuckerDecomposition(Decomposition, Unpackable):
    """A :class:`Decomposition` that unpacks as ``core, factors``, like a ``TuckerTensor``.

    TensorLy's functions take the result of a single problem; :meth:`to_tensor` also takes a batch.

    Attributes
    ----------
    core : array, SparseCore or KhatriRaoCore
        With the fitted values of any free entries. Unpacking makes it dense.
    n_starts, n_agreeing : int arrays, shape (...)
        The starts that were tried, and how many of them ended at this fit.
    free_core_explained : array, shape (...)
        The share of the data's energy that a Tucker model of the same ranks explains, with its
        core and all its factors free. Compare it with :attr:`explained`. It is one where such a
        model is as large as the data, and then says nothing.
    suits_data : bool array, shape (...)
        False if that free core, or one more component, explains clearly more than this fit: more
        than chance allows, and also half of the residual's energy or 1 % of the data's. Where a
        free core says nothing, it is also false if setting the fixed factors free gains as much,
        or if random factors in their place fit about as well.
    prediction_error : array of shape (...), or None if no entry is missing
        The error to expect between the fit and a measurement of the missing entries, over the size
        of those that were seen. It is NaN where the factors are too large to compute it.
    completion_error : array of shape (...), or None if no entry is missing
        The part of that error which comes from uncertain factors. It leaves out the residual, so
        it is the error against noise-free data only if the model is exact.
    degenerate : bool array, shape (...)
        True if two components, or all, have ten times the energy of their sum. The fitted tensor
        may still be the best there is, but do not interpret the factors. A component is one entry
        of a CP core, or one block of a block-term core. A dense core has one, and is never named.
        Nor is the fit of a matrix, or one with a single free factor.

    Notes
    -----
    :func:`tals` leaves the last five ``None``.
    """

    core: ResultArray | SparseCore | KhatriRaoCore
    status: ResultArray | None = None
    n_starts: ResultArray | None = None
    n_agreeing: ResultArray | None = None
    free_core_explained: ResultArray | None = None
    suits_data: ResultArray | None = None
    completion_error: ResultArray | None = None
    degenerate: ResultArray | None = None
    _at_noise_level: ResultArray | None = None
    prediction_error: ResultArray | None = None

    def _lines(self) -> Iterator[Line]:
        yield from super()._lines()
        if self.prediction_error is not None and self.completion_error is not None:
            whole, own = typical(self.prediction_error), typical(self.completion_error)
            words = f"expect an error of {whole:.2g}, of which {own:.2g} from uncertain factors"
            yield (
                "Missing",
                "too large a model to estimate their error" if np.isnan(whole) else words,
            )
        if self.suits_data is not None and self.degenerate is not None:
            yield "Suits the data", _how_many(self.suits_data)
            yield "Degenerate", _how_many(self.degenerate)
        if self.n_starts is not None and self.n_agreeing is not None:
            yield "Starts", f"{typical(self.n_agreeing):g} of {typical(self.n_starts):g} agree"

    @property
    def reason(self) -> Any:
        """The status in words: a string, or for a batch a numpy array of them."""
        if self.status is None or self.suits_data is None:
            return super().reason
        words, converged = np.array(super().reason, object), to_numpy(self.converged)
        best, misfit = map(Wording.DECOMPOSITION, (Status.CONVERGED, Status.MODEL_MISMATCH))
        words[converged & to_numpy(self._at_noise_level)] = Status.CONVERGED.reason
        words[converged & ~to_numpy(self.suits_data)] = f"{best}, but {misfit}"
        words[to_numpy(self.degenerate)] += f"; {DEGENERATE}"
        return words[()]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the data, and of :meth:`to_tensor`."""
        return (*self._batch, *(U.shape[-2] for U in self.factors))

    def _pair(self) -> tuple[Array, list[Array]]:
        if isinstance(self.core, SparseCore | KhatriRaoCore):
            return self.core.to_dense(self.factors[0]), self.factors
        return self.core, self.factors

    @on_input_device
    def to_tensor(self) -> ResultArray:
        """Return the fitted tensor, in the shape of the data."""
        if isinstance(self.core, SparseCore | KhatriRaoCore):
            return self.core.to_tensor(self.factors)
        return multi_mode_dot(self.core, dict(enumerate(self.factors)), len(self.factors))


@dataclass(frozen=True, eq=False, repr=False)
class KhatriRaoDecomposition(Decomposition, Unpackable):
    """A :class:`Decomposition` that unpacks as ``weights, factors``, like a ``CPTensor``.

    ``tensorly.cp_to_tensor`` gives the sum of the fitted columns, folded to a tensor.
    """

    status: ResultArray = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the data, and of :meth:`to_tensor`."""
        rows = math.prod(U.shape[-2] for U in self.factors)
        return (*self._batch, rows, self.factors[0].shape[-1])

    @property
    @on_input_device
    def weights(self) -> ResultArray:
        """Ones, of shape (..., R): the first factor carries each column's scale."""
        first = self.factors[0]
        return ops.ones((*first.shape[:-2], first.shape[-1]), first)

    def _pair(self) -> tuple[Array, list[Array]]:
        return self.weights, self.factors

    @on_input_device
    def to_tensor(self) -> ResultArray:
        """Return the fitted matrix, in the shape of the data."""
        return khatri_rao(self.factors)


@dataclass(frozen=True, eq=False, repr=False)
class KroneckerDecomposition(Decomposition):
    """A :class:`Decomposition` that unpacks as its factors, for ``tensorly.tenalg.kronecker``."""

    status: ResultArray | None = None

    def __iter__(self) -> Iterator[ResultArray]:
        return iter(self.factors)

    def __len__(self) -> int:
        return len(self.factors)

    def __getitem__(self, index: int | slice) -> Any:
        return self.factors[index]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the data, and of :meth:`to_tensor`."""
        return (*self._batch, *(math.prod(U.shape[n] for U in self.factors) for n in (-2, -1)))

    @on_input_device
    def to_tensor(self) -> ResultArray:
        """Return the fitted matrix, in the shape of the data."""
        return reduce(kron, self.factors)


@dataclass(frozen=True, eq=False, repr=False)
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

    factors: list[ResultArray]
    converged: ResultArray
    status: ResultArray
    n_iter: ResultArray
    misfit: ResultArray
    noise_variance: ResultArray
    fixed_factors: tuple[ResultArray, ResultArray] | None = None
    offsets: tuple[ResultArray, ResultArray] | None = None
    phases: ResultArray | None = None

    def __repr__(self) -> str:
        return _summary(
            self, [("Misfit", f"{typical(self.misfit):.3g}, where noise alone gives 1")]
        )

    @property
    def reason(self) -> Any:
        """The status in words: a string, or for a batch a numpy array of them."""
        return in_words(self.status, lambda code: code.reason)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the data, and of :meth:`to_tensor`."""
        (A, S, G), (B, _, _) = self._sides()
        return (*A.shape[:-1], B.shape[-2], S.shape[-2], G.shape[-2])

    def _sides(self) -> list[tuple[Array, Array, Array]]:
        """Return each side's own factor, and its shares of the last two."""
        if self.fixed_factors is None:
            raise ValueError("This result does not hold the fixed factors.")
        sides = []
        for index, S in enumerate(self.fixed_factors):
            pair = Pair(*self.factors[index::2])
            if self.offsets is not None:
                pair = pair.with_offset(self.offsets[index])
                S = tl.concatenate([S, ops.ones((S.shape[0], pair.G.shape[-2]), S)], axis=1)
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
    def to_tensor(self) -> ResultArray:
        """Return the fitted tensor, in the shape of the data."""
        a, b = (
            tl.moveaxis(Pair(H, G).columns() @ S.swapaxes(-1, -2)[..., None, :, :], -3, -1)
            for H, S, G in self._sides()
        )
        return a[..., :, None, :, :] * b[..., None, :, :, :]
