"""The paper's benchmarks, in which each end estimates its own link and feeds the result back."""

from .estimator import (
    channels_from_one_way,
    estimate_fdd,
    factorized,
    fdd_filters,
    fdd_with_feedback,
)
from .result import FddEstimate

__all__ = [
    "FddEstimate",
    "channels_from_one_way",
    "estimate_fdd",
    "factorized",
    "fdd_filters",
    "fdd_with_feedback",
]
