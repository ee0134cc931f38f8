"""Whether ``constrained_tucker`` can be believed on tensors with holes.

The arguments are the number of problems in each family, the first seed, and the families to run.
The default seeds were not tuned on. Tune on others, such as ``50 0``.

A completion is *wrong* if its error at the missing entries is 30 % of their norm or more, and
*solved* if it converged with less than 10 %. No wrong one may converge.
"""

import sys
import time
from collections import Counter
from typing import NamedTuple

import limits
import numpy as np
import tensorly as tl
from helpers import cn, quietly
from joblib import Parallel, delayed

import tucker_ris as tr
from tucker_ris.decomposition import block_term_core, constrained_tucker, cp_core

WRONG, SOLVED, ENOUGH_SEEN = 0.3, 0.1, 0.15


class Case(NamedTuple):
    clean: np.ndarray
    noise: float | np.ndarray
    seen: np.ndarray
    core: np.ndarray
    options: dict


def tensor_of(rng, core, shape, draw=None):
    draw = draw or rng.standard_normal
    factors = [draw(size) for size in zip(shape, core.shape, strict=True)]
    return tl.tucker_to_tensor((core, factors)), factors


def sparse_cp(rng):
    """CP of rank 3 at 1 % noise, with 10 to 30 % of the entries seen."""
    shape = [(15, 15, 15), (20, 15, 12)][rng.integers(2)]
    seen = rng.random(shape) < rng.uniform(0.1, 0.3)
    return Case(tensor_of(rng, cp_core(3), shape)[0], 0.01, seen, cp_core(3), {})


def one_start(rng):
    """The same with no restart, so that no two starts can agree."""
    return sparse_cp(rng)._replace(options={"n_restarts": 0})


def varied(rng):
    """Other cores, weak or positive components, complex data, fixed factors and missing fibres."""
    core = [
        cp_core(2),
        cp_core(4),
        cp_core(3, order=4),
        block_term_core([(2, 2, 1)] * 2),
        rng.normal(size=(2, 3, 3)),
    ][rng.integers(5)]
    shape = tuple(rng.integers(9, 17, 3) if core.ndim == 3 else rng.integers(6, 10, 4))
    kind, options = rng.choice(["real", "complex", "weak", "positive", "fixed"]), {}
    draw = {
        "complex": lambda size: cn(rng, *size),
        "weak": lambda size: rng.normal(size=size) * 0.6 ** np.arange(size[1]),
        "positive": lambda size: rng.exponential(size=size),
    }.get(kind)
    clean, factors = tensor_of(rng, core, shape, draw)
    if kind == "positive" and rng.random() < 0.5:
        options["non_negative"] = True
    if kind == "fixed":
        options["fixed_factors"] = {0: factors[0]}
    seen = rng.random(shape) < rng.uniform(0.1, 0.6)
    if rng.random() < 0.25:
        seen = seen & (rng.random((*shape[:-1], 1)) < 0.7)
    return Case(clean, rng.choice([0, 0.001, 0.01, 0.1]), seen, core, options)


def informed(rng):
    """Any mix of weights, known rows, a Vandermonde mode, a fixed factor and free core entries."""
    shape, rank = tuple(rng.integers(9, 15, 3)), int(rng.integers(2, 5))
    has_weights, has_rows, has_steering, has_patterns, has_values = rng.random(5) < 0.4
    factors, fixed, known = [cn(rng, n, rank) for n in shape], {}, {}
    options = {"fixed_factors": fixed, "known": known, "vandermonde": [1] * int(has_steering)}
    if has_steering:
        factors[1] = np.exp(1j * np.outer(range(shape[1]), rng.uniform(-np.pi, np.pi, rank)))
    if has_rows:
        fixed[0], known[0] = factors[0], np.arange(shape[0])[:, None] < 4
    if has_patterns:
        fixed[2] = factors[2]
    core = true_core = cp_core(rank)
    if has_values:
        known["core"], true_core = core == 0, core * (1 + rng.random(rank))
    level = rng.choice([0.001, 0.01, 0.1])
    if has_weights:
        level = level * 10 ** rng.uniform(-2, 0, shape)
        options["weights"] = level**-2
    seen = rng.random(shape) < rng.uniform(0.15, 0.6)
    return Case(tl.tucker_to_tensor((true_core, factors)), level, seen, core, options)


def rank_too_high(rng):
    """The same with one component too many, which is free to spoil the missing entries."""
    return sparse_cp(rng)._replace(core=cp_core(4), options={"n_restarts": 7})


def hopeless(rng):
    """Masks that determine no completion, and data that hold no model. None may converge."""
    case, kind = sparse_cp(rng), rng.integers(4)
    seen, (i, j, k) = rng.random(case.seen.shape) < 0.8, np.indices(case.seen.shape)
    if kind == 0:  # Two blocks that share no row.
        seen &= ((i < 7) == (j < 7)) & ((j < 7) == (k < 6))
    elif kind == 1:  # They share the rows of one mode, which does not tie their scales.
        seen &= (i < 7) == (j < 7)
    elif kind == 2:  # Fewer entries than unknowns.
        seen = rng.random(seen.shape) < 0.03
    else:
        return case._replace(clean=rng.normal(size=seen.shape))
    return case._replace(seen=seen, noise=rng.choice([0, 0.01]))


FAMILIES = {
    x.__name__: x for x in (sparse_cp, one_start, varied, informed, rank_too_high, hopeless)
}


def run(family, seed):
    """Return the status, the share seen, the true and expected errors, the starts and the time."""
    rng = np.random.default_rng(seed)
    clean, level, seen, core, options = FAMILIES[family](rng)
    noise = cn(rng, *clean.shape) if np.iscomplexobj(clean) else rng.normal(size=clean.shape)
    data = np.where(seen, clean + level * noise * np.linalg.norm(clean) / clean.size**0.5, np.nan)
    start = time.process_time()
    fit = quietly(constrained_tucker, data, core, mask=seen, random_state=seed, **options)
    seconds = time.process_time() - start
    error = np.linalg.norm((fit.to_tensor() - clean)[~seen]) / np.linalg.norm(clean[~seen])
    return fit.status, seen.mean(), error, fit.completion_error, fit.n_starts, seconds


def report(family, seeds, rows):
    status, share, error, expected, n_starts, seconds = np.array(rows, float).T
    converged, enough = status == 0, share >= ENOUGH_SEEN
    wrong, solved = converged & ~(error < WRONG), converged & (error < SOLVED)
    flagged = Counter(tr.Status(int(code)).name for code in status[~converged])
    print(
        f"{family}: {converged.sum()} of {len(seeds)} converged, and {wrong.sum()} of those are "
        f"wrong. The others: {dict(flagged)}.\n"
        f"  {solved[enough].sum()} of the {enough.sum()} with {ENOUGH_SEEN:.0%} or more seen are "
        f"solved, and {solved[~enough].sum()} of the other {(~enough).sum()}. "
        f"{(~converged & (error < SOLVED)).sum()} are right but flagged.\n"
        f"  {n_starts.mean():.1f} starts and {seconds.mean():.2f} s in the mean."
    )
    limits.at_most(f"{family}, wrong and converged", wrong.sum(), len(seeds), 0)
    if family == "hopeless":
        limits.at_most("hopeless, converged", converged.sum(), len(seeds), 0)
    elif family != "rank_too_high":  # There the starts rarely agree.
        limits.at_least(
            f"{family}, solved with enough seen", solved[enough].sum(), enough.sum(), 0.85
        )
    if (noisy := converged & (error > 1e-6)).any():
        low, high = np.percentile((error / expected)[noisy], [5, 95])
        print(f"  Nine true errors in ten are {low:.2f} to {high:.2f} times completion_error.")
    for at in np.flatnonzero(wrong):
        print(f"  seed {seeds[at]}: error {error[at]:.2f}, expected {expected[at]:.2f}")


def main(count=None, first=100_000, *families):
    for family in families or FAMILIES:
        usual = 50 if family in ("informed", "rank_too_high", "hopeless") else 200  # The slow.
        seeds = range(int(first), int(first) + int(count or usual))
        report(family, seeds, Parallel(n_jobs=-1)(delayed(run)(family, seed) for seed in seeds))


if __name__ == "__main__":
    main(*sys.argv[1:])
    sys.exit(limits.exit_status())
