"""Wideband closed-loop links against each subcarrier alone, a section of ``accuracy.py``."""

import numpy as np
from helpers import CASCADES, WIDE_SETS, channel_sets, db, quietly
from joblib import Parallel, delayed
from timing import verdict

import tucker_ris as tr

SEED = 2031
LEAN = {"n_slots": 8, "n_codes": 4}


def compare(channels, snr_db, seed):
    capture = tr.simulate(channels, tr.design_protocol(**LEAN), snr_db, seed)
    with tr.config_context(n_threads=1):
        result, alone = (
            quietly(tr.estimate, capture),
            quietly(tr.estimate, capture.received, capture.protocol),
        )
    errors = tr.nmse(channels, result), tr.nmse(channels, alone), tr.expected_nmse(result)
    return [[float(db(x[key])) for key in CASCADES] for x in errors], bool(result.converged)


def report(name, channels, snr_db, least_gain):
    runs = Parallel(n_jobs=-1)(
        delayed(compare)(x, snr_db, SEED + n) for n, x in enumerate(channels)
    )
    errors, alone, bars = np.swapaxes([x for x, _ in runs], 0, 1)
    converged = np.mean([x for _, x in runs])
    gain, within = np.median(alone - errors, 0), np.mean(abs(bars - errors).max(1) < 3)
    print(
        f"{name:12}{snr_db:3} dB: median NMSE {np.median(errors, 0).round(1)}, gain "
        f"{gain.round(1)} dB ({verdict(gain.min(), least_gain)}), least "
        f"{(alone - errors).min():.1f}; converged {converged:.0%} ({verdict(converged, 0.9)}); "
        f"error bar within 3 dB {within:.0%} ({verdict(within, 0.9)})",
        flush=True,
    )


def band():
    for name, channels in channel_sets(WIDE_SETS):
        for snr_db in (5, 20):
            report(name, channels, snr_db, least_gain=5.5)


def guard_bands():
    """The 52 subcarriers of 802.11a, which has guard bands and leaves out the centre."""
    for name, channels in channel_sets(WIDE_SETS):
        report(name, channels[:, np.r_[6:32, 33:59]], 15, least_gain=4.5)


SECTIONS = (band, guard_bands)
