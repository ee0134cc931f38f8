"""
The paper's figures
===================

Does the paper's method beat estimating at each end and feeding the result back?
Its two stages are trilinear alternating least squares (TALS) and Khatri-Rao
factorisation (KRF). The benchmarks use least squares (LS) in frequency-division
duplex (FDD).

The figures show the error against the SNR, for the cascades and then for each
channel. The closed loop beats feedback with additive white Gaussian noise
(AWGN) everywhere, and ideal feedback on the uplink. ``tucker-ris reproduce``
draws them from 1,000 runs, and :doc:`/paper` discusses them.
"""

import matplotlib.pyplot as plt

import tucker_ris as tr

study = tr.reproduce(n_runs=10, progress=False)
for quantities in [("cascade_d", "cascade_u"), ("H_d", "G_d"), ("H_u", "G_u")]:
    study.plot(quantities, figure=plt.figure())
plt.show()
