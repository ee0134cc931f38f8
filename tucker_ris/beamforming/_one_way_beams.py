"""What the design for a one-way link holds, and how it prints."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._results import Line, plot_settings, typical
from ..backend import ResultArray
from ..link import Spelling
from ._beams import Judged, Prediction
from ._summary import beam_summary, prediction_lines

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OVER_THE_MEAN = "over the mean of the measured patterns"
_ARGUMENTS = {"Power": "power", "Noise": "noise_variance"}  # That state what these lines show.
_MOST_LISTED = 8  # Receivers that get a line each, beside those that are served or avoided.


@dataclass(frozen=True, eq=False, repr=False)
class OneWayBeams(Judged):
    """What :func:`beamform_one_way` found. Printing it gives a summary.

    Attributes
    ----------
    ris : array, shape (..., N)
        The setting, in the coding and the type of the patterns if they took few values.
    precoder : array, shape (..., S, S), or (..., F, S, S) with subcarriers
        One column for each stream. Its squared Frobenius norm, in the mean over the subcarriers,
        is the power.
    rate : array
        What the estimate predicts, in bit/s/Hz. It is NaN for a fit of powers, and with ``serve``
        or ``avoid``, unless the noise is given.
    gain_db : array
        The power to expect under ``ris``, over the mean power of the blocks that were fitted. It
        allows for the optimism of a setting that was chosen by the same fit. NaN for an estimate
        from a file of format 3 or earlier. For a receiver that is not served it includes the fit's
        error, so a null is promised no deeper than that.
    gain_error_db : array or None
        The standard error of ``gain_db``. Above 1.2 dB, a link that is served has the status
        ``UNCERTAIN_GAIN``. It assumes a linear surface: coupling between elements can add more.
    serve, avoid : tuple of int
        As they were asked for. With either, ``rate``, ``gain_db`` and ``gain_error_db`` have a last
        axis with every receiver of the fit, and the other arrays lack it.
    stated : tuple of str
        Which of ``"power"`` and ``"noise_variance"`` were given. Only those are printed.
    assumption : str
        What ``rate`` assumes in place of the others.
    status, n_iter, prediction, notes
        As in :class:`Beams`.
    surface_shape, spelling
        Those of the fit. :func:`save_beams` writes a table's setting as its log spelled patterns.
    """

    ris: ResultArray
    precoder: ResultArray
    rate: ResultArray
    status: ResultArray
    n_iter: ResultArray
    prediction: Prediction | None = None
    notes: tuple[str, ...] = ()
    surface_shape: tuple[int, int] | None = None
    spelling: Spelling | None = None
    gain_db: ResultArray | None = None
    gain_error_db: ResultArray | None = None
    serve: tuple[int, ...] = ()
    avoid: tuple[int, ...] = ()
    stated: tuple[str, ...] = ()
    assumption: str = ""

    _shared = ("notes", "surface_shape", "spelling", "serve", "avoid", "stated")

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes without the subcarriers': one entry for each link."""
        return tuple(self.ris.shape[:-1])

    @property
    def has_aims(self) -> bool:
        """Whether the setting is one for several receivers, from ``serve`` or ``avoid``."""
        return bool(self.serve or self.avoid)

    @property
    def lists_links(self) -> bool:
        """Whether these are the settings of a few links, which the summary names one by one."""
        return len(self.batch_shape) == 1 and 1 < len(self) <= _MOST_LISTED and not self.has_aims

    def plot(
        self, figure: "Figure | None" = None, shape: tuple[int, int] | None = None
    ) -> "Figure":
        """Draw one link's setting, as :meth:`Beams.plot` does; by default in the fit's shape."""
        grid = self.surface_shape if shape is None else shape
        return plot_settings(self, {"Setting": self.ris}, figure, grid)

    def _gain(self, index: Any = ...) -> str:
        assert self.gain_db is not None
        gain = typical(self.gain_db[index])
        error = math.nan if self.gain_error_db is None else typical(self.gain_error_db[index])
        if np.isnan(gain):
            return "unknown"
        return f"{gain:+.1f} dB" + f" (standard error {error:.1f} dB)" * (not np.isnan(error))

    def _gain_lines(self) -> Iterator[Line]:
        if self.gain_db is None or np.isnan(typical(self.gain_db)):
            return
        median = " (median)" * (math.prod(self.batch_shape) > 1)
        if not self.has_aims:
            yield "Gain", f"{self._gain()} {_OVER_THE_MEAN}{median}"
            if self.lists_links:
                yield from ((f"Gain {at}", self._gain(at)) for at in range(len(self)))
            return
        yield "Gain", f"of each receiver, {_OVER_THE_MEAN}{median}"
        roles = dict.fromkeys(self.serve, ", served") | dict.fromkeys(self.avoid, ", avoided")
        count = self.gain_db.shape[-1]
        for at in range(count) if count - len(roles) <= _MOST_LISTED else sorted(roles):
            yield f"Receiver {at}", self._gain((..., at)) + roles.get(at, "")

    def _rate_lines(self) -> Iterator[Line]:
        """Leave out the power and the noise unless they were stated: a log shows only the SNR."""
        if self.prediction is None:
            return
        for label, text in prediction_lines(self.prediction, ("",)):
            if label not in _ARGUMENTS or _ARGUMENTS[label] in self.stated:
                yield label, text
        if self.assumption:
            yield "Rate assumes", self.assumption

    def __str__(self) -> str:
        sizes = {"S": self.precoder.shape[-1], "N": self.ris.shape[-1]}
        sizes |= {"F": self.precoder.shape[-3]} if self.precoder.ndim > self.ris.ndim + 1 else {}
        return beam_summary(self, sizes, [*self._gain_lines(), *self._rate_lines()])

    __repr__ = __str__
