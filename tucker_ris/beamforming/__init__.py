"""Surface phases, precoders and rates.

This is what the layer offers to those above it. Users import from ``tucker_ris``.
"""

from ._beamform import Options, admit_beam_options, beamform, design_beams
from ._beams import Beams
from ._objective import Cascade, cascade_of
from ._rates import achievable_rate

__all__ = [
    "Beams",
    "Cascade",
    "Options",
    "achievable_rate",
    "admit_beam_options",
    "beamform",
    "cascade_of",
    "design_beams",
]
