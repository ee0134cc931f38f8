"""One-way links, from complex samples or from received power alone.

The two calls are ``from_samples.py`` and ``from_power.py``, each with its result. The first checks
a capture, removes the pilots, and hands ``stages.py`` the samples at unit power, as (B, K, J):
links, blocks, and the J antenna pairs and subcarriers of a block. ``report.py`` turns what the
stages found into the result's fields. ``unknown_states.py`` wraps all that for ``learn_states``.

The model is linear in the patterns, apart from the *terms*: the phase, delay and gain by which an
unsynchronised radio multiplies each block. Samples without their terms are called *aligned*.

- ``terms/`` finds which terms a link has, and their values.
- ``channel/`` fits the aligned samples by least squares.
- ``priors/`` improves that fit by what else is known of a channel.
- ``verdict/`` says whether a fit is believed, and why not.
- ``power/`` fits received powers, which are not linear in the patterns.
"""

from .bound import cramer_rao_bound_one_way
from .forecast import Forecast, as_fitted, forecast_of_samples
from .from_power import estimate_from_power
from .from_samples import estimate_one_way
from .inputs import admit_surface_shape
from .power.front_space import FrontSpace
from .power_result import PowerEstimate
from .priors.angular_grid import Angles
from .samples_result import OneWayEstimate
from .shared_result import caveats

__all__ = [
    "Angles",
    "Forecast",
    "FrontSpace",
    "OneWayEstimate",
    "PowerEstimate",
    "admit_surface_shape",
    "as_fitted",
    "caveats",
    "cramer_rao_bound_one_way",
    "estimate_from_power",
    "estimate_one_way",
    "forecast_of_samples",
]
