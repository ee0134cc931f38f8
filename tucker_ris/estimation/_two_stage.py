"""The paper's Algorithm 1: trilinear alternating least squares, then a Khatri-Rao factorisation."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, count, islice
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array, check_memory, ops
from ..decomposition import tals
from ..decomposition._iteration import StoppingRule
from ..decomposition._khatri_rao import split_columns
from ..decomposition._structured import Data, Fit, best_of, conclude, evaluate, quick_start, starts
from ..decomposition._tals import tals_bytes
from ..link._filtering import apply_filters
from ..link._protocol import Protocol, remember, signals_of
from ..tenalg import expand, khatri_rao, normalize, pinv
from ._receiver import Receiver

# At its optimum on Rayleigh channels, TALS leaves up to 5 units of noise for each parameter.
_LEEWAY = 6


def check_tals_memory(protocol: Protocol, itemsize: int) -> int:
    """Return the working memory of one problem, or refuse it."""
    M, N = protocol.n_bs, protocol.n_ris
    size = tals_bytes((M, M, protocol.n_blocks, protocol.n_ut), N * N, itemsize)
    check_memory(f"method='tals' with N = {N}", size, "Use method='ml', which grows as K N")
    return size


class _Problem(NamedTuple):
    data: Data
    Q: Array  # The paper's filtered tensor, in physical units.
    scale: Array


def _constants(protocol: Protocol, like: Array) -> tuple[Array, Array, Array]:
    X, C, S_d, S_u = (ops.detach(x) for x in signals_of(protocol, like))
    return pinv(X), pinv(C), ops.contiguous(khatri_rao([S_d.T, S_u.T]).T)


def two_stage(
    protocol: Protocol,
    receiver: Receiver,
    received: Array,
    filtered: tuple[Data, Array],
    init: str | Array,
    seed: int,
    rule: StoppingRule,
    n_restarts: int | None,
) -> Fit:
    """Run Algorithm 1 on each problem, again from another start while its fit is poor."""
    model, N = receiver.model, protocol.n_ris
    key = ("tals", ops.is_single(received))
    X_inverse, C_inverse, S = remember(protocol, key, lambda: _constants(protocol, received))

    def attempt(start: Callable[[Data], Array] | None, index: int, problem: _Problem) -> Fit:
        factors: Any = "random"
        if start is not None:
            matrices = receiver.to_channels(start(problem.data))
            H_d, G_d, H_u, G_u = (ops.cast(normalize(x, 2)[0], S.dtype) for x in matrices)
            G = (G_d[..., :, None] * G_u[..., None, :]).reshape(-1, model.L, N * N)
            factors = [H_u, H_d, None, G]
        stage = tals(
            problem.Q,
            S,
            init=factors,
            n_iter_max=rule.n_iter_max,
            tol=rule.tol,
            stopping=rule.kind,
            random_state=np.random.default_rng([seed, index]),
        )
        H_u, H_d, _, G = stage.factors
        G, size = normalize(ops.where_finite(G), 2)
        G_d, G_u = (x.swapaxes(1, 2) for x in split_columns(G.swapaxes(1, 2), (N, N)))
        theta = receiver.to_unit_parameters((H_d, G_d * expand(size, 2), H_u, G_u), problem.scale)
        point = evaluate(model, problem.data, theta)
        return conclude(model, problem.data, point, stage.converged, stage.n_iter, leeway=_LEEWAY)

    sequence: Iterator[Callable[[Data], Array] | None] = starts(model, seed, init)
    if isinstance(init, str) and init == "random":
        sequence = (None for _ in count())
    elif isinstance(init, str) and not model.is_scarce:
        sequence = chain([partial(quick_start, model, seed)], sequence)
    chosen = islice(sequence, 1 + (2 if n_restarts is None else n_restarts))
    problem = _Problem(filtered[0], apply_filters(received, X_inverse, C_inverse), filtered[1])
    return best_of(model, problem, [partial(attempt, s, i) for i, s in enumerate(chosen)])
