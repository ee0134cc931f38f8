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


def scheme(method, patterns, blocks, **options):
    protocol = {"patterns": patterns, "n_blocks": blocks}
    return {"method": method, "protocol": protocol, **options}


shape = {"surface_shape": (16, 16)}
study = tr.sweep(
    {
        "Closed loop": scheme("ml", "anchored", [512, 640]),
        "Closed loop, shape": scheme("ml", "anchored", [16, 32, 64], **shape),
        "FDD": scheme("fdd_ls_krf", "scrambled_dft", [256, 384, 640]),
        "FDD, shape": scheme(
            "fdd_ml", "random_phase", [8, 16, 32, 64], **shape
        ),
    },
    snr_db=15,
    protocol={"n_ris": 256, "n_slots": 8, "n_codes": 4},
    channels={"model": "geometric", "n_paths": 6, "k_factor_db": 10},
    rates={"coherence_slots": 30_000, "snr_db": -10},
    n_runs=2,
    bound=False,
    n_jobs=1,
    progress=False,
)
figure = study.plot("net_rate_d", figure=plt.figure())
figure.axes[0].set_xscale("log", base=2)
figure.axes[0].xaxis.set_major_formatter("{x:.0f}")
plt.show()

# %%
# FDD wins here, with the shape and without it. Without it, the closed loop
# spends two thirds of the time on training. With it, both come within a few
# percent of the rate of the true channels. FDD's terminal then feeds back its
# few samples, and not H and G: 128 slots at K = 16. The shortest trainings
# leave too little to predict from, and are flagged. Channels with many paths
# need more blocks, and on Rayleigh channels the shape does not help.
