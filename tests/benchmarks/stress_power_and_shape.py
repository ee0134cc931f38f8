"""Whether fits of powers, and one-way fits with a surface's shape, can be believed.

The arguments are the number of links of each kind and the first seed. The default seeds were not
tuned on.
"""

import sys

import limits
import numpy as np
from bench_simulator import F0, Bench
from helpers import cn, db, power, quietly
from joblib import Parallel, delayed
from one_way_links import link, readings

import tucker_ris as tr


def from_power(seed):
    """Return whether the fit converged, how far its gain is off, and if a shuffled one did."""
    rng = np.random.default_rng([seed, 82])
    N, F, direct_db = (rng.choice(x) for x in ([8, 16, 32, 64], [1, 52], [-20, 0, 10, 20]))
    one = link(seed, N=N, K=N * rng.choice([3, 5, 8, 16]), F=F, direct_db=direct_db)
    dbm = readings(one, seed, floor_db=rng.choice([-np.inf, -5]))
    fit = quietly(tr.estimate_from_power, np.stack([dbm, rng.permutation(dbm)]), one.patterns)
    beams = quietly(tr.beamform_one_way, fit[0])
    return fit.converged[0], beams.gain_db - one.gain_db(beams.ris), fit.converged[1]


def few_powers(seed):
    """The same for wavefronts, on a physical bench. One in four has its elements misnumbered."""
    rng = np.random.default_rng([seed, 84])
    shape, kind = (
        ((8, 8), (16, 16), (6, 20), (1, 32))[rng.integers(4)],
        rng.choice(["1bit", "2bit"]),
    )
    bench = Bench(
        seed,
        kind,
        shape,
        freqs=F0 + np.linspace(-4e7, 4e7, 5) if rng.random() < 0.25 else (F0,),
        direct_db=rng.choice([-20, 0, 10]),
        snr_db=rng.choice([10, 25]),
        wall=rng.choice([0.4, 0.9]),
    )
    states = rng.integers(bench.q, size=(rng.choice([40, 64, 128]), bench.n))
    order = rng.permutation(bench.n) if rng.random() < 0.25 else np.arange(bench.n)
    dbm, S = bench.rssi(states[:, order]), np.exp(2j * np.pi * states / bench.q).round(12)
    both = np.stack([dbm, rng.permutation(dbm)])
    fit = quietly(tr.estimate_from_power, both, S, surface_shape=shape)
    beams = quietly(tr.beamform_one_way, fit[0])
    setting = np.round(np.angle(beams.ris) * bench.q / (2 * np.pi)).astype(int) % bench.q
    promise = beams.gain_db + db(fit.mean_power[0]) + 30
    return beams.converged, promise - bench.true_dbm(setting[order]), fit.converged[1]


def with_shape(seed):
    """Return whether the fit converged, its error over its bar, and if a shuffled log converged."""
    rng = np.random.default_rng([seed, 83])
    side, R, n_paths = (int(rng.choice(x)) for x in ([4, 8, 12], [1, 1, 4], [1, 3, 6]))
    N, k_factor_db = side**2, (None, 10)[rng.integers(2)]
    channels = tr.geometric_channels(
        R, 1, N, n_paths=n_paths, k_factor_db=k_factor_db, random_state=seed
    )
    cascade = channels.cascade_u[:, None] * (R / power(channels.cascade_u)) ** 0.5
    S = rng.choice([-1.0, 1.0], size=(max(12, round(N * rng.choice([0.2, 0.5, 1, 2]))), N))
    Y = cascade @ S.T + cn(rng, R, 1, 1) + rng.choice([0.03, 0.2, 0.7]) * cn(rng, R, 1, len(S))
    both = np.stack([Y, rng.permutation(Y, axis=-1)])
    fit = quietly(tr.estimate_one_way, both, S, surface_shape=(side, side))
    excess = db(power(fit.cascade[0] - cascade) / R / fit.expected_errors[0, 0])
    return fit.converged[0], excess, fit.converged[1]


def main(n_links=150, first=100_000):
    for name, solve, limit, words in (
        ("Powers", from_power, 2, "promise 2 dB more than they give"),
        ("Few powers", few_powers, 3, "promise 3 dB more than they give"),
        ("A shape", with_shape, 6, "are 6 dB over their bar"),
    ):
        rows = Parallel(n_jobs=-1)(delayed(solve)(seed) for seed in range(first, first + n_links))
        converged, excess, believed = np.transpose(rows)
        print(
            f"{name}: {converged.sum():.0f} of {n_links} converged, and "
            f"{(excess[converged > 0] > limit).sum()} of those {words}. Shuffled, "
            f"{believed.sum():.0f} were believed."
        )
        wrong = (excess[converged > 0] > limit).sum()
        limits.at_least(f"{name}, converged", converged.sum(), n_links, 0.5)
        limits.at_most(f"{name}, converged and wrong", wrong, converged.sum(), 0.01)
        limits.at_most(f"{name}, shuffled and believed", believed.sum(), n_links, 0)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
    sys.exit(limits.exit_status())
