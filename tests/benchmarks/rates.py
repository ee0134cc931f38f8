"""Beamforming against SciPy's L-BFGS, and from estimates. Arguments name the sections to run.

The noise is that at which a random surface gives 0 dB between two antennas.
"""

import itertools
import sys
import time
import tracemalloc

import numpy as np
import rate_peers as peers
from helpers import CHANNEL_SETS, OUTSIDE, WIDE_SETS, channel_sets, find_channels, quietly
from threadpoolctl import threadpool_limits
from timing import verdict

import tucker_ris as tr
from tucker_ris.io import load_states

SEED = 2027
SOURCES = ("rayleigh", "rayleigh_64", *CHANNEL_SETS, "cdl_c_nlos_64", "cdl_d_los_64")
WEIGHTS = np.array([0.4, 0.3, 0.2, 0.1])
ENDS = ("downlink", "uplink")


def cases(count=24):
    for source in SOURCES:
        if source == "rayleigh_64":
            channels = tr.rayleigh_channels(n_ris=64, batch_shape=count, random_state=SEED)
        elif (channels := find_channels(source, count, SEED)) is None:
            continue
        for direct in (False, True):
            link = tr.with_direct_path(channels, 0, random_state=SEED) if direct else channels
            label = (
                f"{source[:16]:17}N={link.H_d.shape[-1]:<3}{'direct' if direct else 'blocked':8}"
            )
            yield label, link, peers.noise_at_0_db(link)


def shares(label, ratios, target):
    figures = " / ".join(f"{100 * x:.2f} %" for x in ratios)
    return f"{label}{figures} ({verdict(min(ratios), target)})"


def peer_rates(channels, noise):
    return [
        np.array([peers.single_user(*problem) for problem in zip(*link, variances, strict=True)])
        for link, variances in zip(peers.directions(channels), noise, strict=True)
    ]


def true_channels():
    """The stored sets repeat to make a batch of 100."""
    for label, channels, noise in cases(100):
        index = np.arange(100) % channels.batch_shape[0]
        batch, variances, times = channels[index], tuple(x[index] for x in noise), []
        for _ in range(3):
            start = time.process_time()
            beams = tr.beamform(batch, variances)
            times.append((time.process_time() - start) / 100)
        start = time.process_time()
        best = peer_rates(channels, noise)
        speed = (time.process_time() - start) / len(best[0]) / min(times)
        rates = tr.achievable_rate(batch, beams, variances)
        ratios = [rates[end].mean() / x[index].mean() for end, x in zip(ENDS, best, strict=True)]
        print(
            f"{shares(label, ratios, 0.997)}, {1e3 * min(times):.1f} ms, {speed:.1f} times faster",
            flush=True,
        )


def estimates():
    """Also what the uplink keeps without a sounding, and the downlink with unresolved gains."""
    for label, channels, noise in cases():
        (M, N), L = channels.H_d.shape[-2:], channels.G_d.shape[-2]
        protocol = tr.design_protocol(M, L, N, n_blocks=4 * N, direct=channels.has_direct)
        capture = tr.simulate(channels, protocol, 10, SEED)
        result, unresolved = (
            quietly(tr.estimate, capture.received, protocol, noise_variance=stated)
            for stated in (capture.noise_variance, None)
        )
        sounding = tr.simulate_sounding(channels, snr_db=10, random_state=SEED)
        designs = (channels, result, quietly(tr.calibrate, result, sounding), unresolved)
        best, at_once, sounded, blind = (
            tr.achievable_rate(channels, quietly(tr.beamform, x, noise), noise) for x in designs
        )
        down, up = (best[end].mean() for end in ENDS)
        ratios = at_once["downlink"].mean() / down, sounded["uplink"].mean() / up
        print(
            f"{shares(label, ratios, 0.99)}; uplink without a sounding "
            f"{at_once['uplink'].mean() / up:.1%}, downlink with unresolved gains "
            f"{blind['downlink'].mean() / down:.1%}",
            flush=True,
        )


def users():
    for label, channels, noise in cases():
        beams = tr.beamform(channels, noise, multiuser=True, weights=WEIGHTS)
        problems = zip(*peers.directions(channels)[0], noise[0], strict=True)
        best = np.mean([peers.downlink_users(*problem, WEIGHTS) for problem in problems])
        rate = tr.achievable_rate(channels, beams, noise)["downlink"].mean()
        print(shares(label, [rate / best], 0.995), flush=True)


def band():
    for name, channels in channel_sets(WIDE_SETS):
        noise = tuple(x.mean(-1) for x in peers.noise_at_0_db(channels))
        rates = tr.achievable_rate(channels, tr.beamform(channels, noise), noise)
        ratios = []
        for end, link, variances in zip(ENDS, peers.directions(channels), noise, strict=True):
            best = [
                peers.band_peer(*x, 1 / v, 4)[0] for *x, v in zip(*link, variances, strict=True)
            ]
            ratios.append(rates[end].mean() / np.mean(best))
        print(shares(f"{name:17}", ratios, 0.997), flush=True)


def by_elements(link, snr, table):
    """Round L-BFGS's phases to the nearest states, and then try each state of each element."""
    s = table[abs(peers.band_peer(*link, snr, 4)[1][:, None] - table).argmin(1)]
    best, before = peers.band_capacity(s, *link, snr)[0], 0
    while best > before:
        before = best
        for n, state in itertools.product(range(len(s)), table):
            trial = np.where(np.arange(len(s)) == n, state, s)
            if (rate := peers.band_capacity(trial, *link, snr)[0]) > best:
                s, best = trial, rate
    return best


def states():
    if not (path := OUTSIDE / "channels" / "fara_unit_cell.csv").exists():
        return print(f"{path.name} is not here")
    table = load_states(path)
    for label, channels, noise in cases(12):
        if channels.H_d.shape[-1] == 16:
            beams = tr.beamform(channels, noise, states=table)
            links = zip(*peers.directions(channels)[0], noise[0], strict=True)
            best = np.mean([by_elements(link, 1 / variance, table) for *link, variance in links])
            rate = tr.achievable_rate(channels, beams, noise)["downlink"].mean()
            print(shares(label, [rate / best], 0.995), flush=True)


def scale():
    for N in (64, 256, 1024):
        channels = tr.rayleigh_channels(n_ris=N, batch_shape=20, random_state=SEED)
        noise, start = peers.noise_at_0_db(channels), time.process_time()
        beams = tr.beamform(channels, noise)
        each = (time.process_time() - start) / beams.n_iter.sum()
        tracemalloc.start()
        tr.beamform(channels, noise)
        share = tracemalloc.get_traced_memory()[1] / tr.get_config().memory_budget
        tracemalloc.stop()
        print(
            f"N={N:<5}{beams.n_iter.mean():.0f} iterations, {1e6 * each / N:.2f} us for each "
            f"iteration and element; {share:.1%} of the memory budget; converged "
            f"{beams.converged.sum()} of 20"
        )


if __name__ == "__main__":
    sections = {f.__name__: f for f in (true_channels, estimates, users, band, states, scale)}
    with threadpool_limits(1):
        for section in sys.argv[1:] or sections:
            print(f"\n{section}")
            sections[section]()
