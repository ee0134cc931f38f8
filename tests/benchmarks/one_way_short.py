"""One-way links with fewer patterns than elements, a section of ``accuracy.py``."""

import numpy as np
from helpers import channel_sets, cn, db, power, quietly
from timing import verdict

import tucker_ris as tr

SEED, RUNS, NOISE = 6000, 40, 10**-1.5
TARGETS = {"cdl_d_los_256": {16: None, 32: -11, 64: -14}, "cdl_c_nlos_256": {128: -7.5, 256: -14}}


def report(name, cascades, K, target=None):
    rows = []
    for run, cascade in enumerate(cascades / np.linalg.norm(cascades, axis=1, keepdims=True)):
        rng = np.random.default_rng([SEED, K, run])
        S = rng.choice([-1.0, 1.0], size=(K, 256))
        y = S @ cascade + cn(rng) + NOISE**0.5 * cn(rng, K)
        fit = quietly(tr.estimate_one_way, y[None, None], S, surface_shape=(16, 16))
        centred = S - S.mean(0)
        ridge = np.linalg.solve(centred @ centred.T + 256 * NOISE * np.eye(K), y) @ centred
        error = power(fit.cascade[0, 0] - cascade)
        rows.append(
            (error, power(ridge - cascade), fit.converged, db(error / fit.expected_errors[0]))
        )
    error, ridge, converged, excess = np.transpose(rows)
    within = np.mean(abs(excess[converged > 0]) < 3) if converged.any() else np.nan
    worst = excess[converged > 0].max(initial=-np.inf)
    print(
        f"{name}, K={K}: mean NMSE {db(error.mean()):.1f} dB"
        + ("" if target is None else f" ({verdict(db(error.mean()), target, False)})")
        + f", ridge regression {db(ridge.mean()):.1f} dB; converged {converged.mean():.0%}, of "
        f"which {within:.0%} are within 3 dB of their bar, the worst {worst:+.1f} dB",
        flush=True,
    )


def one_way_short():
    """One antenna at each end, N = 256, random one-bit patterns, 15 dB and a direct path."""
    rng = np.random.default_rng(SEED)
    for name, channels in channel_sets(TARGETS):
        pairs = rng.permutation(channels.cascade_d.reshape(-1, 256))[:RUNS]
        for K, target in TARGETS[name].items():
            report(name, pairs, K, target)
    geometric = tr.geometric_channels(1, 1, 256, RUNS, random_state=SEED).cascade_d[:, 0]
    for K in (64, 128):
        report("geometric", geometric, K)
    report("rayleigh", cn(rng, RUNS, 256), 64)


SECTIONS = (one_way_short,)
