"""Curves of NMSE from a study's table."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._checks import check_choice, require
from .._files import atomic_write
from ..estimation import QUANTITIES

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Row = dict[str, Any]

FIGURES = {
    "cascaded": ("cascade_d", "cascade_u"),
    "downlink": ("H_d", "G_d"),
    "uplink": ("H_u", "G_u"),
}
_AXES = {
    "snr_db": "SNR (dB)",
    "n_ris": "RIS elements N",
    "n_blocks": "Blocks K",
    "n_bs": "BS antennas M",
    "n_ut": "UT antennas L",
    "n_slots": "Slots T",
    "n_codes": "Codes P",
    "patterns": "Patterns",
}
_TITLES = {
    "cascade_d": r"Downlink cascade $H_d \diamond G_d$",
    "cascade_u": r"Uplink cascade $H_u \diamond G_u$",
}
_MARKERS = "osD^v<>PX"


def _series(rows: Sequence[Row], x: str) -> list[str]:
    """Return the fewest columns, besides ``x``, that tell the grid's points apart."""

    def distinct(columns: Sequence[str]) -> int:
        return len({tuple(row[c] for c in columns) for row in rows})

    chosen = [x]
    for column in _AXES:
        if distinct([*chosen, column]) > distinct(chosen):
            chosen.append(column)
    return chosen[1:]


def _panel(
    axes: "Axes", rows: Sequence[Row], x: str, statistic: str, styles: dict[Any, int]
) -> None:
    series = _series(rows, x)
    bounded: set[tuple[Any, ...]] = set()
    for key, index in styles.items():
        curve = [row for row in rows if (row["estimator"], *(row[c] for c in series)) == key]
        if not curve:
            continue
        curve.sort(key=lambda row: 0 if x == "patterns" else row[x])
        where, colour = [row[x] for row in curve], f"C{index % 10}"
        suffix = "".join(f", {c} = {v}" for c, v in zip(series, key[1:], strict=True))
        axes.plot(
            where,
            [row[f"{statistic}_db"] for row in curve],
            color=colour,
            label=key[0] + suffix,
            marker=_MARKERS[index % len(_MARKERS)],
            fillstyle="none",
            linewidth=0 if x == "patterns" else 1.3,
        )
        if statistic == "mean":
            low, high = ([row[end] for row in curve] for end in ("ci_low_db", "ci_high_db"))
            axes.vlines(where, low, high, color=colour, linewidth=1)
        bound = [row[f"bound_{statistic}_db"] for row in curve]
        if key[1:] not in bounded and any(value == value for value in bound):
            label = "_" * bool(bounded) + "Cramér-Rao bound"
            axes.plot(
                where,
                bound,
                "k_" if x == "patterns" or len(where) == 1 else "k--",
                linewidth=1,
                label=label,
                zorder=3,  # Over the curves that reach it.
            )
            bounded.add(key[1:])
    axes.set_xlabel(_AXES[x])
    axes.grid(alpha=0.3)


def plot_table(
    rows: Sequence[Row],
    quantities: Sequence[str],
    x: str | None,
    statistic: str,
    figure: "Figure | None",
) -> "Figure":
    module = require("matplotlib.figure", "plot", "Plotting")
    quantities = [quantities] if isinstance(quantities, str) else quantities
    check_choice("statistic", statistic, ("mean", "median"))
    if not rows:
        raise ValueError("No row of the table has the selected values.")
    if x is None:
        x = next((c for c in _AXES if len({row[c] for row in rows}) > 1), "snr_db")
    series = _series(rows, check_choice("x", x, _AXES))
    keys = dict.fromkeys((row["estimator"], *(row[c] for c in series)) for row in rows)
    styles = dict(zip(keys, itertools.count()))
    drawn: Figure = module.Figure() if figure is None else figure
    drawn.set_size_inches(4.4 * len(quantities), 4.2 + 0.2 * (len(styles) // 3))
    drawn.set_layout_engine("constrained")
    panels = drawn.subplots(1, len(quantities), sharey=True, squeeze=False)[0]
    for axes, quantity in zip(panels, quantities, strict=True):
        check_choice("A quantity", quantity, QUANTITIES)
        _panel(axes, [row for row in rows if row["quantity"] == quantity], x, statistic, styles)
        axes.set_title(_TITLES.get(quantity, f"${quantity}$"))
    panels[0].set_ylabel(f"{statistic.capitalize()} NMSE (dB)")
    handles, labels = panels[0].get_legend_handles_labels()
    if handles:
        drawn.legend(
            handles,
            labels,
            loc="outside lower center",
            ncols=len(quantities) + 1,
            frameon=False,
            fontsize="small",
        )
    return drawn


def save_figure(figure: "Figure", stem: Path) -> None:
    for kind in ("png", "pdf"):
        with atomic_write(stem.with_suffix(f".{kind}")) as stream:
            figure.savefig(stream, format=kind, dpi=130)
