"""``constrained_tucker`` on synthetic data, beside TensorLy and on hard cores.

Times are CPU time on one thread. Name ``speed`` or ``dense`` to run only that section.
"""

import sys
import time
from functools import partial

import numpy as np
import tensorly as tl
from helpers import cn, quietly
from tensorly.decomposition import parafac
from threadpoolctl import threadpool_limits
from timing import verdict

from tucker_ris.decomposition import constrained_tucker, cp_core

NOISE, FIRST_SEED = 0.01, 500
ours = partial(quietly, constrained_tucker)


def problem(rng, core, rows, noise=NOISE, cosine=0, draw=None):
    draw = draw or (lambda *shape: rng.normal(size=shape))
    factors = [draw(rows, rank) for rank in core.shape]
    if cosine:
        mixing = np.linalg.cholesky(cosine + (1 - cosine) * np.eye(len(core))).T
        factors = [np.linalg.qr(x)[0] @ mixing for x in factors]
    clean = tl.tucker_to_tensor((core, factors))
    error = draw(*clean.shape)
    return clean + noise * error * np.linalg.norm(clean) / np.linalg.norm(error), factors


def timed(fit, tensor):
    start = time.process_time()
    fitted = fit(tensor)
    return time.process_time() - start, np.linalg.norm(fitted - tensor) / np.linalg.norm(tensor)


def speed():
    def by_tensorly(core):
        return lambda x: tl.cp_to_tensor(parafac(x, len(core), tol=1e-9, n_iter_max=5000))

    for name, core, rows, cosine, target in (
        ("CP of rank 10, 100^3, against parafac", cp_core(10), 100, 0, 1),
        ("CP of rank 5, 30^3, cosine 0.9, against parafac", cp_core(5), 30, 0.9, 5),
    ):
        fits = lambda x: ours(x, core, random_state=0).to_tensor(), by_tensorly(core)
        tensors = (
            problem(np.random.default_rng(FIRST_SEED + n), core, rows, cosine=cosine)[0]
            for n in range(20)
        )
        seconds, errors = np.transpose([[timed(fit, x) for fit in fits] for x in tensors])
        ratio, down = seconds[1].sum() / seconds[0].sum(), (errors <= NOISE).sum(1)
        print(
            f"{name}: {ratio:.1f} times faster ({verdict(ratio, target)}); down to the noise in "
            f"{down[0]} of 20, the other in {down[1]}"
        )


def dense(count=24):
    """A fit is right if its error is within 5 % of that which the true factors lead to."""
    print("core, noise: solved; wrong but converged, right but flagged")
    for ranks in ((3, 3, 3), (3, 4, 5), (4, 4, 4), (5, 5, 5)):
        for noise in (0, NOISE):
            rows = []
            for n in range(count):
                rng = np.random.default_rng(FIRST_SEED + n)
                draw = (
                    (lambda *shape: cn(rng, *shape))
                    if n % 2
                    else (lambda *shape: rng.normal(size=shape))
                )
                core = draw(*ranks)
                tensor, truth = problem(rng, core, 10, noise, draw=draw)
                most = 1.05 * ours(tensor, core, init=truth).errors[-1] + 1e-6
                fit = ours(tensor, core, random_state=0)
                rows.append((fit.errors[-1] < most, fit.converged))
            right, converged = np.transpose(rows)
            print(
                f"{ranks}, {noise}: {right.sum()} of {count}; "
                f"{(converged & ~right).sum()}, {(right & ~converged).sum()}",
                flush=True,
            )


if __name__ == "__main__":
    with threadpool_limits(1):
        for section in sys.argv[1:] or ("speed", "dense"):
            {"speed": speed, "dense": dense}[section]()
