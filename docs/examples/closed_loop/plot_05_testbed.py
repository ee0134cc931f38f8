"""
From a testbed's MAT-file to channels
=====================================

Does the plain call cope with a real link? This one has a one-bit surface, a
direct path 6 dB above the surface's, a drifting phase and two lost blocks. Its
file has a colleague's own names, inside a struct. We write such a file first.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.io

import tucker_ris as tr

scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)
protocol = tr.design_protocol(
    n_blocks=96, patterns="quantized", bits=1, direct=True
)
channels = tr.rician_channels(direct_db=6, random_state=0)
hardware = tr.Hardware(phase_drift_deg=2, phase_walk_deg=10)
Y = tr.simulate(channels, protocol, 20, 0, hardware=hardware).received
Y[:, :, [17, 60]] = np.nan
trial = {
    "Y": Y,
    "pilots": protocol.pilots,
    "code": protocol.code,
    "ris_downlink": protocol.ris_downlink,
    "ris_uplink": protocol.ris_uplink,
}
scipy.io.savemat(folder / "trial.mat", {"trial": trial})

# %%
# Names are not guessed. The error says what the file holds, and what to add.

try:
    tr.load_capture(folder / "trial.mat")
except tr.FileFormatError as error:
    print(str(error).replace(str(folder), ".").replace(". ", ".\n"))

# %%
# From a shell, the next lines are ``tucker-ris estimate trial.mat --out
# estimate.mat --var received=Y``. The estimator finds the direct path and the
# drift by itself, and predicts its own error.

capture = tr.load_capture(folder / "trial.mat", names={"received": "Y"})
result = tr.estimate(capture)
scratch.cleanup()
print(result)
expected, true = tr.expected_nmse(result, protocol), tr.nmse(channels, result)
for key in ("cascade_d", "cascade_u", "D_d", "D_u"):
    predicted_db, true_db = 10 * np.log10([expected[key], true[key]])
    print(f"{key:10} expected {predicted_db:.1f} dB, true {true_db:.1f} dB")

# %%
# The estimate's own picture is where to look for a fault. No block stands out
# in the residual, the oscillators' phase walks on across the lost blocks, and
# no element is dead.

result.plot(plt.figure())
plt.show()
