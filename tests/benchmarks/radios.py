"""Real radios and power alone, sections of ``accuracy.py``. The rooms are simulated."""

from itertools import product

import numpy as np
from helpers import OUTSIDE, db, quietly
from one_way_links import RADIOS, link, radio, readings
from timing import verdict

import tucker_ris as tr

SEED = 5100
MEASURED = OUTSIDE / "measured"


def spoil(one, seed):
    """Fill six subcarriers with zeros, NaN and junk, and lose five packets."""
    rng, F, K = np.random.default_rng(seed), len(one.received), len(one.patterns)
    unused, received = [0, 1, F // 2, F - 3, F - 2, F - 1], one.received.copy()
    junk = 20 * np.abs(received).mean() * np.exp(2j * np.pi * rng.random(2))
    received[unused] = np.array([0, junk[0], np.nan, 0, junk[1], 0])[:, None, None, None]
    received[..., rng.choice(K, 5, replace=False)] = 0
    kept = ~np.isin(np.arange(F), unused)[:, None, None]
    return one._replace(
        received=received, cascade=one.cascade * kept[..., None], direct=one.direct * kept
    )


def radios():
    """N = 64, K = 300, 20 dB for the surface's part, and a direct path of 0 to 20 dB."""
    for name in RADIOS if MEASURED.exists() else ():
        for spoilt in (False, True):
            rows = []
            for run in range(20):
                seed = SEED + run
                one = link(seed, N=64, direct_db=5 * (run % 5), **radio(name, seed))
                one = spoil(one, seed) if spoilt else one
                fit = one.fit()
                beams, best = (quietly(tr.beamform_one_way, x) for x in (fit, one.as_known(fit)))
                gain = one.gain_db(beams.ris)
                losses = one.gain_db(best.ris) - gain, one.loss_db(beams.ris)
                rows.append((fit.converged, *losses, abs(beams.gain_db - gain)))
            converged, loss, power_loss, off = np.transpose(rows)
            worst = max(power_loss[converged > 0].max(), off[converged > 0].max())
            print(
                f"{name}{', spoilt' * spoilt}: converged {converged.mean():.0%} "
                f"({verdict(converged.mean(), 0.9)}); median loss {np.median(loss):.2f} dB against "
                f"the true channel's setting ({verdict(np.median(loss), 0.3, False)}), and "
                f"{np.median(power_loss):.2f} dB against the highest power; gain_db at worst "
                f"{off[converged > 0].max():.2f} dB off; worst of both {worst:.2f} dB "
                f"({verdict(worst, 2, False)})",
                flush=True,
            )


def _score_settings(name, links):
    rows = []
    for one in links:
        beams = quietly(tr.beamform_one_way, fit := one.fit())
        best, gain = quietly(tr.beamform_one_way, one.as_known(fit)), one.gain_db(beams.ris)
        off = max(one.gain_db(best.ris) - gain, abs(beams.gain_db - gain))
        rows.append((off < 1, beams.converged, not off < 2))
    good, converged, wrong = np.transpose(rows)
    share, n_wrong = converged[good].mean(), (converged & wrong).sum()
    print(
        f"{name}: {good.sum()} of {len(good)} within 1 dB in power and promise "
        f"({verdict(good.mean(), 0.75)}); {converged[good].sum()} of those converged "
        f"({verdict(share, 0.8)}); {n_wrong} converged 2 dB off ({verdict(n_wrong, 0, False)})",
        flush=True,
    )


def few_packets():
    """About two packets for each element, in rooms whose echoes are long or short."""
    cases = list(enumerate(product(RADIOS, (0, 10, 20), range(5)), SEED + 1000))
    for spread in (40e-9, 25e-9, 15e-9) if MEASURED.exists() else ():
        links = (
            link(seed, N=64, direct_db=direct_db, spread=spread, **radio(name, seed, K=128))
            for seed, (name, direct_db, _) in cases
        )
        _score_settings(f"N = 64, K = 128, {spread * 1e9:.0f} ns", links)
    sizes = {"N": 256, "K": 600, "F": 52, "direct_db": 20, "phase": np.inf}
    links = (link(SEED + run, spread=(15e-9, 40e-9)[run % 2], **sizes) for run in range(20))
    _score_settings("N = 256, K = 600, +20 dB, phases alone", links)


def power_alone():
    """Readings in whole dB with 0.5 dB of noise, beside two ways that need no model."""
    for N, K, F, direct_db in (
        (64, 512, 1, 10),
        (64, 512, 1, -10),
        (64, 512, 52, 0),
        (256, 2000, 52, 10),
    ):
        rows = []
        for seed in range(SEED, SEED + 16):
            one = link(seed, N=N, K=K, F=F, direct_db=direct_db)
            dbm, S = readings(one, seed), one.patterns
            beams = quietly(tr.beamform_one_way, quietly(tr.estimate_from_power, dbm, S))
            watts = 10 ** (dbm / 10)
            by_mean = np.where(
                watts @ (S > 0) / (S > 0).sum(0) > watts @ (S < 0) / (S < 0).sum(0), 1, -1
            )
            best = one.best_gain_db(beams.ris)
            losses = (best - one.gain_db(x) for x in (S[dbm.argmax()], by_mean, beams.ris))
            rows.append((*losses, abs(beams.gain_db - one.gain_db(beams.ris)), beams.converged))
        seen, mean, fit, off, _ = np.median(rows, 0)
        print(
            f"N={N}, K={K}, F={F}, direct path {direct_db:+} dB: median loss of the best pattern "
            f"seen {seen:.1f}, the sample mean {mean:.1f}, the fit {fit:.2f} dB "
            f"({verdict(fit, 0.5, False)}); gain_db {off:.2f} dB off ({verdict(off, 1, False)}); "
            f"converged {np.mean(rows, 0)[-1]:.0%}",
            flush=True,
        )


def measured():
    if not MEASURED.exists():
        return
    capture, nec = (
        tr.load_one_way_capture(MEASURED / "one_bit_power.csv"),
        np.load(MEASURED / "nec_power.npz"),
    )
    fits = {
        "one-bit surface": quietly(tr.estimate_from_power, capture),
        "NEC's surface": quietly(
            tr.estimate_from_power, nec["power_dbm"], np.exp(2j * np.pi * nec["states"] / 7)
        ),
        "no surface": quietly(tr.estimate_one_way, **np.load(MEASURED / "csi_no_surface.npz")),
    }
    for name, fit in fits.items():
        statuses = {tr.Status(code).name for code in np.ravel(fit.status)}
        print(
            f"{name}: median held-out error {np.median(db(fit.held_out_error)):+.1f} dB, {statuses}"
        )


SECTIONS = (radios, few_packets, power_alone, measured)
