"""
What rate does each estimator deliver?
======================================

Beams are designed on each estimate, and scored on the true channels. The horizontal axis is the
SNR of the training. While data flow, a random surface would give 0 dB between two antennas.
"""

import matplotlib.pyplot as plt

import tucker_ris as tr

estimators = {
    "Closed loop": "ml",
    "FDD, noisy feedback": "fdd_ls_krf_awgn",
    "Assuming reciprocity": "reciprocal",
}
options = {"n_runs": 12, "bound": False, "chunk_size": 6, "progress": False}
study = tr.sweep(estimators, [-10, -5, 0, 10, 20], rates={"coherence_slots": 30000}, **options)
study.plot(("rate_d", "rate_u"), figure=plt.figure())

# %%
# The closed loop needs no feedback, so it beats frequency-division duplex (FDD) at a low SNR, even
# at -10 dB, where its fits are flagged. The habit of taking the uplink's estimate for the downlink
# does worse than a random surface with the right precoder: these Rayleigh links are independent.
#
# But the closed loop trains for 9,220 slots, and FDD for 2,096. The next figure takes that off a
# coherence time of 30,000 slots. **The closed loop then loses** wherever FDD's feedback is usable.

study.plot(("net_rate_d", "net_rate_u"), figure=plt.figure())
plt.show()
