"""Starts for a known-core Tucker model, found on a small and well-conditioned copy of it.

Any descent crawls where core or factors are ill conditioned. So the compressed data and the core
are both *balanced*: each free mode is whitened in turn, until all its unfoldings have orthonormal
rows. What still separates the two is then one unitary matrix for each free mode, which singular
vectors show and Procrustes and Gauss-Newton steps refine.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from ...backend import Array, ops, random_like
from ...tenalg import (
    adjoint,
    gram,
    leading_vector,
    map_chunks,
    merge_batch,
    multi_mode_dot,
    pinv,
    unfold,
)
from .contractions import expanded
from .gauss_newton import cheapest_of, descend_from
from .layouts import DenseLayout
from .model import Factors, TuckerModel

_BALANCING_ROUNDS = 20  # Enough for the maps between the two copies to be nearly unitary.
_CANDIDATES = 8  # Random variants behind each start. They are cheap, and run as one batch.
_PROCRUSTES_ROUNDS = 10  # They only choose a basin.
_NEWTON_STEPS = 25  # From inside a basin, about 10 reach rounding error.
_NEWTON_TOL = 1e-3  # The steps only have to show which candidate is the best.
_NEWTON_UNKNOWNS = 150  # With more, the candidates' steps cost more than the fit that they start.


def _principal(tensor: Array, mode: int, rank: int) -> tuple[Array, Array]:
    """Return the leading left singular vectors and values of an unfolding."""
    left, values, _ = ops.svd(unfold(tensor, mode, tensor.ndim - 1))
    floor = ops.eps(values) ** 0.5 * values[:, :1] + ops.tiny(values)
    return left[..., :rank], ops.at_least(values[:, :rank], floor)[:, None]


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
        design = expanded(core, {m: x for m, x in Q.items() if m != mode})
        overlap = unfold(data, mode, order) @ adjoint(unfold(design, mode, order))
        left, _, right = ops.svd(overlap)
        Q[mode] = left @ right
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


def _align(draws: dict[int, Array], free: list[int], both: Factors) -> Factors:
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
    model, factors = TuckerModel(DenseLayout(core.shape[1:]), free), tuple(Q[m] for m in free)
    identities = tuple(ops.eye(core.shape[1 + mode], core)[None] for mode in model.fixed)
    target = model.target(data, core, model.for_each_problem(identities, len(data)))
    if sum(math.prod(x.shape[1:]) for x in factors) <= _NEWTON_UNKNOWNS:
        end = descend_from(model, target, factors, _NEWTON_TOL, _NEWTON_STEPS).state.point
    else:
        end = model.evaluate(target, factors)
    return cheapest_of(end.factors, end.cost, _CANDIDATES)


def balanced_start(data: Array, core: Array, free: list[int], rng: np.random.Generator) -> Factors:
    """Return a start for compressed data, whose fixed factors are multiplied into the core."""
    order = data.ndim - 1
    ranks = {
        mode: min(*unfold(data, mode, order).shape[1:], *unfold(core, mode, order).shape[1:])
        for mode in free
    }
    data, to_data = balance(data, ranks)
    core, to_core = balance(core, ranks)
    draws = {m: random_like(rng, (_CANDIDATES, n, n), core) for m, n in enumerate(core.shape[1:])}
    size = 8 * _CANDIDATES * core.dtype.itemsize * math.prod(core.shape[1:])
    Q = map_chunks(partial(_align, draws, free), (data, core), size)
    return tuple(to_data[m] @ x @ pinv(to_core[m]) for m, x in zip(free, Q, strict=True))
