"""Varied links, one for each seed, most of them hard. The verdict's rule is judged on them.

Three in five are tiny, and most of those badly conditioned. The others have the paper's sizes,
realistic channels and lean training. Half of each kind are ideal, and half have some of a direct
path, drift, lost blocks and a known H.
"""

import time
import warnings
from typing import NamedTuple

import numpy as np
from helpers import CASCADES, CHANNEL_SETS, find_channels

import tucker_ris as tr

PATTERNS = ("auto", "auto", "paper", "random_phase", "quantized", "on_off")
MODELS = (
    ("rayleigh", {}),
    ("rician", {"k_factor_db": 5}),
    ("rician", {"k_factor_db": 25}),
    ("geometric", {"n_paths": 1}),
    ("geometric", {"n_paths": 3}),
    ("geometric", {"n_paths": 4, "k_factor_db": 15}),
)


class Case(NamedTuple):
    label: str
    channels: tr.Channels
    capture: tr.Capture
    options: dict  # Of the estimate.
    drifts: bool


def kind_of(seed):
    return "tiny" if seed % 5 < 3 else "realistic", "real" if seed % 2 else "ideal"


def case(seed):
    """Return the link of this seed; None if its channel set is not here."""
    rng, (size, kind) = np.random.default_rng([seed, 2]), kind_of(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    has_direct, drifts, loses, knows = (rng.random(4) < (0.6, 0.5, 0.3, 0.25)) & (kind == "real")
    if size == "tiny":
        M, L, N = pick(2, 3, 4, 8), pick(1, 2, 4), pick(4, 6, 9, 16)
        K, patterns, (source, options) = (
            int(N * pick(1, 1.5, 2, 4, 4)),
            pick(*PATTERNS),
            pick(*MODELS),
        )
        channels = getattr(tr, f"{source}_channels")(M, L, N, random_state=seed, **options)
        snr_db = pick(0, 10, 20, 30), pick(0, 10, 20, 30)
    else:
        M, L, N, K = 8, 4, 16, pick(24, 32, 32, 40, 48, 64)
        patterns, source, options = pick("auto", "auto", "quantized"), pick(*CHANNEL_SETS), ""
        if (channels := find_channels(source)) is None:
            return None
        channels, snr_db = channels[int(rng.integers(24))], pick(10, 20, 20, 30)
    protocol = tr.design_protocol(
        *(M, L, N, M * pick(1, 2), K, L * pick(1, 2)),
        patterns=patterns,
        random_state=seed,
        direct=bool(has_direct and K > N and pick(True, True, True, False)),
    )
    power_db, walk_deg = pick(-20, -10, 0, 10, 20), int(drifts) * pick(1, 10, 60)
    if has_direct:
        channels = tr.with_direct_path(channels, power_db, pick(None, 1), seed)
    hardware = tr.Hardware(phase_walk_deg=walk_deg)
    capture = tr.simulate(channels, protocol, snr_db, seed, hardware=hardware)
    given = {
        "valid_blocks": rng.random(K) > 0.1 if loses else None,
        "known_H": channels if knows else None,
    }
    label = f"seed {seed}: {protocol}, {patterns}, {source} {options}, {snr_db} dB"
    label += f", direct {power_db} dB" * int(has_direct) + f", walk {walk_deg}" * int(drifts)
    label += ", lost blocks" * int(loses) + ", known H" * int(knows)
    return Case(label, channels, capture, given, bool(drifts))


def solve(link):
    """Return the status, the starts, the CPU seconds and both cascades' NMSE; NaN if refused."""
    start = time.process_time()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tr.ConvergenceWarning)
            result = tr.estimate(link.capture.received, link.capture.protocol, **link.options)
    except tr.IdentifiabilityError:
        return (np.nan,) * 5
    seconds, errors = time.process_time() - start, tr.nmse(link.channels, result)
    return int(result.status), int(result.n_starts), seconds, *(float(errors[k]) for k in CASCADES)
