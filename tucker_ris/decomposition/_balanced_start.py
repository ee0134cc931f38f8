"""Starts for a known-core Tucker model, found on a small and well-conditioned copy of it.

Alternating least squares crawls where core or factors are ill conditioned. So the data are
compressed to the size of the core, and both are *balanced*: each free mode is whitened in turn,
until all its unfoldings have orthonormal rows. What still separates the two is then one unitary
matrix for each free mode, which singular vectors show and Procrustes and Gauss-Newton steps
refine.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import tensorly as tl

from ..backend import Array, ops, random_like
from ..tenalg import (
    adjoint,
    choose,
    expand,
    flatten,
    gram,
    leading_vector,
    map_chunks,
    merge_batch,
    multi_mode_dot,
    normalize,
    pinv,
    unfold,
)
from ._alternating import Factors

_BALANCING_ROUNDS = 20  # Enough for the maps between the two copies to be nearly unitary.
_CANDIDATES = 8  # Random variants behind each start. They are cheap, and run as one batch.
_PROCRUSTES_ROUNDS = 10  # They only choose a basin.
_NEWTON_STEPS = 25  # From inside a basin, about 10 reach rounding error.
_FIRST_DAMPING = 0.1  # The balanced problem's curvature is about one.
_NEWTON_SIZE = 10**5  # Entries of a Jacobian. A larger one costs more than the fit that it starts.
_IMPUTATION_ROUNDS = 40  # With a quarter of the entries missing, this leaves a few per cent.


def _principal(tensor: Array, mode: int, rank: int) -> tuple[Array, Array]:
    """Return the leading left singular vectors and values of an unfolding."""
    left, values, _ = ops.svd(unfold(tensor, mode, tensor.ndim - 1))
    floor = ops.eps(values) ** 0.5 * values[:, :1] + ops.tiny(values)
    return left[..., :rank], ops.at_least(values[:, :rank], floor)[:, None]


def _impute(tensor: Array, seen: Array, ranks: Sequence[int]) -> Array:
    """Fill missing entries from the nearest tensor of the core's multilinear rank."""
    for _ in range(_IMPUTATION_ROUNDS):
        bases = [_principal(tensor, mode, rank)[0] for mode, rank in enumerate(ranks)]
        projectors = {mode: basis @ adjoint(basis) for mode, basis in enumerate(bases)}
        tensor = tl.where(seen, tensor, multi_mode_dot(tensor, projectors, len(ranks)))
    return tensor


def balance(
    tensor: Array, ranks: Mapping[int, int], rounds: int = _BALANCING_ROUNDS
) -> tuple[Array, dict[int, Array]]:
    """Return the balanced tensor, and for each mode the matrix that leads back."""
    back: dict[int, Array] = {}
    for _ in range(rounds):
        for mode, rank in ranks.items():
            left, values = _principal(tensor, mode, rank)
            tensor = multi_mode_dot(tensor, {mode: adjoint(left / values)}, tensor.ndim - 1)
            back[mode] = back[mode] @ (left * values) if mode in back else left * values
    return tensor, back


def _procrustes(data: Array, core: Array, Q: dict[int, Array]) -> dict[int, Array]:
    """Improve unitary factors that turn the core into the data, one mode at a time."""
    order, Q = data.ndim - 1, dict(Q)
    for _, mode in itertools.product(range(_PROCRUSTES_ROUNDS), list(Q)):
        overlap = unfold(data, mode, order) @ adjoint(_design(core, Q, mode))
        left, _, right = ops.svd(overlap)
        Q[mode] = left @ right
    return Q


def _design(core: Array, Q: Mapping[int, Array], mode: int) -> Array:
    """Return the unfolding of the core times all factors but that of ``mode``."""
    order = core.ndim - 1
    return unfold(
        multi_mode_dot(core, {m: x for m, x in Q.items() if m != mode}, order), mode, order
    )


def _residual(data: Array, core: Array, Q: Mapping[int, Array]) -> Array:
    return flatten(data - multi_mode_dot(core, Q, data.ndim - 1), data.ndim - 1)


def _gauss_newton(data: Array, core: Array, Q: dict[int, Array]) -> dict[int, Array]:
    """Refine all factors at once by damped steps, each of the form ``Q -> (I + step) Q``."""
    order = data.ndim - 1
    units = {m: ops.eye(x.shape[-1] ** 2, x).reshape(-1, *x.shape[1:]) for m, x in Q.items()}
    residual = _residual(data, core, Q)
    damping = 0 * ops.energy(residual) + _FIRST_DAMPING
    for _ in range(_NEWTON_STEPS):
        fitted = (data - residual.reshape(data.shape))[:, None]
        parts = [multi_mode_dot(fitted, {mode: unit}, order) for mode, unit in units.items()]
        J = flatten(tl.concatenate(parts, axis=1), order)  # One row for each unknown.
        normal = J.conj() @ J.swapaxes(1, 2) + expand(damping, 2) * ops.eye(J.shape[1], J)
        steps, trial = ops.solve(normal, J.conj() @ residual[..., None]), {}
        for mode, unit in units.items():
            step, steps = steps[:, : len(unit)], steps[:, len(unit) :]
            trial[mode] = Q[mode] + step.reshape(Q[mode].shape) @ Q[mode]
        new = _residual(data, core, trial)
        better = ops.energy(new) < ops.energy(residual)
        residual, *factors = choose(better, (new, *trial.values()), (residual, *Q.values()))
        Q = dict(zip(Q, factors, strict=True))
        damping = ops.at_least(tl.where(better, damping / 5, damping * 5), 100 * ops.eps(data))
    return Q


def _match_eigenvectors(data: Array, core: Array, free: Sequence[int]) -> dict[int, Array]:
    """Return unitary factors that map the core's singular vectors on those of the data."""
    order = data.ndim - 1
    U, V = ({m: ops.eigh(gram(unfold(x, m, order)))[1] for m in free} for x in (data, core))
    data = multi_mode_dot(data, {m: adjoint(U[m]) for m in free}, order)
    core = multi_mode_dot(core, {m: adjoint(V[m]) for m in free}, order)
    # Each vector's phase is still open. The phases of this product are their outer product.
    product = data * core.conj()
    product = product.sum(tuple(1 + m for m in range(order) if m not in free))
    phases = {m: leading_vector(unfold(product, at, len(free))) for at, m in enumerate(free)}
    return {m: (U[m] * phases[m][:, None]) @ adjoint(V[m]) for m in free}


def _align(draws: dict[int, Array], free: list[int], newton: bool, both: Factors) -> Factors:
    """Return the factors of the candidate that best turns the balanced core into the data.

    ``draws`` has a random square matrix for each mode and candidate. Applied to the fixed modes
    of both tensors, they give each free mode distinct singular vectors to match. With no fixed
    mode, they are themselves the start.
    """
    count, order = both[0].shape[0], both[0].ndim - 1
    data, core = (merge_batch("", x[:, None], (count, _CANDIDATES), order) for x in both)
    Q = {mode: merge_batch("", x, (count, _CANDIDATES), 2) for mode, x in draws.items()}
    if weights := {mode: x for mode, x in Q.items() if mode not in free}:
        Q = _match_eigenvectors(
            multi_mode_dot(data, weights, order), multi_mode_dot(core, weights, order), free
        )
    Q = _procrustes(data, core, Q)
    if newton:
        Q = _gauss_newton(data, core, Q)
    error = ops.energy(_residual(data, core, Q)).reshape(count, _CANDIDATES)
    winner = _CANDIDATES * ops.arange(count, data) + tl.argmax(-error, 1)
    return tuple(x[winner] for x in Q.values())


def balanced_starts(
    tensor: Array,
    seen: Array | None,
    core: Array,
    fixed: Mapping[int, Array],
    rng: np.random.Generator,
) -> Iterator[Factors]:
    """Yield starts for the free factors without end. All arrays have one batch axis."""
    order = tensor.ndim - 1
    tensor, core = (normalize(ops.detach(x), order)[0] for x in (tensor, core))
    if seen is not None:
        tensor = _impute(tensor, seen, core.shape[1:])
    # Undo the fixed factors. Where one has few rows, the core loses what the data cannot show.
    inverses = {mode: pinv(normalize(ops.detach(U), 2)[0]) for mode, U in fixed.items()}
    visible = {m: inverses[m] @ normalize(ops.detach(U), 2)[0] for m, U in fixed.items()}
    tensor, core = multi_mode_dot(tensor, inverses, order), multi_mode_dot(core, visible, order)
    ranks = {
        mode: min(*unfold(tensor, mode, order).shape[1:], *unfold(core, mode, order).shape[1:])
        for mode in range(order)
        if mode not in fixed
    }
    tensor, to_data = balance(tensor, ranks)
    core, to_core = balance(core, ranks)
    from_core = {mode: pinv(matrix) for mode, matrix in to_core.items()}
    n_unknowns, entries = sum(n * n for n in ranks.values()), math.prod(core.shape[1:])
    newton = n_unknowns * entries <= _NEWTON_SIZE
    size = 4 * _CANDIDATES * core.dtype.itemsize * entries * (n_unknowns if newton else 1)
    while True:
        draws = {
            m: random_like(rng, (_CANDIDATES, n, n), core) for m, n in enumerate(core.shape[1:])
        }
        with ops.quiet():
            Q = map_chunks(partial(_align, draws, list(ranks), newton), (tensor, core), size)
        yield tuple(to_data[m] @ x @ from_core[m] for m, x in zip(ranks, Q, strict=True))
