r"""Maximum likelihood for the Tucker-4 model whose last factor is a Khatri-Rao product.

Every slice of that model has rank one::

    X[:, :, k, l] = a (b + v)^T + W,   a = H1 (S1[k] * G1[l]),   b = H2 (S2[k] * G2[l])

``a`` and ``b`` are the slice's *fibres*, and each comes from one *side* (H, G, S). ``W`` is
additive noise of variance ``sigma2``. ``v`` is noise on the second fibre, with a variance
``nu`` for each ``l``; without it the likelihood is that of least squares.

Arrays here have one batch axis, and ``k`` comes last so that the long axis is contiguous:
slices are (B, L, I, J, K), fibres (B, L, I, K) and (B, L, J, K).
"""

from .likelihood import Data, evaluate
from .model import Model, Pair
from .rank import generic_nullity, information_at
from .search import maximize_likelihood, quick_start, starts
from .selection import Fit, best_of, conclude, is_rich

__all__ = [
    "Data",
    "Fit",
    "Model",
    "Pair",
    "best_of",
    "conclude",
    "evaluate",
    "generic_nullity",
    "information_at",
    "is_rich",
    "maximize_likelihood",
    "quick_start",
    "starts",
]
