"""The default call of ``constrained_tucker``, verdict included, beside one start of TensorLy.

The data are TensorLy's own sets. Times are CPU time on one thread. Name sets to run only those.
"""

import statistics
import sys
import time

import numpy as np
import tensorly as tl
from helpers import quietly
from tensorly import datasets
from tensorly.decomposition import non_negative_parafac_hals, parafac
from threadpoolctl import threadpool_limits
from timing import verdict

import tucker_ris as tr
from tucker_ris.decomposition import constrained_tucker

SEEDS = range(100, 105)  # Ours runs from each. TensorLy's start is an SVD, which needs none.


def kinetic():
    loaded = datasets.load_kinetic()
    return loaded.tensor, ~loaded.missing_values_position, 4, False


def il2():
    tensor = datasets.load_IL2data().tensor
    return tensor, ~np.isnan(tensor), 3, False


SETS = {
    "kinetic": kinetic,
    "IL-2": il2,
    "COVID-19": lambda: (datasets.load_covid19_serology().tensor, None, 3, False),
    "Indian-Pines": lambda: (datasets.load_indian_pines().tensor, None, 3, True),
}


def timed(function):
    start = time.process_time()
    result = function()
    return time.process_time() - start, result


def compare(name):
    """Return our median time over TensorLy's, and our largest error over its error."""
    tensor, seen, rank, non_negative = SETS[name]()
    tensor = np.where(True if seen is None else seen, tensor, 0.0)

    def error(fitted):
        residual = (fitted - tensor) * (1 if seen is None else seen)
        return np.linalg.norm(residual) / np.linalg.norm(tensor)

    def theirs():
        options = {"tol": 1e-9, "n_iter_max": 500, "random_state": 0}
        if non_negative:
            return non_negative_parafac_hals(tensor, rank, **options)
        return parafac(tensor, rank, mask=seen, **options)

    def ours(seed):
        options = {"mask": seen, "non_negative": non_negative, "random_state": seed}
        return quietly(constrained_tucker, tensor, rank, **options)

    their_time, cp = timed(theirs)
    if their_time < 1:
        their_time = statistics.median(timed(theirs)[0] for _ in range(5))
    times, fits = zip(*(timed(lambda: ours(seed)) for seed in SEEDS), strict=True)
    their_error, errors = error(tl.cp_to_tensor(cp)), [error(fit.to_tensor()) for fit in fits]
    ratio = statistics.median(times) / their_time
    print(
        f"{name}, rank {rank}: {statistics.median(times):.2f} s against {their_time:.2f} s, a "
        f"ratio of {ratio:.2f}; error at most {max(errors):.5f} against {their_error:.5f}"
    )
    for seconds, fit in zip(times, fits, strict=True):
        print(
            f"  {seconds:.2f} s, {tr.Status(int(fit.status)).name}, {fit.n_agreeing} of "
            f"{fit.n_starts} starts agree, {fit.n_iter} iterations, explains {fit.explained:.5f}, "
            f"a free core {fit.free_core_explained:.5f}, suits the data: {fit.suits_data}",
            flush=True,
        )
    return ratio, max(errors) / their_error


if __name__ == "__main__":
    with threadpool_limits(1):
        ratios, errors = zip(*map(compare, sys.argv[1:] or SETS), strict=True)
    mean, excess = statistics.geometric_mean(ratios), 100 * (max(errors) - 1)
    print(f"Geometric mean of the ratios: {mean:.2f} ({verdict(mean, 1, higher=False)})")
    print(f"Largest ratio: {max(ratios):.2f} ({verdict(max(ratios), 5, higher=False)})")
    print(f"Largest excess of error: {excess:+.3f} % ({verdict(excess, 0.1, higher=False)})")
