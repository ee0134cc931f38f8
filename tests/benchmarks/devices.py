"""What matters beside one core's speed: torch, a GPU's round trips, and a shared machine."""

import subprocess
import sys
import time
import warnings

import peer
import torch
from helpers import SIGNALS, find_channels
from threadpoolctl import threadpool_limits
from timing import verdict
from torch.profiler import ProfilerActivity, profile

import tucker_ris as tr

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
    with profile(activities=[ProfilerActivity.CPU]) as recorded:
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
    slowdown = min(at_once(2) for _ in range(3)) / min(at_once(1) for _ in range(3))
    print(f"Two programs at once take {slowdown:.2f} times as long ({verdict(slowdown, 2, False)})")
