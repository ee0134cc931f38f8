"""Whether ``converged`` can be believed on random small links, most of them badly conditioned.

The arguments are the number of links and the first seed. Each link is solved four times.
"""

import sys

import numpy as np
from helpers import over_bound, trial
from joblib import Parallel, delayed

import tucker_ris as tr

PATTERNS = ("auto", "auto", "paper", "random_phase", "quantized", "on_off")
MODELS = (
    ("rayleigh", {}),
    ("rician", {"k_factor_db": 5}),
    ("rician", {"k_factor_db": 25}),
    ("geometric", {"n_paths": 1}),
    ("geometric", {"n_paths": 3}),
    ("geometric", {"n_paths": 4, "k_factor_db": 15}),
)


def random_case(seed):
    """Return a description, channels, a protocol, the SNRs and a method."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    M, L, N = pick(2, 3, 4, 8), pick(1, 2, 4), pick(4, 6, 9, 16)
    T, K, P = M * pick(1, 2), int(N * pick(1, 1.5, 2, 4, 4)), L * pick(1, 2)
    patterns, (model, options) = pick(*PATTERNS), pick(*MODELS)
    snr_db, method = (pick(0, 10, 20, 30), pick(0, 10, 20, 30)), pick("ml", "ml", "ml", "tals")
    protocol = tr.design_protocol(M, L, N, T, K, P, patterns=patterns, random_state=seed)
    channels = getattr(tr, f"{model}_channels")(M, L, N, 4, random_state=seed, **options)
    label = f"seed {seed}: {method}, {protocol}, {patterns}, {model} {options}, {snr_db} dB"
    return label, channels, protocol, snr_db, method


def run(seed):
    """Return each run's flag and its worse link's excess over the bound; none if refused."""
    label, channels, protocol, snr_db, method = random_case(seed)
    try:
        capture, result, errors = trial(channels, protocol, snr_db, seed, method=method)
    except tr.IdentifiabilityError:
        return []
    excess = over_bound(channels, capture, errors).max(0)
    for value in excess[result.converged & ~(excess < 10)]:
        print(f"  {value:+.1f} dB, {label}", flush=True)
    return list(zip(result.converged, excess, strict=True))


def main(n_links=150, first=0):
    links = Parallel(n_jobs=-1)(delayed(run)(seed) for seed in range(first, first + n_links))
    converged, excess = (
        np.array(x) for x in zip(*(x for link in links for x in link), strict=True)
    )
    far = ~(excess < 10)
    print(
        f"{links.count([])} of {n_links} links refused. Of {len(far)} runs, {converged.sum()} "
        f"converged and {far.sum()} were 10 dB over the bound; {(far & converged).sum()} did both."
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
