"""Time and memory of maximum likelihood from N = 64 to 1024, with K = 2N and a new protocol."""

import time
import tracemalloc

import numpy as np
from helpers import CASCADES, db
from timing import backends, seconds, verdict

import tucker_ris as tr


def first_estimate(received, protocol):
    """Estimate with a copy of the protocol, so that its checks are timed too."""
    return tr.estimate(
        received,
        tr.Protocol(protocol.pilots, protocol.code, protocol.ris_downlink, protocol.ris_uplink),
    )


def peak_mib(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def measure(N, unit, on_numpy):
    protocol = tr.design_protocol(16, 4, N, 16, 2 * N, 4, patterns="shuffled_dft")
    channels = tr.rayleigh_channels(16, 4, N, random_state=0)
    received = tr.simulate(channels, protocol, 20, 0).received
    result = first_estimate(received, protocol)
    errors = [
        10 * np.log10(float(tr.nmse(channels, result)[key])) for key in ("cascade_d", "cascade_u")
    ]
    took = seconds(lambda: first_estimate(received, protocol).channels.H_d, 1 if N > 256 else 3)
    # tracemalloc sees numpy's arrays only.
    memory = peak_mib(lambda: first_estimate(received, protocol)) if on_numpy else np.nan
    print(
        f"  {N:5}{took:8.2f}{took / unit:10.0f}{1e6 * took / (2 * N * N):10.1f}{memory:8.0f}"
        f"{errors[0]:8.1f} /{errors[1]:6.1f}  {bool(result.converged)}"
    )
    return took / unit, memory


def real_link(N):
    protocol = tr.design_protocol(16, 4, N, 16, 2 * N, 4, direct=True)
    channels = tr.rayleigh_channels(16, 4, N, random_state=0, direct_db=0)
    capture = tr.simulate(channels, protocol, 20, 0, hardware=tr.Hardware(2, 10))
    start = time.perf_counter()
    result = first_estimate(capture.received, protocol)
    took = time.perf_counter() - start
    memory = peak_mib(lambda: first_estimate(capture.received, protocol))
    error = db(tr.nmse(channels, result)["cascade_d"])
    print(
        f"  {N:5}{took:8.2f} s{1e6 * took / (2 * N * N):6.1f} us / K N{memory:6.0f} MiB"
        f"{error:7.1f} dB  converged {result.converged}",
        flush=True,
    )


def large_bound(N=1024):
    protocol = tr.design_protocol(16, 4, N, 16, 2 * N, 4)
    channels = tr.rayleigh_channels(16, 4, N, random_state=0)
    capture = tr.simulate(channels, protocol, 20, 0)
    errors = tr.nmse(channels, tr.estimate(capture.received, protocol))

    def bound():
        return tr.cramer_rao_bound(channels, protocol, capture.noise_variance)

    cost = seconds(lambda: bound()["H_d"], 1)
    cost /= seconds(lambda: tr.estimate(capture.received, protocol).n_iter, 1)
    found = bound()
    miss = max(abs(db(errors[key] / found[key])) for key in CASCADES)
    print(
        f"\nThe bound at N = {N} is {miss:.2f} dB from the error ({verdict(miss, 0.4, False)}), "
        f"and costs {cost:.1f} estimates ({verdict(cost, 10, False)}) and {peak_mib(bound):.0f} MiB"
    )


def main():
    print("With a direct path and drift, on numpy")
    for N in (64, 256, 1024):
        real_link(N)
    large_bound()
    for name in backends():
        rng = np.random.default_rng(0)
        A, B = (
            tr.to_backend(np.exp(1j * rng.random(shape))) for shape in [(2048, 1024), (1024, 64)]
        )
        unit = seconds(lambda: A @ B, 21)
        print(f"\n{name}: one (2048 x 1024) by (1024 x 64) product takes {1e3 * unit:.1f} ms")
        print("      N       s  products  us / K N     MiB   NMSE in dB  converged")
        for N in (64, 128, 256, 512, 1024):
            products, memory = measure(N, unit, name.startswith("numpy"))
        print(f"  products: {verdict(products, 1500, False)}")
        if np.isfinite(memory):
            print(f"  MiB beyond the input: {verdict(memory, 1024, False)}")


if __name__ == "__main__":
    main()
