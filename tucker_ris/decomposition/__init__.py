"""Known-core Tucker and Khatri-Rao factorisations, for real and complex data in batches."""

from ._classes import TALS, ConstrainedTucker, KhatriRaoFactorization, KhatriRaoTucker
from ._constrained_tucker import constrained_tucker
from ._core import KhatriRaoCore
from ._khatri_rao import khatri_rao_factorization
from ._khatri_rao_tucker import khatri_rao_tucker
from ._result import Decomposition, StructuredDecomposition
from ._tals import tals

__all__ = [
    "TALS",
    "ConstrainedTucker",
    "Decomposition",
    "KhatriRaoCore",
    "KhatriRaoFactorization",
    "KhatriRaoTucker",
    "StructuredDecomposition",
    "constrained_tucker",
    "khatri_rao_factorization",
    "khatri_rao_tucker",
    "tals",
]
