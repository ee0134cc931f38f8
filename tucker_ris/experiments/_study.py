"""The results of a study, as a tidy table."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .._checks import check_choice, check_keys
from .._files import PathLike, atomic_write
from ..closed_loop import ALIGNMENTS, QUANTITIES
from ._estimators import bound_of, is_checked
from ._figures import plot_table
from ._latex import as_latex
from ._levels import level_axis
from ._scores import BOUND, ONE_WAY_BOUND, REFERENCES
from ._store import Store
from ._tables import (
    NMSE_QUANTITIES,
    RATE_QUANTITIES,
    as_csv,
    as_text,
    nmse_rows,
    noisy_runs,
    rate_rows,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What :func:`sweep` measured. Its arrays are numpy's, whatever the backend.

    Printing it gives a table of the means.

    Attributes
    ----------
    configuration : dict
        All that decides the result, the seed included.
    package_version : str
        The release that finished the study.
    nmse : array, shape (points, runs, estimators, alignments, 6)
        Every run's linear NMSE. Points run over the protocols and, fastest, the SNRs. The last
        axis follows the keys of :func:`nmse`, with NaN for what an estimator does not give. It
        has 8 entries if the channels have a direct path.
    bound : array, shape (points, runs, alignments, 6)
        The closed loop's; NaN if no estimator needed it.
    converged : bool array, shape (points, runs, estimators)
    rate : array of shape (points, runs, estimators, 2), or None
        In bit/s/Hz, for the downlink and the uplink, if the study has rates.
    reference_rate : array of shape (points, runs, 2, 2), or None
        Likewise, for beams from the true channels and for a random surface.
    checked : bool array, shape (points, runs, estimators)
        Whether the estimator judged its own fit. If not, ``converged`` says only that it is finite.
    seconds : array, shape (points, runs, estimators)
        The time that the estimator took, as the mean of its batch; NaN if it was not stored.
    one_way_bound : array like ``bound``, or None
        That of each direction from its own pilots, for the cascades and the direct paths. It is NaN
        where the blocks are too few for least squares.
    own_bound : array like ``nmse``, or None
        Each estimator's bound, if any has a protocol of its own. Such an estimator has one place on
        the axis of estimators for each of its protocols.
    """

    configuration: dict[str, Any]
    package_version: str
    nmse: NDArray[Any]
    bound: NDArray[Any]
    converged: NDArray[Any]
    rate: NDArray[Any] | None = None
    reference_rate: NDArray[Any] | None = None
    checked: Any = None
    seconds: Any = None
    one_way_bound: NDArray[Any] | None = None
    own_bound: NDArray[Any] | None = None

    def __post_init__(self) -> None:
        if self.checked is None:
            known = [is_checked(x) for x in self.configuration["estimators"]]
            object.__setattr__(self, "checked", np.broadcast_to(known, self.converged.shape))
        if self.seconds is None:
            object.__setattr__(self, "seconds", np.full(self.converged.shape, np.nan))

    @cached_property
    def _own_bounds(self) -> NDArray[Any]:
        """The bound that holds for each estimator, in the shape of ``nmse``."""
        if self.own_bound is not None:
            return self.own_bound
        stored, bounds = {BOUND: self.bound, ONE_WAY_BOUND: self.one_way_bound}, []
        for estimator in self.configuration["estimators"]:
            bound = stored.get(bound_of(estimator) or "")
            bounds.append(np.full_like(self.bound, np.nan) if bound is None else bound)
        return np.stack(bounds, axis=2)

    @property
    def _axes(self) -> list[str]:
        """The columns that place a row on the grid."""
        return [
            level_axis(self.configuration),
            *self.configuration["protocols"][0],
            "coherence_slots",
        ]

    @cached_property
    def table(self) -> list[dict[str, Any]]:
        """One row for each point, estimator, alignment and quantity, as pandas accepts them.

        Besides those, the columns are ``n_runs``, ``n_failed``, ``mean_db`` with its 95 %
        bootstrap interval ``ci_low_db`` to ``ci_high_db``, ``median_db``, ``bound_mean_db``,
        ``bound_median_db``, ``n_unchecked``, ``seconds`` for each run, and ``n_noisy``. Runs that
        failed are counted, and stay in every statistic. One whose estimate is not finite has the
        error of no estimate, 0 dB. ``n_noisy`` counts those of the ``n_failed`` that lie within
        3 dB of their bound: they were flagged for their noise, and did not go wrong.
        """
        return list(
            nmse_rows(
                self.configuration,
                self.nmse,
                self._own_bounds,
                self.converged,
                self.checked,
                self.seconds,
            )
        )

    @cached_property
    def rate_table(self) -> list[dict[str, Any]]:
        """The rows for ``rate_d`` and ``rate_u``, and ``net_rate_d`` and ``net_rate_u``.

        They have ``mean``, ``ci_low``, ``ci_high`` and ``median`` in bit/s/Hz, and
        ``training_slots``. The estimators include ``"true channels"`` and ``"random surface"``,
        which are charged no training.
        """
        if self.rate is None or self.reference_rate is None:
            return []
        rates = np.concatenate([self.rate, self.reference_rate], axis=2)
        direct = self.nmse.shape[-1] > len(QUANTITIES)
        noisy = noisy_runs(self.configuration, self.nmse, self._own_bounds, self.converged)
        return list(rate_rows(self.configuration, rates, self.converged, noisy, direct))

    def select(self, **columns: Any) -> list[dict[str, Any]]:
        """Return the rows of :attr:`table` that have these values; for a rate, of its table."""
        for key, valid in (
            ("quantity", NMSE_QUANTITIES + RATE_QUANTITIES),
            ("alignment", ALIGNMENTS),
        ):
            if key in columns:
                check_choice(key, columns[key], valid)
        rows = self.rate_table if columns.get("quantity") in RATE_QUANTITIES else self.table
        if rows:
            check_keys("the table's columns", columns, rows[0])
        for key in columns.keys() & {"estimator", "patterns"} if rows else ():
            named = dict.fromkeys(row[key] for row in self.table + self.rate_table)
            check_choice(f"In this study, {key}", columns[key], named)
        for key in columns.keys() & set(self._axes) if rows else ():
            if columns[key] not in (grid := list(dict.fromkeys(row[key] for row in rows))):
                raise ValueError(f"In this study, {key} cannot be {columns[key]!r}. Valid: {grid}.")
        return [row for row in rows if all(row[k] == v for k, v in columns.items())]

    def to_csv(self, path: PathLike, rates: bool = False) -> None:
        """Write :attr:`table`, or :attr:`rate_table`, as CSV in UTF-8.

        A label that a spreadsheet would take for a formula gets an apostrophe before it.
        """
        if rates and not self.rate_table:
            raise ValueError("This study has no rates. Run it with rates=True.")
        with atomic_write(path) as stream:
            stream.write(as_csv(self.rate_table if rates else self.table))

    def to_latex(
        self, quantities: str | Sequence[str] = ("cascade_d", "cascade_u"), **columns: Any
    ) -> str:
        """Return a ``tabular`` of the means, their 95 % intervals, and the runs that failed.

        It needs no LaTeX package. Labels are escaped, so they print as they were written.
        Scripts other than Latin and Greek need XeLaTeX or LuaLaTeX.

        Parameters
        ----------
        quantities, **columns
            As in :meth:`plot`. Each quantity is a column.
        """
        return as_latex(self._by_quantity(quantities, columns), self._axes)

    def _by_quantity(
        self, quantities: str | Sequence[str], columns: dict[str, Any]
    ) -> dict[str, list[dict[str, Any]]]:
        tables, first = {}, {"alignment": self.configuration["alignment"][0]}
        for quantity in [quantities] if isinstance(quantities, str) else quantities:
            default = {} if quantity in RATE_QUANTITIES else first
            tables[quantity] = self.select(**default | columns | {"quantity": quantity})
        return tables

    def plot(
        self,
        quantities: str | Sequence[str] = ("cascade_d", "cascade_u"),
        x: str | None = None,
        *,
        statistic: str = "mean",
        figure: "Figure | None" = None,
        size: str = "screen",
        axes: "Axes | Sequence[Axes] | None" = None,
        **columns: Any,
    ) -> "Figure":
        """Draw one panel for each quantity. This needs the ``plot`` extra.

        A cross marks each point at which runs failed, with their number. Runs that were flagged
        but lie on their bound are merely noisy, and get a grey ring instead.

        Parameters
        ----------
        quantities : str or sequence of str
            Keys of :func:`nmse`, or the quantities of :attr:`rate_table`.
        x : str, optional
            The column on the horizontal axis; by default the SNR, or else a size that varies.
        statistic : {"mean", "median"}
            The mean comes with its confidence interval.
        figure : matplotlib.figure.Figure, optional
            To draw in, such as one from ``pyplot.figure()``. By default a new one, which a
            notebook shows, and which saves its PDF with the fonts that IEEE accepts.
        size : {"screen", "column", "page"}
            ``"column"`` is 3.5 inches wide with the panels stacked, and ``"page"`` 7.16 inches.
        axes : matplotlib.axes.Axes or a sequence of them, optional
            Your own, one for each quantity. Their figure's size and layout stay as they are.
        **columns
            Select rows, as in :meth:`select`; by default those of the first alignment.

        Returns
        -------
        matplotlib.figure.Figure
        """
        panels = self._by_quantity(quantities, columns)
        bounds = {x["label"]: bound_of(x) for x in self.configuration["estimators"]}
        bounds |= dict.fromkeys(REFERENCES)
        return plot_table(panels, bounds, self._axes, x, statistic, figure, size, axes)

    def __str__(self) -> str:
        return as_text(self.configuration, self.table, self.rate_table)

    def __repr__(self) -> str:
        labels = list(dict.fromkeys(x["label"] for x in self.configuration["estimators"]))
        return f"Study({labels}, points={self.nmse.shape[0]}, n_runs={self.nmse.shape[1]})"


def load_study(folder: PathLike) -> Study:
    """Open the results that :func:`sweep` stored.

    Parameters
    ----------
    folder : str or path-like

    Returns
    -------
    Study

    See Also
    --------
    sweep, Study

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
