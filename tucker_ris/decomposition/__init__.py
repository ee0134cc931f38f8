"""Known-core Tucker and Khatri-Rao factorisations, for real and complex data in batches."""

from ._classes import TALS, ConstrainedTucker, KhatriRaoFactorization, KhatriRaoTucker
from ._constrained_tucker import constrained_tucker
from ._core import KhatriRaoCore
from ._khatri_rao import khatri_rao_factorization
from ._khatri_rao_tucker import khatri_rao_tucker
from ._result import (
    Decomposition,
    KhatriRaoDecomposition,
    StructuredDecomposition,
    TuckerDecomposition,
)
from ._tals import tals

# What follows is offered to the package's later layers. Only the names in __all__ are public.
# isort: split
from ._alternating import random_starts as random_starts
from ._khatri_rao import split_columns as split_columns
from ._stopping import StoppingRule as StoppingRule
from ._tals import FixedFactor as FixedFactor
from ._tals import solve_tals as solve_tals
from ._tals import tals_bytes as tals_bytes

__all__ = [
    "TALS",
    "ConstrainedTucker",
    "Decomposition",
    "KhatriRaoCore",
    "KhatriRaoDecomposition",
    "KhatriRaoFactorization",
    "KhatriRaoTucker",
    "StructuredDecomposition",
    "TuckerDecomposition",
    "constrained_tucker",
    "khatri_rao_factorization",
    "khatri_rao_tucker",
    "tals",
]
