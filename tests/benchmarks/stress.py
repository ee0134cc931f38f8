"""Whether ``converged`` can be believed on the varied links of ``corpus.py``.

The arguments are the number of links and the first seed. The default seeds were not tuned on, and
have the frozen results of an earlier release beside them. Tune on others, such as ``1000 0``.
"""

import sys

import corpus
import limits
import numpy as np
from helpers import CASCADES, DATA, db, quietly
from joblib import Parallel, delayed

import tucker_ris as tr

FROZEN = np.load(DATA / "corpus_85f08e1.npz")


def run(seed):
    """Return the status, the starts, both errors and both bounds; NaN where there is none."""
    if (link := corpus.case(seed)) is None:
        return [np.nan] * 6
    status, n_starts, _, *errors = corpus.solve(link)
    model = link.options | {"known_H": link.options["known_H"] is not None}
    try:
        arguments = link.channels, link.capture.protocol, link.capture.noise_variance
        bound = quietly(tr.cramer_rao_bound, *arguments, block_phase=link.drifts, **model)
    except tr.IdentifiabilityError:
        bound = dict.fromkeys(CASCADES, np.nan)
    return [status, n_starts, *errors, *(float(bound[key]) for key in CASCADES)]


def report(name, seeds, status, n_starts, errors, bounds):
    """Only links whose true model has a bound are counted."""
    counted, excess = ~np.isnan(status + bounds.sum(1)), db(errors / bounds).max(1)
    converged = counted & (status == 0)
    wrong = converged & ~(excess < 10)
    print(
        f"{name}: {converged.sum()} of {counted.sum()} links converged, after "
        f"{n_starts[counted].mean():.1f} starts in the mean; {wrong.sum()} of those are 10 dB over "
        "their bound."
    )
    for seed, value in zip(seeds[wrong], excess[wrong], strict=True):
        print(f"  {value:+.1f} dB, {corpus.case(int(seed)).label}")
    return counted.sum(), converged.sum(), wrong.sum()


def main(n_links=1150, first=100_000):
    seeds = np.arange(first, first + n_links)
    rows = np.array(Parallel(n_jobs=-1)(delayed(run)(int(seed)) for seed in seeds))
    counted, converged, wrong = report(
        "This code", seeds, rows[:, 0], rows[:, 1], rows[:, 2:4], rows[:, 4:]
    )
    limits.at_least("links that converge", converged, counted, 0.65)
    limits.at_most("converged links that are wrong", wrong, converged, 0.004)
    if np.isin(seeds, FROZEN["seed"]).all():
        old = (FROZEN[key][seeds - FROZEN["seed"][0]] for key in ("status", "n_starts", "nmse"))
        report("Commit 85f08e1", seeds, *old, rows[:, 4:])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
    sys.exit(limits.exit_status())
