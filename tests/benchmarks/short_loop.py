"""Short training in the closed loop, a section of ``accuracy.py``."""

import time

import numpy as np
from helpers import CASCADES, channel_sets, db, quietly
from timing import verdict

import tucker_ris as tr

SEED = 2064
TARGETS = {"cdl_d_los_256": -14.5, "cdl_c_nlos_64": -13}


def short_loop(seed=SEED):
    """8 x 4 antennas and (T, K, P) = (8, 64, 4) at 20 dB; 12 runs, with new patterns for each."""
    for name, stored in channel_sets(TARGETS):
        N, runs, seconds = stored.H_d.shape[-1], [], time.process_time()
        for run in range(12):
            channels = stored[run % len(stored)]
            protocol = tr.design_protocol(
                8, 4, N, 8, 64, 4, patterns="anchored", random_state=seed + run
            )
            capture = tr.simulate(channels, protocol, 20, seed + run)
            result = quietly(tr.estimate, capture, surface_shape=(round(N**0.5),) * 2)
            both = tr.nmse(channels, result), tr.expected_nmse(result)
            runs.append([x[key] for x in both for key in CASCADES] + [result.converged])
        errors, bars, converged = np.split(np.array(runs, float), [2, 4], axis=1)
        mean, within = db(errors.mean(0)), (abs(db(errors / bars)) < 3).all(1)
        print(
            f"{name}: mean NMSE {mean.round(1)} dB ({verdict(mean.max(), TARGETS[name], False)}); "
            f"{converged.sum():.0f} of 12 converged, {within.sum()} within 3 dB of their bars; "
            f"{(time.process_time() - seconds) / 12:.2f} s a run",
            flush=True,
        )


SECTIONS = (short_loop,)
