"""
Following a walking terminal
============================

The base station and the surface stand still, so H is estimated once. The
terminal walks at 1.5 m/s, which at 3.5 GHz turns G over in some tens of
milliseconds. After one training of 128 blocks, :func:`~tucker_ris.track` gets
8 blocks every 2 ms. After 50 ms, someone turns the base station's array.
"""

import dataclasses
import warnings

import matplotlib.pyplot as plt
import numpy as np

import tucker_ris as tr

PERIOD, BLOCK, TURNED_AT = 2e-3, 60e-6, 25
walk = tr.geometric_channels(n_paths=4, speed=1.5, random_state=0)
turn = np.exp(0.2j * np.arange(8))[:, None]
start = walk.start
after = dataclasses.replace(start, H_d=turn * start.H_d, H_u=turn * start.H_u)
turned = dataclasses.replace(walk, start=after)


def measure(channels, begin, n_blocks, seed):
    protocol = tr.design_protocol(
        8, 4, 16, 8, n_blocks, 4, patterns="random_phase", random_state=seed
    )
    times = begin + BLOCK * np.arange(1, n_blocks + 1)
    return tr.simulate(channels, protocol, 20, seed, times=times)


def worse_db(errors):
    return 10 * np.log10(max(errors["cascade_d"], errors["cascade_u"]))


warnings.simplefilter(
    "ignore", tr.ConvergenceWarning
)  # The flag is read below.
first = result = tr.estimate(measure(walk, -128 * BLOCK, 128, seed=0))
rows = []
for frame in range(1, 41):
    channels, now = walk if frame <= TURNED_AT else turned, result.times[-1]
    if result.converged:
        capture = measure(channels, now + PERIOD - 8 * BLOCK, 8, frame)
        result = tr.track(result, capture)
    else:
        print(f"At {1e3 * now:.0f} ms {result.reason}.")
        result = tr.estimate(measure(channels, now, 128, frame))
    truth = channels.at_time(result.times[-1])
    errors = tr.nmse(truth, first), tr.nmse(truth, result)
    curves = map(worse_db, (*errors, tr.expected_nmse(result)))
    rows.append([1e3 * result.times[-1], result.converged, *curves])

time, converged, stale, tracked, bar = np.transpose(rows)
lost = converged == 0
figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
axes.plot(time, stale, color="gray", label="The first estimate, kept")
axes.plot(time, tracked, "o-", markersize=3, label="Tracked")
axes.plot(time, np.where(lost, np.nan, bar), "--", label="Its error bar")
axes.plot(time[lost], tracked[lost], "X", color="C3", ms=9, label="Flagged")
axes.set(xlabel="Time (ms)", ylabel="NMSE of the worse direction (dB)")
axes.legend(loc="upper left")
plt.show()

# %%
# The first estimate gets worse with every frame, while the tracked one stays
# at its error bar. The first frame after H has changed is flagged, so the loop
# takes a full training and goes on from that.
