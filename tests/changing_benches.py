"""Physical benches that stand still, move, drift or are walked past, and what is fitted of them."""

import numpy as np
from bench_simulator import F0, Bench, db
from helpers import quietly

import tucker_ris as tr


def measure(bench, states, moves_at=None, metres=0.5):
    """Return the (K, F) samples, with the receiver moved in any direction before one block."""
    if moves_at is None:
        return bench.vna(states)
    before, way = bench.vna(states[:moves_at]), bench.rng.normal(size=3) * (1, 0.3, 1)
    bench.move(bench.rx + metres * way / np.linalg.norm(way))
    return np.concatenate([before, bench.vna(states[moves_at:])])


def fit_of(bench, samples, patterns, **options):
    if len(bench.freqs) == 1:
        return quietly(tr.estimate_one_way, samples.T[None], patterns, **options)
    received = samples.T[:, None, None]
    return quietly(tr.estimate_one_way, received, patterns, frequencies=bench.freqs, **options)


def boast_db(bench, states, beams):
    """Return by how much a one-bit setting promises more than it gives on the bench as it is."""
    mean = db(np.mean(abs(bench.true(states)) ** 2))
    return float(beams.gain_db - (bench.true_dbm(beams.ris) - mean))


def varied(seed, **options):
    """Draw a one-bit bench, its patterns, and the options of its fit."""
    rng = np.random.default_rng([seed, 84])

    def one_of(*values):
        return values[rng.integers(len(values))]

    shape, with_shape = one_of((4, 4), (4, 8), (8, 8), (8, 8)), one_of(False, False, True)
    N = shape[0] * shape[1]
    K = max(32, round(N * one_of(0.75 if with_shape else 1.5, 2, 4, 4, 8)))
    drawn = {
        "freqs": F0 + 5e6 * np.arange(one_of(1, 1, 1, 8)),
        "direct_db": one_of(-20, 0, 10, 20),
        "snr_db": one_of(5, 15, 25, 40),
        "coupling_db": one_of(None, -18),
        "drift": one_of((0, 0), (0.3, 5)),
    }
    is_designed = one_of(False, True)
    states = (
        tr.design_patterns(N, K, random_state=seed) if is_designed else rng.integers(2, size=(K, N))
    )
    bench = Bench(seed, shape=shape, **drawn | options)
    return bench, states, {"surface_shape": shape} if with_shape else {}


def nudged(seed):
    """Move a receiver a little, on a band so flat that each block's terms can imitate that.

    Return the bench, its patterns, the samples, and the first block after the move.
    """
    rng = np.random.default_rng([seed, 5])
    shape = ((4, 4), (4, 8))[rng.integers(2)]
    N = shape[0] * shape[1]
    K = int(N * rng.choice([2, 2, 3, 4]))
    bench = Bench(
        seed,
        shape=shape,
        freqs=F0 + 5e6 * np.arange(8),
        direct_db=rng.choice([0, 0, 10]),
        snr_db=rng.choice([25, 40]),
        coupling_db=(None, -18)[rng.integers(2)],
    )
    states, block = rng.integers(2, size=(K, N)), round(K * rng.uniform(0.15, 0.85))
    return bench, states, measure(bench, states, block, rng.choice([0.02, 0.02, 0.1])), block
