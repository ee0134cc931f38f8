"""What the search for paths returns, and how it prints and draws itself."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .._results import Line, failures, layout, new_panels, relative_db, sizes_line
from .._status import Status, in_words
from ..backend import ResultArray, to_numpy
from ..link import Batched

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PRINTED = 8  # Links of a batch.
_MAP_POINTS = 201  # Along each axis: over six in a beamwidth, up to 32 elements.
_MAP_RANGE_DB = 30  # As far down as paths are sought.
_REASONS = {
    Status.CONVERGED: "each path stands out from a channel that has no directions",
    Status.FAILED_ESTIMATE: "the estimate did not converge, so it shows no paths; see its reason",
    Status.UNVERIFIABLE: "the estimate has no error bar, so its paths may be its errors",
}
_SUM = (
    "no source was given, so each direction is the sum of both hops' direction cosines; the "
    "angles hold only for a source on the surface's normal"
)
_MIRROR = "powers under two states fit the mirror direction just as well"
_ALIASES = "at this spacing, cosines that differ by {:.3g} fit just as well"
_LINE = "one line of elements shows only {}, so {} is taken as zero"
_BEYOND = (
    "a dash is a direction beyond the horizon; check the source, and the spacing in wavelengths"
)
_RELATIVE = "delays count from the strongest path; calibrate shows time zero"


def describe(status: Status) -> str:
    return _REASONS.get(status, status.reason)


def _degrees(cosines: NDArray[Any]) -> NDArray[Any]:
    """Return azimuth and elevation along the last axis; NaN beyond the horizon."""
    u, v = np.moveaxis(cosines.astype(float), -1, 0)
    with np.errstate(invalid="ignore"):
        ahead = np.sqrt(1 - u**2 - v**2)
    azimuth, elevation = np.arctan2(u, ahead), np.arctan2(v, np.hypot(u, ahead))
    return np.stack([np.degrees(azimuth), np.degrees(elevation)], axis=-1)


@dataclass(frozen=True, eq=False, repr=False)
class Paths(Batched):
    """What :func:`find_paths` found, strongest first. Printing it gives a table in degrees.

    P is the most paths that any link has, and may be zero. A link with fewer is filled up with NaN.

    Attributes
    ----------
    direction : array, shape (..., P, 2)
        The direction cosines u, towards higher columns, and v, towards higher rows. Without a
        ``source`` they are the sum of both hops'. Of the aliases, which are ``1 / spacing`` apart,
        it is the one nearest to the normal.
    power : array, shape (..., P)
        Each path's share of the cascade's power.
    delay : array of shape (..., P), or None
        In seconds, over both hops. It needs a band with its frequencies. Of several delays from one
        direction, it is the strongest.
    mirror : array of shape (..., P, 2), or None
        A direction that fits just as well, if there is one. ``direction`` is then the one above the
        horizon, or else the one whose wave diverges, which in the far field is a guess.
    count : int array
        Each link's number of paths.
    status : int array
        As a :class:`Status`.
    source : array of shape (..., 2), or None
    aperture : array, shape (..., N, n)
        The cascade's strongest columns, focused on the first path. :meth:`plot` draws their map.
    surface_shape : (rows, columns)
        One line, if the elements were switched by whole columns or rows.
    spacing, false_alarm : float
    knows_time_zero : bool
        If not, as in a closed loop before :func:`calibrate`, delays count from the strongest path.
    """

    direction: ResultArray
    power: ResultArray
    delay: ResultArray | None
    mirror: ResultArray | None
    count: ResultArray
    status: ResultArray
    source: ResultArray | None
    aperture: ResultArray
    surface_shape: tuple[int, int]
    spacing: float
    false_alarm: float
    knows_time_zero: bool

    _shared = ("surface_shape",)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes: one entry for each link."""
        return tuple(self.status.shape)

    @property
    def converged(self) -> ResultArray:
        """Whether the estimate could be searched. It may still have no paths."""
        return self.status == 0

    @property
    def reason(self) -> Any:
        """The status in words: a string, or for a batch a numpy array of them."""
        return in_words(self.status, describe)

    def table(self) -> dict[str, NDArray[Any]]:
        """Return named numpy columns with a row for each path, as ``pandas.DataFrame`` takes them.

        ``link`` counts through the flattened batch. The angles are in degrees, with
        ``u = cos(elevation) sin(azimuth)`` and ``v = sin(elevation)``; NaN beyond the horizon.
        """
        B, P = math.prod(self.batch_shape), self.power.shape[-1]
        link, path = np.nonzero(np.arange(P) < to_numpy(self.count).reshape(B, 1))

        def rows(x: ResultArray, *own: int) -> NDArray[Any]:
            return np.asarray(to_numpy(x).reshape(B, P, *own)[link, path], dtype=float)

        def directions(x: ResultArray, prefix: str) -> dict[str, NDArray[Any]]:
            values = np.hstack([_degrees(rows(x, 2)), rows(x, 2)]).T
            names = (prefix + name for name in ("azimuth_deg", "elevation_deg", "u", "v"))
            return dict(zip(names, values, strict=True))

        columns = {"link": link, "path": path} | directions(self.direction, "")
        columns["power_db"] = 10 * np.log10(rows(self.power))
        columns |= {} if self.delay is None else {"delay_ns": 1e9 * rows(self.delay)}
        return columns | ({} if self.mirror is None else directions(self.mirror, "mirror_"))

    def _notes(self) -> Iterator[str]:
        if not bool(self.count.any()):
            return
        if self.source is None:
            yield _SUM
        if self.mirror is not None:
            yield _MIRROR
        nearer = abs(to_numpy(self.direction))
        if ((1 / self.spacing - nearer) ** 2 + nearer[..., ::-1] ** 2 <= 1).any():
            yield _ALIASES.format(1 / self.spacing)
        if np.isnan(self.table()["azimuth_deg"]).any():
            yield _BEYOND
        if 1 in self.surface_shape:
            yield _LINE.format(*("uv" if self.surface_shape[0] == 1 else "vu"))
        if self.delay is not None and not self.knows_time_zero:
            yield _RELATIVE

    def _printed_table(self) -> Iterator[str]:
        columns = self.table()
        shown = columns["link"] < _MOST_PRINTED
        formats = {"link": ("Link", "d")} if self.batch_shape else {}
        formats |= {
            "path": ("Path", "d"),
            "azimuth_deg": ("Azimuth (deg)", "z.1f"),
            "elevation_deg": ("Elevation (deg)", "z.1f"),
            "u": ("u", "z.3f"),
            "v": ("v", "z.3f"),
            "power_db": ("Power (dB)", "z.1f"),
            "delay_ns": ("Delay (ns)", "z.1f"),
            "mirror_azimuth_deg": ("Mirror azimuth", "z.1f"),
            "mirror_elevation_deg": ("Mirror elevation", "z.1f"),
        }
        cells = [
            [title, *("-" if np.isnan(x) else format(x, spec) for x in columns[name][shown])]
            for name, (title, spec) in formats.items()
            if name in columns
        ]
        padded = [[x.rjust(max(map(len, column))) for x in column] for column in cells]
        yield from ("  ".join(row) for row in zip(*padded, strict=True) if shown.any())
        if not shown.all():
            yield f"... and {(~shown).sum()} paths of later links"

    def __str__(self) -> str:
        counts, (rows, columns) = to_numpy(self.count).ravel(), self.surface_shape
        found = f"{counts.sum() or 'none'} found"
        found += f", in {np.count_nonzero(counts)} of {len(counts)} links" * (len(counts) > 1)
        lines: list[Line] = [
            sizes_line({"rows": rows, "columns": columns}, len(counts)),
            ("Paths", f"{found}, at a false-alarm rate of {100 * self.false_alarm:g} %"),
            *failures(self),
            *(("Note", text) for text in self._notes()),
        ]
        return "\n".join([layout(lines), *self._printed_table()])

    __repr__ = __str__

    def _map(self, cosines: NDArray[Any]) -> NDArray[Any]:
        """Return the cascade's power in dB on a grid of cosines, with v along the first axis."""
        source = np.zeros(2) if self.source is None else to_numpy(self.source).ravel()
        down, across = (
            np.exp(-1j * math.tau * self.spacing * np.outer(cosines + offset, np.arange(n)))
            for offset, n in zip(source[::-1], self.surface_shape, strict=True)
        )
        aperture = to_numpy(self.aperture)
        aperture = aperture.reshape(-1, aperture.shape[-1]).T.reshape(-1, *self.surface_shape)
        if self.mirror is not None:  # How the fit shares a path between its images means nothing.
            aperture = np.concatenate([aperture, aperture.conj()])
        return relative_db((abs(down @ aperture @ across.T) ** 2).sum(0))

    def _mark(self, axes: "Axes") -> None:
        columns = self.table()
        for prefix, name, marker in (("", "Path", "o"), ("mirror_", "Mirror", "s")):
            if len(columns.get(f"{prefix}u", ())):
                u, v = columns[f"{prefix}u"], columns[f"{prefix}v"]
                axes.plot(u, v, marker, color="C3", fillstyle="none", markersize=9, label=name)
                for number, point in enumerate(zip(u, v, strict=True)):
                    axes.annotate(f"{number}", point, (6, 5), "data", "offset points", color="C3")
        if self.mirror is not None and len(columns["u"]):
            axes.legend(fontsize="small")

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Draw one link's power over the directions, and mark its paths.

        The circle is the horizon. This needs the ``plot`` extra; ``figure`` is as in
        :meth:`Study.plot`.
        """
        drawn, (axes,) = new_panels(self, figure, 1, 1)
        cosines = np.linspace(-1, 1, _MAP_POINTS)
        image = axes.imshow(
            self._map(cosines), "Blues", vmin=-_MAP_RANGE_DB, origin="lower", extent=(-1, 1, -1, 1)
        )
        drawn.colorbar(image, ax=axes, label="Over the strongest (dB)")
        around = np.linspace(0, math.tau, _MAP_POINTS)
        axes.plot(np.cos(around), np.sin(around), ":", color="grey", linewidth=1)
        self._mark(axes)
        title = "Sum of both hops' directions" if self.source is None else "Directions"
        axes.set(
            title=title + ": no path" * (not bool(self.count.any())),
            xlabel="u, towards higher columns",
            ylabel="v, towards higher rows",
        )
        return drawn
