"""Timing and reporting, shared by the benchmarks."""

import importlib.util
import statistics
import time

import tucker_ris as tr


def seconds(function, repeats=5):
    """Return the median time of a call. Reading the result on the host waits for any GPU."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        tr.to_numpy(function())
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def backends():
    """Yield the configuration of each backend and device that works here."""
    for name, device in [("numpy", "cpu"), ("torch", "cpu"), ("torch", "cuda"), ("cupy", "cuda")]:
        try:
            if importlib.util.find_spec(name):
                with tr.config_context(name, device=device):
                    yield f"{name} on {device}"
        except tr.BackendError:
            print(f"{name} on {device}: not available")


def verdict(value, target, higher=True):
    met = value >= target if higher else value <= target
    return f"target {target:g}, {'met' if met else 'MISSED'}"
