"""Pictures of one link, for someone who is debugging a testbed. Matplotlib loads on use."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .._checks import check_count, check_pair, require
from ..backend import Array, to_numpy
from ..link import squarest

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ._one_way_result import OneWayEstimate
    from ._result import Estimate

_RANGE_DB = 50  # Below the strongest value. Weaker ones are drawn at this level.
_MARKERS = "os^vD<"


def _panels(record: Any, figure: "Figure | None", rows: int, count: int) -> tuple["Figure", Any]:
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


def _relative_db(power: NDArray[Any]) -> NDArray[Any]:
    share = power / power.max() if power.max() > 0 else power
    return np.asarray(10 * np.log10(np.maximum(share, 10 ** (-_RANGE_DB / 10))))


def _label(axes: "Axes", title: str, x: str, y: str) -> None:
    axes.set(title=title, xlabel=x, ylabel=y)
    axes.grid(alpha=0.3)
    if len(axes.get_legend_handles_labels()[0]) > 1:
        axes.legend(fontsize="small")


def _blocks(residuals: "Axes", phases: "Axes", result: "Estimate | OneWayEstimate") -> None:
    if result.block_misfit is not None:
        misfit, used = (to_numpy(x).ravel() for x in (result.block_misfit, result.valid_blocks))
        level = 10 * np.log10(np.maximum(misfit, 10 ** (-_RANGE_DB / 10)))
        residuals.plot(np.flatnonzero(used), level[used], ".", label="Used")
        corrupt = to_numpy(result.corrupt_blocks).ravel()
        for name, where, colour in (("Lost", ~used & ~corrupt, "grey"), ("Corrupt", corrupt, "C3")):
            if where.any():
                across = residuals.get_xaxis_transform()
                residuals.vlines(np.flatnonzero(where), 0, 1, colour, transform=across, label=name)
    _label(residuals, "Residual of each block", "Block", "Over the mean block (dB)")
    if bool(result.has_block_phase.any()):
        phase, used = (to_numpy(x).ravel() for x in (result.block_phase, result.valid_blocks))
        phases.plot(np.flatnonzero(used), np.degrees(phase[used]), ".")
    else:
        phases.text(0.5, 0.5, "The model has no block phases", ha="center", va="center")
        phases.set(xticks=[], yticks=[])
    _label(phases, "Phase of each block", "Block", "Degrees")


def _plot_fit(
    result: "Estimate | OneWayEstimate", cascades: Mapping[str, Array], figure: "Figure | None"
) -> "Figure":
    band = getattr(result, "channels", result).frequencies  # type: ignore[union-attr]
    has_delays = hasattr(band, "shape") and len(band) > 1
    drawn, panels = _panels(result, figure, 1 + has_delays, 3 + has_delays)
    _blocks(panels[0], panels[1], result)
    for marker, (name, cascade) in zip(_MARKERS, cascades.items(), strict=False):
        x = to_numpy(cascade).astype(complex)
        power = (abs(x.reshape(-1, x.shape[-1])) ** 2).sum(0)
        panels[2].plot(_relative_db(power), marker, fillstyle="none", markersize=4, label=name)
    _label(panels[2], "Strength of each element", "Element", "Over the strongest (dB)")
    if has_delays:
        profiles = {name: to_numpy(x).ravel() for name, x in result.delay_profiles().items()}
        delays, seen = 1e9 * profiles.pop("delays"), []
        for marker, (name, power) in zip(_MARKERS, profiles.items(), strict=False):
            level = _relative_db(power)
            panels[3].plot(delays, level, marker=marker, markersize=3, linewidth=0.8, label=name)
            seen += [delays[level >= -0.8 * _RANGE_DB]] if power.any() else []
        if seen:
            margin, shown = 4 * (delays[1] - delays[0]), np.concatenate(seen)
            panels[3].set_xlim(shown.min() - margin, shown.max() + margin)
        _label(panels[3], "Delay profile", "Delay (ns)", "Over the strongest (dB)")
    verdict = str(np.ravel(result.reason)[0])
    drawn.suptitle(verdict[0].upper() + verdict[1:], fontsize="medium", wrap=True)
    return drawn


def plot_estimate(result: "Estimate", figure: "Figure | None") -> "Figure":
    cascades = {"Downlink": result.channels.cascade_d, "Uplink": result.channels.cascade_u}
    return _plot_fit(result, cascades, figure)


def plot_one_way(result: "OneWayEstimate", figure: "Figure | None") -> "Figure":
    return _plot_fit(result, {"Cascade": result.cascade}, figure)


def plot_settings(
    beams: Any, settings: Mapping[str, Array], figure: "Figure | None", shape: Any
) -> "Figure":
    """Draw each setting on the surface's grid: its phases, or its values if they are real."""
    drawn, panels = _panels(beams, figure, 1, len(settings))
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
