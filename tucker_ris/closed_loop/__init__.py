"""The paper's product: all four channels from one echo of the base station's pilots."""

from .bound import (
    ALIGNMENTS,
    DIRECT_QUANTITIES,
    QUANTITIES,
    bounds,
    by_quantity,
    check_bound,
    cramer_rao_bound,
)
from .cascade import split_cascade
from .error_energy import over_band
from .estimator import estimate
from .identifiability import METHODS, Identifiability, check_identifiability
from .request import admit_options, admit_request, admit_short, refuse_for_short, refuse_for_tals
from .result import Estimate, link_errors, summary
from .short_training import short_halves
from .sounding import calibrate

__all__ = [
    "ALIGNMENTS",
    "DIRECT_QUANTITIES",
    "METHODS",
    "QUANTITIES",
    "Estimate",
    "Identifiability",
    "admit_options",
    "admit_request",
    "admit_short",
    "bounds",
    "by_quantity",
    "calibrate",
    "check_bound",
    "check_identifiability",
    "cramer_rao_bound",
    "estimate",
    "link_errors",
    "over_band",
    "refuse_for_short",
    "refuse_for_tals",
    "short_halves",
    "split_cascade",
    "summary",
]
