"""Time of one estimate against dense-core TALS in plain TensorLy, in the paper's setting."""

import cProfile
import itertools
import pstats

import tensorly as tl
from helpers import channel_sets
from tensorly.tenalg import khatri_rao, mode_dot
from timing import backends, seconds, verdict

import tucker_ris as tr
from tucker_ris.backend import ops
from tucker_ris.decomposition import KhatriRaoCore

STAGES = {
    "filter": "filtering",
    "two_sided_start": "two-sided start",
    "one_sided_start": "one-sided start",
    "keep_preconditioner": "preconditioner",
    "evaluate": "likelihood and gradient",
    "_propose": "solving for steps",
    "diagnose": "fit check",
    "error_bar": "conditioning check",
}


def peer(Q, folded, factors):
    """Run 16 iterations on the dense core, into which S is already folded."""
    pinv, factors = ops.library().linalg.pinv, dict(factors)
    for _, mode in itertools.product(range(16), (0, 1, 3)):
        design = folded
        for other in (3, 1, 0):  # The cheapest order.
            if other != mode:
                design = mode_dot(design, factors[other], other)
        factors[mode] = tl.unfold(Q, mode) @ pinv(tl.unfold(design, mode))
    return factors[3]


def time_peer(received, protocol):
    S = khatri_rao([protocol.ris_downlink.T, protocol.ris_uplink.T]).T
    folded = mode_dot(KhatriRaoCore(16, 16).to_dense(), S, 2)
    start, wide = (
        tr.rayleigh_channels(random_state=1),
        tr.rayleigh_channels(n_ris=256, random_state=1),
    )
    Q = tr.matched_filter(received, protocol)
    return seconds(lambda: peer(Q, folded, {0: start.H_u, 1: start.H_d, 3: wide.G_d}), 1)


def solve(received, protocol, method="ml"):
    result = tr.estimate(received, protocol, method)
    assert tr.to_numpy(result.converged).all()
    return result.channels.H_d


def one_by_one(received, protocol, method):
    """Return the mean time of 20 different problems, after the protocol's own work is done."""
    solve(received[0], protocol, method)
    return seconds(lambda: [solve(x, protocol, method) for x in received[:20]][-1], 3) / 20


def shares(received, protocol):
    profile = cProfile.Profile()
    with tr.config_context(n_threads=1):  # The profiler sees only its own thread.
        profile.runcall(solve, received, protocol)
    stats = pstats.Stats(profile).get_stats_profile()
    times = {
        label: stats.func_profiles[name].cumtime
        for name, label in STAGES.items()
        if name in stats.func_profiles
    }
    return ", ".join(f"{label} {time / stats.total_tt:.0%}" for label, time in times.items())


def main():
    for name in backends():
        protocol, default = tr.design_protocol(patterns="paper"), tr.design_protocol()
        channels = tr.rayleigh_channels(batch_shape=100, random_state=0)
        received, others = (tr.simulate(channels, p, 20, 0).received for p in (protocol, default))
        reference = time_peer(received[0], protocol)
        print(f"\n{name}: the peer takes {reference:.1f} s")
        # Dispatch, not arithmetic, bounds one estimate on the other backends.
        alone = name.startswith("numpy")
        for label, time, target in [
            ("tals, one estimate", one_by_one(received, protocol, "tals"), 300 * alone),
            ("ml, one estimate", one_by_one(received, protocol, "ml"), 500 * alone),
            ("ml, in a batch of 100", seconds(lambda: solve(received, protocol)) / 100, 1500),
            (
                "ml, first with a new protocol",
                seconds(lambda: solve(received[0], tr.to_backend(protocol))),
                0,
            ),
            ("ml, batch, default patterns", seconds(lambda: solve(others, default)) / 100, 0),
        ]:
            note = verdict(reference / time, target) if target else ""
            print(f"  {label:34}{1e3 * time:7.1f} ms {reference / time:7.0f}x  {note}")
        print(f"    {shares(received, protocol)}")
        for stem, realistic in channel_sets():
            samples = tr.simulate(realistic, default, 20, 0).received
            time = seconds(lambda: solve(samples, default), 3) / len(samples)
            print(f"  {'ml, batch, ' + stem:34}{1e3 * time:7.1f} ms {reference / time:7.0f}x")
            if stem == "cdl_d_los":
                print(f"    {shares(samples, default)}")


if __name__ == "__main__":
    main()
