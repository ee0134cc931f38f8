"""The CPU time on one thread, and the memory, of one-way estimates."""

import numpy as np
from band_cost import cpu, share_of_budget
from helpers import cn, quietly
from one_way_links import link, readings
from threadpoolctl import threadpool_limits
from timing import verdict

import tucker_ris as tr

SEED = 7000
ALL_TERMS = {"phase": np.inf, "delay": 100e-9, "gain_db": 2}


def median_cpu(function, *args, **options):
    return np.median([cpu(function, *args, **options) for _ in range(3)])


def least_squares(one):
    rows = np.c_[one.patterns, np.ones(len(one.patterns))]
    return median_cpu(np.linalg.lstsq, rows, one.received.reshape(-1, len(rows)).T)


def report(name, reference, function, *args, target=None, **options):
    share = share_of_budget(quietly, function, *args, **options)
    seconds = (cpu if reference is None else median_cpu)(function, *args, **options)
    ratio = "" if reference is None else f", {seconds / reference:.1f} times lstsq"
    ratio += "" if target is None else f" ({verdict(seconds / reference, target, False)})"
    print(f"{name}: {seconds:.2f} s{ratio}, {share:.0%} of the budget", flush=True)


def bands():
    """N = 256 and 242 subcarriers."""
    cases = [
        ("2x2, K = 600", {"antennas": (2, 2)}, 15),
        ("2x2, K = 600, phases", {"antennas": (2, 2), "phase": np.inf}, 15),
        ("2x2, K = 300, phases", {"antennas": (2, 2), "phase": np.inf, "K": 300}, None),
        ("K = 300, phases, 0 dB, flagged", {"phase": np.inf, "K": 300, "snr_db": 0}, None),
        ("K = 600", {}, None),
        ("K = 600, all terms", ALL_TERMS, 10),
        ("K = 6,000", {"K": 6000}, None),
        ("K = 6,000, all terms", ALL_TERMS | {"K": 6000}, 10),
    ]
    for name, options, target in cases:
        one = link(SEED, **{"N": 256, "K": 600, "F": 242, "direct_db": 10} | options)
        report(name, least_squares(one), one.fit, target=target)


def powers():
    for K in (2000, 20_000):
        one = link(SEED, N=256, K=K, F=52, direct_db=10)
        report(f"{K:,} powers", None, tr.estimate_from_power, readings(one, SEED), one.patterns)


def shapes():
    rng = np.random.default_rng(SEED)
    for side, K in ((16, 64), (16, 256), (32, 256)):
        cascade = tr.geometric_channels(1, 1, side**2, k_factor_db=10, random_state=SEED).cascade_u[
            0
        ]
        S = rng.choice([-1.0, 1.0], size=(K, side**2))
        y = S @ cascade / np.linalg.norm(cascade) + 1 + 10**-0.75 * cn(rng, K)
        name = f"A shape, N = {side**2}, K = {K}"
        report(name, None, tr.estimate_one_way, y[None, None], S, surface_shape=(side, side))


if __name__ == "__main__":
    with threadpool_limits(1), tr.config_context(n_threads=1):
        for section in (bands, powers, shapes):
            section()
