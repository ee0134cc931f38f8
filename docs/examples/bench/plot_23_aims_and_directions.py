"""
Find two receivers, serve one and avoid the other
=================================================

Two receivers log complex samples under the same 96 one-bit patterns of a
12 × 12 surface. The first also hears a reflection. See :doc:`/directions` and
:doc:`/beamforming`.
"""

import matplotlib.pyplot as plt
import numpy as np

import tucker_ris as tr

shape, source = (12, 12), (-0.5, 0.0)
row, column = np.divmod(np.arange(144), 12)


def wave(u, v):
    return np.exp(1j * np.pi * (column * u + row * v))


hops = np.array([wave(0.3, 0.1) + 0.4j * wave(-0.2, 0.6), wave(0.7, -0.3)])
patterns = tr.design_patterns(144, 96)
clean = (hops * wave(*source)) @ (2 * patterns.T - 1)
noise = np.random.default_rng(0).normal(size=(2, 96, 2)) @ [1, 1j]
fit = tr.estimate_one_way(
    (clean + noise)[:, None, None], patterns, surface_shape=shape
)

paths = tr.find_paths(fit, source=source)
print(paths)
paths[0].plot(plt.figure())

# %%
# One setting raises the first receiver and keeps the second dark.

beams = tr.beamform_one_way(fit, serve=[0], avoid=[1])
print(beams)
true = abs((hops * wave(*source)) @ (2 * beams.ris - 1)) ** 2
print(
    "True gains in dB:",
    (10 * np.log10(true / (abs(clean) ** 2).mean(1))).round(1),
)
beams.plot(plt.figure())
