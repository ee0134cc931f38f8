"""
Choosing K and patterns
=======================

How many blocks K does an estimate need, and which patterns should the surface
apply in them? Ask first whether a protocol can work at all.
"""

import matplotlib.pyplot as plt

import tucker_ris as tr

print(tr.check_identifiability(tr.design_protocol(n_blocks=4)))
print(tr.check_identifiability(tr.design_protocol(patterns="hadamard")))
print(tr.check_identifiability(tr.design_protocol(n_blocks=12)))

# %%
# Then measure. The figure shows that each doubling of K gains about 3 dB, and
# that the default patterns gain most over random ones where blocks are few.

grid = {
    "n_blocks": [24, 32, 48, 64],
    "patterns": ["auto", "random_phase", "on_off"],
}
study = tr.sweep("ml", 20, grid, n_runs=10, bound=False, progress=False)
study.plot(x="n_blocks", figure=plt.figure())
plt.show()
