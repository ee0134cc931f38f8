"""
The paper's figures
===================

``tucker-ris reproduce`` draws these with 1,000 runs for each SNR. :doc:`../paper` discusses them.
"""

import matplotlib.pyplot as plt

import tucker_ris as tr

study = tr.reproduce(n_runs=10, progress=False)
for quantities in [("cascade_d", "cascade_u"), ("H_d", "G_d"), ("H_u", "G_u")]:
    study.plot(quantities, figure=plt.figure())
plt.show()
