"""Monte Carlo studies over a grid of SNRs and protocols."""

import importlib.util
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from .._checks import check_count, check_flag
from .._files import PathLike
from ..backend import get_config
from ..link._protocol import Protocol
from ._estimators import Estimators
from ._figures import FIGURES, save_figure
from ._plan import Plan, make_plan
from ._sources import ChannelSpec
from ._store import Store, describe
from ._study import Study
from ._trial import Scores, Task, empty_scores
from ._workers import check_workers, run_tasks


def can_plot() -> bool:
    return importlib.util.find_spec("matplotlib") is not None


def _pieces(missing: NDArray[Any], length: int) -> Iterator[range]:
    """Cut the missing runs into ranges, at each gap and at each multiple of ``length``."""
    places = enumerate(np.flatnonzero(missing).tolist())
    for _, group in itertools.groupby(places, lambda x: (x[1] - x[0], x[1] // length)):
        numbers = [run for _, run in group]
        yield range(numbers[0], numbers[-1] + 1)


class _Progress:
    """The scores so far, and the runs that they lack."""

    def __init__(self, plan: Plan, chunk_size: int | None) -> None:
        self.plan, self.chunk_size = plan, chunk_size
        shape = len(plan.points), plan.n_runs
        flat = empty_scores(shape[0] * shape[1], plan.recipe)
        self.scores = Scores(*(x.reshape(*shape, *x.shape[1:]) for x in flat))
        self.done = np.zeros(shape, bool)

    def add(self, point: int, runs: range, scores: Scores) -> None:
        for whole, part in zip(self.scores, scores, strict=True):
            whole[point, runs.start : runs.stop] = part
        self.done[point, runs.start : runs.stop] = True

    def remaining(self) -> list[Task]:
        plan, config, tasks = self.plan, get_config(), []
        for point, (design, snr_db) in enumerate(plan.points):
            sizes = (design.columns[key] for key in ("n_bs", "n_slots", "n_blocks", "n_codes"))
            fitting = config.memory_budget // (128 * int(np.prod(list(sizes))))
            length = self.chunk_size or max(1, min(20, fitting))
            for runs in _pieces(~self.done[point], length):
                source = plan.source.for_runs(runs)
                tasks.append(Task(point, runs, design, snr_db, source, plan.recipe, config))
        return tasks


def _compute(
    state: _Progress, store: Store | None, n_jobs: int, scheduler: Any, progress: bool
) -> Scores:
    for finished in store.checkpoints() if store else ():
        state.add(*finished)
    done = state.done
    with tqdm(
        total=done.size, initial=int(done.sum()), unit="run", disable=not progress, smoothing=0.05
    ) as bar:

        def record(point: int, runs: range, scores: Scores) -> None:
            if store:
                store.checkpoint(point, runs, scores)
            state.add(point, runs, scores)
            bar.update(len(runs))

        run_tasks(state.remaining, record, n_jobs, scheduler)
    if store:
        store.finish(state.scores)
    return state.scores


def sweep(
    estimators: Estimators = "ml",
    snr_db: float | Sequence[float] = 20.0,
    protocol: Mapping[str, Any] | Protocol | None = None,
    channels: ChannelSpec = "rayleigh",
    *,
    n_runs: int | None = None,
    seed: int = 0,
    bound: bool = True,
    alignment: str | Sequence[str] = "best",
    uplink_offset_db: float = 0.0,
    out: PathLike | None = None,
    n_jobs: int = -1,
    scheduler: Any = None,
    chunk_size: int | None = None,
    progress: bool = True,
) -> Study:
    """Run estimators on the same random draws, over a grid of SNRs and protocols.

    A run's channels and unit noise follow from ``seed`` and the run's number. They are the same
    for every estimator, SNR, worker, chunk size and backend. All arguments are checked, and
    every protocol of the grid, before any work starts.

    Parameters
    ----------
    estimators : name, callable, a list of these, or a dict from labels
        The names are ``"ml"``, ``"tals"``, and ``"fdd_ls"`` and ``"fdd_ls_krf"``, which with the
        ending ``"_awgn"`` have feedback at the link's SNR. A callable is given
        ``(received, protocol)`` for a batch of runs, and returns :class:`Channels` or an
        :class:`Estimate`. A dict's value may also be a dict with ``"method"``, options of
        :func:`estimate`, and ``"known_noise": True``.
    snr_db : float or sequence of float
    protocol : dict or Protocol, optional
        A dict has the sizes, ``"patterns"`` and ``"bits"`` of :func:`design_protocol`. Each list
        in it is an axis of the grid. Write a pair of patterns as ``"dft+hadamard"``.
    channels : str, dict or Channels
        ``"rayleigh"``, ``"rician"`` or ``"geometric"``; a dict of ``"model"``, its options and
        those of :class:`Geometry`; or your own realisations, which are used in turn.
    n_runs : int, optional
        For each point; by default 100, or the number of your realisations.
    seed : int
    bound : bool
        Whether to compute :func:`cramer_rao_bound` for each run.
    alignment : str or sequence of str
        As in :func:`nmse`.
    uplink_offset_db : float
        Added to the SNR at the base station.
    out : str or path-like, optional
        A folder for checkpoints, results and, with the ``plot`` extra, figures. The same study
        resumes there, and a different one is refused.
    n_jobs : int
        Local processes; -1 for one on each core.
    scheduler : str or distributed.Client, optional
        Run on this Dask cluster instead. Its workers need tucker_ris installed.
    chunk_size : int, optional
        Runs in a task and a checkpoint; by default 20, or fewer to fit the memory budget.
    progress : bool

    Returns
    -------
    Study

    Examples
    --------
    >>> study = tr.sweep("ml", [10, 20], n_runs=4, n_jobs=1, progress=False)
    >>> (row,) = study.select(snr_db=20, quantity="cascade_d")
    >>> row["n_failed"], abs(row["mean_db"] - row["bound_mean_db"]) < 1
    (0, True)
    """
    check_workers(n_jobs, scheduler)
    check_flag("progress", progress)
    chunk_size = None if chunk_size is None else check_count("chunk_size", chunk_size)
    plan = make_plan(
        estimators, snr_db, protocol, channels, n_runs, seed, bound, alignment, uplink_offset_db
    )
    description, store = describe(plan.configuration), None if out is None else Store(out)
    scores = None
    if store:
        description, scores = store.claim(description), store.results()
    if scores is None:
        scores = _compute(_Progress(plan, chunk_size), store, n_jobs, scheduler, progress)
    study = Study(plan.configuration, description["package_version"], *scores)
    if store:
        study.to_csv(store.table)
        for name, quantities in FIGURES.items() if can_plot() else ():
            if study.select(quantity=quantities[0]):
                save_figure(study.plot(quantities), store.folder / name)
    return study


def reproduce(n_runs: int = 1000, **options: Any) -> Study:
    """Run the paper's study: its setting and patterns on Rayleigh channels, from 0 to 30 dB.

    Maximum likelihood and the bound join the paper's estimators.

    Parameters
    ----------
    n_runs : int
        For each SNR.
    **options
        ``out``, ``seed``, ``n_jobs``, ``scheduler``, ``chunk_size`` and ``progress`` of
        :func:`sweep`.

    Returns
    -------
    Study
        With both alignments of :func:`nmse`; the figures show ``"best"``.

    Examples
    --------
    >>> study = tr.reproduce(n_runs=1, n_jobs=1, progress=False)
    >>> len(study.select(estimator="TALS + KRF", quantity="H_d", alignment="best"))
    7
    """
    estimators = {
        "TALS + KRF": "tals",
        "Maximum likelihood": "ml",
        "FDD LS, ideal feedback": "fdd_ls",
        "FDD LS-KRF, ideal feedback": "fdd_ls_krf",
        "FDD LS, AWGN feedback": "fdd_ls_awgn",
        "FDD LS-KRF, AWGN feedback": "fdd_ls_krf_awgn",
    }
    snr_db, protocol = range(0, 31, 5), {"patterns": "paper"}
    return sweep(
        estimators, snr_db, protocol, n_runs=n_runs, alignment=("best", "reference"), **options
    )
