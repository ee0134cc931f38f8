"""Whether ``converged`` and the error bar can be believed after short training in the closed loop.

One link in four is spoilt, and must be rejected. The arguments are the number of links and the
first seed. Half as many links follow whose terminal moves, for 2 to 20 ms at 1.5 m/s. They are
scored at their last block.
"""

import sys

import limits
import numpy as np
from helpers import CASCADES, cn, db, quietly
from joblib import Parallel, delayed

import tucker_ris as tr


def shuffled_within_halves(rng, Y):
    K = Y.shape[2]
    halves = (rng.permutation(x) for x in np.array_split(np.arange(1, K - 1), 2))
    return Y[:, :, np.r_[0, *halves, K - 1]]


FAULTS = {
    "noise alone": lambda rng, Y: cn(rng, *Y.shape),
    "blocks out of order": lambda rng, Y: Y[:, :, rng.permutation(Y.shape[2])],
    "blocks out of order within each half": shuffled_within_halves,
}


def run(seed, moves=False):
    """Return a label, the fault, whether the fit converged, and its error over its bar in dB."""
    rng = np.random.default_rng([seed, 4])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    (M, L), shape = pick((2, 1), (4, 1), (4, 2), (8, 4)), pick((8, 8), (6, 16), (12, 12))
    N, K, snr_db = shape[0] * shape[1], pick(40, 64, 120), pick(5, 15, 25)
    paths = {
        "n_paths": pick(1, 2, 4),
        "k_factor_db": pick(None, 10, 20),
        "direct_db": pick(None, 0, 10),
    }
    geometry = tr.Geometry(surface_shape=shape)
    speed = {"speed": 1.5} if moves else {}
    channels = tr.geometric_channels(
        M, L, N, geometry=geometry, random_state=seed, **paths, **speed
    )
    design = {"patterns": "anchored", "bits": pick(None, 1), "random_state": seed}
    protocol = tr.design_protocol(M, L, N, M * pick(1, 2), K, L, **design)
    hardware = tr.Hardware(phase_walk_deg=pick(0, 0, 0, 2, 20))
    times = np.linspace(0, pick(2e-3, 6e-3, 20e-3), K) if moves else None
    Y = tr.simulate(channels, protocol, snr_db, seed, hardware=hardware, times=times).received
    channels = channels.at_time(times[-1]) if moves else channels
    fault = pick(*FAULTS) if seed % 4 == 3 and not moves else None
    Y = FAULTS[fault](rng, Y) if fault else Y
    result = quietly(tr.estimate, Y, protocol, surface_shape=shape)
    error, bar = tr.nmse(channels, result), tr.expected_nmse(result)
    label = f"seed {seed}: {protocol}, {paths}, {snr_db} dB, walk {hardware.phase_walk_deg}"
    return label, fault, bool(result.converged), max(db(error[k] / bar[k]) for k in CASCADES)


def report(name, runs, least_converged):
    n_spoilt = sum(fault is not None for _, fault, _, _ in runs)
    believed = [(label, fault) for label, fault, converged, _ in runs if fault and converged]
    sound = [(label, excess) for label, fault, converged, excess in runs if converged and not fault]
    wrong = [(label, f"{excess:+.1f} dB") for label, excess in sound if not excess < 6]
    print(
        f"{len(sound)} of {len(runs) - n_spoilt} {name} converged. Of those, "
        f"{sum(abs(excess) < 3 for _, excess in sound)} are within 3 dB of their error bar, and "
        f"{len(wrong)} are 6 dB over it. {len(believed)} of {n_spoilt} spoilt ones were believed."
    )
    for label, what in wrong + believed:
        print(f"  {what}, {label}")
    limits.at_least(f"{name} that converge", len(sound), len(runs) - n_spoilt, least_converged)
    limits.at_most(f"converged {name} that are wrong", len(wrong), len(sound), 0.01)
    limits.at_most("spoilt links that are believed", len(believed), n_spoilt, 0)


def main(n_links=200, first=100_000):
    for name, count, moves, least in (
        ("sound links", n_links, False, 0.5),
        ("moving links", n_links // 2, True, 0.3),
    ):
        seeds = range(first, first + count)
        report(name, Parallel(n_jobs=-1)(delayed(run)(seed, moves) for seed in seeds), least)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
    sys.exit(limits.exit_status())
