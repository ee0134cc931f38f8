"""The paths that a surface sees: their directions, powers and delays.

``_cascades.py`` reads what matters from any kind of estimate. ``_pursuit.py`` then adds curved
wavefronts one at a time, each from the best cell of a grid, and refines all of them together.
``_detection.py`` says how many of them stand out from a channel with no directions. Fronts that the
surface cannot resolve count as one path. ``_delays.py`` finds each path's delay on a band.

A cascade is the product of two hops, so a front has the sum of their direction cosines.
``_find_paths.py`` takes the source's away, and ``_paths.py`` holds, prints and draws the result.
"""

from ._find_paths import find_paths
from ._paths import Paths

__all__ = ["Paths", "find_paths"]
