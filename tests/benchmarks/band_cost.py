"""The CPU time on one thread, and the memory, of wideband and one-way links."""

import time
import tracemalloc
import warnings

import numpy as np
import peer
from band import LEAN, SEED
from helpers import SIGNALS, WIDE_SETS, channel_sets, public_layout, quietly
from threadpoolctl import threadpool_limits
from timing import verdict

import tucker_ris as tr


def cpu(function, *args, **kwargs):
    start = time.process_time()
    quietly(function, *args, **kwargs)
    return time.process_time() - start


def share_of_budget(function, *args, **kwargs):
    tracemalloc.start()
    function(*args, **kwargs)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / tr.get_config().memory_budget


def against_one_start():
    protocol = tr.design_protocol(**LEAN)
    for name, channels in channel_sets(WIDE_SETS):
        for snr_db in (5, 20):
            captures = [tr.simulate(x, protocol, snr_db, SEED) for x in channels[3:7]]
            times = [
                (cpu(tr.estimate, x), cpu(tr.estimate, x.received, protocol, n_restarts=0))
                for x in captures
            ]
            band, alone = np.mean(times, 0)
            print(
                f"{name}, {snr_db} dB: {band:.2f} s, {band / alone:.1f} times one start on each "
                f"subcarrier ({verdict(band / alone, 6, False)})",
                flush=True,
            )


def hard_band():
    old, protocol = peer.load(), tr.design_protocol(**LEAN, n_blocks=32)
    same = old.Protocol(*(getattr(protocol, x) for x in SIGNALS))
    for _, channels in channel_sets(["wide_cdl_d"]):
        captures = [tr.simulate(x, protocol, 20, SEED) for x in channels]
        band, batch = np.mean(
            [(cpu(tr.estimate, x), cpu(old.estimate, x.received, same)) for x in captures], 0
        )
        print(
            f"CDL-D at K = 32: {band:.2f} s, {batch / band:.1f} times faster than the release's "
            f"batch ({verdict(batch / band, 5)})",
            flush=True,
        )


def growth():
    for F in (64, 256, 1024):
        channels = tr.delay_line_channels(frequencies=np.arange(F) * 20e6 / F, random_state=SEED)
        capture = tr.simulate(channels, tr.design_protocol(**LEAN), 20, SEED)
        result = tr.estimate(capture)
        costs = (
            f"{1e3 * cpu(f, x) / F:.1f} ms a subcarrier and {share_of_budget(f, x):.1%} of the "
            "budget"
            for f, x in ((tr.estimate, capture), (tr.beamform, result))
        )
        print("F = {}: the estimate takes {}, the beams {}".format(F, *costs), flush=True)


def many_patterns():
    _, _, S, Y = public_layout(SEED, 10_000)
    reference = cpu(np.linalg.lstsq, np.c_[S, np.ones(len(S))], Y.T)
    for name, turn in (
        ("without", 1),
        ("with", np.exp(2j * np.pi * np.random.default_rng(0).random(len(S)))),
    ):
        capture = tr.OneWayCapture((Y * turn)[:, None, None], S, frequencies="unknown")
        ratio, share = (
            cpu(tr.estimate_one_way, capture) / reference,
            share_of_budget(tr.estimate_one_way, capture),
        )
        target = f" ({verdict(ratio, 3, False)})" * (name == "without")
        print(
            f"10,000 patterns {name} phases: {ratio:.1f} times lstsq{target}, {share:.0%} of the "
            "budget",
            flush=True,
        )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", message=".*did not converge")
    with threadpool_limits(1), tr.config_context(n_threads=1):
        for section in (against_one_start, hard_band, growth, many_patterns):
            section()
