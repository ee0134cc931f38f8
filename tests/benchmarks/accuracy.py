"""The accuracy tables of the documentation. Arguments name the sections to run."""

import sys

import anchored
import band
import dead_elements
import numpy as np
import one_way
import one_way_short
import radios
import real_links
import short_loop
from helpers import CASCADES, DATA, channel_sets, db, trial

import tucker_ris as tr

LITERAL = {"method": "tals", "init": "random", "n_restarts": 0, "stopping": "absolute"}


def report(name, estimators, protocol, channels, n_runs=None, snr_db=20):
    """Print a line for each protocol and estimator; every pair is downlink / uplink."""
    options = {"n_runs": n_runs, "chunk_size": 4, "progress": False}
    study = tr.sweep(estimators, snr_db, protocol, channels, **options)
    for point, design in enumerate(study.configuration["protocols"]):
        for index, estimator in enumerate(study.configuration["estimators"]):
            errors, converged = study.nmse[point, :, index, 0, 4:], study.converged[point, :, index]
            excess = db(errors / study.bound[point, :, 0, 4:])
            worst = excess.max(1)
            pairs = db(errors.mean(0)), db(np.median(errors, 0)), np.median(excess, 0)
            mean, median, over = (f"{down:5.1f} /{up:5.1f}" for down, up in pairs)
            print(
                f"{name[:16]:16} K={design['n_blocks']:<4} {design['patterns']:13} "
                f"{estimator['label']:7} mean {mean} median {median} over bound {over} "
                f"within 3 dB {(worst < 3).sum()}, below -25 dB {(db(errors).max(1) < -25).sum()}, "
                f"converged {converged.sum()} of {len(worst)}, "
                f"worst converged {worst[converged].max(initial=-np.inf):+.1f} dB",
                flush=True,
            )


def realistic():
    for name, channels in channel_sets():
        report(name, "ml", {"patterns": ["auto", "paper"]}, channels)
    report("rician", "ml", None, "rician", 100)
    report("geometric", "ml", None, {"model": "geometric", "n_paths": 3, "k_factor_db": 10}, 100)


def large():
    for N, n_runs in ((64, 24), (256, 8), (1024, 2)):
        for name, channels in channel_sets([f"cdl_c_nlos_{N}", f"cdl_d_los_{N}"], n_runs):
            report(name, "ml", {"n_blocks": 2 * N}, channels)


def tals():
    report("rayleigh", {"literal": LITERAL}, {"patterns": "paper"}, "rayleigh", 200)
    for name, channels in channel_sets():
        report(name, "tals", {"patterns": ["auto", "paper"]}, channels)


def patterns():
    kinds = ["scrambled_dft", "shuffled_dft", "random_phase", "quantized", "on_off"]
    report("rayleigh", "ml", {"patterns": [*kinds, "paper"]}, "rayleigh", 100)
    report("cdl_d_los", "ml", {"patterns": kinds}, tr.load_channels(DATA / "cdl_d_los.npz"))


def blocks():
    both = ["scrambled_dft", "random_phase"]
    report(
        "rayleigh", "ml", {"n_blocks": [12, 16, 17, 24, 32], "patterns": both}, "rayleigh", 24, 30
    )
    report("rayleigh", "ml", {"n_blocks": 12}, "rayleigh", 200, 30)
    channels = tr.load_channels(DATA / "cdl_d_los.npz")
    report("cdl_d_los", "ml", {"n_blocks": [16, 24, 32, 48]}, channels, 12, 30)


def gains():
    rayleigh = tr.rayleigh_channels(batch_shape=200, random_state=0)
    for name, channels in [("rayleigh", rayleigh), *channel_sets()]:
        found = trial(channels, tr.design_protocol(), known=True)[1].channels
        rows = [getattr(x, CASCADES[0]).reshape(-1, 8, 4, 16) for x in (found, channels)]
        error = 2 * db(np.linalg.norm(rows[0], axis=(1, 3)) / np.linalg.norm(rows[1], axis=(1, 3)))
        print(f"{name:22} gain of a UT antenna: {np.sqrt(np.mean(error**2)):.2f} dB rms")


def denoising():
    """Score G = G_d ⋄ G_u before and after KRF, with the scales of H's columns known."""
    protocol, truth = (
        tr.design_protocol(patterns="paper"),
        tr.rayleigh_channels(8, 4, 16, 100, random_state=0),
    )
    capture, result, _ = trial(truth, protocol, method="tals")

    def pairs(down, up):
        return (down[..., :, None] * up[..., None, :]).reshape(*down.shape[:-1], -1)

    def error(H_u, H_d, G):
        down, up = (
            (H.conj() * x).sum(1) / (abs(H) ** 2).sum(1)
            for H, x in [(truth.H_d, H_d), (truth.H_u, H_u)]
        )
        right = pairs(truth.G_d, truth.G_u)
        wrong = G * pairs(down, up)[:, None] - right
        return db(np.mean((abs(wrong) ** 2).sum((1, 2)) / (abs(right) ** 2).sum((1, 2))))

    found, S = result.channels, pairs(protocol.ris_downlink, protocol.ris_uplink)
    start = [found.H_u, found.H_d, None, pairs(found.G_d, found.G_u)]
    H_u, H_d, _, G = tr.decomposition.tals(
        tr.matched_filter(capture.received, protocol), S, init=start
    ).factors
    before, after = error(H_u, H_d, G), error(*start[:2], start[3])
    print(f"NMSE of G: {before:.1f} dB from TALS, {after:.1f} dB after KRF")


if __name__ == "__main__":
    ideal = (realistic, large, tals, patterns, blocks, gains, denoising)
    sections = {
        f.__name__: f
        for f in (
            *ideal,
            *real_links.SECTIONS,
            *anchored.SECTIONS,
            *one_way.SECTIONS,
            *radios.SECTIONS,
            *one_way_short.SECTIONS,
            *band.SECTIONS,
            *short_loop.SECTIONS,
            *dead_elements.SECTIONS,
        )
    }
    for section in sys.argv[1:] or sections:
        print(f"\n{section}")
        sections[section]()
    real_links.summarize()
