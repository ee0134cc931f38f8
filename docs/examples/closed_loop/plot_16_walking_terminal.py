"""
Following a walking terminal
============================

The base station and the surface stand still, so H is estimated once. The
terminal walks at 1.4 m/s, which at 3.5 GHz turns G over in some tens of
milliseconds. How often should G be refreshed? A slot lasts 2 µs, and the
channels are taken as constant during each training.
"""

import dataclasses

import matplotlib.pyplot as plt
import numpy as np

import tucker_ris as tr

SLOT, DOPPLER, NOISE = 2e-6, 1.4 * 3.5e9 / 3e8, (16, 16)
rng, start = (
    np.random.default_rng(0),
    tr.rayleigh_channels(batch_shape=10, random_state=0),
)
waves = (
    rng.normal(size=(2, 10, 4, 16, 12, 2)) @ [1, 1j] / 24**0.5
)  # Twelve around the terminal.
shifts = DOPPLER * np.cos(2 * np.pi * rng.random((10, 1, 1, 12)))


def channels_at(seconds):
    G_d, G_u = (waves * np.exp(2j * np.pi * shifts * seconds)).sum(-1)
    return dataclasses.replace(start, G_d=G_d, G_u=G_u)


def train(seconds, n_blocks, **options):
    protocol = tr.design_protocol(n_slots=8, n_blocks=n_blocks, n_codes=4)
    result = tr.estimate(
        tr.simulate(channels_at(seconds), protocol, 20, n_blocks), **options
    )
    return result, n_blocks * 8 * (1 + 4)


first, _ = train(-1, 128)
periods = np.array([1, 2, 3, 5, 8, 12, 20, 40, 80]) * 1e-3
figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
for label, (result, slots), style in [
    ("Refresh G with the known H", train(0, 8, known_H=first), "o-"),
    ("Estimate everything again", train(0, 24), "s--"),
]:
    beams, net = tr.beamform(result, NOISE), []
    for period in periods:
        ages = np.linspace(0, max(period - slots * SLOT, 0), 9)
        rates = [
            tr.achievable_rate(channels_at(age), beams, NOISE)["downlink"]
            for age in ages
        ]
        net.append(np.mean(rates) * ages[-1] / period)
    axes.semilogx(1e3 * periods, net, style, label=f"{label}: {slots} slots")
    print(
        f"{label}: {max(net):.1f} bit/s/Hz, "
        f"every {1e3 * periods[np.argmax(net)]:.0f} ms"
    )
axes.set(
    xlabel="Time between trainings (ms)", ylabel="Net downlink rate (bit/s/Hz)"
)
axes.set_xticks([1, 2, 5, 10, 20, 50], ["1", "2", "5", "10", "20", "50"])
axes.legend()
plt.show()

# %%
# Training too often leaves no time for data, and training too seldom steers at
# where the terminal was. The shorter training can be repeated sooner, and so
# stays nearer to the rate of fresh beams.
