"""
What a band gains
=================

Neighbouring subcarriers have nearly the same channel. How much does one fit of
the band gain over estimating each subcarrier alone? Here are 48 subcarriers
over 15 MHz, on hops with a delay spread of 30 ns, which the estimator is not
told.
"""

import dataclasses

import matplotlib.pyplot as plt
import numpy as np

import tucker_ris as tr

frequencies = 312.5e3 * np.arange(-24, 24)
estimators = {
    "Each subcarrier alone": {"method": "ml", "band": False},
    "The band": "ml",
}
protocol = {
    "n_bs": 4,
    "n_ut": 2,
    "n_ris": 8,
    "n_slots": 4,
    "n_blocks": 32,
    "n_codes": 2,
}
model = {"model": "delay_line", "frequencies": frequencies}
study = tr.sweep(
    estimators,
    [10, 15, 20, 30],
    protocol,
    model,
    n_runs=3,
    bound=False,
    progress=False,
)
study.plot(figure=plt.figure())

# %%
# One setting for the band
# ------------------------
#
# A surface applies one setting to all subcarriers. The best setting for the
# centre subcarrier loses much of its gain towards the edges. A setting for each
# subcarrier would be better still, but no surface can apply it. The curves are
# means over ten links with a spread of 60 ns, and the legend has each one's
# mean over the band.

channels = tr.delay_line_channels(
    2, 1, 32, 10, frequencies=frequencies, delay_spread=60e-9, random_state=0
)
noise = (32, 32)
alone = dataclasses.replace(channels, frequencies=None)
joint, each = tr.beamform(channels, noise), tr.beamform(alone, noise)


def rates(setting):
    """Return each subcarrier's best rate through a setting, at equal power."""
    through = (channels.H_d * setting[..., None, :]) @ channels.G_d.swapaxes(
        -1, -2
    )
    fixed = dataclasses.replace(alone, H_d=0 * channels.H_d, D_d=through)
    return tr.achievable_rate(fixed, tr.beamform(fixed, noise), noise)[
        "downlink"
    ].mean(0)


figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
for label, setting, style in [
    ("A setting for each subcarrier (unbuildable)", each.ris_downlink, "k:"),
    ("One setting for the band", joint.ris_downlink[:, None], "C0-"),
    ("The centre subcarrier's setting", each.ris_downlink[:, 24:25], "C1--"),
]:
    rate = rates(setting)
    axes.plot(
        frequencies / 1e6, rate, style, label=f"{label}: {rate.mean():.1f}"
    )
axes.set(
    xlabel="Frequency from the carrier (MHz)", ylabel="Downlink rate (bit/s/Hz)"
)
figure.legend(loc="outside lower center", frameon=False)
plt.show()
