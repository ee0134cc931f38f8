"""What the filter carries from one frame to the next."""

from typing import NamedTuple

from ...backend import Array


class TrackState(NamedTuple):
    """The filter's belief after a frame, in double precision. No array grows with the frames."""

    time: Array
    mean: Array
    covariance: Array
