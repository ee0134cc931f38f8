"""The gain of two threads on a batch, and of two local workers with their start-up, over one."""

import multiprocessing
import statistics

from timing import seconds, verdict

import tucker_ris as tr

TURNS = 9


def batch(size):
    return tr.simulate(
        tr.rayleigh_channels(batch_shape=size, random_state=0), tr.design_protocol(), 20, 0
    )


def timed(capture, n_threads, repeats=1):
    with tr.config_context(n_threads=n_threads):
        return seconds(lambda: tr.estimate(capture).status, repeats)


def threads():
    capture = batch(400)
    gain = statistics.median(timed(capture, 1) / timed(capture, 2) for _ in range(TURNS))
    print(f"batch of 400: two threads gain {gain:.2f}x ({verdict(gain, 1.8)})")


def half_in_a_process(_):
    return timed(batch(200), 1, repeats=5)


def processes():
    """Two processes share no interpreter lock, only the caches and the memory."""
    with multiprocessing.get_context("spawn").Pool(2) as pool:

        def slowest(count):
            return max(pool.map(half_in_a_process, range(count), chunksize=1))

        gain = statistics.median(2 * slowest(1) / slowest(2) for _ in range(TURNS))
    print(f"its halves in two processes, without their start-up, gain {gain:.2f}x")


def main():
    def study(n_jobs):
        return tr.sweep(["ml", "tals"], [10, 20], n_runs=120, n_jobs=n_jobs, progress=False).nmse

    one, two = (seconds(lambda: study(n_jobs), 1) for n_jobs in (1, 2))
    print(f"\nsweep of 240 runs: one worker {one:.1f} s, two {two:.1f} s, gain {one / two:.2f}x")


if __name__ == "__main__":
    threads()
    processes()
    main()
