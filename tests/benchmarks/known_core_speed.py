"""The default call of ``constrained_tucker``, verdict included, beside one start of ``parafac``.

    python known_core_speed.py [FIRST_SEED] [ROW ...]

A row is chosen by the start of its name, such as ``dft``, ``random-8-64`` or ``cp``. Times are CPU
time on one thread, and each ratio is the median over the row's tensors. The default seeds were not
tuned on. Tune on others, such as those from 0.

A row ``dft-M-N-K`` is a reciprocal surface: M x M x K complex data at 20 dB, of rank N, with K
known patterns from a DFT matrix. In a row ``random-M-N-K`` the patterns have random phases.
A row ``cp`` has 1 % noise and no known factor.
"""

import statistics
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import tensorly as tl
from helpers import cn
from tensorly.cp_tensor import CPTensor
from tensorly.decomposition import parafac
from threadpoolctl import threadpool_limits
from timing import verdict

from tucker_ris.decomposition import SparseCore, constrained_tucker

FIRST_SEED = 7000
PEER = {"tol": 1e-6, "n_iter_max": 500}
SAME_RESIDUAL = 1e-5  # Two fits of one optimum differ by this share, where both stop at 1e-6.
GEOMETRIC_MEAN = 0.45
SHORT = 0.05  # Seconds. A shorter call is repeated, and its least time counts.
norm = np.linalg.norm


class Problem(NamedTuple):
    tensor: np.ndarray
    noise: float  # The norm of the noise.
    ours: Callable
    peer: Callable  # Returns a CP tensor, or anything else if it fits nothing.


def with_noise(rng, clean, level):
    noise = cn(rng, *clean.shape) if np.iscomplexobj(clean) else rng.normal(size=clean.shape)
    size = level * norm(clean)
    return clean + noise * size / norm(noise), size


def surface(kind, M, N, K, seed):
    rng = np.random.default_rng(seed)
    turns = np.outer(range(K), range(N)) / max(K, N) if kind == "dft" else rng.random((K, N))
    S = np.exp(-2j * np.pi * turns)
    tensor, noise = with_noise(rng, tl.cp_to_tensor((None, [S, cn(rng, M, N), cn(rng, M, N)])), 0.1)
    start = [S, cn(rng, M, N), cn(rng, M, N)]

    def peer():  # It would fail to fix the last mode, so the patterns come first.
        return parafac(tensor, N, init=CPTensor((None, list(start))), fixed_modes=[0], **PEER)

    return Problem(
        tensor, noise, partial(constrained_tucker, tensor, N, {0: S}, random_state=seed), peer
    )


def cp(shape, rank, seed, cosine=0, is_complex=False):
    rng = np.random.default_rng(seed)
    factors = [cn(rng, n, rank) if is_complex else rng.normal(size=(n, rank)) for n in shape]
    if cosine:
        mixing = np.linalg.cholesky(cosine + (1 - cosine) * np.eye(rank)).T
        factors = [np.linalg.qr(U)[0] @ mixing for U in factors]
    tensor, noise = with_noise(rng, tl.cp_to_tensor((None, factors)), 0.01)
    ours = partial(constrained_tucker, tensor, rank, random_state=seed)
    return Problem(tensor, noise, ours, partial(parafac, tensor, rank, random_state=seed, **PEER))


def beyond_diagonal(seed, M=8, N=32, group=4, K=160):
    """Each pattern is a unitary matrix for each group. The peer is one pseudo-inverse of them."""
    rng = np.random.default_rng(seed)
    i, j = np.nonzero(np.kron(np.eye(N // group), np.ones((group, group))))
    core = SparseCore([i, j, np.arange(len(i))], (N, N, len(i)))
    S = np.linalg.qr(cn(rng, K, N // group, group, group))[0].reshape(K, -1)
    tensor, noise = with_noise(rng, core.to_tensor([cn(rng, M, N), cn(rng, M, N), S]), 0.1)
    ours = partial(constrained_tucker, tensor, core, {2: S}, random_state=seed)
    return Problem(tensor, noise, ours, partial(np.linalg.pinv, S))


class Row(NamedTuple):
    problem: Callable
    count: int
    target: float | None  # The most that our time may be, over the peer's.


SURFACES = {(4, 16, 16): (21, 5), (8, 32, 16): (11, 8), (8, 64, 64): (11, 1.5)}
SURFACES |= {(8, 64, 128): (11, 1.5), (8, 256, 256): (5, 1)}
ROWS = {
    f"{kind}-{M}-{N}-{K}": Row(partial(surface, kind, M, N, K), *rest)
    for kind in ("dft", "random")
    for (M, N, K), rest in SURFACES.items()
}
ROWS |= {
    "dft-16-1024-1024": Row(partial(surface, "dft", 16, 1024, 1024), 1, None),
    "beyond-diagonal": Row(beyond_diagonal, 5, 100),
    "cp-10^3-rank-3": Row(partial(cp, (10,) * 3, 3), 21, 2),
    "cp-100^3-rank-10": Row(partial(cp, (100,) * 3, 10), 7, 1),
    "cp-30^3-rank-5-cosine-0.9": Row(partial(cp, (30,) * 3, 5, cosine=0.9), 11, 1),
    "cp-complex-8x64x32-rank-6": Row(partial(cp, (8, 64, 32), 6, is_complex=True), 11, 1),
    "cp-20^4-rank-5": Row(partial(cp, (20,) * 4, 5), 11, 1),
    "cp-60^3-rank-30": Row(partial(cp, (60,) * 3, 30), 7, 1),
    "cp-200^3-rank-50": Row(partial(cp, (200,) * 3, 50), 3, 1),
}


def timed(function):
    times = []
    while not times or (times[0] < SHORT and len(times) < 3):
        start = time.process_time()
        result = function()
        times.append(time.process_time() - start)
    return min(times), result


def peak_memory(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def measure(name, first_seed):
    """Print a row. Return its median ratio, and whether all that is asked of it holds."""
    row, runs = ROWS[name], []
    for seed in range(first_seed, first_seed + row.count):
        tensor, noise, ours, peer = row.problem(seed)
        (own_time, fit), (peer_time, other) = timed(ours), timed(peer)
        left = norm(fit.to_tensor() - tensor)
        theirs = norm(tl.cp_to_tensor(other) - tensor) if isinstance(other, CPTensor) else np.inf
        flags = left <= (1 + SAME_RESIDUAL) * theirs, left <= noise, fit.converged
        runs.append((own_time, peer_time, fit.n_starts, *flags))
    own_times, peer_times, n_starts, *flags = np.array(runs, float).T
    no_worse, at_noise, converged = (int(x.sum()) for x in flags)
    ratio = statistics.median(own_times / peer_times)
    note = (
        verdict(ratio, row.target, higher=False) if row.target else f"{peak_memory(ours):.0f} MiB"
    )
    print(
        f"{name}: {ratio:.2f} ({note}); {1e3 * np.median(own_times):.1f} ms against "
        f"{1e3 * np.median(peer_times):.1f} ms, {np.median(n_starts):g} starts. Of {row.count}: "
        f"residual no worse {no_worse}, at the noise {at_noise}, converged {converged}",
        flush=True,
    )
    return ratio, ratio <= (row.target or np.inf) and no_worse == at_noise == row.count


def main(*arguments):
    has_seed = bool(arguments) and arguments[0].isdigit()
    first_seed, chosen = int(arguments[0]) if has_seed else FIRST_SEED, arguments[has_seed:]
    results = {name: measure(name, first_seed) for name in ROWS if name.startswith(chosen or "")}
    if not results:
        sys.exit(f"No row begins like that. The rows are {', '.join(ROWS)}.")
    holds = all(x for _, x in results.values())
    if (unknown := {name for name in ROWS if name.startswith("cp")}) <= set(results):
        mean = statistics.geometric_mean(results[name][0] for name in unknown)
        print(f"Geometric mean of the cp rows: {mean:.2f} ({verdict(mean, GEOMETRIC_MEAN, False)})")
        holds = holds and mean <= GEOMETRIC_MEAN
    return int(not holds)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # The table counts the fits that did not converge.
    with threadpool_limits(1):
        sys.exit(main(*sys.argv[1:]))
