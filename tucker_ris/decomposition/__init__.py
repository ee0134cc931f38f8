"""Known-core Tucker, Khatri-Rao and Kronecker factorisations, real or complex and batched."""

from ._builders import block_term_core, cp_core
from ._classes import (
    TALS,
    ConstrainedTucker,
    KhatriRaoFactorization,
    KhatriRaoTucker,
    KroneckerFactorization,
)
from ._constrained_tucker import constrained_tucker
from ._core import KhatriRaoCore
from ._khatri_rao import khatri_rao_factorization
from ._khatri_rao_tucker import khatri_rao_tucker
from ._kronecker import kronecker_factorization
from ._result import (
    Decomposition,
    KhatriRaoDecomposition,
    KroneckerDecomposition,
    StructuredDecomposition,
    TuckerDecomposition,
)
from ._sparse_core import SparseCore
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
    "KroneckerDecomposition",
    "KroneckerFactorization",
    "SparseCore",
    "StructuredDecomposition",
    "TuckerDecomposition",
    "block_term_core",
    "constrained_tucker",
    "cp_core",
    "khatri_rao_factorization",
    "khatri_rao_tucker",
    "kronecker_factorization",
    "tals",
]
