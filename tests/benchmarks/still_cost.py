"""What the test for motion costs a capture that stands still, beside the latest release.

Each capture is timed with both, in turn. The median ratio is the usual cost. The ratio of the
totals also counts the few captures that get a closer look. The argument is the number of captures.
"""

import statistics
import sys
import time

import numpy as np
import peer
from helpers import CASCADES, db, find_channels, quietly
from timing import verdict

import tucker_ris as tr

MOST_RATIO = 1.15
LEAN = {"n_slots": 8, "n_codes": 4}
KNOWN_H = LEAN | {"n_blocks": 8, "patterns": "random_phase"}
CASES = {  # The channels, the protocol and the hardware.
    "Rayleigh, the paper's sizes": ("rayleigh", {}, None),
    "Rayleigh": ("rayleigh", LEAN, None),
    "CDL-C": ("cdl_c_nlos", LEAN, None),
    "CDL-D": ("cdl_d_los", LEAN, None),
    "CDL-D, a drifting phase": ("cdl_d_los", LEAN, tr.Hardware(phase_drift_deg=2)),
    "Rayleigh, a known H, K = 8": ("rayleigh", KNOWN_H, None),
}


def timed(package, received, protocol, known_H):
    """Return the least of three times, and the result."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        result = package.estimate(received, protocol, known_H=known_H)
        times.append(time.perf_counter() - start)
    return min(times), result


def compare(release, count, source, sizes, hardware):
    """Return each capture's (2,) times and errors: this code's, and the release's."""
    packages, channels = (tr, release), find_channels(source, count, 2027)
    protocols = [package.design_protocol(**sizes) for package in packages]
    times, errors = np.zeros((2, len(channels), 2))
    for index, truth in enumerate(channels):
        received = tr.simulate(truth, protocols[0], 20, index, hardware=hardware).received
        known_H = (truth.H_d, truth.H_u) if sizes is KNOWN_H else None
        for place, (package, protocol) in enumerate(zip(packages, protocols, strict=True)):
            times[index, place], result = quietly(timed, package, received, protocol, known_H)
            found = (getattr(result.channels, name) for name in ("H_d", "G_d", "H_u", "G_u"))
            error = tr.nmse(truth, tr.Channels(*found))
            errors[index, place] = max(error[key] for key in CASCADES)
    return times, errors


def main(count=24):
    release = peer.load(peer.RELEASE)
    for label, case in CASES.items():
        times, errors = compare(release, count, *case)
        median = statistics.median(times[:, 0] / times[:, 1])
        total = times[:, 0].sum() / times[:, 1].sum()
        lost = db(errors[:, 0] / errors[:, 1]).max()
        print(
            f"{label:30}median ratio {median:.2f} ({verdict(median, MOST_RATIO, False)}), "
            f"of the totals {total:.2f}; most NMSE lost {lost:.2f} dB",
            flush=True,
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
