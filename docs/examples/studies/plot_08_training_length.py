"""
How much training pays?
=======================

More blocks give a better estimate, and leave less time for data. Here the
channels last for 5,000 slots, the training's SNR is 5 dB, and a block is as
short as it can be, with T = M and P = L.

The figure shows the net rate against the number of blocks. The best K is near
the least that gives a usable estimate. With a known H that is far fewer blocks,
and the net rate is higher. Those short estimates are flagged as undetermined at
this SNR, yet steer well enough. Frequency-division duplex (FDD) has shorter
blocks, so it wins over the plain closed loop as K grows.
"""

import matplotlib.pyplot as plt

import tucker_ris as tr

cases = {
    "Closed loop": ({"method": "ml", "n_restarts": 2}, [20, 24, 32, 48, 64]),
    "Closed loop, known H": (
        {"method": "ml", "n_restarts": 2, "known_H": True},
        [4, 8, 12, 16, 32],
    ),
    "FDD, noisy feedback": ("fdd_ls_krf_awgn", [17, 24, 32, 48, 64]),
}
options = {
    "n_runs": 8,
    "bound": False,
    "rates": {"coherence_slots": 5000},
    "progress": False,
}
figure, axes = plt.subplots(figsize=(7, 4.2), layout="constrained")
for (label, (estimator, blocks)), style in zip(
    cases.items(), ["o-", "s--", "D-."], strict=True
):
    protocol = {"n_blocks": blocks, "n_slots": 8, "n_codes": 4}
    study = tr.sweep({label: estimator}, 5, protocol, **options)
    rows = study.select(quantity="net_rate_d", estimator=label)
    axes.plot(blocks, [row["mean"] for row in rows], style, label=label)
    best = max(rows, key=lambda row: row["mean"])
    print(f"{label}: {best['mean']:.1f} bit/s/Hz at K = {best['n_blocks']}")
    print("  runs flagged, of 8:", [row["n_failed"] for row in rows])
for label, style in [("true channels", "k:"), ("random surface", "k--")]:
    rate = study.select(quantity="rate_d", estimator=label)[0]["mean"]
    axes.plot(
        [4, 64], [rate, rate], style, linewidth=1, label=f"{label}, no training"
    )
axes.set(xlabel="Blocks K", ylabel="Net downlink rate (bit/s/Hz)")
figure.legend(loc="outside lower center", ncols=2, frameon=False)
plt.show()
