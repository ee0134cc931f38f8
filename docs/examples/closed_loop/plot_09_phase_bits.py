"""
What do one and two bits cost?
==============================

Real surfaces have few phase states. The figure shows the downlink rate with
true channels, for phases that are optimised on the grid, and for the continuous
optimum merely rounded to it. Searching the grid matters most with one bit, and
three bits are nearly as good as any phase.
"""

import dataclasses

import matplotlib.pyplot as plt
import numpy as np

import tucker_ris as tr

channels, noise = tr.rayleigh_channels(batch_shape=30, random_state=0), (16, 16)


def rate(channels, **options):
    beams = tr.beamform(channels, noise, **options)
    return tr.achievable_rate(channels, beams, noise)["downlink"].mean()


def rate_with(surface):
    """Make the surface a direct path, so that only the precoder is designed."""
    A = channels.H_d * surface[:, None] @ channels.G_d.mT
    return rate(dataclasses.replace(channels, H_d=0 * channels.H_d, D_d=A))


best, phases = (
    rate(channels),
    np.angle(tr.beamform(channels, noise).ris_downlink),
)
bits, searched, rounded = [1, 2, 3, 4], [], []
for b in bits:
    step = 2 * np.pi / 2**b
    searched.append(rate(channels, bits=b))
    rounded.append(rate_with(np.exp(1j * step * np.round(phases / step))))
    print(
        f"{b}-bit phases keep {searched[-1] / best:.1%}, "
        f"or {rounded[-1] / best:.1%} if rounded"
    )

figure, axes = plt.subplots(figsize=(7, 3.5), layout="constrained")
axes.axhline(best, color="k", linestyle=":", label="any phase")
axes.plot(bits, searched, "o-", label="optimised on the grid")
axes.plot(bits, rounded, "s--", label="rounded")
axes.set(
    xlabel="Bits for each phase", ylabel="Downlink rate (bit/s/Hz)", xticks=bits
)
axes.legend()
plt.show()
