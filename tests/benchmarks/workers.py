"""The gain of two threads on a batch, and of two local workers with their start-up, over one."""

from timing import seconds, verdict

import tucker_ris as tr


def threads():
    channels = tr.rayleigh_channels(batch_shape=400, random_state=0)
    capture, times = tr.simulate(channels, tr.design_protocol(), 20, 0), []
    for count in (1, 2) * 7:  # The best of seven turns each, since a shared machine's speed varies.
        with tr.config_context(n_threads=count):
            times.append(seconds(lambda: tr.estimate(capture).status, 1))
    gain = min(times[::2]) / min(times[1::2])
    print(f"batch of 400: two threads gain {gain:.2f}x ({verdict(gain, 1.8)})")


def main():
    def study(n_jobs):
        return tr.sweep(["ml", "tals"], [10, 20], n_runs=120, n_jobs=n_jobs, progress=False).nmse

    one, two = (seconds(lambda: study(n_jobs), 1) for n_jobs in (1, 2))
    print(f"\nsweep of 240 runs: one worker {one:.1f} s, two {two:.1f} s, gain {one / two:.2f}x")


if __name__ == "__main__":
    threads()
    main()
