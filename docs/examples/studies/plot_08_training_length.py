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

closed_loop = {"method": "ml", "n_restarts": 2}
estimators = {
    "Closed loop": closed_loop
    | {"protocol": {"n_blocks": [20, 24, 32, 48, 64]}},
    "Closed loop, known H": closed_loop
    | {"known_H": True, "protocol": {"n_blocks": [4, 8, 12, 16, 32]}},
    "FDD, noisy feedback": {
        "method": "fdd_ls_krf_awgn",
        "protocol": {"n_blocks": [17, 24, 32, 48, 64]},
    },
}
study = tr.sweep(
    estimators,
    snr_db=5,
    protocol={"n_slots": 8, "n_codes": 4},
    n_runs=8,
    bound=False,
    rates={"coherence_slots": 5000},
    progress=False,
)
study.plot("net_rate_d", figure=plt.figure())
plt.show()
