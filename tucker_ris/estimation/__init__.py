"""Estimators, the bound and identifiability.

This is what the layer offers to those above it. Users import from ``tucker_ris``.
"""

from ._bound import ALIGNMENTS, DIRECT_QUANTITIES, QUANTITIES, bounds, check_bound, cramer_rao_bound
from ._calibrate import calibrate
from ._estimate import estimate
from ._expected import expected_nmse
from ._fdd import FddEstimate, estimate_fdd, factorized, fdd_filters
from ._identifiability import METHODS, Identifiability, IdentifiabilityError, check_identifiability
from ._request import admit_options, admit_request, refuse_for_tals
from ._result import NOISELESS_DB, Estimate, listing

__all__ = [
    "ALIGNMENTS",
    "DIRECT_QUANTITIES",
    "METHODS",
    "NOISELESS_DB",
    "QUANTITIES",
    "Estimate",
    "FddEstimate",
    "Identifiability",
    "IdentifiabilityError",
    "admit_options",
    "admit_request",
    "bounds",
    "calibrate",
    "check_bound",
    "check_identifiability",
    "cramer_rao_bound",
    "estimate",
    "estimate_fdd",
    "expected_nmse",
    "factorized",
    "fdd_filters",
    "listing",
    "refuse_for_tals",
]
