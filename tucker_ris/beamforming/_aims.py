"""One setting for several receivers: some are served, and others are kept dark."""

import numbers
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from ..backend import Array, from_host, ops, to_numpy
from ..tenalg import flatten, repeated, squared_norm
from ._alphabet import Alphabet
from ._design import BeamDesign, design
from ._objective import Cascade
from ._schemes import Contrast


class Aims(NamedTuple):
    """Indices into the last batch axis of a fit, which has ``n_receivers``."""

    serve: tuple[int, ...]
    avoid: tuple[int, ...]
    n_receivers: int

    def flags(self, indices: tuple[int, ...], like: Array) -> Array:
        """Return whether each link of the flat batch, which ``like`` has, is such a receiver."""
        return from_host(np.isin(np.arange(len(like)) % self.n_receivers, indices), like)


def _indices(name: str, given: Any, count: int) -> tuple[int, ...]:
    values = to_numpy(given).tolist() if hasattr(given, "shape") else given
    values = [] if values is None else values
    values = list(values) if isinstance(values, list | tuple | range | set) else [values]
    for x in values:
        if isinstance(x, bool) or not isinstance(x, numbers.Integral):
            raise ValueError(f"{name} must hold the indices of receivers, as in [0, 1]; got {x!r}.")
        if not -count <= int(x) < count:
            held = f"{count} receivers, counted from 0" if count > 1 else "only receiver 0"
            raise ValueError(f"{name} has the index {x}, but the fit holds {held}.")
    return tuple(sorted({int(x) % count for x in values}))


def admit_aims(serve: Any, avoid: Any, batch: tuple[int, ...]) -> Aims | None:
    """Check the two lists. A fit with no batch axis is one receiver."""
    if serve is None and avoid is None:
        return None
    count = batch[-1] if batch else 1
    aims = Aims(_indices("serve", serve, count), _indices("avoid", avoid, count), count)
    if both := sorted(set(aims.serve) & set(aims.avoid)):
        raise ValueError(f"Receiver {both[0]} is in both serve and avoid. Leave it out of one.")
    if not aims.serve + aims.avoid:
        raise ValueError("serve and avoid are both empty. Name a receiver, or leave them out.")
    return aims


def _named_receivers(aims: Aims, cascade: Cascade, to_power: Array, floor: Array) -> Cascade:
    """Return the named receivers side by side, as :class:`Contrast` takes them.

    Each gets one more entry, which no element changes, and which holds its floor.
    """
    scale, N = to_power[:, None] ** 0.5, cascade.elements.shape[1]
    elements = flatten(cascade.elements, 3) * scale[..., None]
    elements = tl.concatenate([elements, ops.zeros_like(elements[..., :1])], axis=-1)
    floor = floor * aims.flags(aims.avoid, floor)
    direct = [flatten(cascade.direct, 3) * scale, ops.to_complex(floor**0.5)[:, None]]
    named, width = from_host(np.array(aims.serve + aims.avoid), floor), elements.shape[-1]
    elements = elements.reshape(-1, aims.n_receivers, N, width, 1)[:, named]
    return Cascade(
        ops.contiguous(elements.swapaxes(1, 2)),
        tl.concatenate(direct, axis=-1).reshape(-1, aims.n_receivers, width, 1)[:, named],
    )


def design_for_aims(
    aims: Aims,
    cascade: Cascade,
    to_power: Array,
    floor: Array,
    alphabet: Alphabet | None,
    seed: int,
) -> BeamDesign:
    """Return each link's share of the design: the common setting, and a precoder with no beam.

    ``to_power`` turns the energy of each link's channel into its received power. No null is sought
    below that link's ``floor``, where the search would only fit the errors of the channel.
    """
    named = _named_receivers(aims, cascade, to_power, floor)
    varied = named if alphabet is None else named.about(alphabet.centre, alphabet.radius)
    total = squared_norm(varied.elements, 4) + squared_norm(varied.direct, 3)
    mean = total / named.direct.shape[1]  # Under random settings.
    snr, ones = 1 / tl.where(mean > 0, mean, 1.0), ops.ones((1,), floor)
    found = design([Contrast(len(aims.serve))], (named,), (snr,), alphabet, ones, seed)
    B, F, _, S = cascade.direct.shape
    even = ops.broadcast_to(ops.eye(S, cascade.direct) / S**0.5, (B, F, S, S))
    return repeated(found, aims.n_receivers)._replace(precoders=(even,))
