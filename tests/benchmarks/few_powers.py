"""Settings from few powers and a surface's shape: on a physical bench, and on measured data.

Name the sections to run: ``bench``, ``measured``, ``figure`` and ``cost``. The figure is the one of
the manual's page on power, and is drawn to its place there. The seeds were not tuned on.
"""

import sys
import tracemalloc
from pathlib import Path

import numpy as np
from bench_simulator import Bench, csm, db, dft_sweep, greedy
from helpers import OUTSIDE, quietly
from threadpoolctl import threadpool_limits
from timing import seconds, verdict

import tucker_ris as tr

SEED, SHAPE = 50_000, (16, 16)
FIGURE = Path(__file__).parents[2] / "docs" / "_static" / "few_powers.svg"
READINGS = (16, 36, 64, 144, 256, 576, 1024)  # Squares, so that a sweep of beams uses them all.


def measure(bench, K, seed):
    """Return patterns as a user states them, which are not the true responses, and the readings."""
    S = tr.design_patterns(bench.n, K, bits=bench.q // 2, random_state=seed)
    return S, bench.rssi(state_numbers(S))


def state_numbers(S):
    return np.round(np.angle(S) / (np.pi / 2)).astype(int) % 4 if np.iscomplexobj(S) else S


def fitted(dbm, S, shape):
    return quietly(tr.estimate_from_power, dbm, S, surface_shape=shape)


def one_bench(seed, direct_db):
    bench = Bench(seed, direct_db=direct_db)
    S, dbm = measure(bench, 64, seed)
    fit = fitted(np.stack([dbm, np.random.default_rng(seed).permutation(dbm)]), S, SHAPE)
    beams = quietly(tr.beamform_one_way, fit[0])
    given = bench.true_dbm(beams.ris)
    excess = beams.gain_db + db(fit.mean_power[0]) + 30 - given
    return bench.true_dbm(bench.optimum()) - given, excess, beams.converged, *fit.converged


def bench(n_benches=50):
    for direct_db in (0, -20):
        rows = [one_bench(seed, direct_db) for seed in range(SEED, SEED + n_benches)]
        loss, excess, sound, converged, shuffled = np.transpose(rows)
        wrong = (excess[converged > 0] > 3).mean()
        print(
            f"64 readings, direct path at {direct_db} dB, {n_benches} benches:\n"
            f"  {np.median(loss):.2f} dB under the best ({verdict(np.median(loss), 0.7, False)})\n"
            f"  {converged.mean():.0%} of the fits converge, and {sound.mean():.0%} of the "
            f"settings ({verdict(sound.mean(), 0.8)})\n"
            f"  {wrong:.0%} of those promise 3 dB too much ({verdict(wrong, 0.05, False)}); the "
            f"most is {excess[converged > 0].max():.1f} dB\n"
            f"  {shuffled.sum():.0f} shuffled logs are believed",
            flush=True,
        )


def loss_of_first(fit, candidates, dbm):
    """How far the candidate that is ranked first is under the best. With no ranking, infinitely."""
    predicted = np.stack([fit.expected_power(s) for s in candidates], -1)
    loss = dbm.max(1) - dbm[range(len(dbm)), predicted.argmax(1)]
    return np.where(fit.can_predict(candidates).all(1), loss, np.inf)


def measured(n_draws=10):
    if not (OUTSIDE / "measured").exists():
        return print("The measured data are not here.")
    data = np.load(OUTSIDE / "measured" / "nec_power.npz")
    S, dbm, losses, converged = np.exp(2j * np.pi * data["states"] / 7), data["power_dbm"], [], []
    for seed in range(SEED, SEED + n_draws):
        read = np.random.default_rng(seed).choice(len(S), 50, replace=False)
        fit = fitted(dbm[:, read], S[read], (10, 10))
        losses += [*loss_of_first(fit, S, dbm)]
        converged += [*fit.converged]
    print(
        f"NEC, 50 readings, {len(losses)} cases: {np.median(losses):.2f} dB under the best pattern "
        f"({verdict(np.median(losses), 1.5, False)}); {np.mean(converged):.0%} converge, and "
        f"{np.isinf(losses).mean():.0%} rank nothing"
    )
    data = np.load(OUTSIDE / "measured" / "array_60ghz_power.npz")
    S, dbm = np.exp(1j * np.radians(data["phase_deg"])), data["power_dbm"].reshape(-1, 120)
    noise, pencil = (np.char.startswith(data["beam"], x) for x in ("cs", "dft"))
    fit = fitted(np.ma.masked_equal(dbm[:, noise], -100), S[noise], (1, 36))
    is_near = loss_of_first(fit, S[pencil], dbm[:, pencil]) <= 3
    print(
        f"60 GHz, 36 readings, {len(dbm)} sweeps: {is_near.mean():.0%} within 3 dB of the best "
        f"({verdict(is_near.mean(), 0.45)}); {fit.converged.sum()} converge, and "
        f"{(is_near & fit.converged).sum()} of those are within 3 dB"
    )


def settings(bench, K, seed):
    """Yield what each method finds. Each starts on the cold bench, and flagged fits count too."""

    def cold():
        bench.t = 0
        return bench

    S, dbm = measure(cold(), K, seed)
    for shape in (SHAPE, None):
        yield state_numbers(quietly(tr.beamform_one_way, fitted(dbm, S, shape)).ris)
    yield greedy(cold(), K, lines=True)
    yield greedy(cold(), K)
    yield csm(state_numbers(S), dbm, bench.q)
    yield dft_sweep(cold(), K)


def losses(kind, n_benches):
    """Return the (methods, readings) median losses. The greedy search gets its better variant."""
    rows = []
    for seed in range(SEED, SEED + n_benches):
        bench = Bench(seed, kind)
        best = bench.true_dbm(bench.optimum())
        rows.append([best - bench.true_dbm([*settings(bench, K, seed)]) for K in READINGS])
    shape, no_shape, by_lines, by_elements, *others = np.median(rows, 0).T
    return np.array([shape, no_shape, np.minimum(by_lines, by_elements), *others])


def draw(tables):
    import matplotlib.pyplot as plt

    names = ("With surface_shape", "Without it", "Greedy search", "Sample mean", "Sweep of beams")
    styles = ("o-C0", "o:C0", "s-C1", "^-C2", "d-C3")
    figure, panels = plt.subplots(1, 2, figsize=(8.5, 3.9), sharey=True, layout="constrained")
    for axes, title, table in zip(panels, ("One bit", "Two bits"), tables, strict=True):
        for name, style, row in zip(names, styles, table, strict=True):
            axes.semilogx(READINGS, row, style, markersize=4, label=name)
        axes.set(title=title, xlabel="Readings of power")
        axes.set_xticks(READINGS, READINGS)
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    panels[0].set(ylabel="dB under the best setting", ylim=(0, None))
    figure.legend(panels[0].lines, names, loc="outside lower center", ncols=3, frameon=False)
    with plt.rc_context({"svg.fonttype": "none", "svg.hashsalt": ""}):
        figure.savefig(FIGURE, metadata={"Date": None, "Creator": None})
    return figure


def figure(n_benches=7):
    tables = [losses(kind, n_benches) for kind in ("1bit", "2bit")]
    print(READINGS, *np.round(tables, 1), sep="\n")
    return draw(tables)


def cost():
    """The time on one thread, and the peak of numpy's memory."""
    for side, K in ((16, 64), (16, 640), (32, 64), (32, 640)):
        S, dbm = measure(Bench(SEED, shape=(side, side), coupling_db=None), K, SEED)
        with threadpool_limits(1), tr.config_context(n_threads=1):
            times = [seconds(lambda: fitted(dbm, S, x).status, 3) for x in ((side, side), None)]
            tracemalloc.start()
            fitted(dbm, S, (side, side))
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        print(
            f"{side} x {side}, {K} readings: {times[0]:.2f} s and {peak / 2**20:.0f} MiB; "
            f"{times[1]:.2f} s without the shape",
            flush=True,
        )


if __name__ == "__main__":
    sections = {section.__name__: section for section in (bench, measured, figure, cost)}
    for name in sys.argv[1:] or sections:
        sections[name]()
