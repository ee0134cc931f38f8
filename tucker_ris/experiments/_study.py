"""The results of a study, as a tidy table."""

import csv
import io
import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .._checks import check_keys
from .._files import PathLike, atomic_write
from ..estimation import QUANTITIES
from ._estimators import FDD_METHODS
from ._figures import plot_table
from ._store import Store

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RESAMPLES = 1000


def _db(x: Any) -> float:
    return -math.inf if x == 0 else 10 * math.log10(x)


def _intervals(errors: NDArray[Any]) -> NDArray[Any]:
    """Return 95 % bootstrap intervals for the means along the first axis.

    The errors are too skewed for a normal interval, whose lower end would often be negative.
    """
    n, rng = len(errors), np.random.default_rng(0)
    finite = np.isfinite(errors)
    flat = np.where(finite, errors, 0).reshape(n, -1)
    means = [
        np.bincount(rng.integers(n, size=n), minlength=n) @ flat / n for _ in range(_RESAMPLES)
    ]
    ends = np.quantile(means, [0.025, 0.975], axis=0).reshape(2, *errors.shape[1:])
    return np.where(finite.all(0) & (n > 1), ends, math.nan)


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What :func:`sweep` measured. Its arrays are numpy's, whatever the backend.

    Attributes
    ----------
    configuration : dict
        All that decides the result, the seed included.
    package_version : str
        The release that finished the study.
    nmse : array, shape (points, runs, estimators, alignments, 6)
        Every run's linear NMSE. Points run over the protocols and, fastest, the SNRs. The last
        axis follows the keys of :func:`nmse`, with NaN for what an estimator does not give.
    bound : array, shape (points, runs, alignments, 6)
    converged : bool array, shape (points, runs, estimators)
    """

    configuration: dict[str, Any]
    package_version: str
    nmse: NDArray[Any]
    bound: NDArray[Any]
    converged: NDArray[Any]

    @cached_property
    def table(self) -> list[dict[str, Any]]:
        """One row for each point, estimator, alignment and quantity, as pandas accepts them.

        Besides those, the columns are ``n_runs``, ``n_failed``, ``mean_db`` with its 95 %
        bootstrap interval ``ci_low_db`` to ``ci_high_db``, ``median_db``, ``bound_mean_db`` and
        ``bound_median_db``. Runs that failed are counted, and stay in every statistic.
        """
        c, rows = self.configuration, []
        for point, (protocol, snr_db) in enumerate(itertools.product(c["protocols"], c["snr_db"])):
            intervals = _intervals(self.nmse[point])
            for e, a, q in np.ndindex(self.nmse.shape[2:]):
                errors, bound = self.nmse[point, :, e, a, q], self.bound[point, :, a, q]
                if np.isnan(errors).all():
                    continue
                if c["estimators"][e].get("method") in FDD_METHODS:
                    bound = math.nan * bound  # The bound is that of the closed loop.
                rows.append(
                    {
                        **protocol,
                        "snr_db": float(snr_db),
                        "estimator": c["estimators"][e]["label"],
                        "alignment": c["alignment"][a],
                        "quantity": QUANTITIES[q],
                        "n_runs": len(errors),
                        "n_failed": int((~self.converged[point, :, e]).sum()),
                        "mean_db": _db(errors.mean()),
                        "ci_low_db": _db(intervals[0, e, a, q]),
                        "ci_high_db": _db(intervals[1, e, a, q]),
                        "median_db": _db(np.median(errors)),
                        "bound_mean_db": _db(bound.mean()),
                        "bound_median_db": _db(np.median(bound)),
                    }
                )
        return rows

    def select(self, **columns: Any) -> list[dict[str, Any]]:
        """Return the rows of :attr:`table` that have these values."""
        check_keys("the table's columns", columns, self.table[0])
        return [row for row in self.table if all(row[k] == v for k, v in columns.items())]

    def to_csv(self, path: PathLike) -> None:
        """Write :attr:`table` as CSV in UTF-8."""
        text = io.StringIO()
        writer = csv.DictWriter(text, list(self.table[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(self.table)
        with atomic_write(path) as stream:
            stream.write(text.getvalue().encode())

    def plot(
        self,
        quantities: tuple[str, ...] = ("cascade_d", "cascade_u"),
        x: str | None = None,
        *,
        statistic: str = "mean",
        figure: "Figure | None" = None,
        **columns: Any,
    ) -> "Figure":
        """Draw one panel for each quantity, with the bound. This needs the ``plot`` extra.

        Parameters
        ----------
        quantities : tuple of str
        x : str, optional
            The column on the horizontal axis; by default the SNR, or else a size that varies.
        statistic : {"mean", "median"}
            The mean comes with its confidence interval.
        figure : matplotlib.figure.Figure, optional
            To draw in, such as one from ``pyplot.figure()``. By default a new one, to save.
        **columns
            Select rows, as in :meth:`select`; by default those of the first alignment.

        Returns
        -------
        matplotlib.figure.Figure
        """
        rows = self.select(**{"alignment": self.configuration["alignment"][0], **columns})
        return plot_table(rows, quantities, x, statistic, figure)

    def __repr__(self) -> str:
        labels = [estimator["label"] for estimator in self.configuration["estimators"]]
        return f"Study({labels}, points={self.nmse.shape[0]}, n_runs={self.nmse.shape[1]})"


def load_study(folder: PathLike) -> Study:
    """Open the results that :func:`sweep` stored.

    Parameters
    ----------
    folder : str or path-like

    Returns
    -------
    Study

    Examples
    --------
    >>> _ = tr.sweep("fdd_ls", n_runs=2, bound=False, out=folder / "study", progress=False)
    >>> tr.load_study(folder / "study")
    Study(['fdd_ls'], points=1, n_runs=2)
    """
    store = Store(folder)
    description = store.description()
    if (scores := store.results()) is None:
        raise ValueError(f"The study in {folder} is unfinished. Run it again to resume it.")
    return Study(description["configuration"], description["package_version"], **scores)
