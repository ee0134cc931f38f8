"""Whether settings keep their promises on the physical bench: nulls, several receivers, gains.

The arguments are the number of benches of each kind, the first seed, and a part of the names of
the kinds to run. The default seeds were not tuned on.
"""

import copy
import sys

import limits
import numpy as np
from bench_simulator import Bench, db
from helpers import quietly

import tucker_ris as tr

BAND = 5.5e9 + 2.5e6 * np.arange(-4, 4)
# The surface's side, the patterns, and what is measured. The first has a limit on each median.
AIMS = {
    "aims, 16x16, 256 samples": (16, 256, "shape"),
    "aims, 8x8, 256 samples": (8, 256, "samples"),
    "aims, 8x8, 256 samples of a band": (8, 256, "band"),
    "aims, 16x16, 256 powers": (16, 256, "powers"),
}
# The side, the patterns and their maker, the SNR in dB, and what is measured.
GAINS = {
    "gain, 72 random patterns": (8, 72, "random", 15, "samples"),
    "gain, 72 designed patterns": (8, 72, "designed", 15, "samples"),
    "gain, 128 patterns at 0 dB": (8, 128, "random", 0, "samples"),
    "gain, 40 patterns and the shape": (8, 40, "random", 10, "shape"),
    "gain, 72 powers and the shape": (8, 72, "random", 15, "powers"),
}


def fit_of(benches, patterns, kind, order=slice(None)):
    """Estimate a batch with one link for each bench. ``order`` can shuffle the readings."""
    shape = benches[0].shape if kind in ("shape", "powers") else None
    if kind == "powers":
        dbm = np.stack([bench.rssi(patterns)[order] for bench in benches])
        return quietly(tr.estimate_from_power, dbm, patterns, surface_shape=shape)
    received = np.stack([bench.vna(patterns)[order].T for bench in benches])[:, :, None, None]
    if kind == "band":
        return quietly(tr.estimate_one_way, received, patterns, frequencies=BAND)
    return quietly(tr.estimate_one_way, received[:, 0], patterns, surface_shape=shape)


def true_gain_db(bench, setting, patterns):
    return bench.true_dbm(setting) - db(np.mean(abs(bench.true(patterns)) ** 2))


def two_receivers(seed, side, kind, direct_db):
    frequencies = BAND if kind == "band" else (5.5e9,)
    one = Bench(seed, shape=(side, side), freqs=frequencies, direct_db=direct_db)
    other, rng = copy.deepcopy(one), np.random.default_rng([seed, 90])
    other.rng = rng
    other.move(one.place(rng.uniform(-10, 55), rng.uniform(2, 3.5), rng.uniform(-0.4, 0.4)))
    return one, other


def aims_of(seed, side, n_blocks, kind):
    patterns = tr.design_patterns(side**2, n_blocks, random_state=seed)
    bench = two_receivers(seed, side, kind, 10)[0]
    null = quietly(tr.beamform_one_way, fit_of([bench], patterns, kind), avoid=[0])
    depth = -true_gain_db(bench, null.ris, patterns)

    pair = two_receivers(seed, side, kind, 0)
    fit = fit_of(pair, patterns, kind)
    both = quietly(tr.beamform_one_way, fit, serve=[0, 1])
    one = quietly(tr.beamform_one_way, fit, serve=[0], avoid=[1])
    best = min(x.true_dbm(x.optimum(starts=4)) for x in pair)
    served, avoided = (true_gain_db(x, one.ris, patterns) for x in pair)
    return {
        "depth": depth,
        "loss": best - min(x.true_dbm(both.ris) for x in pair),
        "contrast": pair[0].true_dbm(one.ris) - pair[1].true_dbm(one.ris),
        "converged": null.converged and both.converged and one.converged,
        "null too deep": -null.gain_db[0] - depth,
        "avoided too deep": avoided - one.gain_db[1],
        "served too high": one.gain_db[0] - served,
    }


def judge_aims(name, seeds):
    rows = [aims_of(seed, *AIMS[name]) for seed in seeds]
    x = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    ok, n = x.pop("converged"), len(rows)
    print(f"{name}: medians in dB:", ", ".join(f"{k} {np.median(v):.1f}" for k, v in x.items()))
    limits.at_least("converged", ok.sum(), n, 0.7)
    # What is left in a null is exponential, and 2 % of such values are 6 dB over their mean.
    for key, most in (("null too deep", 6), ("avoided too deep", 6), ("served too high", 2)):
        limits.at_most(f"{key} by {most} dB", (x[key][ok] > most).sum(), ok.sum(), 0.1)
    if name == next(iter(AIMS)):
        limits.at_least("a null of 17 dB", (x["depth"] >= 17).sum(), n, 0.5)
        limits.at_least("the weaker within 3 dB", (x["loss"] <= 3).sum(), n, 0.5)
        limits.at_least("a contrast of 20 dB", (x["contrast"] >= 20).sum(), n, 0.5)


def gain_of(seed, side, n_blocks, maker, snr_db, kind):
    rng = np.random.default_rng([seed, 91])
    patterns = rng.integers(2, size=(n_blocks, side**2))
    if maker == "designed":
        patterns = tr.design_patterns(side**2, n_blocks, random_state=seed)
    bench = Bench(seed, shape=(side, side), snr_db=snr_db, direct_db=rng.choice([-20, 0, 10]))
    fit = fit_of([bench], patterns, kind)[0]
    beams = quietly(tr.beamform_one_way, fit)
    excess = beams.gain_db - true_gain_db(bench, beams.ris, patterns)
    loss = bench.true_dbm(bench.optimum(starts=4)) - bench.true_dbm(beams.ris)
    return fit.converged, beams.converged, excess, beams.gain_error_db, loss


def judge_gains(name, seeds):
    fitted, ok, excess, error, loss = np.array([gain_of(x, *GAINS[name]) for x in seeds]).T
    ok = ok > 0
    print(
        f"{name}: {fitted.sum():.0f} fits converged. Their converged settings promise "
        f"{excess[ok].mean():+.1f} dB too much, with a deviation of {excess[ok].std():.1f} dB and "
        f"a stated one of {np.mean(error[ok] ** 2) ** 0.5:.1f} dB; they lose "
        f"{np.median(loss[ok]):.1f} dB in the median."
    )
    limits.at_least("converged, of the fits that did", ok.sum(), fitted.sum(), 0.9)
    if GAINS[name][1] == 72:
        limits.at_least("converged", ok.sum(), len(ok), 0.5)
    limits.at_most("promise 2 dB too much", (excess[ok] > 2).sum(), ok.sum(), 0.05)


def judge_shuffled(seeds):
    believed = 0
    for seed in seeds:
        patterns, kind = tr.design_patterns(64, 128), ("samples", "shape", "powers")[seed % 3]
        order = np.random.default_rng(seed).permutation(128)
        fit = fit_of(two_receivers(seed, 8, kind, 0), patterns, kind, order)
        believed += quietly(tr.beamform_one_way, fit, serve=[0], avoid=[1]).converged
    limits.at_most("shuffled and believed", believed, len(seeds), 0)


def main(count="40", first="100000", part=""):
    seeds = range(int(first), int(first) + int(count))
    for name in filter(lambda x: part in x, AIMS):
        judge_aims(name, seeds)
    for name in filter(lambda x: part in x, GAINS):
        judge_gains(name, range(seeds.start, seeds.start + 5 * len(seeds)))
    if part in "shuffled":
        judge_shuffled(seeds)


if __name__ == "__main__":
    main(*sys.argv[1:])
    sys.exit(limits.exit_status())
