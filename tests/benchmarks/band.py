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


def band():
    for name, channels in channel_sets(WIDE_SETS):
        for snr_db in (5, 20):
            runs = Parallel(n_jobs=-1)(
                delayed(compare)(x, snr_db, SEED + n) for n, x in enumerate(channels)
            )
            (errors, alone, bars), converged = (
                np.swapaxes([x for x, _ in runs], 0, 1),
                np.mean([x for _, x in runs]),
            )
            gain, within = np.median(alone - errors, 0), np.mean(abs(bars - errors).max(1) < 3)
            print(
                f"{name:12}{snr_db:3} dB: median NMSE {np.median(errors, 0).round(1)}, gain "
                f"{gain.round(1)} dB "
                f"({verdict(gain.min(), 5.5)}), least {(alone - errors).min():.1f}; converged "
                f"{converged:.0%} "
                f"({verdict(converged, 0.9)}); error bar within 3 dB {within:.0%} "
                f"({verdict(within, 0.9)})",
                flush=True,
            )


SECTIONS = (band,)
