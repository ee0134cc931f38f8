r"""The one-way link: its terms for each block, its priors, and its verdict. This layer is internal.

Block k of a capture, on one subcarrier f and one pair of antennas, is::

    y = gain[k] exp(j phase[k] - j 2 pi f delay[k]) (direct + patterns[k] @ elements + noise)

``_solve`` lists the stages of an estimate, and ``docs/architecture.rst`` explains them.
"""

from ._bound import least_errors
from ._least_squares import n_draws
from ._noise import MEASURED_SLACK, STATED_SLACK, Noise
from ._power import fit_power, power_bytes
from ._problem import Model
from ._repeats import Repeats
from ._solve import Solution, solve
from ._spoilt import measured_blocks, measured_subcarriers
from ._terms import TERMS, Grid

__all__ = [
    "MEASURED_SLACK",
    "STATED_SLACK",
    "TERMS",
    "Grid",
    "Model",
    "Noise",
    "Repeats",
    "Solution",
    "fit_power",
    "least_errors",
    "measured_blocks",
    "measured_subcarriers",
    "n_draws",
    "power_bytes",
    "solve",
]
