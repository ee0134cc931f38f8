"""Whether the directions of paths are right, and whether any are found where there are none.

The arguments are the number of links of each kind, the first seed, and a part of the names of the
kinds to run. The default seeds were not tuned on.
"""

import sys

import limits
import numpy as np
from bench_simulator import Bench, C
from helpers import cn, quietly
from path_links import line_of_sight

import tucker_ris as tr

BAND = 5.5e9 + 5e6 * np.arange(-16, 16)


def first_error(paths, truth):
    """Return the larger error of the first path's two cosines, or of its mirror image's."""
    if not paths.count:
        return np.inf
    images = [x for x in (paths.direction, paths.mirror) if x is not None]
    return min(abs(x[0] - truth).max() for x in images)


def report(name, errors, most, share):
    errors = np.array(errors)
    found = errors[np.isfinite(errors)]
    print(
        f"{name}: {len(found)} of {len(errors)} have a path; median error "
        f"{np.median(errors):.4f}, largest {found.max():.4f}"
    )
    limits.at_least(f"within {most}", (errors <= most).sum(), len(errors), share)
    limits.at_most("off by over 0.1", (found > 0.1).sum(), len(found), 0.03)


def short_training(seeds):
    protocol, errors = tr.design_protocol(8, 4, 256, 8, 64, 4, patterns="anchored"), []
    for seed in seeds:
        channels, source, terminal = line_of_sight(seed)
        received = tr.simulate(channels, protocol, 20, seed).received
        result = quietly(tr.estimate, received, protocol, surface_shape=(16, 16))
        for link in ("uplink", "downlink"):
            paths = quietly(tr.find_paths, result, source=source, link=link)
            errors.append(first_error(paths, terminal))
    report("The closed loop's short training", errors, 0.01, 0.9)


def cosines(point):
    """The bench's rows run downwards."""
    return point[:2] * [1, -1] / np.linalg.norm(point)


def on_the_bench(seeds):
    errors, late = {"samples": [], "powers": [], "samples of a band": []}, []
    for seed in seeds:
        bench, band = Bench(seed), Bench(seed, shape=(8, 8), freqs=BAND)
        few, many = (tr.design_patterns(n, k, random_state=seed) for n, k in ((256, 64), (64, 128)))
        shape = {"surface_shape": (16, 16)}
        fits = (
            quietly(tr.estimate_one_way, bench.vna(few).T[None], few, **shape),
            quietly(tr.estimate_from_power, bench.rssi(few), few, **shape),
            quietly(tr.estimate_one_way, band.vna(many).T[:, None, None], many, frequencies=BAND),
        )
        for name, fit, one in zip(errors, fits, (bench, bench, band), strict=True):
            paths = quietly(tr.find_paths, fit, one.shape, source=cosines(one.tx))
            errors[name].append(first_error(paths, cosines(one.rx)))
        flight = (np.linalg.norm(band.tx) + np.linalg.norm(band.rx)) / C
        late.append(1e9 * (paths.delay[0] - flight) if paths.count else np.inf)
    for name, values in errors.items():
        report(f"The bench, {name}", values, 0.03, 0.7)
    print(f"The first path's delay is {np.median(late):+.2f} ns off in the median")
    limits.at_least("within 1 ns", (np.abs(late) < 1).sum(), len(late), 0.9)


def count_false(name, paths):
    """The rate is 1 %. The limit leaves room for chance in a few hundred links."""
    limits.at_most(f"{name}, with a path", (paths.count > 0).sum(), paths.count.size, 0.025)


def rayleigh_channels(seeds):
    rng, B = np.random.default_rng([seeds.start, 92]), 10 * len(seeds)
    for shape in ((2, 2), (4, 4), (1, 36), (8, 8), (16, 16)):
        for M, L in ((1, 1), (8, 4)):
            N = np.prod(shape)
            # One hop is then a line of sight. That gives the lightest tails, and the most alarms.
            H = np.ones((B, M, N)) if M == 1 else cn(rng, B, M, N)
            G = cn(rng, B, L, N)
            count_false(f"{shape}, {M}x{L} antennas", tr.find_paths(tr.Channels(H, G, H, G), shape))


def rayleigh_estimates(seeds):
    rng, B = np.random.default_rng([seeds.start, 93]), 3 * len(seeds)
    for K in (48, 72, 200):
        patterns = rng.choice([-1.0, 1.0], size=(K, 64))
        surface = cn(rng, B, 1, 1, 64) @ patterns.T / 8
        for name, strength in (("Rayleigh", 1), ("noise", 0)):
            Y = strength * surface + cn(rng, B, 1, 1, 1) + 0.15 * cn(rng, B, 1, 1, K)
            dbm = 20 * np.log10(abs(Y[:, 0, 0])) - 60
            for kind, fit in (
                ("samples", quietly(tr.estimate_one_way, Y, patterns, surface_shape=(8, 8))),
                ("powers", quietly(tr.estimate_from_power, dbm, patterns, surface_shape=(8, 8))),
            ):
                words = f"{name}, {K} {kind} ({fit.converged.sum()} converged)"
                count_false(words, quietly(tr.find_paths, fit))


def main(count="40", first="100000", part=""):
    for kind in (short_training, on_the_bench, rayleigh_channels, rayleigh_estimates):
        if part in kind.__name__:
            kind(range(int(first), int(first) + int(count)))


if __name__ == "__main__":
    main(*sys.argv[1:])
    sys.exit(limits.exit_status())
