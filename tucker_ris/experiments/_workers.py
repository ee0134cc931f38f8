"""Running tasks on joblib: in local processes, or on a Dask cluster."""

import numbers
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, closing, contextmanager
from typing import Any

import joblib

from .._checks import require
from ._trial import Scores, Task, run_task


def check_workers(n_jobs: int, scheduler: Any) -> None:
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise ValueError(
            f"n_jobs must be a number of processes, or -1 for all cores; got {n_jobs!r}."
        )
    if scheduler is not None:
        client = require("distributed", "dask", "A Dask scheduler").Client
        if not isinstance(scheduler, client) and not (isinstance(scheduler, str) and scheduler):
            raise ValueError(f"scheduler must be an address or a Dask Client, got {scheduler!r}.")


@contextmanager
def _pool(n_jobs: int, scheduler: Any, n_tasks: int) -> Iterator[tuple[int, int | None]]:
    """Select joblib's backend; yield the number of workers, and the threads for each."""
    if scheduler is None:
        workers = min(joblib.effective_n_jobs(n_jobs), n_tasks)
        with joblib.parallel_config(backend="loky"):
            yield workers, None if workers == 1 else max(1, joblib.cpu_count() // workers)
        return
    with ExitStack() as stack:
        if isinstance(scheduler, str):
            client = require("distributed", "dask", "A Dask scheduler").Client
            scheduler = stack.enter_context(client(scheduler, set_as_default=False, timeout=10))
        stack.enter_context(joblib.parallel_config(backend="dask", client=scheduler))
        yield -1, 1  # Dask runs one task on each of a worker's threads.


def run_tasks(
    remaining: Callable[[], Sequence[Task]],
    record: Callable[[int, range, Scores], None],
    n_jobs: int,
    scheduler: Any,
) -> None:
    """Run what remains, and record each result as it arrives. A lost worker is replaced."""
    fruitless = 0
    while tasks := remaining():
        try:
            with _pool(n_jobs, scheduler, len(tasks)) as (workers, n_threads):
                parallel = joblib.Parallel(workers, batch_size=1, return_as="generator_unordered")
                calls = (joblib.delayed(run_task)(task, n_threads) for task in tasks)
                with closing(parallel(calls)) as results:
                    for result in results:
                        record(*result)
                        fruitless = 0
        except BrokenExecutor as error:
            if (fruitless := fruitless + 1) > 2:
                raise RuntimeError(
                    "Workers keep dying, perhaps for lack of memory. Try fewer n_jobs or a "
                    "smaller chunk_size; a study with a folder resumes where it stopped."
                ) from error
