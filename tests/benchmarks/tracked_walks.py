"""A full training and then frames of a few blocks, for the tracking benchmark and stress script."""

import warnings
from typing import NamedTuple

import numpy as np

import tucker_ris as tr

BLOCK_SECONDS = 62.5e-6  # So a training of 128 blocks lasts 8 ms, and a frame of 8 half a ms.
TRAINING_BLOCKS = 128
CASCADES = ("cascade_d", "cascade_u")


class Frame(NamedTuple):
    capture: tr.Capture
    truth: tr.Channels  # At its last block.


def capture_until(walk, end, n_blocks, seed, snr_db=20, block_seconds=BLOCK_SECONDS, **options):
    """Simulate random blocks, of which the last is at the time ``end``."""
    (M, N), L = walk.start.H_d.shape[-2:], walk.start.G_d.shape[-2]
    protocol = tr.design_protocol(
        M, L, N, M, n_blocks, L, patterns="random_phase", random_state=seed
    )
    times = end - block_seconds * np.arange(n_blocks)[::-1]
    capture = tr.simulate(walk, protocol, snr_db, seed, times=times, **options)
    return Frame(capture, walk.at_time(end))


def quietly(function, capture, *before, **options):
    """Call estimate or track on a capture, without telling it the noise."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tr.ConvergenceWarning)
        return function(*before, capture.received, capture.protocol, **options)


def train(walk, seed, snr_db=20, **options):
    """Return the estimate from a full training on the walk, and the time of its last block."""
    end = BLOCK_SECONDS * TRAINING_BLOCKS
    capture = capture_until(walk, end, TRAINING_BLOCKS, 1000 * seed, snr_db, **options).capture
    return quietly(tr.estimate, capture, times=capture.times), end


def frames(walk, start, seed, count, period=2e-3, n_blocks=8, **options):
    for index in range(1, count + 1):
        yield capture_until(walk, start + index * period, n_blocks, 1000 * seed + index, **options)


def follow(result, capture):
    return quietly(tr.track, capture, result, times=capture.times)


def decibels(errors):
    """Return the (2, ...) errors of the two directions."""
    return 10 * np.log10([tr.to_numpy(errors[name]) for name in CASCADES])
