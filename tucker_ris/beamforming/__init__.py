"""Surface phases, precoders and rates.

Both beamformers reach one search through ``_design.py``. ``_schemes.py`` has each way to transmit,
with its rate and the rate's derivative. ``_objective.py`` adds up the directions that share a
surface. Every array there has an axis of subcarriers, of length one for a narrowband link.

``_search.py`` races random starts. All take a few steps of the L-BFGS in ``_ascent.py``, and only
the better ones go on. If the elements have few states (``_alphabet.py``), it then rounds the winner
in many ways and improves each, element by element. This search counts no votes and shares no step
with the estimators, because any beam is a valid answer and only its rate matters.

For a one-way link, ``_gain.py`` says which channel to design for and what the setting promises.
``_aims.py`` puts several receivers into one problem, for the same search.

Below is what the layer offers to those above it. Users import from ``tucker_ris``.
"""

from ._achievable import achievable_rate
from ._beamform import Options, admit_beam_options, beamform, design_beams
from ._beams import BEAM_LAYOUTS, Beams, Prediction, admit_weights
from ._objective import Cascade, cascade_of
from ._one_way import beamform_one_way, has_named_states
from ._one_way_beams import OneWayBeams

__all__ = [
    "BEAM_LAYOUTS",
    "Beams",
    "Cascade",
    "OneWayBeams",
    "Options",
    "Prediction",
    "achievable_rate",
    "admit_beam_options",
    "admit_weights",
    "beamform",
    "beamform_one_way",
    "cascade_of",
    "design_beams",
    "has_named_states",
]
