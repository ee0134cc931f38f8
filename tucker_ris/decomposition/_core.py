"""The Khatri-Rao-structured Tucker core, kept implicit."""

from collections.abc import Sequence
from dataclasses import dataclass

import tensorly as tl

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
)
from ..tenalg import common_batch
from ._arguments import promote


def core_product(A: Array, B: Array, S: Array, G: Array) -> Array:
    """Multiply the structured core by its four factors, without forming it."""
    (I, R1), (J, R2), K, L = A.shape[-2:], B.shape[-2:], S.shape[-2], G.shape[-2]
    weights = S[..., :, None, :] * G[..., None, :, :]
    right = weights.reshape(*weights.shape[:-3], K * L * R2, R1) @ A.swapaxes(-1, -2)
    right = tl.moveaxis(right.reshape(*right.shape[:-2], K * L, R2, I), (-1, -2), (-3, -2))
    product = B[..., None, :, :] @ ops.contiguous(right)
    return product.reshape(*product.shape[:-3], I, J, K, L)


@dataclass(frozen=True)
class KhatriRaoCore:
    r"""The sparse core of the Tucker-4 model, stored as its two ranks.

    .. math:: \mathcal{R}[u, d, dR_1 + u, dR_1 + u] = 1,

    and every other entry is zero. Its multimode unfolding is the Khatri-Rao product of two
    identity matrices.

    Parameters
    ----------
    first_rank, second_rank : int
        :math:`R_1` and :math:`R_2`, the numbers of columns of the first two factors.

    Examples
    --------
    >>> from tucker_ris.decomposition import KhatriRaoCore
    >>> core = KhatriRaoCore(2, 3)
    >>> core.shape
    (2, 3, 6, 6)
    >>> int(np.count_nonzero(core.to_dense()))
    6
    """

    first_rank: int
    second_rank: int

    def __post_init__(self) -> None:
        check_count("first_rank", self.first_rank)
        check_count("second_rank", self.second_rank)

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """The shape of the dense core."""
        pairs = self.first_rank * self.second_rank
        return self.first_rank, self.second_rank, pairs, pairs

    @on_input_device
    def to_dense(self, like: ArrayLike | None = None) -> ResultArray:
        """Return the dense core, which ``tensorly.tucker_to_tensor`` accepts.

        Parameters
        ----------
        like : array, optional
            Gives dtype and device. The default is complex, as configured.

        Returns
        -------
        array, shape (R1, R2, R1 R2, R1 R2)
        """
        like = from_host(0j) if like is None else check_array("like", like)
        R1, _, pairs, _ = self.shape
        check_memory(
            f"The dense core of shape {self.shape}",
            int(pairs) ** 3 * like.dtype.itemsize,
            "Use KhatriRaoCore.to_tensor() and tals(), which never form it",
        )
        dense, r = ops.zeros(self.shape, like), ops.arange(pairs, like)
        dense[r % R1, r // R1, r, r] = 1
        return dense

    @on_input_device
    def to_tensor(self, factors: Sequence[ArrayLike]) -> ResultArray:
        """Return the Tucker tensor of this core and four factors.

        Parameters
        ----------
        factors : four arrays
            Of shapes (..., I, R1), (..., J, R2), (..., K, R1 R2) and (..., L, R1 R2).

        Returns
        -------
        array, shape (..., I, J, K, L)
        """
        if len(factors) != 4:
            raise ValueError(f"factors must be four matrices, got {len(factors)}.")
        like = check_array("factors[0]", factors[0], min_ndim=2)
        given = {f"factors[{m}]": factor for m, factor in enumerate(factors)}
        named = {name: check_array(name, f, like=like, min_ndim=2) for name, f in given.items()}
        columns = tuple(f.shape[-1] for f in named.values())
        if columns != self.shape:
            raise ValueError(f"The factors must have {self.shape} columns, got {columns}.")
        common_batch({name: tuple(f.shape[:-2]) for name, f in named.items()})
        return core_product(*(promote(f, *named.values()) for f in named.values()))
