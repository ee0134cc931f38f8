"""Time and memory of maximum likelihood from N = 64 to 1024, with K = 2N and a new protocol."""

import tracemalloc

import numpy as np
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
    time = seconds(lambda: first_estimate(received, protocol).channels.H_d, 1 if N > 256 else 3)
    # tracemalloc sees numpy's arrays only.
    memory = peak_mib(lambda: first_estimate(received, protocol)) if on_numpy else np.nan
    print(
        f"  {N:5}{time:8.2f}{time / unit:10.0f}{1e6 * time / (2 * N * N):10.1f}{memory:8.0f}"
        f"{errors[0]:8.1f} /{errors[1]:6.1f}  {bool(result.converged)}"
    )
    return time / unit, memory, errors


def bound_db(N):
    protocol = tr.design_protocol(16, 4, N, 16, 2 * N, 4, patterns="shuffled_dft")
    channels = tr.rayleigh_channels(16, 4, N, 4, random_state=0)
    bound = tr.cramer_rao_bound(
        channels, protocol, tr.simulate(channels, protocol, 20).noise_variance
    )
    return " / ".join(
        f"{10 * np.log10(bound[key].mean()):.1f}" for key in ("cascade_d", "cascade_u")
    )


def main():
    print(f"\nThe bound at these proportions: {bound_db(32)} dB at N = 32, {bound_db(48)} at 48")
    for name in backends():
        rng = np.random.default_rng(0)
        A, B = (
            tr.to_backend(np.exp(1j * rng.random(shape))) for shape in [(2048, 1024), (1024, 64)]
        )
        unit = seconds(lambda: A @ B, 21)
        print(f"\n{name}: one (2048 x 1024) by (1024 x 64) product takes {1e3 * unit:.1f} ms")
        print("      N       s  products  us / K N     MiB   NMSE in dB  converged")
        for N in (64, 128, 256, 512, 1024):
            products, memory, errors = measure(N, unit, name.startswith("numpy"))
        print(f"  products: {verdict(products, 1500, False)}")
        for link, error in zip(("downlink", "uplink"), errors, strict=True):
            print(f"  {link} NMSE: {verdict(error, -30, False)}")
        if np.isfinite(memory):
            print(f"  MiB beyond the input: {verdict(memory, 1024, False)}")


if __name__ == "__main__":
    main()
