"""Running tasks: in local processes, or on a Dask cluster."""

import itertools
import multiprocessing
import numbers
import os
import pickle
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, wait
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import joblib
from joblib.externals.loky import ProcessPoolExecutor

from .._checks import require
from ..backend import get_config
from ._scores import Chunk
from ._shipping import Packer, WorkerError
from ._trial import Task, run_task

Record: TypeAlias = Callable[[list[Chunk]], None]
# Runs tasks, and hands each result to the record as it arrives.
Runner: TypeAlias = Callable[[Iterable[Task], Record], None]

_CONNECT_SECONDS = 10  # For the scheduler itself. Workers may take as long as their queue does.
_POLL_SECONDS = 0.2
_RETRIES = 2  # Of local workers, in a row without a result. Dask has its own limit.
_QUEUED = 3  # Tasks for each worker. The others are made later, since each holds its channels.
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_DYING = (
    "perhaps for lack of memory, or because an estimator crashes its process. Try fewer workers "
    "or a smaller chunk_size; a study with a folder resumes where it stopped."
)


def check_workers(n_jobs: int, scheduler: Any) -> None:
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise ValueError(
            f"n_jobs must be a number of processes, or -1 for all cores; got {n_jobs!r}."
        )
    if scheduler is not None:
        client = require("distributed", "dask", "A Dask scheduler").Client
        if not isinstance(scheduler, client) and not (isinstance(scheduler, str) and scheduler):
            raise ValueError(f"scheduler must be an address or a Dask Client, got {scheduler!r}.")


def _end_with_parent(lifeline: Any) -> None:
    """Leave when the parent's end of this pipe closes, as it does however the parent ends."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _processes(count: int, n_threads: int) -> Iterator[Any]:
    """Start new processes. Those of an earlier study would have its modules loaded."""
    lifeline, ours = multiprocessing.Pipe(duplex=False)
    environment = dict.fromkeys(_THREAD_VARIABLES, str(n_threads))
    with lifeline, ours:
        pool = ProcessPoolExecutor(
            count, initializer=_end_with_parent, initargs=(lifeline,), env=environment
        )
        try:
            yield pool
        except BaseException:
            pool.shutdown(kill_workers=True)
            raise
        pool.shutdown()


def _run_in_processes(count: int, n_threads: int, parcels: Iterator[bytes], record: Record) -> None:
    """Replace the processes if one is lost."""
    pending: dict[Any, bytes] = {}
    fruitless = 0
    while True:
        parcels, pending = itertools.chain(list(pending.values()), parcels), {}
        try:
            with _processes(count, n_threads) as pool:
                while True:
                    for parcel in itertools.islice(parcels, _QUEUED * count - len(pending)):
                        pending[None] = parcel  # Kept even if the pool refuses it.
                        future = pool.submit(pickle.loads, parcel)
                        pending[future] = pending.pop(None)
                    if not pending:
                        return
                    done = wait(pending, return_when=FIRST_COMPLETED).done
                    for future in sorted(done, key=lambda x: x.exception() is not None):
                        record(future.result())
                        del pending[future]
                        fruitless = 0
        except BrokenExecutor as error:
            if (fruitless := fruitless + 1) > _RETRIES:
                raise WorkerError(f"Workers keep dying, {_DYING}") from error


def _run_locally(n_jobs: int, tasks: Iterable[Task], record: Record) -> None:
    config, tasks = get_config(), iter(tasks)
    on_gpu = config.device != "cpu"  # Its processes would share one device, and one budget.
    most = 1 if on_gpu and n_jobs < 0 else joblib.effective_n_jobs(n_jobs)
    first = list(itertools.islice(tasks, most))
    tasks, count = itertools.chain(first, tasks), len(first)
    if count > 1:
        n_threads = max(1, joblib.cpu_count() // count)
        if on_gpu:
            share = replace(config, memory_budget=config.memory_budget // count)
            tasks = (replace(task, config=share) for task in tasks)
        pack = Packer(first[0], n_threads)
        try:
            pack(first[0])
        except pickle.PicklingError as error:
            warnings.warn(f"{error}, so the study runs in this process alone.", stacklevel=2)
        else:
            return _run_in_processes(count, n_threads, map(pack, tasks), record)
    for task in tasks:
        record(run_task(task, None))
    return None


def _await_workers(client: Any) -> None:
    for turn in itertools.count():
        if client.nthreads():
            return
        if not turn:
            print("The Dask cluster has no workers yet. Waiting for them.", file=sys.stderr)
        time.sleep(_POLL_SECONDS)


def _run_on_dask(client: Any, tasks: Iterable[Task], record: Record) -> None:
    """Use the client's own futures. joblib's Dask backend hangs where they report a failure."""
    tasks = iter(tasks)
    if (first := next(tasks, None)) is None:
        return
    distributed = require("distributed", "dask", "A Dask scheduler")
    _await_workers(client)
    parcels = map(
        Packer(first, 1), itertools.chain([first], tasks)
    )  # Dask runs one on each thread.
    futures: set[Any] = set()
    finished = distributed.as_completed(loop=client.loop)

    def refill() -> None:
        wanted = _QUEUED * max(1, sum(client.nthreads().values()))
        for parcel in itertools.islice(parcels, max(0, wanted - len(futures))):
            futures.add(future := client.submit(pickle.loads, parcel, pure=False))
            finished.add(future)

    try:
        refill()
        for future in finished:
            record(future.result())
            futures.remove(future)
            refill()
    except pickle.PicklingError as error:
        raise WorkerError(f"{error}. Run the study without a scheduler.") from error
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
            client.cancel(list(futures))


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
