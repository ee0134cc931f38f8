"""What matters beside one core's speed: torch, a GPU's round trips, and a shared machine."""

import subprocess
import sys
import time
import warnings
from functools import partial
from unittest import mock

import numpy as np
import peer
import torch
from helpers import SIGNALS, cn, find_channels
from one_way_links import link, readings
from threadpoolctl import threadpool_limits
from timing import verdict
from torch.profiler import ProfilerActivity, profile

import tucker_ris as tr
from tucker_ris.backend import ops
from tucker_ris.decomposition import cp_core

PROGRAM = """
import sys, time, tucker_ris as tr
channels = tr.rician_channels(batch_shape=150, random_state=0)
capture = tr.simulate(channels, tr.design_protocol(), 20, 0)
print(flush=True)
sys.stdin.readline()
start = time.perf_counter()
for received in capture.received:
    tr.estimate(received, capture.protocol)
print(time.perf_counter() - start)
"""


# On a GPU, the host waits for the result of these. The decompositions check it for errors.
WAITS = {f"aten::{name}" for name in ("item", "nonzero", "_linalg_eigh", "_linalg_svd")}


def waits(event):
    return event.name in WAITS or any(map(waits, event.cpu_children))


def count_operations(function, *arguments):
    """Return the operations that a call asks of torch, views too, and how many of them wait."""
    as_on_a_gpu = mock.patch.object(ops, "is_on_gpu", return_value=True)
    with as_on_a_gpu, profile(activities=[ProfilerActivity.CPU]) as recorded:
        function(*arguments)
    operations = [event for event in recorded.events() if event.cpu_parent is None]
    return len(operations), sum(map(waits, operations))


def on_torch(release, source, count):
    protocol = tr.design_protocol()
    received = tr.simulate(find_channels(source, count), protocol, 20, 0).received
    calls, times = [], []
    with tr.config_context("torch"), release.config_context("torch"):
        for package in (release, tr):
            signals = package.Protocol(*(tr.to_backend(getattr(protocol, x)) for x in SIGNALS))
            calls.append((package.estimate, tr.to_backend(received), signals))
        for _ in range(7):
            for function, *arguments in calls:
                start = time.process_time()
                function(*arguments)
                times.append(time.process_time() - start)
        counts = ["{} operations and {} waits".format(*count_operations(*call)) for call in calls]
    ratio = min(times[::2]) / min(times[1::2])
    print(
        f"torch, {source}, batch of {count}: {ratio:.2f} times faster ({verdict(ratio, 1)}); "
        f"{counts[1]}, the peer {counts[0]}",
        flush=True,
    )


def other_products():
    """Yield a name, a function and its host arrays and options, for one call of each kind."""
    plain = link(0, N=64, K=256)
    yield "one-way, 64 elements", "estimate_one_way", (plain.received[0], plain.patterns), {}
    yield "powers, 64 elements", "estimate_from_power", (readings(plain, 0), plain.patterns), {}
    radio = link(0, N=64, K=256, F=30, direct_db=10, phase=np.inf, delay=10e-9, gain_db=1)
    band = {"frequencies": radio.frequencies.tolist()}
    yield "one-way band, every term", "estimate_one_way", (radio.received, radio.patterns), band
    rng = np.random.default_rng(0)
    tensor = np.einsum("ir,jr,kr->ijk", *cn(rng, 3, 20, 5)) + 0.01 * cn(rng, 20, 20, 20)
    yield "CP of rank 5", "constrained_tucker", (tensor, cp_core(5) + 0j), {"random_state": 0}


def waits_of_other_products(release):
    with tr.config_context("numpy"):
        calls = list(other_products())
    for name, function, arrays, options in calls:
        counts = []
        for package in (release, tr):
            call = getattr(package, function, None) or getattr(package.decomposition, function)
            with tr.config_context("torch"), package.config_context("torch"):
                call = partial(call, *map(tr.to_backend, arrays), **options)
                counts.append("{} operations and {} waits".format(*count_operations(call)))
        print(f"torch, {name}: {counts[1]}, the latest release {counts[0]}", flush=True)


def at_once(count):
    """Return the time of the slowest of so many programs, with their threads left as they are."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    programs = [subprocess.Popen([sys.executable, "-c", PROGRAM], **pipes) for _ in range(count)]
    for program in programs:
        program.stdout.readline()
    for program in programs:
        print(file=program.stdin, flush=True)
    return max(float(program.communicate()[0]) for program in programs)


if __name__ == "__main__":
    warnings.simplefilter("error", tr.ConvergenceWarning)  # A failed fit is other work.
    old = peer.load()
    torch.set_num_threads(1)
    with threadpool_limits(1):
        for case in (("rayleigh", 1), ("rayleigh", 20), ("cdl_d_los", 1), ("cdl_d_los", 20)):
            on_torch(old, *case)
        waits_of_other_products(peer.load(peer.RELEASE))
    slowdown = min(at_once(2) for _ in range(3)) / min(at_once(1) for _ in range(3))
    print(f"Two programs at once take {slowdown:.2f} times as long ({verdict(slowdown, 2, False)})")
