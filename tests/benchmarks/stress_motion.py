"""Whether ``estimate`` notices and fits a terminal that walks, at (T, K, P) = (8, 64, 4), 20 dB.

The arguments are the captures for each cell of the table, the captures of random length for each
set, and the first seed. Seeds from 1000 take the last two walks of each set, which were not tuned
on. Tune on lower ones, such as ``4 12 0``, which take the first two.
"""

import sys

import limits
import numpy as np
from helpers import CASCADES, db, quietly
from joblib import Parallel, delayed
from walks import WALK_SECONDS, WALK_SETS, find_walks

import tucker_ris as tr

PROTOCOL = tr.design_protocol(n_slots=8, n_blocks=64, n_codes=4)
# The most that the median NMSE may be, in dB, for each length of a capture and each set.
LIMITS = {0.010: (-19, -21, -18), 0.030: (-11, -17, -9)}
FIRST_UNTUNED_SEED = 1000


def run(stem, seconds, seed):
    """Return the status, whether motion was fitted, the worse NMSE, and the most over a bar.

    Without ``seconds`` the capture lasts 4 to 45 ms, and the estimator is not told its times.
    """
    rng = np.random.default_rng([seed, WALK_SETS.index(stem), round(1e3 * (seconds or 0))])
    walk = find_walks(stem)[seed % 2 + 2 * (seed >= FIRST_UNTUNED_SEED)]
    length = seconds or rng.uniform(0.004, 0.045)
    times = rng.uniform(0, WALK_SECONDS - length) + np.linspace(0, length, PROTOCOL.n_blocks)
    received = tr.simulate(walk, PROTOCOL, 20, rng, times=times).received
    result = quietly(tr.estimate, received, PROTOCOL, times=times if seconds else None)
    errors, bars = tr.nmse(walk.at_time(times[-1]), result), quietly(tr.expected_nmse, result)
    worse = max(db(errors[key]) for key in CASCADES)
    excess = max(db(errors[key] / bars[key]) for key in CASCADES)
    return int(result.status), bool(result.has_motion), worse, excess


def run_all(stem, seconds, seeds):
    return np.array(Parallel(n_jobs=-1)(delayed(run)(stem, seconds, seed) for seed in seeds))


def main(n_timed=24, n_untimed=100, first=FIRST_UNTUNED_SEED):
    stems = [stem for stem in WALK_SETS if find_walks(stem) is not None]
    print("Median NMSE of the worse direction at the last block, failed fits included")
    for seconds, most in LIMITS.items() if n_timed else ():
        for stem in stems:
            status, _, worse, _ = run_all(stem, seconds, range(first, first + n_timed)).T
            cell, limit = f"{stem}, {1e3 * seconds:.0f} ms", most[WALK_SETS.index(stem)]
            print(f"{cell}: {np.median(worse):.1f} dB; {(status == 0).sum()} converged")
            limits.at_most(f"{cell}: median over {limit} dB", np.median(worse) > limit, 1, 0)

    print("Captures of 4 to 45 ms, without times")
    rows = [run_all(stem, None, range(first, first + n_untimed)) for stem in stems]
    for stem, (status, fitted, _, excess) in zip(stems, (x.T for x in rows), strict=True):
        print(
            f"{stem}: {(status == 0).sum()} of {len(status)} converged, {fitted.sum():.0f} with "
            f"motion; over their bar by {np.median(excess[status == 0]):+.1f} dB in the median, "
            f"and {excess[status == 0].max(initial=-np.inf):+.1f} dB at most"
        )
    status, _, _, excess = np.concatenate(rows).T
    converged, named = status == 0, status == tr.Status.MOTION
    limits.at_least("captures that converge", converged.sum(), len(status), 0.55)
    wrong = converged & ~(excess < 6)
    limits.at_most("converged fits 6 dB over their bar", wrong.sum(), converged.sum(), 0.02)
    limits.at_most("failures with another cause", (~converged & ~named).sum(), len(status), 0.05)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
    sys.exit(limits.exit_status())
