"""
Realistic channels against the bound
====================================

What happens with a strong line of sight and few paths, where H is nearly of
rank one? The figure shows each run's error over its Cramér-Rao bound. Maximum
likelihood stays at the bound. The paper's algorithm does not, and flags those
runs.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import tucker_ris as tr

warnings.simplefilter(
    "ignore", tr.ConvergenceWarning
)  # The figure shows the flags.
protocol = tr.design_protocol()
channels = tr.geometric_channels(
    batch_shape=8, n_paths=4, k_factor_db=10, random_state=0
)
capture = tr.simulate(channels, protocol, snr_db=20, random_state=0)
bound = tr.cramer_rao_bound(channels, protocol, capture.noise_variance)

figure, panels = plt.subplots(
    1, 2, figsize=(8, 3.8), sharey=True, layout="constrained"
)
for method, marker in [("ml", "C0o"), ("tals", "C1s")]:
    result = tr.estimate(capture.received, protocol, method, n_restarts=1)
    errors = tr.nmse(channels, result.channels)
    print(f"{method}: {result.converged.sum()} of 8 converged")
    for axes, key in zip(panels, ["cascade_d", "cascade_u"], strict=True):
        excess, failed = (
            10 * np.log10(errors[key] / bound[key]),
            ~result.converged,
        )
        axes.plot(excess, marker, fillstyle="none", markersize=9, label=method)
        if failed.any():
            axes.plot(
                np.flatnonzero(failed),
                excess[failed],
                "kx",
                label="flagged as failed",
            )
        axes.axhline(0, color="k", linestyle="--", linewidth=1)
        axes.set(
            xlabel="Realisation",
            title={"cascade_d": "Downlink", "cascade_u": "Uplink"}[key],
        )
panels[0].set_ylabel("NMSE over the bound (dB)")
figure.legend(
    *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3
)
plt.show()
