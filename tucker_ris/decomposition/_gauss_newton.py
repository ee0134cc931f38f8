"""Levenberg-Marquardt steps on a small Tucker model with a known core.

The normal equations come from the factors' Gram matrices, so no Jacobian is formed. The unknowns
are the free factors, row by row.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import tensorly as tl

from ..backend import Array, from_host, ops, to_numpy
from ..tenalg import adjoint, choose, expand, flatten, iterate, multi_mode_dot, squared_norm, unfold
from ._alternating import Factors

_FIRST_DAMPING = 0.1  # Over the mean curvature. A start is far from any optimum.
_STALLED = 1e6


class Model:
    """Which modes of (B, ...) cores are free, and where any of the cores is not zero."""

    def __init__(self, cores: Array, free: Sequence[int]) -> None:
        self.free, self.order = list(free), cores.ndim - 1
        places = to_numpy((cores != 0).sum(0)).nonzero()
        is_sparse = 0 < len(places[0]) ** 2 <= math.prod(cores.shape[1:])
        self.places = [from_host(x, cores) for x in places] if is_sparse else None

    def _crossing(
        self, core: Array, U: Mapping[int, Array], W: Mapping[int, Array], n: int, m: int
    ) -> Array:
        """Return what couples U_n[i, a] and U_m[j, b], with the axes (B, a, j, i, b) or merged."""
        others = {k: x for k, x in W.items() if k not in (n, m)}
        if (places := self.places) is None:
            left, right = (
                tl.moveaxis(x, (1 + n, 1 + m), (1, 2)).reshape(
                    len(x), core.shape[1 + n] * core.shape[1 + m], -1
                )
                for x in (core, multi_mode_dot(core, others, self.order))
            )
            a, b = core.shape[1 + n], core.shape[1 + m]
            T = U[m].conj()[:, None] @ (left.conj() @ right.swapaxes(1, 2)).reshape(-1, a, b, a * b)
            return U[n][:, None] @ T.reshape(len(T), -1, a, b)
        values = core[(slice(None), *places)]
        weights = values.conj()[..., None] * values[:, None]
        for k, at in enumerate(places):
            if k not in (n, m):
                weights = weights * (W[k][:, at[:, None], at] if k in W else at[:, None] == at)
        in_n, in_m = (ops.eye(core.shape[1 + k], core)[places[k]] for k in (n, m))
        left = in_n[..., None] * U[m].conj().swapaxes(1, 2)[:, places[m], None]
        right = U[n].swapaxes(1, 2)[:, places[n], :, None] * in_m[:, None]
        return flatten(left, 2).swapaxes(1, 2) @ weights @ flatten(right, 2)

    def equations(self, core: Array, factors: Factors, residual: Array) -> tuple[Array, Array]:
        """Return ``J^H J`` and ``J^H residual``."""
        U, order = dict(zip(self.free, factors, strict=True)), self.order
        W, ends = {k: adjoint(x) @ x for k, x in U.items()}, [0]
        for x in factors:
            ends.append(ends[-1] + x.shape[1] * x.shape[2])
        span = {mode: slice(*pair) for mode, pair in zip(U, itertools.pairwise(ends), strict=True)}
        normal, slopes = ops.zeros((len(core), ends[-1], ends[-1]), core), []
        for n, x in U.items():
            design = unfold(
                multi_mode_dot(core, {k: y for k, y in U.items() if k != n}, order), n, order
            )
            slopes.append(flatten(unfold(residual, n, order) @ adjoint(design), 2))
            own = (
                ops.eye(x.shape[1], x)[:, None, :, None]
                * (design.conj() @ design.swapaxes(1, 2))[:, None, :, None]
            )
            normal[:, span[n], span[n]] = own.reshape(len(x), x.shape[1] * x.shape[2], -1)
        for n, m in itertools.combinations(U, 2):
            (i, a), (j, b) = U[n].shape[1:], U[m].shape[1:]
            block = tl.moveaxis(self._crossing(core, U, W, n, m).reshape(-1, a, j, i, b), 3, 1)
            normal[:, span[n], span[m]] = block = block.reshape(-1, i * a, j * b)
            normal[:, span[m], span[n]] = adjoint(block)
        return normal, tl.concatenate(slopes, axis=-1)

    def residual(self, data: Array, core: Array, factors: Factors) -> Array:
        return data - multi_mode_dot(core, dict(zip(self.free, factors, strict=True)), self.order)

    def count_unknowns(self, core: Array, factors: Factors) -> Array:
        """Return the rank of the Jacobian, which is best found at well-conditioned factors."""
        values = ops.eigvalsh(self.equations(core, factors, self.residual(0, core, factors))[0])
        return (values > ops.eps(core) ** 0.7 * values[:, -1:]).sum(-1)


class State(NamedTuple):
    factors: Factors
    residual: Array
    error: Array
    damping: Array


def _step(
    model: Model, tol: float, given: tuple[Array, Array, Array], state: State
) -> tuple[State, Array]:
    data, core, floor = given
    normal, slope = model.equations(core, state.factors, state.residual)
    ridge = state.damping * ops.diagonal(normal).real.mean(-1)
    normal += expand(ridge, 2) * ops.eye(normal.shape[1], normal)
    step = rest = ops.solve(normal, slope[..., None])[..., 0]
    moved = []
    for x in state.factors:
        size = x.shape[1] * x.shape[2]
        moved.append(x + rest[:, :size].reshape(x.shape))
        rest = rest[:, size:]
    residual = model.residual(data, core, tuple(moved))
    error = squared_norm(residual, model.order)
    promised = ops.vecdot(step, slope + ridge[:, None] * step).real
    gain = ops.at_most((state.error - error) / (promised + ops.tiny(error) ** 2), 1.0)
    # Nielsen's rule.
    damping = state.damping * tl.where(gain > 0, ops.at_least(1 - (2 * gain - 1) ** 3, 0.2), 4.0)
    new = choose(gain > 0, State(tuple(moved), residual, error, damping), state)
    settled = ~(promised > tol * (state.error + floor)) | (new.error < (10 * ops.eps(error)) ** 2)
    return new._replace(damping=ops.at_least(damping, ops.eps(error))), settled | (
        damping > _STALLED
    )


def descend(
    model: Model, data: Array, core: Array, start: Factors, floor: Array, tol: float, limit: int
) -> State:
    """Step until less is promised than the share ``tol`` of the error and the (B,) ``floor``."""
    fitted = -model.residual(0, core, start)
    gain = (
        (squared_norm(data, model.order) + ops.tiny(data))
        / (squared_norm(fitted, model.order) + ops.tiny(data))
    ) ** 0.5
    sizes = [squared_norm(x, 2) ** 0.5 + ops.tiny(x) for x in start]
    size = (gain * math.prod(sizes)) ** (1 / len(start))  # One damping suits factors of one size.
    start = tuple(x * expand(size / own, 2) for x, own in zip(start, sizes, strict=True))
    residual = model.residual(data, core, start)
    error = squared_norm(residual, model.order)
    state = State(start, residual, error, 0 * error + _FIRST_DAMPING)
    step = partial(_step, model, tol)
    return iterate(step, (data, core, floor), state, like=error, n_iter_max=limit).state
