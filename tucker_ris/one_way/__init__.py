"""One-way links, from complex samples or from received power alone."""

from .bound import cramer_rao_bound_one_way
from .from_power import estimate_from_power
from .from_samples import estimate_one_way
from .inputs import admit_surface_shape
from .power_result import PowerEstimate
from .samples_result import OneWayEstimate
from .shared_result import caveats

__all__ = [
    "OneWayEstimate",
    "PowerEstimate",
    "admit_surface_shape",
    "caveats",
    "cramer_rao_bound_one_way",
    "estimate_from_power",
    "estimate_one_way",
]
