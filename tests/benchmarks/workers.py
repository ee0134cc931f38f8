"""The gain of two local workers over one, with their start-up."""

from timing import seconds

import tucker_ris as tr


def main():
    def study(n_jobs):
        return tr.sweep(["ml", "tals"], [10, 20], n_runs=120, n_jobs=n_jobs, progress=False).nmse

    one, two = (seconds(lambda: study(n_jobs), 1) for n_jobs in (1, 2))
    print(f"\nsweep of 240 runs: one worker {one:.1f} s, two {two:.1f} s, gain {one / two:.2f}x")


if __name__ == "__main__":
    main()
