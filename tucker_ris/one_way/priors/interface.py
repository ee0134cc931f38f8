"""What every prior offers."""

from typing import Protocol

from ...backend import Array
from ..channel.problem import OneWayFit, OneWayProblem


class Prior(Protocol):
    """Something that is known of a channel, beyond what its samples say."""

    def improve(self, problem: OneWayProblem, aligned: Array, fit: OneWayFit) -> OneWayFit:
        """Return a better fit of the (B, K, J) aligned samples, or ``fit`` where there is none.

        The examples of the error must change as the error does. A prior that works with too few
        blocks for least squares must also test itself on folds, and replace ``fit.comparison``.
        """
