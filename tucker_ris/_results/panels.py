"""The panels from which every result draws itself, for someone who is debugging a testbed.

This module knows no result's class. Matplotlib loads on use.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .._checks import check_count, check_pair, require
from ..backend import Array, to_numpy
from ..tenalg import squarest

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_RANGE_DB = 50  # Below the strongest value. Weaker ones are drawn at this level.
_MARKERS = "os^vD<"


def new_panels(record: Any, figure: "Figure | None", rows: int, count: int) -> tuple["Figure", Any]:
    """Return a figure for one link's record, and a list of ``count`` axes."""
    require("matplotlib", "plot", "Plotting")
    from .._canvas import ProjectFigure

    if np.prod(record.batch_shape) != 1:
        raise ValueError(
            f"plot draws one link, but there are {record.batch_shape}. Choose one, as in "
            "result[0].plot()."
        )
    drawn, columns = ProjectFigure() if figure is None else figure, -(-count // rows)
    drawn.set_size_inches(4.6 * columns, 3.1 * rows + 0.6)
    drawn.set_layout_engine("constrained")
    return drawn, [drawn.add_subplot(rows, columns, at + 1) for at in range(count)]


def relative_db(power: NDArray[Any]) -> NDArray[Any]:
    share = power / power.max() if power.max() > 0 else power
    return np.asarray(10 * np.log10(np.maximum(share, 10 ** (-_RANGE_DB / 10))))


def label(axes: "Axes", title: str, x: str, y: str) -> None:
    axes.set(title=title, xlabel=x, ylabel=y)
    axes.grid(alpha=0.3)
    if len(axes.get_legend_handles_labels()[0]) > 1:
        axes.legend(fontsize="small")


def draw_residuals(axes: "Axes", result: Any) -> None:
    """Draw a result's ``block_misfit``, and mark its lost and corrupt blocks."""
    if result.block_misfit is not None:
        misfit, used = (to_numpy(x).ravel() for x in (result.block_misfit, result.valid_blocks))
        level = 10 * np.log10(np.maximum(misfit, 10 ** (-_RANGE_DB / 10)))
        axes.plot(np.flatnonzero(used), level[used], ".", label="Used")
        corrupt = to_numpy(result.corrupt_blocks).ravel()
        for name, where, colour in (("Lost", ~used & ~corrupt, "grey"), ("Corrupt", corrupt, "C3")):
            if where.any():
                across = axes.get_xaxis_transform()
                axes.vlines(np.flatnonzero(where), 0, 1, colour, transform=across, label=name)
    label(axes, "Residual of each block", "Block", "Over the mean block (dB)")


def draw_phases(axes: "Axes", result: Any) -> None:
    """Draw a result's ``block_phase``."""
    if bool(result.has_block_phase.any()):
        phase, used = (to_numpy(x).ravel() for x in (result.block_phase, result.valid_blocks))
        axes.plot(np.flatnonzero(used), np.degrees(phase[used]), ".")
    else:
        axes.text(0.5, 0.5, "The model has no block phases", ha="center", va="center")
        axes.set(xticks=[], yticks=[])
    label(axes, "Phase of each block", "Block", "Degrees")


def draw_elements(axes: "Axes", cascades: Mapping[str, Array]) -> None:
    """Draw the strength of each element, which is the last axis of the named cascades."""
    for marker, (name, cascade) in zip(_MARKERS, cascades.items(), strict=False):
        x = to_numpy(cascade).astype(complex)
        power = (abs(x.reshape(-1, x.shape[-1])) ** 2).sum(0)
        axes.plot(relative_db(power), marker, fillstyle="none", markersize=4, label=name)
    label(axes, "Strength of each element", "Element", "Over the strongest (dB)")


def draw_delay_profiles(axes: "Axes", profiles: Mapping[str, Array]) -> None:
    """Draw what a result's ``delay_profiles`` returns, around the delays that hold power."""
    powers = {name: to_numpy(x).ravel() for name, x in profiles.items()}
    delays, seen = 1e9 * powers.pop("delays"), []
    for marker, (name, power) in zip(_MARKERS, powers.items(), strict=False):
        level = relative_db(power)
        axes.plot(delays, level, marker=marker, markersize=3, linewidth=0.8, label=name)
        if power.any():
            seen.append(delays[level >= -0.8 * _RANGE_DB])
    if seen:
        margin, shown = 4 * (delays[1] - delays[0]), np.concatenate(seen)
        axes.set_xlim(shown.min() - margin, shown.max() + margin)
    label(axes, "Delay profile", "Delay (ns)", "Over the strongest (dB)")


def add_verdict(figure: "Figure", reason: Any) -> None:
    """Make one link's reason the figure's title."""
    verdict = str(np.ravel(reason)[0])
    figure.suptitle(verdict[0].upper() + verdict[1:], fontsize="medium", wrap=True)


def plot_fit(
    result: Any, cascades: Mapping[str, Array], frequencies: Any, figure: "Figure | None"
) -> "Figure":
    """Draw a fit's blocks and elements, and its delays if ``frequencies`` is an array."""
    has_delays = hasattr(frequencies, "shape") and len(frequencies) > 1
    drawn, panels = new_panels(result, figure, *((2, 4) if has_delays else (1, 3)))
    draw_residuals(panels[0], result)
    draw_phases(panels[1], result)
    draw_elements(panels[2], cascades)
    if has_delays:
        draw_delay_profiles(panels[3], result.delay_profiles())
    add_verdict(drawn, result.reason)
    return drawn


def plot_settings(
    beams: Any, settings: Mapping[str, Array], figure: "Figure | None", shape: Any
) -> "Figure":
    """Draw each setting on the surface's grid: its phases, or its values if they are real."""
    drawn, panels = new_panels(beams, figure, 1, len(settings))
    for axes, (name, setting) in zip(panels, settings.items(), strict=True):
        s = to_numpy(setting).ravel()
        grid = squarest(len(s)) if shape is None else check_pair("shape", shape)
        if check_count("shape", grid[0]) * check_count("shape", grid[1]) != len(s):
            raise ValueError(f"shape {tuple(grid)} does not have N = {len(s)} elements.")
        if s.dtype.kind == "c":
            phases = np.degrees(np.angle(s)).reshape(grid)
            image = axes.imshow(phases, cmap="twilight", vmin=-180, vmax=180)
            drawn.colorbar(image, ax=axes, label="Phase (degrees)", ticks=range(-180, 181, 90))
        else:
            image = axes.imshow(s.astype(float).reshape(grid), cmap="cividis")
            drawn.colorbar(image, ax=axes, label="Value", ticks=np.unique(s.astype(float)))
        axes.set(title=name, xlabel="Column", ylabel="Row")
        axes.locator_params(integer=True)
    return drawn
