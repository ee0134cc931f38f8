"""Estimators, the bound and identifiability.

This is what the layer offers to those above it. Users import from ``tucker_ris``.
"""

from ._bound import ALIGNMENTS, DIRECT_QUANTITIES, QUANTITIES, bounds, check_bound, cramer_rao_bound
from ._calibrate import calibrate
from ._error_energy import over_band
from ._estimate import estimate
from ._expected import expected_nmse
from ._fdd import channels_from_one_way, estimate_fdd, factorized, fdd_filters
from ._fdd_result import FddEstimate
from ._identifiability import METHODS, Identifiability, IdentifiabilityError, check_identifiability
from ._one_way import estimate_one_way
from ._one_way_bound import cramer_rao_bound_one_way
from ._one_way_inputs import admit_surface_shape
from ._one_way_result import OneWayEstimate
from ._plots import plot_settings
from ._power import estimate_from_power
from ._power_result import PowerEstimate
from ._request import admit_options, admit_request, admit_short, refuse_for_short, refuse_for_tals
from ._result import Estimate, summary
from ._short import short_halves
from ._summary import (
    NOISELESS_DB,
    Line,
    counts_failures,
    failures,
    layout,
    listing,
    sizes_line,
    snr_text,
    typical,
)
from ._surface_fit import caveats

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
    "Line",
    "OneWayEstimate",
    "PowerEstimate",
    "admit_options",
    "admit_request",
    "admit_short",
    "admit_surface_shape",
    "bounds",
    "calibrate",
    "caveats",
    "channels_from_one_way",
    "check_bound",
    "check_identifiability",
    "counts_failures",
    "cramer_rao_bound",
    "cramer_rao_bound_one_way",
    "estimate",
    "estimate_fdd",
    "estimate_from_power",
    "estimate_one_way",
    "expected_nmse",
    "factorized",
    "failures",
    "fdd_filters",
    "layout",
    "listing",
    "over_band",
    "plot_settings",
    "refuse_for_short",
    "refuse_for_tals",
    "short_halves",
    "sizes_line",
    "snr_text",
    "summary",
    "typical",
]
