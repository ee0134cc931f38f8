"""Whether ``converged`` and the error bar can be believed on varied closed-loop bands.

One link in four is spoilt in a way that the model cannot fit, and must be rejected. The arguments
are the number of links and the first seed. The default seeds were not tuned on. Tune on others,
such as ``200 0``. As many *small* links follow, whose direct path hides the surface in the noise of
each subcarrier. Every second one of those has its blocks out of order. A quarter as many links
*move*, at speeds from harmless to walking, and must be flagged or right at their last block.
"""

import sys
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import limits
import numpy as np
from helpers import CASCADES, WIDE_SETS, cn, db, find_channels, quietly
from joblib import Parallel, delayed

import tucker_ris as tr

WRONG_DB = 6  # Over the error bar, or over the error of the subcarriers estimated alone.
GRIDS = {
    "full": lambda rng, F: np.arange(F),
    "guards and no centre": lambda rng, F: np.delete(np.arange(F), [0, 1, F // 2, F - 1]),
    "a hole": lambda rng, F: np.delete(np.arange(F), range(3 * F // 8, 5 * F // 8)),
    "scattered": lambda rng, F: rng.permutation(F)[: 5 * F // 8],
}


def by_block(x):
    """Give (F, K) factors the axes of the samples."""
    return x[:, None, None, :, None]


# Each takes random numbers, the (F, M, T, K, P) samples, their frequencies as a column, and K.
FAULTS = {
    "noise alone": lambda rng, Y, f, K: cn(rng, *Y.shape),
    "blocks out of order": lambda rng, Y, f, K: Y[:, :, :, rng.permutation(K)],
    "3 dB of gain for each block": lambda rng, Y, f, K: (
        Y * by_block(10 ** (3 / 20 * rng.normal(size=(1, K))))
    ),
    "50 ns of delay for each block": lambda rng, Y, f, K: (
        Y * by_block(np.exp(-2j * np.pi * f * 50e-9 * rng.normal(size=K)))
    ),
    "unrelated phases on each subcarrier": lambda rng, Y, f, K: (
        Y * by_block(np.exp(2j * np.pi * rng.random((len(f), K))))
    ),
    "a jammed subcarrier": lambda rng, Y, f, K: (
        Y + 10 * Y.std() * cn(rng, *Y.shape) * by_block(f == rng.choice(f[:, 0]))
    ),
}


class Case(NamedTuple):
    label: str
    channels: tr.Channels
    capture: tr.Capture
    fault: str | None


def case(seed):
    """Return the band of this seed, 20 MHz wide. One in five is a stored one, if those are here."""
    rng = np.random.default_rng([seed, 3])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    grid, snr_db, walk_deg = pick(*GRIDS), pick(5, 10, 20, 30), pick(0, 0, 2, 40)
    source, direct_db = pick(*WIDE_SETS), pick(None, None, -20, 0, 10)
    if seed % 5 == 0 and (stored := find_channels(source)) is not None:
        channels, direct_db = stored[int(rng.integers(len(stored)))][::2], None
        (M, L, N), K = (8, 4, 16), pick(48, 64)
    else:
        (M, L, N), F = (pick(2, 4, 8), pick(1, 2), pick(4, 6, 9)), pick(16, 32)
        K, spread = N * pick(3, 4, 6), pick(1, 30, 100)
        source = f"a spread of {spread} ns"
        channels = tr.delay_line_channels(
            *(M, L, N),
            frequencies=20e6 / F * np.arange(-F // 2, F // 2),
            delay_spread=1e-9 * spread,
            direct_db=direct_db,
            random_state=seed,
        )
    channels = channels[GRIDS[grid](rng, len(channels))]
    protocol = tr.design_protocol(M, L, N, M * pick(1, 2), K, L, direct=direct_db is not None)
    hardware = tr.Hardware(phase_walk_deg=walk_deg)
    capture = tr.simulate(channels, protocol, snr_db, seed, hardware=hardware)
    fault = pick(*FAULTS) if seed % 4 == 3 else None
    if fault:
        spoilt = FAULTS[fault](rng, capture.received, channels.frequencies[:, None], K)
        capture = replace(capture, received=spoilt)
    label = f"seed {seed}: {protocol}, {len(channels)} subcarriers ({grid}), {source}, {snr_db} dB"
    return Case(f"{label}, direct {direct_db} dB, walk {walk_deg}", channels, capture, fault)


def small_case(seed):
    rng = np.random.default_rng([seed, 4])
    choices = [2, 4], [1, 2], [12, 16, 24], [1, 2], [5, 10, 20], [0, 0, 10, 40]
    M, L, K, slots_for_each, snr_db, walk_deg = (int(rng.choice(x)) for x in choices)
    channels = tr.delay_line_channels(
        *(M, L, 4),
        frequencies=1.25e6 * np.arange(-8, 8),
        delay_spread=30e-9,
        direct_db=10,
        random_state=seed,
    )
    protocol = tr.design_protocol(M, L, 4, M * slots_for_each, K, L, direct=True)
    hardware = tr.Hardware(phase_walk_deg=walk_deg)
    capture = tr.simulate(channels, protocol, snr_db, seed, hardware=hardware)
    fault = "blocks out of order" if seed % 2 else None
    if fault:
        capture = replace(capture, received=FAULTS[fault](rng, capture.received, None, K))
    return Case(f"seed {seed}: {protocol}, {snr_db} dB, walk {walk_deg}", channels, capture, fault)


def moving_case(seed):
    rng = np.random.default_rng([seed, 5])
    M, L, N, F, snr_db = (int(rng.choice(x)) for x in ([2, 4], [1, 2], [4, 8], [16, 64], [10, 25]))
    speed, times = 10 ** rng.uniform(-2, 0.3), np.linspace(0, 0.01, 4 * N)
    band = {"frequencies": 20e6 / F * np.arange(F), "delay_spread": 30e-9}
    walk = tr.delay_line_channels(M, L, N, **band, speed=speed, random_state=seed)
    protocol = tr.design_protocol(M, L, N, M, 4 * N, L)
    capture = tr.simulate(walk, protocol, snr_db, seed, times=times)
    label = f"seed {seed}: {protocol}, {F} subcarriers, {snr_db} dB, {speed:.2f} m/s"
    return Case(label, walk.at_time(times[-1]), capture, None)


class Outcome(NamedTuple):
    label: str
    fault: str | None
    status: tr.Status
    over_bar: float = np.nan  # In dB, in the worse direction. So is the next.
    over_alone: float = np.nan


def run(draw, seed):
    label, channels, capture, fault = draw(seed)
    with tr.config_context(n_threads=1):
        result = quietly(
            tr.estimate, capture.received, capture.protocol, frequencies=channels.frequencies
        )
        if fault or not result.converged:
            return Outcome(label, fault, tr.Status(result.status))
        alone = quietly(tr.estimate, capture.received, capture.protocol, n_restarts=0, motion=False)
    error, yardsticks = (
        tr.nmse(channels, result),
        (tr.expected_nmse(result), tr.nmse(channels, alone)),
    )
    excesses = (max(db(error[key] / x[key]) for key in CASCADES) for x in yardsticks)
    return Outcome(label, fault, tr.Status.CONVERGED, *excesses)


def statuses(outcomes):
    counts = Counter(x.status.name for x in outcomes)
    return ", ".join(f"{count} {name}" for name, count in counts.most_common())


def report(name, outcomes, least_converged):
    sound = [x for x in outcomes if not x.fault]
    converged = [x for x in sound if x.status is tr.Status.CONVERGED]
    wrong = [x for x in converged if not max(x.over_bar, x.over_alone) < WRONG_DB]
    print(f"{len(sound)} sound bands: {statuses(sound)}.")
    print(
        f"Of those that converged, {sum(abs(x.over_bar) < 3 for x in converged)} are within 3 dB "
        f"of their error bar. {len(wrong)} are {WRONG_DB} dB over it, or over their subcarriers "
        f"alone. The most over those is {max(x.over_alone for x in converged):+.1f} dB."
    )
    for x in wrong:
        print(f"  {x.over_bar:+.1f} and {x.over_alone:+.1f} dB, {x.label}")
    for fault in sorted({x.fault for x in outcomes} - {None}):
        spoilt = [x for x in outcomes if x.fault == fault]
        print(f"{len(spoilt)} with {fault}: {statuses(spoilt)}.")
        for x in spoilt:
            if x.status is tr.Status.CONVERGED:
                print(f"  believed: {x.label}")
    believed = sum(x.status is tr.Status.CONVERGED for x in outcomes if x.fault)
    limits.at_least(f"{name} that converge", len(converged), len(sound), least_converged)
    limits.at_most(f"converged {name} that are wrong", len(wrong), len(converged), 0.01)
    limits.at_most(f"spoilt {name} that are believed", believed, len(outcomes) - len(sound), 0)


def main(n_links=200, first=100_000):
    for name, draw, count, least in (
        ("varied bands", case, n_links, 0.85),
        ("small bands", small_case, n_links, 0.45),
        ("moving bands", moving_case, n_links // 4, 0.25),
    ):
        print(name.capitalize())
        seeds = range(first, first + count)
        report(name, Parallel(n_jobs=-1)(delayed(run)(draw, seed) for seed in seeds), least)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
    sys.exit(limits.exit_status())
