"""
What rate does each estimator deliver?
======================================

Beams are designed on each estimate, and scored on the true channels. The
horizontal axis is the SNR of the training. While data flow, a random surface
would give 0 dB between two antennas.

Every method trains with about as few slots as it can: T = M, P = L, and few
blocks. The closed loop is compared with frequency-division duplex (FDD), which
estimates at each end and feeds the downlink's estimate back, either ideally or
at the training's SNR.
"""

import matplotlib.pyplot as plt

import tucker_ris as tr

closed_loop = {
    "method": "ml",
    "n_restarts": 2,
    "direct": False,
    "block_phase": False,
}
fdd = {"protocol": {"n_blocks": 17}}
estimators = {
    "Closed loop": closed_loop,
    "Closed loop, anchored": closed_loop
    | {"protocol": {"n_blocks": 36, "patterns": "anchored"}},
    "Closed loop, known H": closed_loop
    | {"known_H": True, "protocol": {"n_blocks": 12}},
    "FDD, ideal feedback": fdd | {"method": "fdd_ls_krf"},
    "FDD, noisy feedback": fdd | {"method": "fdd_ls_krf_awgn"},
}
study = tr.sweep(
    estimators,
    snr_db=[-10, -5, 0, 10, 20],
    protocol={"n_slots": 8, "n_codes": 4, "n_blocks": 32},
    rates={"coherence_slots": 10_000},
    n_runs=8,
    bound=False,
    n_jobs=1,
    progress=False,
)
study.plot(("rate_d", "net_rate_d"), figure=plt.figure())
plt.show()

# %%
# Who wins depends on the training's SNR and on the feedback:
#
# - **From 10 dB up, FDD wins.** Every estimate is then good enough, and FDD's
#   training is the shortest.
# - **Up to 0 dB, the closed loop beats FDD with noisy feedback**, because it
#   needs none. It is about level with ideal feedback, which a link that weak
#   does not have.
# - **With a known H**, which lasts as long as the base station and the surface
#   stand still, the closed loop is best up to 0 dB, and close to FDD above. FDD
#   is not given that knowledge here.
# - **At −10 dB** no estimate beats a random surface, which is given its best
#   precoder for free here. Fits at so low an SNR are flagged.
#
# A longer coherence time moves every curve towards the left panel.
