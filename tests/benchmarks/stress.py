"""Whether ``converged`` can be believed on random small links, most of them badly conditioned.

The arguments are the number of links and the first seed. Each link is solved four times, first as
an ideal one, and then with a direct path, drift, lost blocks or a known H.
"""

import sys

import numpy as np
from helpers import CASCADES, db, over_bound, quietly, trial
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


def real_case(seed):
    """Return a description, the channels, a capture, and the options of a real link."""
    label, channels, protocol, snr_db, _ = random_case(seed)
    rng, K = np.random.default_rng([seed, 1]), protocol.n_blocks
    has_direct, drifts, loses, knows = rng.random(4) < (0.6, 0.5, 0.3, 0.25)
    power_db, walk_deg = rng.choice([-20, -10, 0, 10, 20]), drifts * rng.choice([1, 10, 60])
    if has_direct:
        channels = tr.with_direct_path(channels, float(power_db), rng.choice([None, 1]), seed)
    capture = tr.simulate(
        channels, protocol, snr_db, seed, hardware=tr.Hardware(phase_walk_deg=float(walk_deg))
    )
    options = {
        "valid_blocks": rng.random(K) > 0.1 if loses else None,
        "known_H": channels if knows else None,
    }
    label += f", direct {power_db} dB" * int(has_direct) + f", walk {walk_deg}" * int(drifts)
    label += ", lost blocks" * int(loses) + ", known H" * int(knows)
    return label.replace("tals", "ml"), channels, capture, options, bool(drifts)


def run_real(seed):
    """As :func:`run`, against the bound of the true model; none if that has no bound."""
    label, channels, capture, options, drifts = real_case(seed)
    model = options | {"block_phase": drifts, "known_H": options["known_H"] is not None}
    try:
        result = quietly(tr.estimate, capture.received, capture.protocol, **options)
        bound = quietly(
            tr.cramer_rao_bound, channels, capture.protocol, capture.noise_variance, **model
        )
    except tr.IdentifiabilityError:
        return []
    errors = tr.nmse(channels, result)
    return judged(label, result, np.max([db(errors[k] / bound[k]) for k in CASCADES], axis=0))


def judged(label, result, excess):
    for value in excess[result.converged & ~(excess < 10)]:
        print(f"  {value:+.1f} dB, {label}", flush=True)
    return list(zip(result.converged, excess, strict=True))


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
    return judged(label, result, over_bound(channels, capture, errors).max(0))


def report(kind, run, n_links, first):
    links = Parallel(n_jobs=-1)(delayed(run)(seed) for seed in range(first, first + n_links))
    converged, excess = (
        np.array(x) for x in zip(*(x for link in links for x in link), strict=True)
    )
    far = ~(excess < 10)
    print(
        f"{links.count([])} of {n_links} {kind} links refused. Of {len(far)} runs, "
        f"{converged.sum()} converged and {far.sum()} were 10 dB over the bound; "
        f"{(far & converged).sum()} did both."
    )


def main(n_links=150, first=0):
    report("ideal", run, n_links, first)
    report("real", run_real, n_links, first)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
