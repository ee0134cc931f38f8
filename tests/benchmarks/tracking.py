"""A tracked frame's error and time: python tests/benchmarks/tracking.py [FRAMES] [--untimed]

The links are those of stress_tracking.py. Each frame of 8 blocks is also estimated alone with
known_H, started from the frame before and told that there is no direct path and no block phase.
"""

import sys
import tracemalloc

import numpy as np
from timing import seconds
from tracked_walks import capture_until, decibels, follow, frames, quietly, train
from walks import WALK_SETS, find_walks

import tucker_ris as tr

SEED = 10


def with_known_H(last, capture):
    return quietly(
        tr.estimate, capture, known_H=last, init=last, direct=False, block_phase=False
    ).channels


def errors(name, walk, n_frames):
    first, start = train(walk, SEED)
    tracked, alone, rows = first, first.channels, []
    for capture, truth in frames(walk, start, SEED, n_frames):
        tracked, alone = follow(tracked, capture), with_known_H(alone, capture)
        found = first.channels, alone, tracked.channels
        rows.append([decibels(tr.nmse(truth, x)).max(0) for x in found])
    stale, known, followed = np.median(rows, axis=(0, 2))
    print(f"{name}: stale {stale:.1f} dB, known_H {known:.1f} dB, track {followed:.1f} dB")


def peak_megabytes(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def cost(n_ris, n_frames):
    walk = tr.geometric_channels(n_ris=n_ris, speed=1.5, random_state=SEED)
    first, start = train(walk, SEED)
    result, kept = first, {}
    for index, (capture, _) in enumerate(frames(walk, start, SEED, n_frames), 1):
        if index in (5, n_frames):
            kept[index] = result, capture
        result = follow(result, capture)
    for index, (last, capture) in kept.items():
        time = seconds(lambda: follow(last, capture).status, 9)
        memory = peak_megabytes(lambda: follow(last, capture))
        print(f"N = {n_ris}, frame {index}: {1e3 * time:.1f} ms, {memory:.1f} MB at the peak")
    full = capture_until(walk, start, 128, SEED).capture
    training = seconds(lambda: quietly(tr.estimate, full, times=full.times).status)
    print(f"  a training takes {training / time:.1f} times that")
    if tr.check_identifiability(capture.protocol, known_H=True):  # Eight blocks may be too few.
        known = seconds(lambda: with_known_H(last.channels, capture).G_d)
        print(f"  known_H takes {known / time:.1f} times that")


if __name__ == "__main__":
    count = int(next((x for x in sys.argv[1:] if x.isdigit()), 45))
    for name in WALK_SETS:
        if walks := find_walks(name):
            errors(name, walks[2:], count)
    if "--untimed" not in sys.argv:
        cost(16, 5 * count)
        cost(64, count)
