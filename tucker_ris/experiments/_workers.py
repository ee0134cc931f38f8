"""Running tasks: in local processes through joblib, or on a Dask cluster."""

import itertools
import numbers
import pickle
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import Any, TypeAlias

import joblib

from .._checks import require
from ._scores import Chunk
from ._trial import Task, run_task

Record: TypeAlias = Callable[[list[Chunk]], None]
# Runs tasks, and hands each result to the record as it arrives.
Runner: TypeAlias = Callable[[Sequence[Task], Record], None]

_CONNECT_SECONDS = 10  # For the scheduler itself. Workers may take as long as their queue does.
_POLL_SECONDS = 0.2
_RETRIES = 2  # Of local workers, in a row without a result. Dask has its own limit.
_DYING = (
    "perhaps for lack of memory, or because an estimator crashes its process. Try fewer workers "
    "or a smaller chunk_size; a study with a folder resumes where it stopped."
)


class WorkerError(RuntimeError):
    """A study's workers die, or cannot run its tasks."""


def check_workers(n_jobs: int, scheduler: Any) -> None:
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise ValueError(
            f"n_jobs must be a number of processes, or -1 for all cores; got {n_jobs!r}."
        )
    if scheduler is not None:
        client = require("distributed", "dask", "A Dask scheduler").Client
        if not isinstance(scheduler, client) and not (isinstance(scheduler, str) and scheduler):
            raise ValueError(f"scheduler must be an address or a Dask Client, got {scheduler!r}.")


def _numbered(number: int, task: Task, n_threads: int | None) -> tuple[int, list[Chunk]]:
    return number, run_task(task, n_threads)


def _run_locally(n_jobs: int, tasks: Sequence[Task], record: Record) -> None:
    """Run on joblib's processes, and replace them if one is lost."""
    remaining, fruitless = dict(enumerate(tasks)), 0
    # Chosen once: with one worker, joblib would run a task that killed another in this process.
    workers = min(joblib.effective_n_jobs(n_jobs), max(len(remaining), 1))
    n_threads = None if workers == 1 else max(1, joblib.cpu_count() // workers)
    while remaining:
        calls = [joblib.delayed(_numbered)(*item, n_threads) for item in remaining.items()]
        parallel = joblib.Parallel(workers, "loky", "generator_unordered", batch_size=1)
        try:
            with closing(parallel(calls)) as results:
                for number, chunks in results:
                    record(chunks)
                    del remaining[number]
                    fruitless = 0
        except BrokenExecutor as error:
            if (fruitless := fruitless + 1) > _RETRIES:
                raise WorkerError(f"Workers keep dying, {_DYING}") from error


def _await_workers(client: Any) -> None:
    for turn in itertools.count():
        if client.nthreads():
            return
        if not turn:
            print("The Dask cluster has no workers yet. Waiting for them.", file=sys.stderr)
        time.sleep(_POLL_SECONDS)


class _Call:
    """A task that runs when it is unpickled, on one thread: Dask gives each thread a task."""

    def __init__(self, task: Task) -> None:
        self.task = task

    def __reduce__(self) -> tuple[Any, ...]:
        return run_task, (self.task, 1)


def _run_on_dask(client: Any, tasks: Sequence[Task], record: Record) -> None:
    """Use the client's own futures. joblib's Dask backend hangs where they report a failure."""
    if not tasks:
        return
    distributed = require("distributed", "dask", "A Dask scheduler")
    dumps = require("cloudpickle", "dask", "A Dask scheduler").dumps
    _await_workers(client)
    # A task travels as bytes, which the standard library turns into a call on the worker. The
    # scheduler then needs no package of ours, and a worker that lacks one fails in the open.
    futures = [client.submit(pickle.loads, dumps(_Call(task)), pure=False) for task in tasks]
    try:
        for future in distributed.as_completed(futures, loop=client.loop):
            record(future.result())
    except distributed.KilledWorker as error:
        raise WorkerError(f"A task keeps killing its Dask worker, {_DYING}") from error
    except ImportError as error:
        raise WorkerError(
            f"A Dask worker cannot run the study ({error}). Install this release of tucker_ris "
            "on every worker, with whatever your estimators import."
        ) from error
    except CancelledError as error:
        raise WorkerError(f"The Dask cluster was lost or cancelled the study ({error}).") from error
    finally:
        if client.status == "running":
            client.cancel(futures)


@contextmanager
def workers(n_jobs: int, scheduler: Any) -> Iterator[Runner]:
    """Yield what runs a study's tasks."""
    with ExitStack() as stack:
        if isinstance(scheduler, str):
            connect = require("distributed", "dask", "A Dask scheduler").Client
            client = connect(scheduler, set_as_default=False, timeout=_CONNECT_SECONDS)
            scheduler = stack.enter_context(client)
        yield (
            partial(_run_locally, n_jobs) if scheduler is None else partial(_run_on_dask, scheduler)
        )
