"""The default call on easy and hard problems, against the peer of ``peer.py`` on the same data.

Times are CPU time on one thread: the best of three turns, which the two take alternately.
Arguments select cases by the start of their name.
"""

import os
import sys
import time
import warnings
from typing import NamedTuple

import numpy as np
import peer
from helpers import CASCADES, SIGNALS, db, find_channels
from threadpoolctl import threadpool_limits
from timing import verdict

import tucker_ris as tr
from tucker_ris.likelihood._model import fisher
from tucker_ris.likelihood._search import step

SEED = int(os.environ.get("SEED", 2029))
TURNS = int(os.environ.get("TURNS", 3))
DRIFT = tr.Hardware(phase_drift_deg=2, phase_walk_deg=10)
LEAN = {"n_slots": 8, "n_blocks": 32, "n_codes": 4}


class Case(NamedTuple):
    source: str
    count: int
    target: float  # The speed-up to reach.
    snr_db: float = 20
    direct: bool = False
    hardware: tr.Hardware | None = None
    sizes: dict | None = None
    batched: bool = False


CASES = {
    "Rayleigh, one at a time": Case("rayleigh", 100, 1),
    "Rayleigh, batch": Case("rayleigh", 200, 1, batched=True),
    "Rayleigh, -10 dB": Case("rayleigh", 12, 1, snr_db=-10),
    "CDL-D, batch": Case("cdl_d_los", 24, 1, batched=True),
    "CDL-D, 0 dB": Case("cdl_d_los", 12, 1, snr_db=0),
    "CDL-D, lean": Case("cdl_d_los", 12, 1.5, sizes=LEAN),
    "Direct path, Rayleigh": Case("rayleigh", 12, 5, direct=True),
    "Direct path, CDL-D": Case("cdl_d_los", 12, 5, direct=True),
    "Direct path and drift, Rayleigh": Case("rayleigh", 12, 5, direct=True, hardware=DRIFT),
    "Direct path and drift, CDL-D": Case("cdl_d_los", 12, 5, direct=True, hardware=DRIFT),
    "N = 256, CDL-D": Case("cdl_d_los_256", 4, 1.2),
    "N = 256, direct path and drift, CDL-C": Case(
        "cdl_c_nlos_256", 2, 5, direct=True, hardware=DRIFT
    ),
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
    """Return both cascades' median NMSE, the converged runs, and those 10 dB over the bound."""
    ends = np.cumsum([len(r.converged) for r in results])
    errors = [
        tr.nmse(channels[end - len(r.converged) : end], tr.Channels(**vars(r.channels)))
        for r, end in zip(results, ends, strict=True)
    ]
    errors = np.array([np.concatenate([x[key] for x in errors]) for key in CASCADES])
    far = db(errors / [bound[key] for key in CASCADES]).max(0) > 10
    converged = np.concatenate([r.converged for r in results])
    return db(np.median(errors, 1)), converged.sum(), (far & converged).sum()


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


def compare(old, name, case):
    if (channels := find_channels(case.source, case.count, SEED)) is None:
        return print(f"{name}: {case.source}.npz is not here")
    N = channels.H_d.shape[-1]
    sizes = case.sizes or {"n_blocks": 64 if N == 16 else 2 * N}
    protocol = tr.design_protocol(n_ris=N, direct=case.direct, **sizes)
    channels = tr.with_direct_path(channels, 0, random_state=SEED) if case.direct else channels
    capture = tr.simulate(channels, protocol, case.snr_db, SEED, hardware=case.hardware)
    bound = tr.cramer_rao_bound(
        channels, protocol, capture.noise_variance, block_phase=case.hardware is not None
    )
    parts = [capture.received] if case.batched else list(capture.received[:, None])
    contenders = (old, old.Protocol(*(getattr(protocol, x) for x in SIGNALS))), (tr, protocol)
    turns = [[turn(*contender, parts) for contender in contenders] for _ in range(TURNS)]
    before, now = (np.min([both[who][0] for both in turns], axis=0) for who in range(2))
    (was, *then), (nmse, *counts) = (accuracy(channels, bound, x[1]) for x in turns[0])
    ratio = before.mean() / now.mean()
    print(
        f"{name}: {ratio:.2f} times faster ({verdict(ratio, case.target)}); median "
        f"{1e3 * np.median(now):.1f} ms, slowest {1e3 * now.max():.1f} ms, "
        f"{now.mean() / arithmetic(protocol, parts):.1f} times its arithmetic; median NMSE "
        f"{(nmse - was).max():+.2f} dB; converged {counts[0]} of {len(now)}, the peer {then[0]}; "
        f"wrong among them {counts[1]}, the peer {then[1]}",
        flush=True,
    )


def slowest():
    """Time problems on which no two starts may agree, so that all restarts are used."""
    ray = tr.geometric_channels(batch_shape=6, n_paths=1, random_state=SEED)
    for name, channels, protocol in (
        ("One ray, the paper's patterns", ray, tr.design_protocol(patterns="paper")),
        ("CDL-D, K = N", find_channels("cdl_d_los", 6), tr.design_protocol(n_blocks=16)),
    ):
        received = tr.simulate(channels, protocol, 20, SEED).received
        times, _ = turn(tr, protocol, received[:, None])
        print(f"{name}: median {np.median(times):.2f} s, slowest {times.max():.2f} s", flush=True)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", message=".*did not converge")
    release = peer.load()
    with threadpool_limits(1), tr.config_context(n_threads=1):
        for label, case in CASES.items():
            if label.startswith(tuple(sys.argv[1:]) or ""):
                compare(release, label, case)
        if not sys.argv[1:]:
            slowest()
