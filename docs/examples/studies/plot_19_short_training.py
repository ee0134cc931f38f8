"""
Does the surface's shape pay on a large surface?
================================================

A surface of 256 elements usually takes at least 256 blocks of training in
frequency-division duplex (FDD), and about 512 in the closed loop. But often
only a few paths reach it, from a few directions. An estimator that is told the
surface's rows and columns can use that, and needs far fewer blocks.

The figure shows the downlink's net rate against the number of blocks. The
channels have six paths with a line of sight, and last for 30,000 slots. The
training's SNR is 15 dB, and a block is as short as it can be, with T = M = 8
and P = L = 4. FDD's feedback is ideal.
"""

import matplotlib.pyplot as plt

import tucker_ris as tr

# Each case is an estimator, its patterns, its numbers of blocks, and the style
# of its line.
cases = {
    "Closed loop": ({"method": "ml"}, "anchored", [512, 640], "C0o--"),
    "Closed loop, with the shape": (
        {"method": "ml", "surface_shape": (16, 16)},
        "anchored",
        [16, 32, 64],
        "C0o-",
    ),
    "FDD": ("fdd_ls_krf", "scrambled_dft", [256, 384, 640], "C1s--"),
    "FDD, with the shape": (
        {"method": "fdd_ml", "surface_shape": (16, 16)},
        "random_phase",
        [8, 16, 32, 64],
        "C1s-",
    ),
}
channels = {"model": "geometric", "n_paths": 6, "k_factor_db": 10}
rates = {"coherence_slots": 30_000, "snr_db": -10}
options = {
    "n_runs": 2,
    "bound": False,
    "rates": rates,
    "n_jobs": 1,
    "progress": False,
}

figure, axes = plt.subplots(figsize=(7, 4.4), layout="constrained")
for label, (estimator, patterns, blocks, style) in cases.items():
    sizes = {"n_ris": 256, "n_blocks": blocks, "n_slots": 8, "n_codes": 4}
    protocol = sizes | {"patterns": patterns}
    study = tr.sweep({label: estimator}, 15, protocol, channels, **options)
    rows = study.select(quantity="net_rate_d", estimator=label)
    axes.plot(blocks, [row["mean"] for row in rows], style, label=label)
    best = max(rows, key=lambda row: row["mean"])
    print(f"{label}: {best['mean']:.1f} bit/s/Hz at K = {best['n_blocks']}")
    print("  runs flagged, of 2:", [row["n_failed"] for row in rows])

ideal = study.select(quantity="rate_d", estimator="true channels")[0]["mean"]
axes.axhline(
    ideal, color="k", linestyle=":", label="True channels, no training"
)
axes.set_xscale("log", base=2)
axes.xaxis.set_major_formatter("{x:.0f}")
axes.set(
    xlabel="Blocks K",
    ylabel="Net downlink rate (bit/s/Hz)",
    ylim=(0, 1.1 * ideal),
)
figure.legend(loc="outside lower center", ncols=2, frameon=False)
plt.show()

# %%
# Without the shape, the closed loop spends two thirds of the time on training,
# and loses by far. With it, both come within a few percent of the rate of the
# true channels, and FDD stays a little ahead. The shortest trainings leave too
# little to predict from, and are flagged. Channels with many paths need more
# blocks, and on Rayleigh channels the shape does not help at all.
