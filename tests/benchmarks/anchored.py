"""Anchored patterns with lean training, a section of ``accuracy.py``."""

import os
import time

import numpy as np
from helpers import CHANNEL_SETS, channel_sets, db, quietly
from real_links import gap
from threadpoolctl import threadpool_limits
from timing import verdict

import tucker_ris as tr

SEED = int(os.environ.get("SEED", 2029))
LEAN = {"n_slots": 8, "n_blocks": 36, "n_codes": 4}


def one_at_a_time(channels, protocol, hardware=None):
    """Return the gaps, the flags, the downlink errors and the mean CPU time."""
    capture = tr.simulate(channels, protocol, 20, SEED, hardware=hardware)
    quietly(tr.estimate, capture.received[0], protocol)
    with threadpool_limits(1):
        start = time.process_time()
        results = [quietly(tr.estimate, x, protocol) for x in capture.received]
        seconds = (time.process_time() - start) / len(results)
    rows = []
    for run, result in enumerate(results):
        one = tr.Capture(capture.received[run], protocol, [x[run] for x in capture.noise_variance])
        errors = tr.nmse(channels[run], result)
        excess = np.nan if hardware else gap(channels[run], one, result)
        rows.append((excess, result.converged, errors["cascade_d"], errors["cascade_u"]))
    gaps, converged, down, up = map(np.array, zip(*rows, strict=True))
    return gaps, converged, down, up, seconds


def sets():
    yield from channel_sets(CHANNEL_SETS)
    yield "rician, 25 dB", tr.rician_channels(batch_shape=24, k_factor_db=25, random_state=SEED)


def anchored():
    rayleigh = tr.rayleigh_channels(batch_shape=24, random_state=SEED)
    easy = one_at_a_time(rayleigh, tr.design_protocol())[-1]
    protocol = tr.design_protocol(**LEAN, patterns="anchored", random_state=SEED)
    for name, channels in [*sets(), ("rayleigh", rayleigh)]:
        gaps, converged, down, _, seconds = one_at_a_time(channels, protocol)
        share, mean = np.mean(converged & (gaps < 3)), db(down.mean())
        print(
            f"{name[:16]:17}within 3 dB {share:.0%} ({verdict(share, 0.9)}), mean downlink NMSE "
            f"{mean:.1f} dB ({verdict(mean, -21.5, False)}), {seconds / easy:.1f} easy problems "
            f"({verdict(seconds / easy, 5, False)})",
            flush=True,
        )


def anchored_against_default():
    protocol = tr.design_protocol(**LEAN, random_state=SEED)
    for name, channels in [*sets(), *channel_sets(["rayleigh"], seed=SEED)]:
        _, converged, down, _, seconds = one_at_a_time(channels, protocol)
        print(
            f"{name[:16]:17}default patterns: converged {converged.sum()} of {len(down)}, mean "
            f"downlink NMSE {db(down.mean()):.1f} dB, {1e3 * seconds:.0f} ms",
            flush=True,
        )


def anchored_under_drift():
    protocol = tr.design_protocol(**LEAN, patterns="anchored", random_state=SEED)
    for name, channels in sets():
        _, converged, down, up, _ = one_at_a_time(channels, protocol, tr.Hardware(0, 10))
        unseen = (converged & (np.maximum(down, up) > 0.1)).sum()
        print(
            f"{name[:16]:17}a walk of 10 degrees: converged {converged.sum()} of {len(down)}, "
            f"worse than -10 dB among them {unseen} ({verdict(unseen, 0, False)})",
            flush=True,
        )


SECTIONS = (anchored, anchored_against_default, anchored_under_drift)
