"""
What does a moving terminal cost?
=================================

A slot lasts 4 µs, the training's SNR is 20 dB, and the channels have six paths
and no line of sight. Four schemes estimate the downlink:

- the closed loop's *still fit* and *moving fit*, from 64 blocks in 10 ms;
- *tracking*, which goes on from the moving fit with 8 blocks every 8 ms;
- frequency-division duplex (FDD): 17 blocks in 1.1 ms, and ideal feedback.

The error is that at the last block. The beams are then held while the terminal
moves on, so they go stale. Each scheme trains again after the time that gives
it the best net rate, but for tracking, whose 8 ms are fixed.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import tucker_ris as tr

warnings.simplefilter(
    "ignore", tr.ConvergenceWarning
)  # They count all the same.
SLOT, FRAME, SPEEDS = 4e-6, 8e-3, [0, 0.5, 1.5, 3]
BLOCK = 40 * SLOT  # Pilots in T = 8 slots, and P = 4 echoes of them.


def training(n_blocks, end, block=BLOCK, **design):
    protocol = tr.design_protocol(8, 4, 16, 8, n_blocks, 4, **design)
    return protocol, end + block * np.arange(1 - n_blocks, 1)


def estimates(walk):
    """Yield a scheme, its estimate, its last block's time and its air time."""
    protocol, times = training(64, 0.0)
    capture = tr.simulate(walk, protocol, 20, 0, times=times)
    still = tr.estimate(capture, motion=False, n_restarts=0)
    yield "Still fit", still, 0.0, 64 * BLOCK
    result = tr.estimate(capture)
    yield "Moving fit", result, 0.0, 64 * BLOCK

    for frame in range(1, 7):
        protocol, times = training(8, frame * FRAME, random_state=frame)
        frame_capture = tr.simulate(walk, protocol, 20, frame, times=times)
        result = tr.track(result, frame_capture)
    yield "Tracking", result, times[-1], 8 * BLOCK

    protocol, times = training(17, 0.0, block=16 * SLOT)
    pilots = tr.simulate_fdd(walk, protocol, 20, 0, times=times)
    yield "FDD", tr.estimate_fdd(pilots, protocol), 0.0, (17 * 16 + 48) * SLOT


def net_rate(walk, result, now, air_time, data_times):
    """Return the best mean rate of a cycle of training and data."""
    # A random surface gives 0 dB between two antennas.
    noise = (16 * np.mean(abs(walk.start.cascade_d) ** 2, axis=(1, 2)),) * 2
    beams = tr.beamform(result.channels, noise)

    def mean_rate(duration):
        instants = now + duration * np.array([1, 3, 5]) / 6
        rates = [
            tr.achievable_rate(walk.at_time(t), beams, noise) for t in instants
        ]
        return np.mean([rate["downlink"] for rate in rates])

    return max(mean_rate(d) * d / (d + air_time) for d in data_times)


curves = {}
for speed in SPEEDS:
    walk = tr.geometric_channels(
        n_paths=6, batch_shape=4, speed=speed, random_state=0
    )
    for name, result, now, air_time in estimates(walk):
        error = tr.nmse(walk.at_time(now), result)["cascade_d"]
        data_times = (
            [FRAME - air_time]
            if name == "Tracking"
            else np.geomspace(2.5e-3, 0.16, 7)
        )
        rate = net_rate(walk, result, now, air_time, data_times)
        curves.setdefault(name, []).append((10 * np.log10(error.mean()), rate))

figure, panels = plt.subplots(1, 2, figsize=(8.8, 3.8), layout="constrained")
for (name, points), style in zip(
    curves.items(), ["o:", "s-", "D-", "^--"], strict=True
):
    for panel, values in zip(panels, np.transpose(points), strict=True):
        panel.plot(SPEEDS, values, style, fillstyle="none", label=name)
panels[0].set(xlabel="Speed (m/s)", ylabel="Mean NMSE at the last block (dB)")
panels[1].set(xlabel="Speed (m/s)", ylabel="Net downlink rate (bit/s/Hz)")
panels[0].legend()
plt.show()

# %%
# At 3 m/s the moving fit's error is 10 dB under the still fit's, and **that
# adds no rate**: under 0.1 bit/s/Hz. One user's beams need no more than the
# still fit gives, and the rate is lost to training time and to beams that go
# stale. The better estimate matters where the channel itself is wanted.
# Tracking trains in short bursts, which pays only at the highest speed. FDD's
# training is the shortest, and it has the best net rate at every speed.
