"""Whether ``converged`` and the error bar can be believed on varied one-way links.

The arguments are the number of links and the first seed. The default seeds were not tuned on. Tune
on others, such as ``1000 0``.
"""

import sys
from collections import Counter

import limits
import numpy as np
from helpers import cn
from joblib import Parallel, delayed
from one_way_links import link

import tucker_ris as tr

MUST_REJECT = ("no surface", "noise", "unrelated patterns", "shifted patterns")


def settings(seed):
    """Draw the options of a link: from K just over N, drift, flat bands, low SNR, coupling."""
    rng = np.random.default_rng([seed, 79])

    def one_of(*values):
        return values[rng.integers(len(values))]

    N = one_of(4, 8, 16, 32, 64)
    options = {
        "N": N,
        "K": one_of(N + 1, N + 2, N + 4, 3 * N // 2 + 2, 2 * N + 2, 3 * N, 4 * N, 8 * N),
        "F": one_of(1, 1, 8, 30, 64),
        "antennas": one_of((1, 1), (1, 1), (2, 1), (2, 2), (4, 2)),
        "snr_db": one_of(-5, 0, 10, 20, 30),
        "direct_db": one_of(None, -10, 0, 10, 20),
        "spread": one_of(0, 1e-9, 10e-9, 40e-9, 100e-9),
        "phase": one_of(0, 0, 0, 0.03, 0.3, np.inf),
        "coupling_db": one_of(None, None, None, -20),
    }
    if options["F"] > 1 and rng.random() < 0.25:
        options |= {"phase": np.inf, "delay": one_of(0, 10e-9, 100e-9), "gain_db": one_of(0, 1, 3)}
    return options


def is_easy(options):
    enough = options["K"] >= 2 * options["N"] and options["snr_db"] >= 10
    return enough and not options["phase"]


def judged(seed):
    """Return a link's status, and its error over its bar in dB."""
    one = link(seed, **settings(seed))
    fit = one.fit()
    return int(fit.status), one.excess_db(fit) if fit.converged else np.nan


def believed_wrongly(seed):
    """Spoil a link so that no fit of it is right, and say whether one converged all the same."""
    one, rng = link(seed, **settings(seed)), np.random.default_rng([seed, 80])
    kind = MUST_REJECT[seed % len(MUST_REJECT)]
    if kind == "no surface":
        one = link(seed, **settings(seed) | {"direct_db": 10, "patterns": 0 * one.patterns})
    if kind == "noise":
        one = one._replace(received=cn(rng, *one.received.shape))
    patterns = rng.choice([-1, 1], size=one.patterns.shape)
    patterns = np.roll(one.patterns, 1, 0) if kind == "shifted patterns" else patterns
    return bool(one.fit(patterns=patterns).converged)


def main(n_links=1000, first=300_000):
    seeds = range(first + n_links, first + 2 * n_links)
    status, excess = np.transpose(Parallel(n_jobs=-1)(delayed(judged)(seed) for seed in seeds))
    converged, easy = status == 0, np.array([is_easy(settings(seed)) for seed in seeds])
    print(
        f"One-way: {converged.sum()} of {n_links} links converged; {(excess > 6).sum()} of those "
        f"are 6 dB over their bar, and the median is {np.nanmedian(excess):+.1f} dB over it. With "
        f"K >= 2N, 10 dB and no drift, {converged[easy].sum()} of {easy.sum()} converged."
    )
    flagged = Counter(tr.Status(code).name for code in status[~converged])
    print("  Flagged:", ", ".join(f"{count} {name}" for name, count in flagged.most_common()))
    for at in np.flatnonzero(excess > 6):
        print(f"  {excess[at]:+.1f} dB, seed {seeds[at]}: {settings(seeds[at])}")
    for at in np.flatnonzero(easy & ~converged):
        print(f"  {tr.Status(status[at]).name}, seed {seeds[at]}: {settings(seeds[at])}")
    limits.at_least("links that converge", converged.sum(), n_links, 0.45)
    limits.at_least("easy links that converge", converged[easy].sum(), easy.sum(), 0.95)
    limits.at_most("converged links that are wrong", (excess > 6).sum(), converged.sum(), 0.01)
    seeds = range(first, first + n_links)
    wrong = Parallel(n_jobs=-1)(delayed(believed_wrongly)(seed) for seed in seeds)
    print(f"With no surface or the wrong patterns, {sum(wrong)} of {n_links} were believed.")
    for seed in np.array(seeds)[wrong]:
        print(f"  {MUST_REJECT[seed % len(MUST_REJECT)]}, seed {seed}: {settings(seed)}")
    limits.at_most("spoilt links that are believed", sum(wrong), n_links, 0)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
    sys.exit(limits.exit_status())
