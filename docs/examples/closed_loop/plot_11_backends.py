"""
Switching backends
==================

Do numpy and torch, and both precisions, give the same answer? The figure shows
the error of twelve problems from each, and their markers coincide. This needs
the ``torch`` extra. With a GPU, add ``device="cuda"`` or use ``"cupy"``.
"""

import matplotlib.pyplot as plt
import numpy as np

import tucker_ris as tr


def run():
    protocol = tr.design_protocol()
    channels = tr.rayleigh_channels(
        batch_shape=12, path_loss_db=80, random_state=0
    )
    capture = tr.simulate(channels, protocol, snr_db=20, random_state=0)
    result = tr.estimate(capture.received, protocol)
    print(type(result.channels.H_d).__name__, result.channels.H_d.dtype)
    return 10 * np.log10(tr.to_numpy(tr.nmse(channels, result)["cascade_d"]))


figure, axes = plt.subplots(figsize=(7, 3.5), layout="constrained")
settings = [
    ("numpy", "double", "o"),
    ("torch", "double", "x"),
    ("torch", "single", "+"),
]
for backend, precision, marker in settings:
    with tr.config_context(backend, precision=precision):
        axes.plot(
            run(),
            marker,
            fillstyle="none",
            markersize=10,
            label=f"{backend}, {precision}",
        )
axes.set(xlabel="Realisation", ylabel="Downlink NMSE (dB)")
figure.legend(loc="outside lower center", ncols=3)
plt.show()
