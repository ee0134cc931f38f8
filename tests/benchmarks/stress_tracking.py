"""Whether tracking holds its limits on walks. The arguments are the numbers of seeds and frames.

One training of 128 blocks on the walk, then 8 random blocks every 2 ms, at 20 dB. A frame is wrong
if it converged and either direction is 6 dB over its error bar. The median is that of the worse
direction over all frames, converged or not. The filter's constants were chosen on the first two
walks of each set and on the seeds 0 and 1, so the other two walks and the seeds from 10 are used.
"""

import sys
from dataclasses import replace

import limits
import numpy as np
from tracked_walks import decibels, follow, frames, train
from walks import WALK_SETS, find_walks

import tucker_ris as tr

FIRST_SEED, WRONG_DB, MEDIAN_DB = 10, 6, -19
BEFORE_A_FAULT, AFTER_A_FAULT = 4, 4


def score(result, captures):
    """Return the last result, and each frame's worse error, excess over its bar, and flag."""
    rows = []
    for capture, truth in captures:
        result = follow(result, capture)
        errors = decibels(tr.nmse(truth, result.channels))
        excess = errors - decibels(tr.expected_nmse(result))
        rows.append([errors.max(0), excess.max(0), result.converged])
    return result, np.hstack(rows)


def report(name, rows):
    error, excess, converged = np.hstack(rows)
    wrong = (excess > WRONG_DB) @ converged
    print(
        f"{name}: median {np.median(error):.1f} dB, {np.median(excess):+.1f} dB from its bar; "
        f"{converged.sum():.0f} of {len(error)} converged, {wrong:.0f} wrong"
    )
    return error, converged, wrong


def on_walk(walk, seed, count, snr_db=20, **options):
    first, start = train(walk, seed, snr_db)
    return score(first, frames(walk, start, seed, count, snr_db=snr_db, **options))[1]


def hold_target(name, walk, seeds, count):
    error, converged, wrong = report(name, [on_walk(walk, seed, count) for seed in seeds])
    limits.at_least(f"{name}, under {MEDIAN_DB} dB", (error < MEDIAN_DB).sum(), len(error), 0.5)
    limits.at_least(f"{name}, converged", converged.sum(), len(error), 0.85)
    limits.at_most(f"{name}, wrong", wrong, converged.sum(), 0.02)


def other_links(seed):
    """Yield links that need not hold the median, but whose verdicts must be right."""
    options = {"batch_shape": 3, "speed": 1.5, "random_state": seed}
    sparse = tr.geometric_channels(n_paths=3, k_factor_db=6, **options)
    yield "a direct path", tr.geometric_channels(direct_db=6, **options), {}
    yield "oscillators", tr.rician_channels(**options), {"hardware": tr.Hardware(10, 30)}
    yield "10 dB", sparse, {"snr_db": 10}
    yield "3 blocks", sparse, {"n_blocks": 3}
    yield "every 8 ms", sparse, {"period": 8e-3}
    yield "blocks spread over the frame", sparse, {"block_seconds": 250e-6}
    yield "still", tr.rician_channels(**options | {"speed": 0}), {}


def with_changed(walk, name, share_db, seed):
    H = getattr(walk.start, name)
    change = tr.rayleigh_channels(batch_shape=len(walk), random_state=seed).H_d
    level = (10 ** (share_db / 10) * np.mean(abs(H) ** 2, axis=(1, 2), keepdims=True)) ** 0.5
    return replace(walk, start=replace(walk.start, **{name: H + (level * change).astype(H.dtype)}))


def faults(walk, start, seed):
    """Yield frames that must not be believed, which go on from ``start``."""

    def of(walk, **options):
        return list(frames(walk, start, 100 + seed, AFTER_A_FAULT, **options))

    right = of(walk)
    yield "H_d changed by -10 dB", of(with_changed(walk, "H_d", -10, seed))
    yield "H_u changed by -15 dB", of(with_changed(walk, "H_u", -15, seed))
    yield "another terminal", of(replace(walk, courses=walk[::-1].courses))
    yield "noise alone", of(walk, snr_db=-40)
    yield (
        "the patterns of another frame",
        [
            x._replace(capture=replace(x.capture, protocol=y.capture.protocol))
            for x, y in zip(right, right[::-1], strict=True)
        ],
    )


def reject_faults(walks, seed):
    rows = {}
    for walk in walks:
        first, start = train(walk, seed)
        result, _ = score(first, frames(walk, start, seed, BEFORE_A_FAULT))
        for name, captures in faults(walk, float(result.times[-1]), seed):
            rows.setdefault(name, []).append(score(result, captures)[1])
    for name, found in rows.items():
        error, converged, _ = report(name, found)
        limits.at_most(f"{name}, converged", converged.sum(), len(error), 0)


def main(n_seeds=3, n_frames=45):
    seeds = range(FIRST_SEED, FIRST_SEED + n_seeds)
    walks = {name: found[2:] for name in WALK_SETS if (found := find_walks(name))}
    walks["geometric"] = tr.geometric_channels(batch_shape=4, speed=1.5, random_state=FIRST_SEED)
    for name, walk in walks.items():
        hold_target(name, walk, seeds, n_frames)
    found = [
        report(name, [on_walk(walk, FIRST_SEED, n_frames // 2, **options)])
        for name, walk, options in other_links(FIRST_SEED)
    ]
    n_converged = sum(converged.sum() for _, converged, _ in found)
    limits.at_least("other links, converged", n_converged, sum(len(x[0]) for x in found), 0.7)
    limits.at_most("other links, wrong", sum(x[2] for x in found), n_converged, 0.02)
    reject_faults(walks.values(), FIRST_SEED)
    return limits.exit_status()


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
