"""
A first estimate
================

How close is an estimate from one closed-loop signal at 10 dB? The figure shows
the true gain through each element of the surface, and the estimate on top of
it. The printed errors are the normalised mean squared error (NMSE).
"""

import matplotlib.pyplot as plt
import numpy as np

import tucker_ris as tr

protocol = tr.design_protocol(n_bs=8, n_ut=4, n_ris=16)
channels = tr.rician_channels(8, 4, 16, k_factor_db=3, random_state=0)
capture = tr.simulate(channels, protocol, snr_db=10, random_state=0)

result = tr.estimate(capture)
print(result)
for name, error in tr.nmse(channels, result.channels).items():
    print(f"{name:10}{10 * np.log10(error):6.1f} dB")

# %%
# A simulated capture holds its noise variance, which resolves each terminal
# antenna's gain. So the moduli of a cascade can be compared with no alignment.

figure, axes = plt.subplots(figsize=(7, 3.5), layout="constrained")
axes.plot(20 * np.log10(abs(channels.cascade_d[0])), "k-", label="true")
axes.plot(
    20 * np.log10(abs(result.channels.cascade_d[0])), "o", label="estimated"
)
axes.set(
    xlabel="RIS element",
    ylabel="Gain (dB)",
    title="Downlink cascade of one antenna pair",
)
axes.legend()
plt.show()
