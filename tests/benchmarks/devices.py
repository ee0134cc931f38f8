"""What matters beside one core's speed: torch, a GPU's round trips, and a shared machine."""

import subprocess
import sys
import time

import peer
import torch
from helpers import SIGNALS, find_channels
from threadpoolctl import threadpool_limits
from timing import verdict
from torch.utils._python_dispatch import TorchDispatchMode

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


class Counter(TorchDispatchMode):
    """Counts the operations, and those among them whose result the host must wait for."""

    operations = waits = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        masked = name.startswith("index") and any(
            getattr(x, "dtype", None) == torch.bool for x in args[1] if name != "index_select"
        )
        self.operations += not function.is_view
        self.waits += masked or name in ("_local_scalar_dense", "item", "is_nonzero", "nonzero")
        self.waits += name in ("linalg_eigh", "_linalg_eigh", "linalg_eigvalsh", "linalg_svd")
        return function(*args, **(kwargs or {}))


def on_torch(release, source, count):
    protocol = tr.design_protocol()
    received = tr.simulate(find_channels(source, count), protocol, 20, 0).received
    calls, times, counts = [], [], []
    with tr.config_context("torch"), release.config_context("torch"):
        for package in (release, tr):
            signals = package.Protocol(*(tr.to_backend(getattr(protocol, x)) for x in SIGNALS))
            calls.append((package.estimate, tr.to_backend(received), signals))
        for _ in range(7):
            for function, *arguments in calls:
                start = time.process_time()
                function(*arguments)
                times.append(time.process_time() - start)
        for function, *arguments in calls:
            with Counter() as counter:
                function(*arguments)
            counts.append(f"{counter.operations} operations and {counter.waits} waits")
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
    old = peer.load()
    torch.set_num_threads(1)
    with threadpool_limits(1):
        for case in (("rayleigh", 1), ("rayleigh", 20), ("cdl_d_los", 1), ("cdl_d_los", 20)):
            on_torch(old, *case)
    slowdown = min(at_once(2) for _ in range(3)) / min(at_once(1) for _ in range(3))
    print(f"Two programs at once take {slowdown:.2f} times as long ({verdict(slowdown, 2, False)})")
