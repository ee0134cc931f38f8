"""One-way links, sections of ``accuracy.py``. The public sets' layouts are simulated."""

import contextlib
import io
import tempfile
from pathlib import Path

import numpy as np
from helpers import (
    CHANNEL_SETS,
    channel_sets,
    cn,
    db,
    error_after_a_phase,
    power,
    public_layout,
    quietly,
)
from scipy.io import savemat
from timing import verdict

import tucker_ris as tr
from tucker_ris.cli import main

SEED = 2031


def one_way():
    """8 x 4 antennas, N = 16, one-bit patterns drawn anew for each run, a direct path at +6 dB."""
    for name, channels in channel_sets(["rayleigh", *CHANNEL_SETS], 48, SEED):
        channels = tr.with_direct_path(channels, 6, random_state=SEED)
        for K in (20, 24, 48):
            rows = []
            for run, one in enumerate(channels):
                S = np.random.default_rng([SEED, K, run]).choice([-1, 1], size=(K, 16))
                capture, truth = (
                    tr.simulate_one_way(one, S, 30, SEED + run),
                    one.cascade_u.reshape(8, 4, 16),
                )
                fit = quietly(tr.estimate_one_way, capture.received, S)
                bound = tr.cramer_rao_bound_one_way(
                    truth, S, capture.noise_variance, direct=one.D_u
                )
                error = power(fit.cascade - truth) / power(truth)
                rows.append(
                    (
                        db(error / bound["cascade"]),
                        db(fit.expected_errors[0] / error),
                        fit.converged,
                    )
                )
            gap, bar, converged = np.transpose(rows)
            print(
                f"{name[:16]:17}K={K}: median over the bound {np.median(gap):+.2f} dB "
                f"({verdict(np.median(gap), 0.5, False)}), converged {converged.mean():.0%} "
                f"({verdict(converged.mean(), 0.95)}), worst converged "
                f"{gap[converged > 0].max():+.1f} "
                f"dB, error bar within 2 dB in {np.mean(abs(bar) < 2):.0%}",
                flush=True,
            )


def through_the_command(variables):
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        path, out = Path(folder, "rig.mat"), Path(folder, "fit.mat")
        savemat(path, variables)
        options = ["--var", "received=csi", "--var", "patterns=configs", "--axes", "received=KF"]
        return main(
            ["estimate", str(path), "--one-way", "--out", str(out), *options]
        ), tr.load_estimate(out)


def one_way_file():
    """256 elements, K = 600, 242 subcarriers, a direct path at +10 dB, random phases, two lost."""
    for snr_db in (10, 20, 30):
        rows = []
        for seed in range(SEED, SEED + 6):
            f, columns, S, Y = public_layout(seed, snr_db=snr_db)
            rng, valid = np.random.default_rng([seed, 1]), ~np.isin(np.arange(600), [17, 401])
            new = np.c_[rng.integers(2, size=(200, 256)), np.ones(200)]
            oracle = np.linalg.lstsq(np.c_[S, np.ones(600)][valid], Y[:, valid].T)[0].T @ new.T
            variables = {
                "csi": np.where(valid, Y * np.exp(2j * np.pi * rng.random(600)), np.nan).T,
                "configs": S,
            }
            truth, row = columns @ new.T, []
            for code, fit in map(through_the_command, (variables, variables | {"frequencies": f})):
                predicted = fit.predict(new[:, :-1])[:, 0, 0]
                row += [
                    code,
                    error_after_a_phase(oracle, truth) - error_after_a_phase(predicted, truth),
                ]
            rows.append(row)
        codes, alone, band_codes, band = np.transpose(rows)
        print(
            f"{snr_db} dB: exit codes {max(*codes, *band_codes):.0f}; over least squares that "
            "knows the "
            f"phases, at worst {alone.min():+.2f} dB ({verdict(alone.min(), -1)}), and with "
            "frequencies "
            f"a median of {np.median(band):+.2f} dB ({verdict(np.median(band), 7.5)}), at worst "
            f"{band.min():+.2f}",
            flush=True,
        )


def best_by_flips(amplitude, starts):
    """Flip one element at a time, for as long as that pays."""
    best = 0
    for s in starts:
        while (flipped := amplitude(s * (1 - 2 * np.eye(len(s))))).max() > amplitude(s[None])[0]:
            s[flipped.argmax()] *= -1
        best = max(best, amplitude(s[None])[0])
    return best


def one_way_coupled():
    """One antenna at each end, N = 64 and K = 400. Neighbours' products are at -14 dB."""
    rows = []
    for seed in range(SEED, SEED + 40):
        rng = np.random.default_rng(seed)
        own, mutual, direct = cn(rng, 64), 10 ** (-14 / 20) * cn(rng, 64), 8 * cn(rng)

        def channel(S):
            return direct + S @ own + (S * np.roll(S, 1, 1)) @ mutual

        S = rng.choice([-1, 1], size=(4400, 64))
        Y = channel(S) + 0.08 * cn(rng, 4400)
        fit = tr.estimate_one_way(Y[None, None, :400], S[:400])
        true = power(fit.predict(S[400:])[0, 0] - Y[400:]) / power(Y[400:] - Y.mean())
        ris = tr.beamform_one_way(fit, 1).ris
        best = best_by_flips(lambda S: abs(channel(S)), [ris * 1.0, *(1.0 * S[:20])])
        rows.append((db(fit.held_out_error / true), abs(channel(ris[None]))[0] / best))
    off, share = np.transpose(rows)
    print(
        f"held-out error off by at most {abs(off).max():.2f} dB "
        f"({verdict(abs(off).max(), 1.5, False)}); "
        f"the setting has {share.mean():.1%} of the best amplitude "
        f"({verdict(share.mean(), 0.97)}), at worst {share.min():.1%}"
    )


SECTIONS = (one_way, one_way_file, one_way_coupled)
