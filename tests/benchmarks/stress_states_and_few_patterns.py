"""Whether learnt states, and fits of 16 patterns with a shape, can be believed.

The arguments are the number of cases of each kind and the first seed. The default seeds were not
tuned on.
"""

import sys

import limits
import numpy as np
from bench_simulator import Bench
from changing_benches import fit_of
from helpers import quietly
from joblib import Parallel, delayed
from one_way_links import plane_waves

import tucker_ris as tr

GRAY = np.array([0, 1, 3, 2])


def gray_coded(seed):
    """Return if the setting converged, its loss in dB, if learning was advised, and a shuffle."""
    bench = Bench(seed, "2bit", (8, 8))
    numbers = bench.rng.integers(4, size=(256, 64))
    samples = bench.vna(GRAY[numbers])
    beams = quietly(tr.beamform_one_way, fit_of(bench, samples, numbers, learn_states=True))
    loss = bench.true_dbm(bench.optimum()) - bench.true_dbm(GRAY[beams.ris])
    is_advised = "learn_states" in str(fit_of(bench, samples, 1j**numbers))
    shuffled = fit_of(bench, bench.rng.permutation(samples), numbers, learn_states=True)
    return beams.converged, loss, is_advised, shuffled.converged


def main(n_cases=60, first=600_000):
    def run(kind):
        return Parallel(n_jobs=-1)(delayed(kind)(seed) for seed in range(first, first + n_cases))

    converged, loss, is_advised, believed = np.array(run(gray_coded), float).T
    print(
        f"Gray code: {np.median(loss):.2f} dB under the best (median), at worst {loss.max():.2f}."
    )
    limits.at_least("settings that converge", converged.sum(), n_cases, 0.9)
    limits.at_least("settings within 0.5 dB", (loss < 0.5).sum(), n_cases, 0.7)
    limits.at_least("nominal fits that advise learning", is_advised.sum(), n_cases, 0.95)
    limits.at_most("shuffled logs that are believed", believed.sum(), n_cases, 0)

    converged, excess = np.concatenate(run(plane_waves), axis=1)
    print(f"16 patterns: the median error is {np.nanmedian(excess):+.1f} dB over its bar.")
    limits.at_least("fits that converge", converged.sum(), len(converged), 0.4)
    limits.at_most("of those, 6 dB over their bar", (excess > 6).sum(), converged.sum(), 0.01)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
    sys.exit(limits.exit_status())
