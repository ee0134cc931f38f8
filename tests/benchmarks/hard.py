"""The default call on easy and hard problems, against release 0.1 on the same data.

Times are CPU time on one thread: the best of three turns, which the two take alternately.
Arguments select cases by the start of their name.
"""

import math
import sys
import time
import warnings

import numpy as np
import peer
from helpers import CASCADES, MATRICES, SIGNALS, db, find_channels
from threadpoolctl import threadpool_limits
from timing import verdict

import tucker_ris as tr
from tucker_ris.decomposition._structured import fisher, step

SEED = 2027
ERRORS = tr.Hardware(element_error_deg=math.degrees(0.1))
# Channels, problems, SNR, hardware, whether they are one batch, and the speed-up to reach.
CASES = {
    "Rayleigh, 20 dB, one at a time": ("rayleigh", 100, 20, None, False, 1),
    "Rayleigh, 20 dB, batch": ("rayleigh", 200, 20, None, True, 1.3),
    "CDL-D, 20 dB, batch": ("cdl_d_los", 24, 20, None, True, 2),
    "CDL-D, 0 dB": ("cdl_d_los", 12, 0, None, False, 3),
    "Rayleigh, -10 dB": ("rayleigh", 12, -10, None, False, 3),
    "CDL-D, element errors": ("cdl_d_los", 12, 20, ERRORS, False, 3),
    "CDL-D, N = 256": ("cdl_d_los_256", 4, 20, None, False, 3),
}


def turn(package, protocol, parts):
    """Return the time for each problem, and the results."""
    times, results = [], []
    for received in parts:
        start = time.process_time()
        results.append(package.estimate(received, protocol))
        times += [(time.process_time() - start) / len(received)] * len(received)
    return np.array(times), results


def accuracy(channels, bound, results):
    """Return the median NMSE of both cascades, and the converged runs 10 dB over the bound."""
    found = [np.concatenate([getattr(r.channels, name) for r in results]) for name in MATRICES]
    errors = tr.nmse(channels, tr.Channels(*found))
    far = np.max([db(errors[key] / bound[key]) for key in CASCADES], axis=0) > 10
    converged = np.concatenate([r.converged for r in results])
    return np.array([db(np.median(errors[key])) for key in CASCADES]), (far & converged).sum()


def arithmetic(protocol, parts):
    """Return the time that a problem's filters and solver passes would take as one large product.

    Starts, preconditioners and tests are left out, so they count as overhead.
    """
    M, L, N, K = protocol.n_bs, protocol.n_ut, protocol.n_ris, protocol.n_blocks
    T, P, products = protocol.n_slots, protocol.n_codes, []
    apply, evaluate = fisher.Fisher.apply, step.evaluate

    def counted_apply(self, change):
        products.append(len(change) * 4 * L * M * N * K)
        return apply(self, change)

    def counted_evaluate(model, data, theta, *args, **kwargs):
        products.append(len(theta) * 4 * L * M * K * (N + M))
        return evaluate(model, data, theta, *args, **kwargs)

    fisher.Fisher.apply, step.evaluate = counted_apply, counted_evaluate
    count = len(turn(tr, protocol, parts)[0])
    fisher.Fisher.apply, step.evaluate = apply, evaluate
    matrix, start = np.ones((1000, 1000), complex), time.process_time()
    matrix @ matrix
    each = (time.process_time() - start) / 1000**3
    return each * (sum(products) / count + M * T * K * (P * P + L * T))


def compare(old, name, source, count, snr_db, hardware, batched, target):
    if (channels := find_channels(source, count, SEED)) is None:
        return print(f"{name}: {source}.npz is not here")
    N = channels.H_d.shape[-1]
    protocol = tr.design_protocol(n_ris=N, n_blocks=64 if N == 16 else 2 * N)
    capture = tr.simulate(channels, protocol, snr_db, SEED, hardware=hardware)
    bound = tr.cramer_rao_bound(channels, protocol, capture.noise_variance)
    parts = [capture.received] if batched else list(capture.received[:, None])
    contenders = (old, old.Protocol(*(getattr(protocol, x) for x in SIGNALS))), (tr, protocol)
    turns = [[turn(*contender, parts) for contender in contenders] for _ in range(3)]
    before, now = (np.min([both[who][0] for both in turns], axis=0) for who in range(2))
    (was, silent_then), (nmse, silent) = (accuracy(channels, bound, x[1]) for x in turns[0])
    ratio = before.mean() / now.mean()
    print(
        f"{name}: {ratio:.2f} times faster ({verdict(ratio, target)}); median "
        f"{1e3 * np.median(now):.1f} ms, 99th percentile {1e3 * np.quantile(now, 0.99):.1f} ms, "
        f"{now.mean() / arithmetic(protocol, parts):.1f} times its arithmetic; median NMSE "
        f"{(nmse - was).max():+.2f} dB; silent failures {silent}, the peer {silent_then}",
        flush=True,
    )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", message=".*did not converge")
    release = peer.load()
    with threadpool_limits(1):
        for label, case in CASES.items():
            if label.startswith(tuple(sys.argv[1:]) or ""):
                compare(release, label, *case)
