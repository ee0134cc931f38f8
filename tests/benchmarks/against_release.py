"""The time of one call of each product, over that of the latest release in the same run."""

import statistics
import sys
import time
import warnings

import numpy as np
import peer
from helpers import SIGNALS, find_channels
from one_way_links import link, readings
from threadpoolctl import threadpool_limits
from timing import verdict

import tucker_ris as tr

MOST = 1.1  # Times the release's time.


def closed_loop(channels, protocol, hardware=None, **options):
    received = tr.simulate(channels, protocol, 20, 0, hardware=hardware).received

    def prepare(package):
        own = package.Protocol(*(getattr(protocol, x) for x in SIGNALS))
        return lambda: package.estimate(received, own, **options)

    return prepare


def call(name, *arguments, **options):
    return lambda package: lambda: getattr(package, name)(*arguments, **options)


def beams(channels):
    def prepare(package):
        own = package.Channels(channels.H_d, channels.G_d, channels.H_u, channels.G_u)
        return lambda: package.beamform(own, (16, 16))

    return prepare


def cases():
    usual, lean = tr.design_protocol(), tr.design_protocol(n_slots=8, n_codes=4)
    rayleigh, cdl_d = find_channels("rayleigh", 24), find_channels("cdl_d_los")
    drift = tr.Hardware(phase_walk_deg=10)
    yield "Rayleigh, one", closed_loop(rayleigh[0], usual)
    yield "Rayleigh, batch of 24", closed_loop(rayleigh, usual)
    yield "CDL-D, batch of 24", closed_loop(cdl_d, usual)
    direct = tr.with_direct_path(cdl_d[:8], 0, random_state=0)
    yield "CDL-D with a direct path and drift", closed_loop(direct, usual, drift)
    yield "TALS", closed_loop(rayleigh[0], tr.design_protocol(patterns="paper"), method="tals")
    f = 312.5e3 * np.arange(32)
    band = tr.delay_line_channels(frequencies=f, random_state=0)
    yield "A band", closed_loop(band, lean, frequencies=f)
    yield "A band with drift", closed_loop(band, lean, drift, frequencies=f)
    short = tr.design_protocol(8, 4, 64, 8, 64, 4, patterns="anchored")
    sparse = tr.geometric_channels(8, 4, 64, k_factor_db=10, random_state=0)
    yield "Short training", closed_loop(sparse, short, surface_shape=(8, 8))
    yield "Beams, batch of 24", beams(rayleigh)

    one = link(0, N=64, K=256, direct_db=10)
    yield "One-way", call("estimate_one_way", one.received[0], one.patterns)
    yield "Powers", call("estimate_from_power", readings(one, 0), one.patterns)
    few = np.random.default_rng(0).choice([-1.0, 1.0], size=(48, 64))
    samples = tr.simulate_one_way(sparse, few, 15, 0).received[:1, :1]
    yield "One-way with a shape", call("estimate_one_way", samples, few, surface_shape=(8, 8))
    for name, terms in (
        ("", {}),
        (" with every term", {"phase": np.inf, "delay": 1e-8, "gain_db": 1}),
    ):
        wide = link(0, N=256, K=600, F=242, direct_db=10, **terms)
        arguments = wide.received, wide.patterns
        yield (
            f"A one-way band{name}",
            call("estimate_one_way", *arguments, frequencies=wide.frequencies),
        )


def seconds(function):
    start = time.process_time()
    function()
    return time.process_time() - start


def main(*words):
    release = peer.load(peer.RELEASE)
    for name, prepare in cases():
        if words and not any(word in name for word in words):
            continue
        ours, theirs = prepare(tr), prepare(release)
        repeats = int(np.clip(2 / (seconds(ours) + seconds(theirs)), 3, 31))
        times = [(seconds(ours), seconds(theirs)) for _ in range(repeats)]
        ratio = statistics.median(new / old for new, old in times)
        ms = 1e3 * statistics.median(new for new, _ in times)
        print(f"{name}: {ms:.1f} ms, {ratio:.2f} times ({verdict(ratio, MOST, False)})", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        main(*sys.argv[1:])
