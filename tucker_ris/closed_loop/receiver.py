"""The bridge between a protocol's signals and the radio-free model.

The pilots are removed by an orthonormal basis of their rows, ``X = R U``. That keeps both noises
white, and the model sees ``R^T H_d``. The code is removed by its pseudo-inverse, which leaves
noise of precision ``C^H C`` across the terminal's antennas. The dimensions that either filter
discards hold noise alone, and some are kept to measure it.
"""

import math

import tensorly as tl

from ..backend import Array, check_memory, ops
from ..likelihood import Data, Family, Model, Pair, Roles, Terms, unit_columns
from ..link import Link, Protocol, Variances, remember, signals_of, sizes_of
from ..tenalg import adjoint, expand, flatten, pinv, squared_norm, tree_map


def _complement(basis: Array, count: int) -> Array:
    """Return up to ``count`` orthonormal columns that are orthogonal to those of ``basis``."""
    size, rank = basis.shape
    width = min(size, rank + count)
    # Chirps of many rates spread evenly over any structured basis.
    rows, rates = (ops.cast(ops.arange(n, basis), basis.dtype) for n in (size, width - rank))
    chirps = tl.exp(1j * (rows[:, None] + 1) ** 2 * (rates + 2) ** 0.5)
    return tl.qr(tl.concatenate([basis, chirps], axis=1))[0][:, rank:]


class Receiver:
    """Everything that estimation needs and that follows from the protocol alone."""

    def __init__(self, protocol: Protocol, single: bool) -> None:
        X, C, S_d, S_u = (ops.detach(x) for x in signals_of(protocol))
        X, C = ops.to_double(X), ops.to_double(C)
        (M, T), (P, L) = X.shape, C.shape
        left, values, right = ops.svd(X)
        # The polar factors are unique. The singular vectors of orthogonal pilots follow from
        # rounding, and would give a seed other starts on each processor and backend.
        rows = left @ right
        self.pilot_gain = float(values[0])
        self.code_gains = ops.abs2(C).sum(0)[:, None] ** 0.5
        C = C / self.code_gains.T
        code_filter = tl.concatenate([pinv(C), adjoint(_complement(C, L))], axis=0)
        slot_filter = tl.concatenate([adjoint(rows), _complement(adjoint(rows), M)], axis=1).T
        # H_d to the model's second factor and back, in double precision.
        self._mix = ((left * (values / self.pilot_gain)) @ adjoint(left)).T
        self._unmix = ((left * (self.pilot_gain / values)) @ adjoint(left)).T
        self._code_filter, self._slot_filter, S_d, S_u, precision = (
            ops.contiguous(ops.to_precision(x, single=single))
            for x in (code_filter, slot_filter, S_d, S_u, adjoint(C) @ C)
        )
        n_noise = (code_filter.shape[0] - L) * M * T
        self.family = Family((S_u, S_d), (M, M), precision, n_noise)
        self.model = self.family.model(Roles())  # That of the ideal link.
        self.n_slots, self.n_codes = T, P

    def model_for(self, terms: Terms, known_H: bool) -> Model:
        """The uplink is the first side, a direct path the offset, and a known H a fixed one."""
        return self.family.model(Roles.of(terms, (known_H, known_H)))

    def problem_bytes(self) -> int:
        model = self.model
        samples = model.I * self.n_slots * model.K * (self.n_codes + 2 * model.L)
        return int(model.problem_bytes() + samples * self._code_filter.dtype.itemsize)

    def filter(
        self, received: Array, variances: Variances | None, magnitude: Array
    ) -> tuple[Data, Array]:
        """Turn finite (B, M, T, K, P) samples into the model's data, and give their scale.

        Each problem is first divided by its ``magnitude``, so that no square underflows.
        """
        B, M, T, K, P = received.shape
        L = self.model.L
        decoded = (self._code_filter / expand(magnitude, 2)) @ received.reshape(B, -1, P).swapaxes(
            1, 2
        )
        signal = decoded[:, :L].reshape(B, L, M, T, K)
        slices = self._slot_filter[:M] @ signal
        power = squared_norm(slices, 4) / (L * M * M * K)
        gain = expand(ops.at_least(power, ops.eps(power) ** 2) ** -0.5, 4)
        noise = ops.zeros((B, K), power)
        if self.model.n_noise:
            noise = ops.column_energy(decoded[:, L:].reshape(B, -1, K))
        scale = ops.to_double(magnitude) / ops.to_double(flatten(gain, 5))
        stated = ops.zeros((B, 2), power) + math.inf
        if variances is not None:
            stated[:, 0] = ops.cast(ops.at_most(variances[1] / scale**2, 1e30), power.dtype)
            stated[:, 1] = tl.where(variances[0] > 0, stated[:, 1], 0.0)
        factor = ops.cast(gain, slices.dtype)
        slices *= factor
        data = Data(slices, None, noise * flatten(gain, 4) ** 2, stated)
        return data.with_spare((self._slot_filter[M:] * factor) @ signal) if T > M else data, scale

    def heard(self, H_d: Array) -> Array:
        """Return the model's second factor for a physical H_d, in double precision."""
        return self.pilot_gain * self._mix @ H_d

    def fixed_factors(self, H_d: Array, H_u: Array) -> tuple[Array, Array]:
        """Return the model's two factors H, for known channels."""
        first, second = (unit_columns(ops.to_double(H)) for H in (H_u, H_d))
        dtype = self.model.like.dtype
        return ops.cast(first, dtype), ops.cast(unit_columns(self._mix @ second), dtype)

    def to_pairs(self, model: Model, theta: Array) -> tuple[Pair, Pair]:
        """Return the physical downlink and uplink, in double precision. This map is linear."""
        (H_u, G_u), (H_d, G_d) = model.unpack(ops.to_double(theta))
        up, down = (ops.to_double(side.scale) for side in model.sides)
        downlink = Pair(self._unmix @ H_d / (down * self.pilot_gain), G_d)
        return downlink, Pair(H_u / up, G_u / self.code_gains)

    def to_parameters(self, model: Model, links: tuple[Link, Link]) -> Array:
        """Invert :meth:`to_pairs`, with the direct paths as the model has them."""
        pairs = [(Pair(H, G), D) for H, G, D in tree_map(ops.to_double, links)]
        (H_d, G_d), (H_u, G_u) = (x.with_offset(D) if model.terms.offset else x for x, D in pairs)
        up, down = (ops.to_double(side.scale) for side in model.sides)
        second = Pair(self._mix @ H_d * (down * self.pilot_gain), G_d)
        return model.pack(Pair(H_u * up, G_u * self.code_gains), second)

    def to_unit_parameters(self, model: Model, links: tuple[Link, Link], scale: Array) -> Array:
        """Return parameters of moderate size for data that were divided by ``scale``."""
        return ops.cast(model.rescale(self.to_parameters(model, links), scale), model.like.dtype)


def receiver_for(protocol: Protocol, single: bool) -> Receiver:
    def build() -> Receiver:
        check_memory(f"Any work with {protocol}", least_bytes(protocol), "Use fewer blocks")
        return Receiver(protocol, single)

    return remember(protocol, ("receiver", single), build)


def least_bytes(protocol: Protocol) -> int:
    """Return what a receiver and the test of identifiability take, without building either."""
    M, L, N, _, K, _ = sizes_of(protocol).values()
    return 16 * K * (6 * N + 16 * L * M)
