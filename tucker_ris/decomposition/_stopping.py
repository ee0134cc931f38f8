"""The stopping rule of the alternating solvers."""

from dataclasses import dataclass

from .._checks import check_choice, check_count, check_number
from ..backend import Array, Derived, ops


@dataclass(frozen=True)
class StoppingRule:
    """When an alternating solver stops, judged on the squared error."""

    n_iter_max: int
    tol: float
    kind: str = "relative"

    def __post_init__(self) -> None:
        check_count("n_iter_max", self.n_iter_max)
        check_number("tol", self.tol, 0)
        check_choice("stopping", self.kind, ("relative", "absolute"))

    @property
    def fixes_iterations(self) -> bool:
        """Whether the caller asked for all the iterations, so that the limit is no fault."""
        return self.tol == 0

    def is_met(self, previous: Array, error: Array, norm: Array) -> Derived:
        """Compare two squared errors, both relative to the data's squared ``norm``."""
        if self.fixes_iterations:
            return error < 0
        if self.kind == "absolute":
            return ops.isfinite(previous) & (abs(previous - error) ** 0.5 * norm <= self.tol**0.5)
        rounding = (4 * ops.eps(error)) ** 2
        # An exact update cannot raise the error, so a rise is rounding and counts as no change.
        return (error >= (1 - self.tol) * previous) | (error <= rounding)
