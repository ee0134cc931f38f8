"""The paper's product: all four channels from one echo of the base station's pilots.

``paper.py`` is the published estimator: matched filter, TALS and KRF. ``estimator.py`` is the call
:func:`estimate`. It checks the request (``request.py``), picks a route from the table in
``routes.py``, and hands that route the batch in chunks (``problems.py``):

- ``narrowband.py``, for maximum likelihood or for the paper's estimator;
- ``band.py``, for maximum likelihood on all subcarriers of a link at once;
- ``short_training.py``, which turns each half of a few anchored blocks into a one-way link.

In each, ``receiver.py`` removes the pilots and the code, which leaves one M x M *slice* for each
block and terminal antenna, and ``scales.py`` turns the fit back into physical channels. Maximum
likelihood itself is the ``likelihood`` layer. That also serves a public decomposition, so it has
its own words for the link:

========================================  =====================================================
radio                                     ``likelihood``
========================================  =====================================================
uplink, downlink                          the first and the second *side*
the vectors a and b of a slice            the first and the second *fibre*
the base station's noise, the terminal's  additive noise ``sigma2``, fibre noise ``nu``
the direct path, the block phases         the optional *terms*: the offset, the phases
a known H, a lost block                   a fixed H, a weight of zero
slots beyond M, which hold noise alone    *spare* columns
========================================  =====================================================

Users import from ``tucker_ris``. What follows is offered to the later layers.
"""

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
from .request import admit_options, admit_request, admit_short
from .result import Estimate, link_errors, summary
from .routes import SHORT_TRAINING, choose_route
from .short_training import short_halves
from .sounding import calibrate
from .tracking.follow import track

__all__ = [
    "ALIGNMENTS",
    "DIRECT_QUANTITIES",
    "METHODS",
    "QUANTITIES",
    "SHORT_TRAINING",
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
    "choose_route",
    "cramer_rao_bound",
    "estimate",
    "link_errors",
    "over_band",
    "short_halves",
    "split_cascade",
    "summary",
    "track",
]
