"""Deciding what a study still has to compute, and which stored results it may trust."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import warn_caller
from .._version import __version__
from ..backend import get_config
from ._plan import Plan
from ._scores import ESTIMATOR, Chunk, Scores, column_of
from ._sources import n_subcarriers
from ._store import Store
from ._trial import Task
from ._workers import Runner

_CHUNK = 20  # Runs. Longer chunks are no faster for each run, and lose more on Ctrl-C.
# How far a repeated score may differ through another machine's rounding, for each precision.
_SAME = {"double": 1e-6, "single": 1e-2}
_ROUNDING = {"double": 1e-20, "single": 1e-9}  # Below this an NMSE is itself rounding error.


def make_task(plan: Plan, point: str, runs: range, columns: Iterable[str]) -> Task:
    design, level = plan.points[point]
    source = plan.source.at(design.setting).for_runs(runs)
    return Task(point, runs, tuple(columns), design, level, source, plan.recipe, get_config())


def gather(plan: Plan, chunks: Iterable[Chunk]) -> tuple[Scores, NDArray[Any]]:
    """Lay chunks out as (points, runs, columns, ...), and say which places they fill."""
    points = {point: at for at, point in enumerate(plan.points)}
    columns = {column: at for at, column in enumerate(plan.recipe.columns)}
    done = np.zeros((len(points), plan.n_runs, len(columns)), bool)
    scores = plan.recipe.empty_scores(done.shape)
    for point, column, runs, part in chunks:
        if point in points and column in columns and runs.start < plan.n_runs:
            place = points[point], slice(runs.start, runs.stop), columns[column]
            done[place] = True
            for whole, values in zip(scores, part, strict=True):
                whole[place] = values[: plan.n_runs - runs.start]
    return scores, done


def missing_tasks(plan: Plan, done: NDArray[Any], chunk_size: int | None) -> Iterator[Task]:
    """Cut what is missing into tasks, at each multiple of the chunk size and at each change."""
    for point, lacking in zip(plan.points, ~done, strict=True):
        size = plan.points[point][0].run_bytes * n_subcarriers(plan.source)
        fitting = get_config().memory_budget // size
        length = chunk_size or max(1, min(_CHUNK, fitting))
        changes = np.flatnonzero((lacking[1:] != lacking[:-1]).any(1)) + 1
        cuts = np.union1d(np.arange(0, plan.n_runs, length), [*changes, plan.n_runs])
        for start, stop in itertools.pairwise(cuts.tolist()):
            if lacking[start].any():
                columns = itertools.compress(plan.recipe.columns, lacking[start])
                yield make_task(plan, point, range(start, stop), columns)


def _is_same(old: Scores, new: Scores) -> bool:
    precision = get_config().precision
    return all(
        np.allclose(x, y, _SAME[precision], _ROUNDING[precision], equal_nan=True)
        for x, y in ((old.nmse, new.nmse), (old.converged, new.converged), (old.rate, new.rate))
    )


def _changed_columns(plan: Plan, store: Store, chunks: Sequence[Chunk], run: Runner) -> set[str]:
    """Return the stored columns that would come out differently now.

    A column whose description is the same is still in doubt if it is a user's function, or was
    computed by another release. Its first chunk at each point is then computed again.
    """
    described = {column_of(x): x for x in plan.configuration["estimators"]}
    changed, doubtful = set(), set()
    for column in {chunk.column for chunk in chunks} & set(plan.recipe.columns):
        origin, now = store.origins[column], described.get(column)
        same_release = origin["package_version"] == __version__
        is_function = now is not None and "callable" in now
        # Releases may describe one function differently.
        if origin["estimator"] != now and (same_release or not is_function):
            changed.add(column)
        elif is_function or not same_release:
            doubtful.add(column)

    samples: dict[tuple[str, str], Chunk] = {}
    for chunk in sorted(chunks, key=lambda chunk: chunk.runs.start):
        if chunk.column in doubtful and chunk.point in plan.points:
            samples.setdefault((chunk.point, chunk.column), chunk)
    together = defaultdict(list)
    for chunk in samples.values():
        together[chunk.point, chunk.runs].append(chunk.column)

    def compare(repeated: list[Chunk]) -> None:
        for point, column, _, scores in repeated:
            if not _is_same(samples[point, column].scores, scores):
                changed.add(column)

    run([make_task(plan, *where, columns) for where, columns in together.items()], compare)
    return changed


def trusted_chunks(plan: Plan, store: Store, run: Runner) -> list[Chunk]:
    """Open a study's folder, and return the stored chunks that still hold."""
    chunks = store.open(plan.configuration)
    if changed := _changed_columns(plan, store, chunks, run):
        labels = ", ".join(sorted(repr(column.removeprefix(ESTIMATOR)) for column in changed))
        warn_caller(
            f"Computing {labels} again: it changed since it was stored, or draws random numbers "
            f"without a seed. The earlier results are kept in {store.set_aside()}."
        )
    kept = [chunk for chunk in chunks if chunk.column not in changed]
    store.begin(plan.configuration, plan.recipe.columns, changed, kept)
    return kept
