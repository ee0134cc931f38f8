"""The limits of F tests and t tests."""

from typing import Any

from scipy.special import betainccinv, betaincinv


def f_quantile(dof: Any, reference_dof: Any, chance: float) -> Any:
    """Return the ratio of mean squares that is exceeded with this chance.

    SciPy's own ``fdtri`` can be a thousand times too large in release 1.13, where the reference has
    many degrees of freedom. That would let any fit pass.
    """
    own, other = dof / 2, reference_dof / 2
    return other / own * betainccinv(own, other, chance) / betaincinv(other, own, chance)


def student_quantile(dof: Any, chance: float) -> Any:
    """Return the value that Student's t exceeds with this chance, which is below a half."""
    return f_quantile(1, dof, 2 * chance) ** 0.5
