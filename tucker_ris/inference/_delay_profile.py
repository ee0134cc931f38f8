r"""A prior across a band: each quantity is a sum of delayed paths, with a learned power for each.

Along the band's F frequencies a column of data is ``x = A g + w``. ``A[f, i] = exp(-j 2 pi f
delay[i])`` on a grid of half the delay resolution, ``g[i]`` has the variance ``power[i]``, the
*delay profile*, and ``w`` is white: noise, and whatever is not smooth. Sparse Bayesian learning
finds both from all columns together. Everything here is in double precision.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorly as tl
from numpy.typing import NDArray

from ..backend import Array, check_memory, from_host, ops
from ..tenalg import adjoint, expand, gram, squared_norm

_MOST_GRID_POINTS = 4096  # Or four for each frequency. Two very close ones must not blow it up.
# Delays that are learned: those whose periodogram is so far above its lower quartile, which stands
# for the white part; but no fewer than one path off the grid needs, and no more than is cheap.
_ABOVE_FLOOR = 1.5
_FEWEST_DELAYS, _MOST_DELAYS = 8, 320
_ROUNDS = 12  # Of the learning. Later ones only thin out delays that hold next to nothing.
_ROUGH_ROUNDS = 3  # Enough to take the strong paths out, so that the weak ones show.
_OFF_LATTICE = 1e-3  # Of the spacing. A frequency that is no further from its place was rounded.
_MOST_STORED = 2**22  # Entries of A, which take 64 MiB. A longer sweep computes those it needs.
_BYTES_FOR_AN_ENTRY = 96  # Of the learned part of A, with its factors and their workspace.
_LEAST_WHITE = 1e-11  # Of the power. It keeps exact data invertible.


class Profile(NamedTuple):
    """The covariance ``basis diag(values) basis^H + white I`` of a column, for each problem."""

    # A tuple has a method of this name, which nothing here calls.
    index: Array  # type: ignore[assignment]  # (B, G) the points of the grid that were learned
    power: Array  # (B, G)
    white: Array  # (B,)
    basis: Array  # (B, F, r), orthonormal
    values: Array  # (B, r)
    floor: Array  # (B,) the periodogram's lower quartile

    def apply(self, x: Array, inside: Array, outside: Array | float) -> Array:
        """Scale (B, F, C) columns: by (B, r, C) along the basis, and by (B, 1, C) across it."""
        return outside * x + self.basis @ ((inside - outside) * (adjoint(self.basis) @ x))

    def smooth(self, x: Array) -> Array:
        """Return the posterior mean of the paths, without the white part."""
        values = self.values[..., None]
        return self.apply(x, values / (values + expand(self.white, 2)), 0.0)


class Band:
    """The grid of delays for frequencies in any order, with any gaps and any origin."""

    def __init__(self, frequencies: NDArray[Any], like: Array) -> None:
        self.size, self._like = len(frequencies), ops.to_double(like.real.reshape(-1)[:1])
        self._centre, span = (frequencies.max() + frequencies.min()) / 2, np.ptp(frequencies)
        steps = np.diff(np.sort(frequencies)) if self.size > 1 else np.ones(1)
        # A few close frequencies do not show longer delays, and would let the grid fit noise.
        spacing = max(steps.min(), np.median(steps) / 2)
        count = min(2 * round(span / spacing + 1), max(_MOST_GRID_POINTS, 4 * self.size))
        size = _BYTES_FOR_AN_ENTRY * min(count, _MOST_DELAYS) * self.size
        check_memory(f"A band of {self.size} subcarriers", size, "Split the band")
        self.delays = (np.arange(count) - count // 2) / (2 * (span + spacing))
        places = (frequencies - frequencies.min()) / max(span, spacing) * round(span / spacing)
        on_lattice = abs(places - places.round()).max() < _OFF_LATTICE
        self._has_gaps = not on_lattice or round(span / spacing) >= self.size
        # Whether the grid goes once round, so that its last delay is the neighbour of its first.
        self.is_periodic = bool(on_lattice) and count == 2 * round(span / spacing + 1)
        self.order = from_host(np.argsort(frequencies), like)
        self.offsets = from_host((frequencies - self._centre) / (span + spacing), self._like)
        self._turns = from_host(-2 * np.pi * (frequencies - self._centre), self._like)
        self._delays = from_host(self.delays, self._like)
        self._places = from_host(places.round().astype(int), like)
        self._steering = self.steering(frequencies) if count * self.size <= _MOST_STORED else None
        window = np.cos(np.pi * (frequencies - self._centre) / (span + 2 * spacing)) ** 2
        self._window = from_host(window / np.linalg.norm(window), self._like)[:, None]

    def steering(self, frequencies: NDArray[Any]) -> Array:
        """Return the transpose of ``A``, as (delays, frequencies)."""
        phases = -2j * np.pi * np.outer(self.delays, frequencies - self._centre)
        return from_host(np.exp(phases), self._like)

    def _rows(self, index: Array) -> Array:
        """Return the rows of :meth:`steering` at the band's own frequencies, for any index."""
        if self._steering is not None:
            return self._steering[index]
        return tl.exp(1j * self._delays[index][..., None] * self._turns)

    def _periodogram(self, x: Array) -> Array:
        """Return the (B, delays) mean power of (B, F, C) columns at each delay, under a taper."""
        x, count, C = x * self._window, len(self.delays), x.shape[2]
        if self._steering is not None:
            return ops.energy(self._steering.conj() @ x) / C
        grid = ops.arange(count, x)
        if self.is_periodic:  # Then A is a DFT, but for a phase on each delay.
            on_lattice = ops.zeros((len(x), C, count // 2), x)
            on_lattice[..., self._places] = x.swapaxes(1, 2)
            return ops.column_energy(ops.fft(on_lattice, count))[:, (count // 2 - grid) % count] / C
        step = _MOST_STORED // self.size + 1
        parts = [self._rows(grid[at : at + step]).conj() @ x for at in range(0, count, step)]
        return ops.energy(tl.concatenate(parts, axis=1)) / C

    def learn(self, x: Array, least_white: Array | float = 0.0) -> Profile:
        """Return the profile of (B, F, C) columns, whose white part is at least the given one.

        A gap in the band, even of one subcarrier, lets strong paths leak over the whole
        periodogram and hide weak ones. These show once the strong ones are taken out.
        """
        F, C = x.shape[1:]
        least = ops.at_least(_LEAST_WHITE * squared_norm(x, 2) / (F * C) + ops.tiny(x), least_white)
        periodogram = self._periodogram(x)
        if self._has_gaps:
            rough = self._fit(x, periodogram, least, _ROUGH_ROUNDS)
            of_the_rest = self._periodogram(x - rough.smooth(x))
            periodogram = 2 * F * self.on_grid(rough) + of_the_rest
        return self._fit(x, periodogram, least, _ROUNDS)

    def _fit(self, x: Array, periodogram: Array, least: Array, n_rounds: int) -> Profile:
        """Learn the powers of the delays at which a periodogram stands above its white part."""
        F, C = x.shape[1:]
        floor = white = ops.at_least(tl.sort(periodogram, -1)[:, len(self.delays) // 4], least)
        count = (periodogram > _ABOVE_FLOOR * white[:, None]).sum(-1)
        count = ops.at_most(
            ops.at_least(count, _FEWEST_DELAYS), min(_MOST_DELAYS, len(self.delays))
        )
        index = tl.argsort(-periodogram, -1)[:, : int(count.max())]
        wanted = ops.arange(index.shape[1], x) < count[:, None]
        power = periodogram[ops.arange(len(x), x)[:, None], index] * wanted / (2 * F)

        Q, R = tl.qr(self._rows(index).swapaxes(1, 2))
        seen, identity = gram(adjoint(Q) @ x) / C, ops.eye(Q.shape[2], x)
        rest = ops.at_least(squared_norm(x, 2) / C - ops.diagonal(seen).real.sum(-1), 0.0)
        for _ in range(n_rounds):
            # Each variance is multiplied by what the data show along it over what it predicts.
            inverse = ops.inv((R * power[:, None]) @ adjoint(R) + expand(white, 2) * identity)
            dual = inverse @ R
            shown, predicted = ((dual.conj() * y).real.sum(1) for y in (seen @ dual, R))
            power = power * ops.at_least(shown, 0.0) / ops.at_least(predicted, ops.tiny(x))
            shown = ((inverse @ seen) * inverse.conj()).real.sum(-1).sum(-1) + rest / white**2
            predicted = ops.diagonal(inverse).real.sum(-1) + (F - Q.shape[2]) / white
            white = ops.at_least(white * shown / predicted, least)
        values, vectors = ops.eigh((R * power[:, None]) @ adjoint(R))
        return Profile(index, power, white, Q @ vectors, ops.at_least(values, 0.0), floor)

    def paths(self, profile: Profile, x: Array) -> Array:
        """Return the (B, G, C) posterior mean of the paths of (B, F, C) columns."""
        whitened = profile.apply(x, 1 / (profile.values + profile.white[:, None])[..., None], 0.0)
        return profile.power[..., None] * (self._rows(profile.index).conj() @ whitened)

    def unknown_power(self, profile: Profile, responses: Array) -> Array:
        """Return the (B, W) posterior variance where the paths have these (B, G, W) responses."""
        covariance = self._rows(profile.index).swapaxes(1, 2) @ (
            profile.power[..., None] * responses.conj()
        )
        weights = 1 / (profile.values + profile.white[:, None])[..., None]
        known = (weights * ops.abs2(adjoint(profile.basis) @ covariance)).sum(1)
        return profile.power.sum(-1)[:, None] - known

    def on_grid(self, profile: Profile) -> Array:
        """Return the (B, delays) powers on the whole grid."""
        power = ops.zeros((len(profile.power), len(self.delays)), profile.power)
        power[ops.arange(len(power), power)[:, None], profile.index] = profile.power
        return power
