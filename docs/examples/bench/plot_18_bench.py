"""
From a log of powers to a setting
=================================

The sample log holds 512 simulated power readings through a one-bit surface of
8 × 8 elements. One element is stuck. :doc:`/bench` does the same job on the
command line.
"""

import matplotlib.pyplot as plt

import tucker_ris as tr

capture = tr.load_one_way_capture("../../sample_log.csv", verbose=True)
fit = tr.estimate_from_power(capture, surface_shape=(8, 8))
print(fit)
fit.plot(plt.figure())

# %%
# The best setting follows the stripes of the phases. It makes each element add
# to the direct path.

beams = tr.beamform_one_way(fit)
print(beams)
beams.plot(plt.figure())
