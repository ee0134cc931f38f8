"""
From a one-way measurement to a setting
=======================================

Most testbeds measure one direction: one antenna at each end, a one-bit surface,
and a radio that reports the channel on every subcarrier. The radios are not
synchronised, so each packet has its own phase, timing offset and gain. This
file is **simulated** in the layout of such public sets.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.io

import tucker_ris as tr

rng, frequencies = np.random.default_rng(0), 312.5e3 * np.arange(-32, 32)
channels = tr.delay_line_channels(
    1, 1, 64, frequencies=frequencies, direct_db=6, random_state=0
)
configs = rng.integers(2, size=(300, 64), dtype=np.uint8)
radio = tr.Hardware(phase_walk_deg=180, delay_jitter_ns=20, gain_jitter_db=1)
sent = tr.simulate_one_way(channels, 1.0 - 2 * configs, 25, 0, hardware=radio)
csi = sent.received[:, 0, 0].T
csi[[40, 171]] = np.nan  # Two packets were lost.

# %%
# From a shell, the next lines are two commands:
#
# .. code-block:: console
#
#    $ tucker-ris estimate rig.mat --one-way --out fit.mat \
#          --var received=csi --var patterns=configs --axes received=KF
#    $ tucker-ris beamform fit.mat --out setting.mat

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "rig.mat")
    scipy.io.savemat(
        path, {"csi": csi, "configs": configs, "frequencies": frequencies}
    )
    names = {"received": "csi", "patterns": "configs"}
    capture = tr.load_one_way_capture(
        path, names=names, axes={"received": "KF"}
    )
fit = tr.estimate_one_way(capture)
print(fit)
fit.plot(plt.figure())

# %%
# The setting is in the file's own coding, 0 and 1, so it can go to the surface
# as it is.

beams = tr.beamform_one_way(fit)
print(beams)
beams.plot(plt.figure())

true = tr.simulate_one_way(
    channels, 1.0 - 2 * np.vstack([beams.ris, configs])
).received
power_db = 10 * np.log10((abs(true) ** 2).mean((0, 1, 2)))
print(
    f"It gives {power_db[0] - power_db[1:].max():.1f} dB more than the best "
    "measured pattern."
)
plt.show()
