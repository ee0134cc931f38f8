"""The channels of a link."""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from ..backend import (
    Array,
    ArrayLike,
    ResultArray,
    check_array,
    check_arrays,
    check_finite,
    on_input_device,
    ops,
)
from ..tenalg import common_batch, khatri_rao, merge_batch, tree_map
from ._band import admit_frequencies, delay_profile, frequencies_after, interpolate
from ._protocol import Protocol, sizes_of
from ._records import Batched

Tree = TypeVar("Tree")
CHANNEL_LAYOUTS = {"H_d": "MN", "G_d": "LN", "H_u": "MN", "G_u": "LN"}
DIRECT_LAYOUTS = {"D_d": "ML", "D_u": "ML"}


@dataclass(frozen=True, eq=False, repr=False)
class Channels(Batched):
    """The downlink and uplink channels on both sides of the surface.

    Leading axes are independent problems, and are broadcast. Indexing selects among them.

    Parameters
    ----------
    H_d, H_u : array, shape (..., M, N)
        Between the base station and the surface.
    G_d, G_u : array, shape (..., L, N)
        Between the surface and the terminal.
    D_d, D_u : array, shape (..., M, L), optional
        The direct path, between the base station and the terminal. ``None`` is a blocked one.
    frequencies : array, shape (F,), optional
        In Hz. The last leading axis is then the F subcarriers of one link.

    Examples
    --------
    >>> H, G = np.ones((5, 8, 16)), np.ones((5, 4, 16))
    >>> channels = tr.Channels(H_d=H, G_d=G, H_u=H, G_u=G)
    >>> channels[:2]
    Channels(M=8, L=4, N=16, batch_shape=(2,))
    >>> channels.cascade_d.shape
    (5, 32, 16)
    """

    H_d: ResultArray
    G_d: ResultArray
    H_u: ResultArray
    G_u: ResultArray
    D_d: ResultArray | None = None
    D_u: ResultArray | None = None
    frequencies: ResultArray | None = None

    def _arrays(self) -> dict[str, Array]:
        arrays = {name: getattr(self, name) for name in CHANNEL_LAYOUTS}
        return arrays | {k: x for k in DIRECT_LAYOUTS if (x := getattr(self, k)) is not None}

    @on_input_device
    def __post_init__(self) -> None:
        arrays = check_arrays(self._arrays(), 2)
        H_d, G_d, H_u, G_u, *direct = (tuple(x.shape[-2:]) for x in arrays.values())
        if H_d != H_u or G_d != G_u or H_d[1] != G_d[1] or set(direct) - {(H_d[0], G_d[0])}:
            shapes = ", ".join(f"{name} {tuple(x.shape)}" for name, x in arrays.items())
            raise ValueError(
                "H_d and H_u must have shape (..., M, N), G_d and G_u (..., L, N)"
                f"{', D_d and D_u (..., M, L)' * bool(direct)}; got {shapes}."
            )
        batch = common_batch({name: tuple(x.shape[:-2]) for name, x in arrays.items()})
        for name, x in arrays.items():
            full = x if x.shape[:-2] == batch else ops.broadcast_to(x, (*batch, *x.shape[-2:]))
            object.__setattr__(self, name, full)
        if self.frequencies is not None:
            object.__setattr__(
                self, "frequencies", admit_frequencies(self.frequencies, batch, self.H_d)
            )

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes, the subcarriers' included."""
        return tuple(self.H_d.shape[:-2])

    @property
    def has_direct(self) -> bool:
        """Whether either link has a direct path."""
        return self.D_d is not None or self.D_u is not None

    @property
    @on_input_device
    def cascade_d(self) -> ResultArray:
        r"""The cascaded downlink channel :math:`H_d \diamond G_d`, of shape (..., M L, N)."""
        return khatri_rao([self.H_d, self.G_d])

    @property
    @on_input_device
    def cascade_u(self) -> ResultArray:
        r"""The cascaded uplink channel :math:`H_u \diamond G_u`, of shape (..., M L, N)."""
        return khatri_rao([self.H_u, self.G_u])

    @property
    def link_shape(self) -> tuple[int, ...]:
        """The leading axes without the subcarriers': one entry for each link."""
        return self.batch_shape if self.frequencies is None else self.batch_shape[:-1]

    def _changes(self, index: tuple[Any, ...]) -> dict[str, Any]:
        left = frequencies_after(self.frequencies, index, len(self.batch_shape))
        return {k: self._selected(x, index) for k, x in self._arrays().items()} | {
            "frequencies": left
        }

    def _band(self) -> ResultArray:
        if self.frequencies is None:
            raise ValueError("These channels have no frequencies, so they are not a band.")
        return self.frequencies

    @on_input_device
    def at(self, frequencies: ArrayLike) -> "Channels":
        """Return wideband channels at other frequencies within their band.

        Each matrix is interpolated by its delay profile. There is a warning if one is not smooth,
        or if the subcarriers are too far apart to show whether a path is early or very late.
        Time zero must be physical. An estimate's is not, so use :meth:`Estimate.at` for that.
        """
        band = self._band()
        arrays = {k: interpolate(k, x, 2, band, frequencies) for k, x in self._arrays().items()}
        return Channels(**arrays, frequencies=frequencies)

    @on_input_device
    def delay_profiles(self) -> dict[str, ResultArray]:
        """Return ``"delays"`` in seconds, and each matrix's (..., delays) power for an entry."""
        found = {k: delay_profile(x, 2, self._band()) for k, x in self._arrays().items()}
        return {"delays": found["H_d"][0]} | {name: power for name, (_, power) in found.items()}

    def __repr__(self) -> str:
        (M, N), L = self.H_d.shape[-2:], self.G_d.shape[-2]
        direct = ", with a direct path" * self.has_direct + ", wideband" * (
            self.frequencies is not None
        )
        return f"Channels(M={M}, L={L}, N={N}, batch_shape={self.batch_shape}{direct})"


class Link(NamedTuple):
    """The channels of one direction."""

    H: Array
    G: Array
    D: Array | None

    def through(self, ris: Array) -> Array:
        """Return ``D + H diag(ris) G^T``, the (..., M, L) channel with this surface."""
        A = (self.H * ris[..., None, :]) @ self.G.swapaxes(-1, -2)
        return A if self.D is None else A + self.D


def channels_from(down: Link, up: Link, frequencies: Array | None = None) -> Channels:
    return Channels(down.H, down.G, up.H, up.G, down.D, up.D, frequencies)


def arrays_of(channels: object, name: str = "channels") -> dict[str, Array]:
    """Return the matrices that are there, checked against the backend."""
    if not isinstance(channels, Channels):
        remedy = " Take them at one time, with at_time()." * hasattr(channels, "at_time")
        raise ValueError(f"{name} must be a Channels, got {type(channels).__name__}.{remedy}")
    return {key: check_array(f"{name}.{key}", x) for key, x in channels._arrays().items()}


def links_of(channels: object, name: str = "channels") -> tuple[Link, Link]:
    """Return the downlink and the uplink. If only one has a direct path, both get one."""
    x = arrays_of(channels, name)
    direct = next((ops.zeros(x[key].shape, x[key]) for key in DIRECT_LAYOUTS if key in x), None)
    down, up = (Link(x[f"H_{s}"], x[f"G_{s}"], x.get(f"D_{s}", direct)) for s in "du")
    return down, up


def admit_links(
    channels: Channels, name: str = "channels", batch: tuple[int, ...] | None = None
) -> tuple[Link, Link]:
    """Return both links, finite and with one batch axis."""
    for key, x in arrays_of(channels, name).items():
        check_finite(f"{name}.{key}", ops.detach(x))
    shape = channels.batch_shape if batch is None else batch
    return tree_map(lambda x: merge_batch(name, x, shape, 2), links_of(channels, name))


def admit_channels(
    channels: Channels,
    protocol: Protocol,
    name: str = "channels",
    batch: tuple[int, ...] | None = None,
) -> tuple[Link, Link]:
    """Return :func:`admit_links`, if they have the protocol's sizes."""
    arrays, sizes = arrays_of(channels, name), sizes_of(protocol)
    for key, layout in CHANNEL_LAYOUTS.items():
        expected = tuple(sizes[letter] for letter in layout)
        if tuple(arrays[key].shape[-2:]) != expected:
            raise ValueError(
                f"{name}.{key} has shape {tuple(arrays[key].shape)}, but the protocol needs "
                f"(..., {', '.join(layout)}) = (..., {expected[0]}, {expected[1]})."
            )
    return admit_links(channels, name, batch)


def by_link(tree: Tree, channels: Channels) -> Tree:
    """Split the one batch axis of admitted channels into (links, subcarriers)."""
    F = 1 if channels.frequencies is None else channels.batch_shape[-1]
    return tree_map(lambda x: x.reshape(-1, F, *x.shape[1:]), tree)
