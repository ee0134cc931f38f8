"""
What rate does each estimator deliver?
======================================

Beams are designed on each estimate, and scored on the true channels. The
horizontal axis is the SNR of the training. While data flow, a random surface
would give 0 dB between two antennas.

Every method trains with about as few slots as it can: T = M, P = L, and few
blocks. The closed loop is compared with frequency-division duplex (FDD), which
estimates at each end and feeds the downlink's estimate back, either ideally or
at the training's SNR.
"""

import dataclasses

import matplotlib.pyplot as plt
import numpy as np

import tucker_ris as tr

COHERENCE, SNRS = 10_000, [-10, -5, 0, 10, 20]
channels = tr.rayleigh_channels(batch_shape=8, random_state=0)
closed_loop = {
    "method": "ml",
    "n_restarts": 2,
    "direct": False,
    "block_phase": False,
}
cases = {
    "Closed loop": (closed_loop, {"n_blocks": 32}),
    "Closed loop, anchored": (
        closed_loop,
        {"n_blocks": 36, "patterns": "anchored"},
    ),
    "Closed loop, known H": (closed_loop | {"known_H": True}, {"n_blocks": 12}),
    "FDD, ideal feedback": ("fdd_ls_krf", {"n_blocks": 17}),
    "FDD, noisy feedback": ("fdd_ls_krf_awgn", {"n_blocks": 17}),
}
curves = {}
for label, (estimator, sizes) in cases.items():
    protocol = {"n_slots": 8, "n_codes": 4, **sizes}
    options = {"bound": False, "rates": True, "n_jobs": 1, "progress": False}
    study = tr.sweep({label: estimator}, SNRS, protocol, channels, **options)
    rows = study.select(quantity="rate_d", estimator=label)
    curves[label] = [row["mean"] for row in rows], rows[0]["training_slots"]

# %%
# A random surface needs no estimate of its elements, but its precoder is not
# free either. It gets 32 slots of pilots in each direction, and 8 for ideal
# feedback.

rng = np.random.default_rng(0)
s = np.exp(2j * np.pi * rng.random(16))
A = (channels.H_d * s) @ channels.G_d.swapaxes(1, 2)
rates = []
for snr_db in SNRS:
    noise = (
        rng.normal(size=(*A.shape, 2))
        @ [1, 1j]
        * (16 / 2 / 4 * 10 ** (-snr_db / 10)) ** 0.5
    )
    seen = tr.Channels(
        0 * channels.H_d,
        channels.G_d,
        channels.H_u,
        channels.G_u,
        D_d=A + noise,
    )
    beams = dataclasses.replace(tr.beamform(seen, (16, 16)), ris_downlink=s)
    rates.append(
        tr.achievable_rate(channels, beams, (16, 16))["downlink"].mean()
    )
curves["Random surface"] = rates, 72

figure, panels = plt.subplots(
    1, 2, figsize=(8.8, 4.4), sharey=True, layout="constrained"
)
for style, (label, (rate, slots)) in zip(
    ["o-", "s-", "D-", "^--", "v--", "kx:"], curves.items(), strict=True
):
    panels[0].plot(
        SNRS, rate, style, fillstyle="none", label=f"{label}: {slots:,} slots"
    )
    panels[1].plot(
        SNRS, np.multiply(rate, 1 - slots / COHERENCE), style, fillstyle="none"
    )
panels[0].set(
    xlabel="Training SNR (dB)",
    ylabel="Downlink rate (bit/s/Hz)",
    title="While data flow",
)
panels[1].set(
    xlabel="Training SNR (dB)", title=f"Net of training, in {COHERENCE:,} slots"
)
figure.legend(loc="outside lower center", ncols=2, frameon=False)
plt.show()

# %%
# Who wins depends on the training's SNR and on the feedback:
#
# - **From 10 dB up, FDD wins.** Every estimate is then good enough, and FDD's
#   training is the shortest.
# - **Up to 0 dB, the closed loop beats FDD with noisy feedback**, because it
#   needs none. It is about level with ideal feedback, which a link that weak
#   does not have.
# - **With a known H**, which lasts as long as the base station and the surface
#   stand still, the closed loop is best up to 0 dB, and close to FDD above. FDD
#   is not given that knowledge here.
# - **At −10 dB** only the closed loop with a known H beats a random surface.
#   Fits at so low an SNR are flagged.
#
# A longer coherence time moves every curve towards the left panel.
