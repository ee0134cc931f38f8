"""Pictures of a one-way fit: its blocks, its predictions, and its elements on the surface."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .._results import (
    add_verdict,
    draw_delay_profiles,
    draw_phases,
    draw_residuals,
    label,
    new_panels,
    relative_db,
)
from ..backend import to_numpy
from .verdict.dead_elements import dead_flags

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PANELS_IN_A_ROW = 3
_GRID_RANGE_DB = 30  # A wider scale of colours would hide the differences among healthy elements.
_DEAD: dict[str, Any] = {"marker": "x", "color": "C3", "linestyle": "", "label": "Dead or stuck"}


def _has(fit: Any, flag: str) -> bool:
    return getattr(fit, flag, None) is not None and bool(getattr(fit, flag).any())


def _draw_term(axes: "Axes", fit: Any, values: NDArray[Any], title: str, unit: str) -> None:
    used = to_numpy(fit.valid_blocks).ravel()
    axes.plot(np.flatnonzero(used), values.ravel()[used], ".")
    label(axes, title, "Block", unit)


def _draw_drift(axes: "Axes", fit: Any) -> None:
    used, drift = (to_numpy(x).ravel() for x in (fit.valid_blocks, fit.drift))
    blocks = np.flatnonzero(used)
    axes.plot(blocks, 20 * np.log10(abs(drift[used])), color="C0")
    label(axes, "Drift, against the last block", "Block", "Gain (dB)")
    if drift.imag.any():
        axes.yaxis.label.set_color("C0")
        phases = axes.twinx()
        turned = np.unwrap(np.angle(drift[used])[::-1])[::-1]
        phases.plot(blocks, np.degrees(turned), "--", color="C1")
        phases.set_ylabel("Phase (degrees, dashed)", color="C1")


def _mark_change(axes: "Axes", fit: Any) -> None:
    if fit.change_block is not None and (block := to_numpy(fit.change_block).item()) >= 0:
        axes.axvline(block - 0.5, color="C1", label=f"Change near block {block}")
        handles, names = axes.get_legend_handles_labels()
        names = ["Not used" if name == "Lost" else name for name in names]
        axes.legend(handles, names, fontsize="small")


def _draw_power_errors(axes: "Axes", result: Any) -> None:
    """In the log's order, these show a drift, or where the readings slip."""
    measured, predicted = (
        to_numpy(x).ravel() for x in (result.measured_power, result.held_out_power)
    )
    shown = np.flatnonzero((measured > 0) & (predicted > 0))
    axes.plot(shown, 10 * np.log10(measured[shown] / predicted[shown]), ".", markersize=4)
    label(axes, "Error of each reading", "Block", "Measured over predicted (dB)")


def _draw_predictions(axes: "Axes", fit: Any) -> None:
    """Each pattern's power is predicted by a fit that has not seen that pattern."""
    measured, predicted = (to_numpy(x).ravel() for x in (fit.measured_power, fit.held_out_power))
    shown = (measured > 0) & (predicted > 0)
    x, y = (10 * np.log10(power[shown].astype(float)) + 30 for power in (measured, predicted))
    axes.plot(x, y, ".", markersize=4, alpha=0.6)
    if shown.any():
        ends = min(x.min(), y.min()), max(x.max(), y.max())
        axes.plot(ends, ends, color="grey", linewidth=0.8, zorder=1)
    label(axes, "Power of held-out patterns", "Measured (dBm)", "Predicted (dBm)")


class _Elements:
    """One link's elements. Those that were never switched are NaN."""

    def __init__(self, fit: Any) -> None:
        cascade = np.nan_to_num(to_numpy(fit.cascade).astype(complex))
        cascade = cascade.reshape(-1, cascade.shape[-1])
        switched = to_numpy(fit.groups) >= 0
        power = (abs(cascade) ** 2).sum(0) * switched
        self.level = np.where(switched, relative_db(power), np.nan)
        # One phase for all antennas and subcarriers: that of the strongest principal component.
        left = np.linalg.svd(cascade, full_matrices=False)[0][:, 0].conj()
        along = left @ cascade
        self.reference, zero = "the strongest element", along[power.argmax()]
        if fit.direct is not None and (direct := left @ to_numpy(fit.direct).ravel()):
            self.reference, zero = "the direct path", direct
        if not getattr(fit, "knows_phases", True):
            self.reference += ", up to a sign"
        self.phase = np.where(switched, np.angle(along * np.conj(zero), deg=True), np.nan)
        self.dead = np.flatnonzero(dead_flags(fit))
        self.shape: Any = fit.surface_shape

    def draw_in_order(self, axes: "Axes") -> None:
        axes.plot(self.level, "o", fillstyle="none", markersize=4, label="Element")
        if len(self.dead):
            axes.plot(self.dead, self.level[self.dead], **_DEAD)
        label(axes, "Strength of each element", "Element", "Over the strongest (dB)")

    def _grid(self, axes: "Axes", values: NDArray[Any], title: str, **colours: Any) -> Any:
        image = axes.imshow(values.reshape(self.shape), **colours)
        if len(self.dead):
            rows, columns = np.unravel_index(self.dead, self.shape)
            axes.plot(columns, rows, **_DEAD)
            title += " (× dead or stuck)"
        axes.set(title=title, xlabel="Column", ylabel="Row", facecolor="lightgrey")
        axes.locator_params(integer=True)
        return partial(axes.figure.colorbar, image, ax=axes)

    def draw_strength(self, axes: "Axes") -> None:
        bar = self._grid(axes, self.level, "Strength", cmap="viridis", vmin=-_GRID_RANGE_DB, vmax=0)
        bar(label="Over the strongest (dB)", extend="min")

    def draw_phase(self, axes: "Axes") -> None:
        bar = self._grid(axes, self.phase, "Phase", cmap="twilight", vmin=-180, vmax=180)
        bar(label=f"Degrees from {self.reference}", ticks=range(-180, 181, 90))


def plot_one_way(fit: Any, figure: "Figure | None") -> "Figure":
    """Draw a panel for each thing that this fit has, of complex samples or of powers."""
    new_panels(fit, None, 1, 1)  # This refuses a batch, before anything assumes one link.
    draw_blocks = draw_residuals if hasattr(fit, "block_misfit") else _draw_power_errors
    panels: list[Callable[[Axes], None]] = [partial(draw_blocks, result=fit)]
    if _has(fit, "has_drift"):
        panels.append(partial(_draw_drift, fit=fit))
    if _has(fit, "has_block_phase"):
        panels.append(partial(draw_phases, result=fit))
    if _has(fit, "has_block_delay"):
        delays = 1e9 * to_numpy(fit.block_delay)
        panels.append(lambda axes: _draw_term(axes, fit, delays, "Delay of each block", "ns"))
    if _has(fit, "has_block_gain"):
        gains = 20 * np.log10(np.maximum(to_numpy(fit.block_gain), np.finfo("f4").tiny))
        panels.append(lambda axes: _draw_term(axes, fit, gains, "Gain of each block", "dB"))
    elif fit.held_out_power is not None:  # A gain for each block would match any power.
        panels.append(partial(_draw_predictions, fit=fit))
    band = getattr(fit, "frequencies", None)
    if band is not None and hasattr(band, "shape") and len(band) > 1:
        panels.append(partial(draw_delay_profiles, profiles=fit.delay_profiles()))
    elements = _Elements(fit)
    if elements.shape is None:
        panels.append(elements.draw_in_order)
    else:
        panels += [elements.draw_strength, elements.draw_phase]
    drawn, all_axes = new_panels(fit, figure, -(-len(panels) // _PANELS_IN_A_ROW), len(panels))
    for draw, axes in zip(panels, all_axes, strict=True):
        draw(axes)
    _mark_change(all_axes[0], fit)
    add_verdict(drawn, fit.reason)
    return drawn
