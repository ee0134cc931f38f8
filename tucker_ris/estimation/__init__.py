"""Estimators, the bound and identifiability.

This is what the layer offers to those above it. Users import from ``tucker_ris``.
"""

from ._bound import ALIGNMENTS, QUANTITIES, bounds, check_bound_memory, cramer_rao_bound
from ._estimate import admit_options, admit_request, estimate
from ._fdd import FddEstimate, estimate_fdd, fdd_filters
from ._identifiability import (
    METHODS,
    Identifiability,
    IdentifiabilityError,
    check_identifiability,
    require_identifiable,
)
from ._result import Estimate

__all__ = [
    "ALIGNMENTS",
    "METHODS",
    "QUANTITIES",
    "Estimate",
    "FddEstimate",
    "Identifiability",
    "IdentifiabilityError",
    "admit_options",
    "admit_request",
    "bounds",
    "check_bound_memory",
    "check_identifiability",
    "cramer_rao_bound",
    "estimate",
    "estimate_fdd",
    "fdd_filters",
    "require_identifiable",
]
