"""The four channels of a link."""

from dataclasses import dataclass
from typing import Any

from ..backend import Array, check_array, check_arrays, check_finite, on_input_device, ops
from ..tenalg import common_batch, khatri_rao, merge_batch
from ._protocol import Protocol, sizes_of

CHANNEL_LAYOUTS = {"H_d": "MN", "G_d": "LN", "H_u": "MN", "G_u": "LN"}


@dataclass(frozen=True, eq=False, repr=False)
class Channels:
    """The downlink and uplink channels on both sides of the surface.

    Leading axes are independent problems, and are broadcast. Indexing selects among them.

    Parameters
    ----------
    H_d, H_u : array, shape (..., M, N)
        Between the base station and the surface.
    G_d, G_u : array, shape (..., L, N)
        Between the surface and the terminal.

    Examples
    --------
    >>> H, G = np.ones((5, 8, 16)), np.ones((5, 4, 16))
    >>> channels = tr.Channels(H_d=H, G_d=G, H_u=H, G_u=G)
    >>> channels[:2]
    Channels(M=8, L=4, N=16, batch_shape=(2,))
    >>> channels.cascade_d.shape
    (5, 32, 16)
    """

    H_d: Array
    G_d: Array
    H_u: Array
    G_u: Array

    @on_input_device
    def __post_init__(self) -> None:
        arrays = check_arrays({name: getattr(self, name) for name in CHANNEL_LAYOUTS}, 2)
        H_d, G_d, H_u, G_u = (tuple(x.shape[-2:]) for x in arrays.values())
        if H_d != H_u or G_d != G_u or H_d[1] != G_d[1]:
            shapes = ", ".join(f"{name} {tuple(x.shape)}" for name, x in arrays.items())
            raise ValueError(
                f"H_d and H_u must have shape (..., M, N), G_d and G_u (..., L, N); got {shapes}."
            )
        batch = common_batch({name: tuple(x.shape[:-2]) for name, x in arrays.items()})
        for name, x in arrays.items():
            full = x if x.shape[:-2] == batch else ops.broadcast_to(x, (*batch, *x.shape[-2:]))
            object.__setattr__(self, name, full)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes."""
        return tuple(self.H_d.shape[:-2])

    @property
    @on_input_device
    def cascade_d(self) -> Array:
        r"""The cascaded downlink channel :math:`H_d \diamond G_d`, of shape (..., M L, N)."""
        return khatri_rao([self.H_d, self.G_d])

    @property
    @on_input_device
    def cascade_u(self) -> Array:
        r"""The cascaded uplink channel :math:`H_u \diamond G_u`, of shape (..., M L, N)."""
        return khatri_rao([self.H_u, self.G_u])

    @on_input_device
    def __getitem__(self, index: Any) -> "Channels":
        leading = (*(index if isinstance(index, tuple) else (index,)), slice(None), slice(None))
        return Channels(*(getattr(self, name)[leading] for name in CHANNEL_LAYOUTS))

    def __repr__(self) -> str:
        (M, N), L = self.H_d.shape[-2:], self.G_d.shape[-2]
        return f"Channels(M={M}, L={L}, N={N}, batch_shape={self.batch_shape})"


def matrices_of(channels: object, name: str = "channels") -> list[Array]:
    """Return H_d, G_d, H_u and G_u, checked against the backend."""
    if not isinstance(channels, Channels):
        raise ValueError(f"{name} must be a Channels, got {type(channels).__name__}.")
    return [check_array(f"{name}.{key}", getattr(channels, key)) for key in CHANNEL_LAYOUTS]


def admit_channels(
    channels: Channels,
    protocol: Protocol,
    name: str = "channels",
    batch: tuple[int, ...] | None = None,
) -> tuple[Array, ...]:
    """Return finite H_d, G_d, H_u and G_u of the protocol's sizes, with one batch axis."""
    matrices, sizes = matrices_of(channels, name), sizes_of(protocol)
    for (key, layout), x in zip(CHANNEL_LAYOUTS.items(), matrices, strict=True):
        expected = tuple(sizes[letter] for letter in layout)
        if tuple(x.shape[-2:]) != expected:
            raise ValueError(
                f"{name}.{key} has shape {tuple(x.shape)}, but the protocol needs "
                f"(..., {', '.join(layout)}) = (..., {expected[0]}, {expected[1]})."
            )
        check_finite(f"{name}.{key}", ops.detach(x))
    batch = channels.batch_shape if batch is None else batch
    return tuple(merge_batch(name, x, batch, 2) for x in matrices)
