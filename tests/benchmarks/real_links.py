"""The default call on real links, against the bound of the true model, and its error bars.

These are sections of ``accuracy.py``. The gap is that of the worse cascade.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.io
from helpers import CASCADES, CHANNEL_SETS, SIGNALS, channel_sets, db, find_channels, quietly
from joblib import Parallel, delayed
from timing import verdict

import tucker_ris as tr

SEED = 2027
RUNS = 24
SOURCES = ("rayleigh", *CHANNEL_SETS)
DRIFT = tr.Hardware(phase_drift_deg=2, phase_walk_deg=10)
ONE_BIT = {"patterns": "quantized", "bits": 1}
ALL_RUNS = []


def gap(channels, capture, result, **model):
    bound = tr.cramer_rao_bound(channels, capture.protocol, capture.noise_variance, **model)
    errors = tr.nmse(channels, result)
    return np.max([db(errors[key] / bound[key]) for key in CASCADES], axis=0)


def solve(channels, protocol, hardware=None, known_H=None):
    capture = tr.simulate(channels, protocol, 20, SEED, hardware=hardware)
    result = quietly(tr.estimate, capture.received, protocol, known_H=known_H)
    model = {"block_phase": hardware is not None, "known_H": known_H is not None}
    return gap(channels, capture, result, **model), result.converged


def table(target, cases):
    """Run ``(label, source, function)`` cases, each function on that source's channels."""
    cases = [
        (label, source, delayed(function)(channels))
        for label, source, function in cases
        if (channels := find_channels(source, RUNS, SEED)) is not None
    ]
    results = Parallel(n_jobs=-1, return_as="generator")(case[2] for case in cases)
    for (label, source, _), (gaps, converged) in zip(cases, results, strict=True):
        ALL_RUNS.extend(zip(gaps, converged, strict=True))
        print(
            f"{label:36}{source[:16]:17}median gap {np.median(gaps):+5.2f} dB "
            f"({verdict(np.median(gaps), target, False)}), converged {converged.sum()} of "
            f"{len(gaps)}, worst of them {gaps[converged].max(initial=-np.inf):+.1f} dB",
            flush=True,
        )


def direct():
    def case(power_db, rank, patterns):
        return lambda channels: solve(
            tr.with_direct_path(channels, power_db, rank, SEED),
            tr.design_protocol(direct=True, **patterns),
        )

    table(
        1,
        [
            (f"{power:+} dB, rank {rank or 'full'}, {name}", source, case(power, rank, patterns))
            for name, patterns in (("scrambled", {}), ("one bit", ONE_BIT))
            for rank in (None, 1)
            for power in (-20, 0, 20)
            for source in SOURCES
        ],
    )


def drift():
    def blocked(channels):
        return solve(channels, tr.design_protocol(), DRIFT)

    def with_direct(channels):
        channels = tr.with_direct_path(channels, 0, random_state=SEED)
        return solve(channels, tr.design_protocol(direct=True), DRIFT)

    both = (("drift", blocked), ("drift and a direct path", with_direct))
    table(1, [(label, source, function) for label, function in both for source in SOURCES])


def known():
    def exact(K):
        return lambda channels: solve(channels, tr.design_protocol(n_blocks=K), known_H=channels)

    def estimated(channels):
        long, moved = tr.design_protocol(n_blocks=128), find_channels("rayleigh", RUNS, SEED + 1)
        earlier = tr.estimate(tr.simulate(channels, long, 20, SEED + 1).received, long)
        later = tr.Channels(channels.H_d, moved.G_d, channels.H_u, moved.G_u)
        return solve(later, tr.design_protocol(n_blocks=8), known_H=earlier)

    table(
        1.5,
        [
            ("known H, K = 4", "rayleigh", exact(4)),
            ("known H, K = 16", "cdl_c_nlos", exact(16)),
            ("known H, K = 16", "sionna_rt_munich", exact(16)),
            ("H estimated at K = 128, K = 8", "rayleigh", estimated),
        ],
    )


def through_the_command(channels):
    """Write each run as a testbed would, and run the plain command on it."""
    channels = tr.with_direct_path(channels[: RUNS // 2], 6, random_state=SEED)
    protocol = tr.design_protocol(n_blocks=96, direct=True, **ONE_BIT)
    capture = tr.simulate(channels, protocol, 20, SEED, hardware=DRIFT)
    valid = ~np.isin(np.arange(96), (17, 60))
    gaps, succeeded = [], []
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "capture.mat"), Path(folder, "estimate.mat")
        for run, received in enumerate(np.where(valid[:, None], capture.received, np.nan)):
            signals = {name: getattr(protocol, name) for name in SIGNALS}
            scipy.io.savemat(source, {"received": received, **signals})
            command = [sys.executable, "-m", "tucker_ris", "estimate", source, "--out", target]
            succeeded.append(subprocess.run(command, capture_output=True).returncode == 0)
            one = tr.Capture(received, protocol, tuple(x[run] for x in capture.noise_variance))
            result = tr.load_estimate(target)
            gaps.append(gap(channels[run], one, result, block_phase=True, valid_blocks=valid))
    return np.array(gaps), np.array(succeeded)


def testbed():
    table(2.5, [("a testbed's MAT-file", source, through_the_command) for source in SOURCES])


def false_alarms():
    added = []
    for _, channels in channel_sets(SOURCES, 400, SEED):
        for snr_db in (10, 20, 30):
            capture = tr.simulate(channels, tr.design_protocol(), snr_db, SEED)
            result = quietly(tr.estimate, capture.received, capture.protocol)
            added.extend(result.has_direct | result.has_block_phase)
    print(
        f"On ideal links, auto added a term in {sum(added)} of {len(added)} runs "
        f"({verdict(np.mean(added), 0.01, False)})"
    )


def error_bars():
    for snr_db in (-5, 0, 10, 25):
        misses = []
        for _, channels in channel_sets():
            capture = tr.simulate(channels, tr.design_protocol(), snr_db, SEED)
            result = quietly(tr.estimate, capture.received, capture.protocol)
            expected = quietly(tr.expected_nmse, result, capture.protocol)
            errors = tr.nmse(channels, result)
            miss = np.max([abs(db(expected[key] / errors[key])) for key in CASCADES], axis=0)
            misses.extend(miss[result.converged])
        share = np.mean(np.array(misses) < 2)
        print(
            f"{snr_db} dB: expected_nmse is within 2 dB in {share:.0%} of {len(misses)} converged "
            f"runs, at worst {max(misses):.1f} dB" + f" ({verdict(share, 0.9)})" * (snr_db >= 10)
        )


SECTIONS = (direct, drift, known, testbed, false_alarms, error_bars)


def summarize():
    if ALL_RUNS:
        gaps, converged = map(np.array, zip(*ALL_RUNS, strict=True))
        share = np.mean(converged & (gaps < 3))
        print(
            f"\nOf {len(gaps)} runs, {share:.1%} converged within 3 dB ({verdict(share, 0.9)}); "
            f"{(converged & ~(gaps < 10)).sum()} that converged were 10 dB over the bound."
        )
