"""What a design holds."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self, cast

from .._results import counts_failures, plot_settings
from .._status import Wording, in_words
from ..backend import Array, ResultArray, check_array, check_finite, on_input_device, ops
from ..link import Batched, admit_frequencies
from ..tenalg import common_batch
from ._summary import beam_summary, prediction_lines

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BEAM_LAYOUTS = {
    "ris_downlink": "N",
    "ris_uplink": "N",
    "precoder_downlink": "MS",
    "precoder_uplink": "LS",
}


def admit_weights(weights: Any, multiuser: bool, n_users: int, like: Array) -> Array:
    """Return the (..., L) weights in double precision; ones by default."""
    ones = ops.to_double(ops.zeros((n_users,), like.real)) + 1
    if weights is None:
        return ones
    if not multiuser:
        raise ValueError("weights are for multiuser=True: a single user has one rate.")
    values = check_array("weights", weights, like=ones)
    if tuple(values.shape[-1:]) != (n_users,):
        raise ValueError(
            f"weights must have one entry for each of the L = {n_users} users, got shape "
            f"{tuple(values.shape)}."
        )
    if ops.is_complex(values) or not bool((ops.isfinite(values) & (values >= 0)).all()):
        raise ValueError("weights must be real, finite and not negative.")
    if not bool((values.sum(-1) > 0).all()):
        raise ValueError("weights must not all be zero.")
    return values


class Prediction(NamedTuple):
    """What a design expects, and what that rests on. In double precision, as (..., directions)."""

    rate: Array
    power: Array
    noise_variance: Array
    snr_db: Array  # At the mean receiving antenna, with these beams.
    rate_by_user: Array | None = None  # (..., directions, L)


class Judged(Batched):
    """Beams whose search has a status."""

    status: ResultArray | None
    notes: tuple[str, ...]

    def __getitem__(self, index: Any) -> Self:
        part: Any = super().__getitem__(index)
        notes = tuple(text for text in self.notes if not counts_failures(text))
        return cast(Self, replace(part, notes=notes))

    @property
    def converged(self) -> ResultArray | None:
        """Whether the search ended at an optimum, on channels or an estimate that converged."""
        return None if self.status is None else self.status == 0

    @property
    def reason(self) -> Any:
        """The status in words: a string, or for a batch a numpy array of them."""
        return None if self.status is None else in_words(self.status, Wording.BEAMS)


@dataclass(frozen=True, eq=False, repr=False)
class Beams(Judged):
    """The surface's phases and both precoders. Make one yourself to score a design of your own.

    Parameters
    ----------
    ris_downlink, ris_uplink : array, shape (..., N)
        Each element's response: of unit modulus, or one of the given states.
    precoder_downlink : array, shape (..., M, L)
    precoder_uplink : array, shape (..., L, L)
        One column for each stream. The squared Frobenius norm is the power. With ``frequencies``
        they are (..., F, M, L) and (..., F, L, L), and the power is the mean over the subcarriers.
    multiuser : bool
        Whether column ``l`` of each precoder belongs to the single-antenna user ``l``.
    weights : array, shape (..., L), optional
        Those of the users' rates.
    status : int array, optional
        From :func:`beamform`, as a :class:`Status`.
    n_iter : int array, optional
        The iterations of the search, both directions together.
    gains_resolved : bool
        False if the estimate left the terminal antennas' gains open. The power is then shared
        among the streams for a guessed SNR, and rates on that estimate are not physical.
    frequencies : array, shape (F,), optional
    prediction, notes : optional
        From :func:`beamform`: the rates, powers, noise and remarks that printing the beams shows.

    Examples
    --------
    >>> beams = tr.Beams(np.ones(16), np.ones(16), np.eye(8, 4) / 2, np.eye(4) / 2)
    >>> sorted(tr.achievable_rate(tr.rayleigh_channels(), beams, (1, 1)))
    ['downlink', 'uplink']
    """

    ris_downlink: ResultArray
    ris_uplink: ResultArray
    precoder_downlink: ResultArray
    precoder_uplink: ResultArray
    multiuser: bool = False
    weights: ResultArray | None = None
    status: ResultArray | None = None
    n_iter: ResultArray | None = None
    gains_resolved: bool = True
    frequencies: ResultArray | None = None
    prediction: Prediction | None = None
    notes: tuple[str, ...] = ()

    _shared = ("frequencies", "notes")

    @on_input_device
    def __post_init__(self) -> None:
        for name, layout in BEAM_LAYOUTS.items():
            x = check_array(name, getattr(self, name), min_ndim=len(layout))
            check_finite(name, ops.detach(x))
            object.__setattr__(self, name, ops.to_complex(x))
        if self.frequencies is not None:
            for x in (self.precoder_downlink, self.precoder_uplink):
                frequencies = admit_frequencies(self.frequencies, tuple(x.shape[:-2]), x)
            object.__setattr__(self, "frequencies", frequencies)
        common_batch(self._leading_axes())

    def _leading_axes(self) -> dict[str, tuple[int, ...]]:
        """Each array's axes before its own, and before the precoders' subcarriers."""
        ris, precoder = (
            tuple(self.ris_downlink.shape[:-1]),
            tuple(self.precoder_downlink.shape[:-2]),
        )
        # Beams of one's own need no frequencies to show by their shapes that they are for a band.
        band = self.frequencies is not None or (bool(ris) and ris == precoder[:-1] != precoder[1:])
        orders = {k: len(x) + (band and len(x) == 2) for k, x in BEAM_LAYOUTS.items()}
        return {name: tuple(getattr(self, name).shape[:-order]) for name, order in orders.items()}

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes without the subcarriers': one entry for each link."""
        return common_batch(self._leading_axes())

    def _changes(self, index: tuple[Any, ...]) -> dict[str, Any]:
        leading = self._leading_axes()
        leading |= (
            {}
            if self.weights is None
            else {"weights": tuple(check_array("weights", self.weights).shape[:-1])}
        )
        changes = {}
        for name, axes in leading.items():  # The links may share an array.
            x = check_array(name, getattr(self, name))
            changes[name] = ops.broadcast_to(x, (*self.batch_shape, *x.shape[len(axes) :]))
        changes |= {name: getattr(self, name) for name in ("status", "n_iter", "prediction")}
        return {name: self._selected(x, index) for name, x in changes.items()}

    def plot(
        self, figure: "Figure | None" = None, shape: tuple[int, int] | None = None
    ) -> "Figure":
        """Draw one link's settings of the surface. This needs the ``plot`` extra.

        ``shape`` has its rows and columns, with the elements numbered row by row; by default it is
        as square as N allows. ``figure`` is as in :meth:`Study.plot`.
        """
        settings = {"Downlink": self.ris_downlink, "Uplink": self.ris_uplink}
        return plot_settings(self, settings, figure, shape)

    def __str__(self) -> str:
        M, L = self.precoder_downlink.shape[-2], self.precoder_uplink.shape[-2]
        sizes = {"M": M, "L": L, "N": self.ris_downlink.shape[-1]}
        sizes |= {} if self.frequencies is None else {"F": len(self.frequencies)}
        if self.prediction is None:
            return beam_summary(self, sizes, ())
        return beam_summary(self, sizes, prediction_lines(self.prediction, ("downlink", "uplink")))

    __repr__ = __str__
