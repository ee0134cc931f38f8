"""Curves of NMSE and of rates, from a study's tables."""

import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from .._checks import check_choice, require
from .._files import atomic_write
from ._scores import BOUND, ONE_WAY_BOUND, REFERENCES
from ._tables import RATE_QUANTITIES, Row

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FIGURES = {
    "cascaded": ("cascade_d", "cascade_u"),
    "downlink": ("H_d", "G_d"),
    "uplink": ("H_u", "G_u"),
    "direct": ("D_d", "D_u"),
    "rates": ("rate_d", "rate_u"),
    "net_rates": ("net_rate_d", "net_rate_u"),
}
_AXES = {
    "snr_db": "SNR (dB)",
    "power_dbm": "Base station's power (dBm)",
    "n_ris": "RIS elements N",
    "n_blocks": "Blocks K",
    "n_bs": "BS antennas M",
    "n_ut": "UT antennas L",
    "n_slots": "Slots T",
    "n_codes": "Codes P",
    "patterns": "Patterns",
    "coherence_slots": "Coherence time (slots)",
    "speed": "Speed (m/s)",
    "doppler": "Doppler shift (Hz)",
}
_TITLES = {
    "cascade_d": r"Downlink cascade $H_d \diamond G_d$",
    "cascade_u": r"Uplink cascade $H_u \diamond G_u$",
    "rate_d": "Downlink",
    "rate_u": "Uplink",
    "net_rate_d": "Downlink, net of training",
    "net_rate_u": "Uplink, net of training",
}
_UNITS = {"snr_db": "dB", "power_dbm": "dBm", "speed": "m/s"}
_SYMBOLS = {"n_ris": "N", "n_blocks": "K", "n_bs": "M", "n_ut": "L", "n_slots": "T", "n_codes": "P"}
# Each curve has its own marker and dashes, so that it stands apart without its colour.
_MARKERS = "osD^v<>Ph"
_DASHES: tuple[Any, ...] = ("-", (0, (5, 1.5)), (0, (4, 1.2, 1, 1.2)), (0, (2, 1)))
_FILLS = ("none", "full", "left", "bottom", "right")  # For one estimator's several curves.
_FAILED = "Runs failed, and how many"
_BOUNDS = {  # The name, the colour and the dashes of each.
    BOUND: ("Closed-loop", "k", ":"),
    ONE_WAY_BOUND: ("One-way", "0.5", "-."),
}
_NOISY = "Runs flagged, but on their bound"
_BOUND_MARKERS = ("", "+", "1", ".", "2", "|", "3", "4")


class _Size(NamedTuple):
    width: float | None  # In inches; None grows with the panels.
    panel_height: float
    points: float  # Of the font.
    stacked: bool = False


# The widths of IEEE's columns and pages.
_SIZES = {
    "screen": _Size(None, 3.7, 10),
    "column": _Size(3.5, 2.2, 8, stacked=True),
    "page": _Size(7.16, 2.6, 8),
}


def _series(rows: Sequence[Row], grid: Sequence[str], x: str) -> list[str]:
    """Return the fewest columns, besides ``x``, that tell each estimator's points apart."""

    def distinct(columns: Sequence[str]) -> int:
        return len({tuple(row[c] for c in columns) for row in rows})

    chosen = ["estimator", x]
    for column in grid:
        if distinct([*chosen, column]) > distinct(chosen):
            chosen.append(column)
    return chosen[2:]


def _name(first: str, series: Sequence[str], values: Sequence[Any]) -> str:
    parts = []
    for column, value in zip(series, values, strict=True):
        if column in _SYMBOLS:
            parts.append(f"{_SYMBOLS[column]} = {value}")
        elif column in _UNITS:
            parts.append(f"{value:g} {_UNITS[column]}")
        elif column == "patterns":
            parts.append(value)
        else:
            parts.append(f"{column} = {value}")
    return ", ".join([first, *parts])


def _escaped(label: str) -> str:
    """Return a line's own label, which is safe in a legend that the user makes."""
    return label.replace("$", r"\$")


class _Curves:
    """What the panels of a figure share."""

    def __init__(
        self,
        rows: Sequence[Row],
        bounds: Mapping[str, str | None],
        grid: Sequence[str],
        x: str,
        statistic: str,
        points: float,
    ) -> None:
        self.x, self.statistic, self.points = x, statistic, points
        self.series, self.bounds = _series(rows, grid, x), bounds
        self.is_ordered = all(isinstance(row[x], int | float) for row in rows)
        trained = [row[x] for row in rows if row["estimator"] not in REFERENCES] or [rows[0][x]]
        self.span = (min(trained), max(trained)) if self.is_ordered else (0, 0)
        self.keys = list(dict.fromkeys(self.key(row) for row in rows))
        self.entries: dict[str, Any] = {}  # Of the legend: a line for each label.
        self.groups = list(dict.fromkeys(key[1:] for key in self.keys))
        self.labels = list(bounds)  # All of the study's, so that each looks the same in any figure.

    def key(self, row: Row) -> tuple[Any, ...]:
        return row["estimator"], *(row[column] for column in self.series)

    def _line(self, axes: "Axes", label: str, *points: Any, **style: Any) -> None:
        (self.entries[label],) = axes.plot(*points, label=_escaped(label), **style)

    def add_legend(self, owner: "Axes | Figure", **style: Any) -> None:
        """Show each label as it is, even one that matplotlib would hide or take for mathematics."""
        labels = sorted(self.entries, key=lambda label: (label == _FAILED, label == _NOISY))
        handles = [self.entries[label] for label in labels]
        legend = owner.legend(handles, ["-"] * len(labels), handlelength=3, **style)
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set(text=label, parse_math=False, usetex=False)

    def _places(self, curve: Sequence[Row]) -> list[Any]:
        return [row[self.x] if self.is_ordered else str(row[self.x]) for row in curve]

    def _curve(self, axes: "Axes", curve: Sequence[Row], unit: str) -> None:
        key, where = self.key(curve[0]), self._places(curve)
        index, values = self.labels.index(key[0]), [row[self.statistic + unit] for row in curve]
        group = self.groups.index(key[1:])
        colour = "0.35" if key[0] in REFERENCES else f"C{index % 10}"
        if key[0] in REFERENCES and len(curve) == 1 and self.is_ordered:
            # It needs no training, so it holds all along an axis that only the estimators have.
            where, values = list(self.span), values * 2
            style: Any = {"color": colour, "linestyle": _DASHES[index % len(_DASHES)]}
            if where[0] < where[1]:
                return self._line(axes, _name(key[0], self.series, key[1:]), where, values, **style)
            where, values = where[:1], values[:1]
        self._line(
            axes,
            _name(key[0], self.series, key[1:]),
            where,
            values,
            color=colour,
            marker=_MARKERS[index % len(_MARKERS)],
            markersize=0.6 * self.points,
            fillstyle=_FILLS[group % len(_FILLS)],
            linestyle=_DASHES[(index + group) % len(_DASHES)] if self.is_ordered else "none",
            linewidth=1.2,
        )
        if self.statistic == "mean":
            low, high = ([row[end + unit] for row in curve] for end in ("ci_low", "ci_high"))
            axes.vlines(where, low, high, color=colour, linewidth=1)
        for row, place in zip(curve, zip(where, values, strict=True), strict=True):
            if row["n_noisy"]:
                ring: Any = {"color": "0.5", "fillstyle": "none", "markersize": 1.1 * self.points}
                self._line(axes, _NOISY, *place, "o", **ring)
            if wrong := row["n_failed"] - row["n_noisy"]:
                self._line(axes, _FAILED, *place, "kx", markersize=0.45 * self.points, zorder=4)
                offset: Any = {"xytext": (4, 3), "textcoords": "offset points"}
                axes.annotate(str(wrong), place, fontsize=0.8 * self.points, **offset)

    def _bound(self, axes: "Axes", curve: Sequence[Row]) -> None:
        group = self.key(curve[0])[1:]
        alone = not self.is_ordered or len(curve) == 1
        name, colour, dashes = _BOUNDS[self.bounds[curve[0]["estimator"]] or BOUND]
        self._line(
            axes,
            _name(f"{name} Cramér-Rao bound", self.series, group),
            self._places(curve),
            [row[f"bound_{self.statistic}_db"] for row in curve],
            color=colour,
            linestyle="none" if alone else dashes,
            marker=_BOUND_MARKERS[self.groups.index(group) % len(_BOUND_MARKERS)] or "_" * alone,
            linewidth=1.2,
            zorder=3,  # Over the curves that reach it.
        )

    def draw(self, axes: "Axes", quantity: str, rows: Sequence[Row]) -> None:
        is_rate, bounded = quantity in RATE_QUANTITIES, {}
        for key in self.keys:
            curve = [row for row in rows if self.key(row) == key]
            curve.sort(key=lambda row: row[self.x] if self.is_ordered else 0)
            if curve:
                self._curve(axes, curve, "" if is_rate else "_db")
            if any(not math.isnan(row.get("bound_mean_db", math.nan)) for row in curve):
                sizes = [row[name] for row in curve for name in (*_SYMBOLS, "patterns")]
                bounded[self.bounds[key[0]], *key[1:], *sizes] = curve
        for curve in bounded.values():
            self._bound(axes, curve)
        what = "rate (bit/s/Hz)" if is_rate else "NMSE (dB)"
        axes.set_title(_TITLES.get(quantity, f"${quantity}$"), fontsize=self.points)
        axes.set_xlabel(_AXES.get(self.x, self.x), fontsize=self.points)
        axes.set_ylabel(f"{self.statistic.capitalize()} {what}", fontsize=self.points)
        axes.tick_params(labelsize=self.points)
        axes.grid(alpha=0.3)


def _own_axes(axes: Any, count: int) -> list["Axes"]:
    panels = list(np.ravel(axes))
    if len(panels) != count or not all(hasattr(x, "plot") for x in panels):
        raise ValueError(f"axes must be {count} matplotlib Axes, one for each quantity.")
    return panels


def plot_table(
    tables: Mapping[str, Sequence[Row]],
    bounds: Mapping[str, str | None],
    columns: Sequence[str],
    x: str | None,
    statistic: str,
    figure: "Figure | None",
    size: str,
    axes: Any,
) -> "Figure":
    """Draw each quantity's rows in a panel.

    ``bounds`` names the bound of each of the study's estimators, and ``columns`` its grid's axes.
    """
    require("matplotlib", "plot", "Plotting")
    from .._canvas import ProjectFigure

    check_choice("statistic", statistic, ("mean", "median"))
    width, height, points, stacked = _SIZES[check_choice("size", size, _SIZES)]
    rows = list(itertools.chain(*tables.values()))
    if not rows:
        raise ValueError("No row of the table has the selected values.")
    grid = [key for key in dict.fromkeys([*_AXES, *columns]) if all(key in row for row in rows)]
    if x is None:
        x = next(iter(_series(rows, grid, "estimator")), grid[0])
    curves = _Curves(rows, bounds, grid, check_choice("x", x, grid), statistic, points)
    count = len(tables)
    if axes is None:
        drawn = ProjectFigure() if figure is None else figure
        one_unit = len({quantity in RATE_QUANTITIES for quantity in tables}) == 1
        shape = (count, 1) if stacked else (1, count)
        panels = list(drawn.subplots(*shape, sharey=one_unit, squeeze=False).ravel())
    else:
        panels = _own_axes(axes, count)
    for panel, (quantity, part) in zip(panels, tables.items(), strict=True):
        curves.draw(panel, quantity, part)
    if axes is not None:
        curves.add_legend(panels[0], fontsize=0.85 * points)
        return cast("Figure", panels[0].figure)

    for panel in panels[1:] if one_unit and not stacked else ():
        panel.set_ylabel("")
    width = width or 4.4 * count
    # A character is about half as wide as the font is high, and the sample line takes ten.
    n_columns = max(1, int(72 * width / (0.5 * points * (max(map(len, curves.entries)) + 8))))
    legend_height = math.ceil(len(curves.entries) / n_columns) * 1.4 * points / 72
    drawn.set_size_inches(width, height * shape[0] + legend_height)
    drawn.set_layout_engine("constrained")
    curves.add_legend(
        drawn, loc="outside lower center", ncols=n_columns, frameon=False, fontsize=0.9 * points
    )
    return drawn


def save_figure(figure: "Figure", stem: Path) -> None:
    for kind in ("png", "pdf"):
        with atomic_write(stem.with_suffix(f".{kind}")) as stream:
            figure.savefig(stream, format=kind, dpi=130)
