"""
A MATLAB round trip
===================

A colleague's file has its own names, inside a struct, with realisations on the last axis. We
write such a file first.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.io

import tucker_ris as tr

scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)
protocol, channels = tr.design_protocol(), tr.rician_channels(batch_shape=3, random_state=0)
trial = {
    "Y": np.moveaxis(tr.simulate(channels, protocol, 20, 0).received, 0, -1),
    "pilots": protocol.pilots,
    "code": protocol.code,
    "ris_downlink": protocol.ris_downlink,
    "ris_uplink": protocol.ris_uplink,
}
scipy.io.savemat(folder / "trial.mat", {"trial": trial})

# %%
# The layout is not guessed. The error says what the file holds, and what to add.

try:
    tr.load_capture(folder / "trial.mat", names={"received": "Y"})
except tr.FileFormatError as error:
    print(str(error).replace(str(folder), ".").replace(". ", ".\n"))

# %%
# From a shell, the next lines are
# ``tucker-ris estimate trial.mat --out estimate.mat --var received=Y --axes received=MTKPB``.

capture = tr.load_capture(folder / "trial.mat", names={"received": "Y"}, axes={"received": "MTKPB"})
tr.save_estimate(folder / "estimate.mat", tr.estimate(capture.received, capture.protocol))

# %%
# In MATLAB, ``e = load('estimate.mat'); H = squeeze(e.H_d(1, :, :))`` gives what scipy reads here.

stored = scipy.io.loadmat(folder / "estimate.mat")
scratch.cleanup()
print("converged:", stored["converged"].ravel())

figure, axes = plt.subplots(figsize=(7, 3.5), layout="constrained")
for H, style, label in [(channels.H_d[0], "k-", "true"), (stored["H_d"][0], "o", "estimated")]:
    axes.plot(np.unwrap(np.angle(H[:, 0] / H[0, 0])), style, label=label)
axes.set(xlabel="BS antenna", ylabel="Phase (rad)", title="First column of H_d, rescaled")
axes.legend()
plt.show()
