"""What ``constrained_tucker`` solves: hard dense cores, and what prior knowledge gains.

Name ``dense`` or ``knowledge`` to run only that section. ``known_core_speed.py`` has the times.
"""

import sys
from functools import partial

import numpy as np
import tensorly as tl
from helpers import cn, quietly
from threadpoolctl import threadpool_limits
from timing import verdict

from tucker_ris.decomposition import constrained_tucker

NOISE, FIRST_SEED = 0.01, 500
ours, norm = partial(quietly, constrained_tucker), np.linalg.norm


def problem(core, rows, noise, draw):
    factors = [draw(rows, rank) for rank in core.shape]
    clean = tl.tucker_to_tensor((core, factors))
    error = draw(*clean.shape)
    return clean + noise * error * norm(clean) / norm(error), factors


def weighted(rng):
    """10 x 10 x 10 of rank 3. Each entry's noise is from 10 to 50 dB below the signal."""
    clean = tl.cp_to_tensor((None, [cn(rng, 10, 3) for _ in range(3)]))
    levels = clean.std() * 10 ** rng.uniform(-2.5, -0.5, clean.shape)
    return clean, clean + levels * cn(rng, *clean.shape), {"weights": levels**-2}


def vandermonde(depth, rng):
    """16 x 16 x depth of rank 3 at 10 dB, with frequencies anywhere."""
    turns = np.arange(16)[:, None] * rng.uniform(-np.pi, np.pi, (2, 1, 3))
    clean = tl.cp_to_tensor((None, [*np.exp(1j * turns), cn(rng, depth, 3)]))
    noise = 0.1**0.5 * norm(clean) / clean.size**0.5 * cn(rng, *clean.shape)
    return clean, clean + noise, {"vandermonde": [0, 1]}


def knowledge(count=40):
    """A gain is the ratio of the errors against the noise-free tensor, without and with."""
    seeds = range(FIRST_SEED, FIRST_SEED + count)
    for name, make, target in (
        ("Weights", weighted, 15),
        ("Two Vandermonde modes, 16 x 16 x 4", partial(vandermonde, 4), 6),
        ("Two Vandermonde modes, 16 x 16 x 8", partial(vandermonde, 8), None),
    ):
        rows = []
        for seed in seeds:
            clean, tensor, options = make(np.random.default_rng(seed))
            fits = [ours(tensor, 3, random_state=seed, **x) for x in ({}, options)]
            plain, informed = (norm(fit.to_tensor() - clean) for fit in fits)
            rows.append((20 * np.log10(plain / informed), fits[1].converged))
        gains, converged = np.transpose(rows)
        note = f" ({verdict(np.median(gains), target)})" if target else ""
        print(
            f"{name}: a median gain of {np.median(gains):.1f} dB{note}, the least "
            f"{gains.min():.1f} dB; {converged.sum():.0f} of {count} converged",
            flush=True,
        )
    errors, pilots = [], np.arange(40)[:, None] < 4
    for seed in seeds:
        rng = np.random.default_rng(seed)
        A, B, C = (cn(rng, n, 3) for n in (40, 8, 8))
        clean = tl.cp_to_tensor((None, [A, B, C]))
        tensor = clean + 0.1 * clean.std() * cn(rng, *clean.shape)
        fit = ours(tensor, 3, {0: A * pilots}, known={0: pilots}, random_state=seed)
        errors.append(norm(fit.factors[0] - A) / norm(A))
    print(
        f"Four known rows of 40, at 20 dB: as it comes, that factor's error is "
        f"{np.median(errors):.3f} in the median, and at most {max(errors):.3f}"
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
                tensor, truth = problem(core, 10, noise, draw)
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
        for section in sys.argv[1:] or ("knowledge", "dense"):
            {"knowledge": knowledge, "dense": dense}[section]()
