"""Whether fits of complex samples notice a bench that changes, and only such a bench.

The arguments are the number of benches of each kind and the first seed. The default seeds were not
tuned on. Tune on others, such as ``200 0``.
"""

import sys
from functools import partial

import limits
import numpy as np
from bench_simulator import Bench, db
from changing_benches import boast_db, fit_of, measure, nudged, varied
from helpers import quietly
from joblib import Parallel, delayed

import tucker_ris as tr


def still(seed):
    """Return whether a bench is said to have changed or been disturbed, and if it converged."""
    bench, states, options = varied(seed)
    fit = fit_of(bench, measure(bench, states), states, **options)
    is_blamed = fit.status == tr.Status.CHANGED_BENCH or fit.corrupt_blocks.sum() > 3
    return fit.change_block >= 0 or is_blamed, fit.converged


def moved(seed):
    """Move the receiver by 2 cm to 1 m, after 5 to 95 % of the blocks."""
    (bench, states, options), rng = varied(seed), np.random.default_rng([seed, 85])
    block, metres = round(len(states) * rng.uniform(0.05, 0.95)), rng.choice([0.02, 0.1, 0.5, 1])
    fit = fit_of(bench, measure(bench, states, block, metres), states, **options)
    beams = quietly(tr.beamform_one_way, fit)
    miss = abs(fit.change_block - block) if fit.change_block >= 0 else np.nan
    return beams.converged, boast_db(bench, states, beams), miss


def imitated(seed):
    """Return the verdict and the boast after a move that each block's terms can imitate."""
    bench, states, samples, _ = nudged(seed)
    beams = quietly(tr.beamform_one_way, fit_of(bench, samples, states))
    return beams.converged, boast_db(bench, states, beams)


def drifting(coupling_db, seed):
    """Return whether an 8 x 8 bench converges, and its held-out error with and without drift."""
    states, tau = tr.design_patterns(64, 256, random_state=seed), (2000, 300, 100)[seed % 3]
    benches = (
        Bench(seed, shape=(8, 8), direct_db=10, coupling_db=coupling_db, drift=x, tau=tau)
        for x in ((0.5, 40), (0, 0))
    )
    fit, without = (fit_of(x, measure(x, states), states) for x in benches)
    return fit.converged, db(fit.held_out_error), db(without.held_out_error)


def walked_past(seed):
    """Return whether the middle half of a walk is left out, and if the rest then converges."""
    first = np.random.default_rng([seed, 86]).integers(50, 400)
    bench = Bench(seed, shape=(8, 8), walker=(first, first + 60))
    states = tr.design_patterns(64, 512, random_state=seed)
    samples = measure(bench, states)
    fit = fit_of(bench, samples, states)
    again = fit_of(bench, samples, states, valid_blocks=~fit.corrupt_blocks)
    return fit.corrupt_blocks[first + 15 : first + 45].all(), again.converged


def main(n_benches=500, first=410_000):
    def run(kind, count):
        rows = Parallel(n_jobs=-1)(delayed(kind)(seed) for seed in range(first, first + count))
        return np.array(rows, float).T

    is_blamed, converged = run(still, n_benches)
    print("Still benches:")
    limits.at_most("said to have changed", is_blamed.sum(), n_benches, 0.01)
    limits.at_least("fits that converge", converged.sum(), n_benches, 0.85)

    converged, boast, miss = run(moved, n_benches)
    print(
        f"Moved benches: {np.isfinite(miss).sum()} changes were named, {np.nanmedian(miss):.0f} "
        f"blocks off in the median. The worst converged setting promises "
        f"{boast[converged > 0].max():.1f} dB too much."
    )
    limits.at_least("settings that converge", converged.sum(), n_benches, 0.35)
    limits.at_most(
        "of those, 3 dB too hopeful", (boast[converged > 0] > 3).sum(), converged.sum(), 0
    )

    converged, boast = run(imitated, max(n_benches // 2, 1))
    print("Benches that were moved a little, on a nearly flat band:")
    # A few spare blocks after the change can miss the coupling, which then spoils the promise.
    too_hopeful = (boast[converged > 0] > 3).sum()
    limits.at_most("settings 3 dB too hopeful", too_hopeful, converged.sum(), 0.01)

    count = max(n_benches // 10, 1)
    for name, coupling_db in (("linear", None), ("coupled", -18)):
        converged, error, without = run(partial(drifting, coupling_db), count)
        print(
            f"Drifting {name} benches: a held-out error of {np.median(error):.1f} dB in the median "
            f"and {error.max():.1f} dB at worst; {np.median(without):.1f} dB with no drift."
        )
        limits.at_least("fits that converge", converged.sum(), count, 0.9)
        limits.at_most("2 dB worse than with no drift", (error > without + 2).sum(), count, 0.05)

    is_named, converged = run(walked_past, count)
    print("Benches with a passer-by:")
    limits.at_least("spans that are named", is_named.sum(), count, 0.9)
    limits.at_least("fits that converge without them", converged.sum(), count, 0.9)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
    sys.exit(limits.exit_status())
