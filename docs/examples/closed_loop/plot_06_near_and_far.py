"""
Terminals near and far
======================

Can one closed loop serve several terminals at very different distances?
Terminals are more rows of G. Here four of them, with one antenna each, reach
the base station with closed-loop signals that span 20 dB.

The figure shows each terminal's error, and the error that ``expected_nmse``
predicts without the truth. The fit converges, and only the error bar shows how
much worse the far terminal is known.
"""

import dataclasses

import matplotlib.pyplot as plt
import numpy as np

import tucker_ris as tr

level_db = np.array([0, -7, -14, -20])
gains = 10 ** (level_db[:, None] / 40)  # Half of the loss is on each way.
channels = tr.rayleigh_channels(batch_shape=10, random_state=0)
channels = dataclasses.replace(
    channels, G_d=gains * channels.G_d, G_u=gains * channels.G_u
)
protocol = tr.design_protocol()
result = tr.estimate(tr.simulate(channels, protocol, 20, 0).received, protocol)
print(result.converged.sum(), "of 10 converged")

aligned, expected = (
    tr.align(channels, result),
    tr.expected_nmse(result, protocol, per_antenna=True),
)
figure, panels = plt.subplots(
    1, 2, figsize=(8, 3.5), sharey=True, layout="constrained"
)
for axes, key, title in zip(
    panels, expected, ["Downlink", "Uplink"], strict=True
):
    true, found = (
        getattr(x, key).reshape(10, 8, 4, 16) for x in (channels, aligned)
    )
    error = (abs(found - true) ** 2).sum((1, 3)) / (abs(true) ** 2).sum((1, 3))
    axes.plot(level_db, 10 * np.log10(error.mean(0)), "o", label="true error")
    axes.plot(
        level_db, 10 * np.log10(expected[key].mean(0)), "k--", label="expected"
    )
    axes.set(xlabel="Closed-loop level of the terminal (dB)", title=title)
panels[0].set_ylabel("NMSE (dB)")
panels[0].legend()
plt.show()
