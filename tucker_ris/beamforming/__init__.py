"""Surface phases, precoders and rates.

This is what the layer offers to those above it. Users import from ``tucker_ris``.
"""

from ._achievable import achievable_rate
from ._beamform import Options, admit_beam_options, beamform, design_beams
from ._beams import BEAM_LAYOUTS, Beams, Prediction, admit_weights
from ._objective import Cascade, cascade_of
from ._one_way import OneWayBeams, beamform_one_way, has_named_states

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
