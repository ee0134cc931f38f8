"""Whether fits of powers notice a bench that changes, and only such a bench.

The arguments are the number of benches of each kind and the first seed. The default seeds were not
tuned on. Tune on others, such as ``100 0``.
"""

import sys

import limits
import numpy as np
from bench_simulator import F0, Bench, db
from changing_benches import boast_db, measure
from helpers import quietly
from joblib import Parallel, delayed

import tucker_ris as tr


def varied(seed):
    """Draw a one-bit bench, its patterns, and the shape that its fit is given."""
    rng = np.random.default_rng([seed, 87])

    def one_of(*values):
        return values[rng.integers(len(values))]

    shape, with_shape = one_of((4, 4), (4, 8), (8, 8), (8, 8)), one_of(False, False, True)
    N = shape[0] * shape[1]
    K = one_of(64, 128, 256) if with_shape else N * one_of(4, 8, 8, 16)
    bench = Bench(
        seed,
        shape=shape,
        freqs=F0 + 5e6 * np.arange(one_of(1, 1, 1, 8)),
        direct_db=one_of(-20, 0, 10),
        snr_db=one_of(10, 25, 40),
        coupling_db=one_of(None, -18),
        drift=one_of((0, 0), (0.3, 5)),
    )
    states = one_of(tr.design_patterns(N, K, random_state=seed), rng.integers(2, size=(K, N)))
    return bench, states, shape if with_shape else None


def logged(samples):
    return np.round(db(np.mean(abs(samples) ** 2, 1)))


def fitted(dbm, states, shape=None):
    return quietly(tr.estimate_from_power, dbm, states, surface_shape=shape)


def still(seed):
    """Return whether a bench is said to have changed or been disturbed, and if it converged."""
    bench, states, shape = varied(seed)
    fit = fitted(bench.rssi(states), states, shape)
    is_blamed = fit.status == tr.Status.CHANGED_BENCH or fit.corrupt_blocks.any()
    return fit.change_block >= 0 or is_blamed, fit.converged


def moved(seed):
    """Move the receiver by 2 cm to 1 m, after 5 to 95 % of the readings."""
    (bench, states, shape), rng = varied(seed), np.random.default_rng([seed, 88])
    block, metres = round(len(states) * rng.uniform(0.05, 0.95)), rng.choice([0.02, 0.1, 0.5, 1])
    fit = fitted(logged(measure(bench, states, block, metres)), states, shape)
    beams = quietly(tr.beamform_one_way, fit)
    miss = abs(fit.change_block - block) if fit.change_block >= 0 else np.nan
    return beams.converged, boast_db(bench, states, beams), miss, len(states) - block


def drifting(seed):
    """The gain falls by 2 dB. Return whether the fit converges, and what it adds to the errors."""
    states = tr.design_patterns(64, 512, random_state=seed)
    benches = (Bench(seed, shape=(8, 8), direct_db=10, drift=(x, 0), tau=250) for x in (2.3, 0))
    fit, without = (fitted(x.rssi(states), states) for x in benches)
    return fit.converged & fit.has_drift, db(fit.held_out_error / without.held_out_error)


def walked_past(seed):
    """Return whether the middle half of a walk is left out, and if the rest then converges."""
    first = np.random.default_rng([seed, 89]).integers(50, 400)
    bench = Bench(seed, shape=(8, 8), walker=(first, first + 60))
    states = tr.design_patterns(64, 512, random_state=seed)
    fit = fitted(dbm := bench.rssi(states), states)
    again = fitted(np.ma.array(dbm, mask=fit.corrupt_blocks), states)
    return fit.corrupt_blocks[first + 15 : first + 45].all(), again.converged


def main(n_benches=300, first=500_000):
    def run(kind, count):
        rows = Parallel(n_jobs=-1)(delayed(kind)(seed) for seed in range(first, first + count))
        return np.array(rows, float).T

    is_blamed, converged = run(still, n_benches)
    print("Still benches:")
    limits.at_most("said to have changed", is_blamed.sum(), n_benches, 0.01)
    limits.at_least("fits that converge", converged.sum(), n_benches, 0.8)

    converged, boast, miss, n_after = run(moved, n_benches)
    is_wrong = (converged > 0) & (boast > 3)
    print(
        f"Moved benches: {np.isfinite(miss).sum()} changes were named, {np.nanmedian(miss):.0f} "
        f"readings off in the median. Settings that are too hopeful by {boast[is_wrong].round(1)} "
        f"dB had {n_after[is_wrong]} readings after the move."
    )
    limits.at_least("settings that converge", converged.sum(), n_benches, 0.3)
    # A handful of noisy powers after the move cannot always show it.
    limits.at_most("of those, 3 dB too hopeful", is_wrong.sum(), converged.sum(), 0.01)

    count = max(n_benches // 10, 1)
    converged, added = run(drifting, count)
    print(f"Drifting benches: the held-out error rises by {np.median(added):.1f} dB in the median.")
    limits.at_least("fits that converge with a drift", converged.sum(), count, 0.9)

    is_named, converged = run(walked_past, count)
    print("Benches with a passer-by:")
    # On some benches a walk only doubles the errors of the powers, which chance does too.
    limits.at_least("spans that are named", is_named.sum(), count, 0.6)
    limits.at_least("fits that converge without them", converged.sum(), count, 0.9)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
    sys.exit(limits.exit_status())
