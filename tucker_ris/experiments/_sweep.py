"""Monte Carlo studies over a grid of SNRs and protocols."""

import importlib.util
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from .._checks import check_count, check_flag
from .._files import PathLike
from .._version import __version__
from ..backend import ArrayLike
from ..link import Capture, Channels, Hardware, LinkBudget, Protocol
from ._estimators import Estimators, admit_estimators, bound_of
from ._figures import FIGURES, save_figure
from ._levels import DEFAULT_SNR_DB
from ._plan import Plan, Protocols, make_plan
from ._schedule import gather, make_task, missing_tasks, trusted_chunks
from ._scores import BOUND, ONE_WAY_BOUND, Chunk, with_protocol
from ._sources import ChannelSpec
from ._store import Store
from ._study import Study
from ._trial import Draws
from ._workers import Runner, check_workers, workers


def can_plot() -> bool:
    return importlib.util.find_spec("matplotlib") is not None


def _compute(
    plan: Plan, chunk_size: int | None, store: Store | None, run: Runner, progress: bool
) -> list[Chunk]:
    """Return all chunks. Compute those that the store lacks, and store each as it ends."""
    chunks = trusted_chunks(plan, store, run) if store else []
    done = gather(plan, chunks)[1]
    total, initial = done[..., 0].size, int(done.all(-1).sum())
    with tqdm(
        total=total, initial=initial, unit="run", disable=not progress, smoothing=0.05
    ) as bar:

        def record(finished: list[Chunk]) -> None:
            if store:
                store.checkpoint(finished)
            chunks.extend(finished)
            bar.update(len(finished[0].runs))

        run(missing_tasks(plan, done, chunk_size), record)
    return chunks


def _results(plan: Plan, chunks: Sequence[Chunk]) -> dict[str, NDArray[Any]]:
    """Return the arrays of a :class:`Study`."""
    scores, columns = gather(plan, chunks)[0], plan.recipe.columns
    estimators = slice(len(plan.recipe.estimators))
    no_bound = np.full_like(scores.nmse[:, :, 0], np.nan)
    rates = {"rate": scores.rate[:, :, estimators], "reference_rate": scores.rate[:, :, -2:]}
    optional = rates if plan.recipe.rates else {}
    if ONE_WAY_BOUND in columns:
        optional["one_way_bound"] = scores.nmse[:, :, columns.index(ONE_WAY_BOUND)]
    if "own_protocols" in plan.configuration:
        wanted = (
            with_protocol(bound_of(x.describe()) or "", x.protocol)
            for x in plan.recipe.estimators.values()
        )
        own = [scores.nmse[:, :, columns.index(x)] if x in columns else no_bound for x in wanted]
        optional["own_bound"] = np.stack(own, axis=2)
    return optional | {
        "nmse": scores.nmse[:, :, estimators],
        "bound": scores.nmse[:, :, columns.index(BOUND)] if BOUND in columns else no_bound,
        "converged": scores.converged[:, :, estimators],
        "checked": scores.checked[:, :, estimators],
        "seconds": scores.seconds[:, :, estimators],
    }


@contextmanager
def _unless_in_use(path: Path) -> Iterator[None]:
    """Windows cannot replace a file that another program has open. The runs are safe by now."""
    try:
        yield
    except PermissionError:
        warnings.warn(
            f"Cannot replace {path}, so it is out of date. If another program has it open, close "
            "it and repeat the study; the runs are kept.",
            stacklevel=5,
        )


def _write_tables_and_figures(study: Study, store: Store) -> None:
    for path in (store.table, *[store.rate_table] * (study.rate is not None)):
        with _unless_in_use(path):
            study.to_csv(path, rates=path == store.rate_table)
    for name, quantities in FIGURES.items() if can_plot() else ():
        if study.select(quantity=quantities[0]):
            with _unless_in_use(store.folder / f"{name}.*"):
                save_figure(study.plot(quantities), store.folder / name)


def sweep(
    estimators: Estimators = "ml",
    snr_db: float | Sequence[float] = DEFAULT_SNR_DB,
    protocol: Protocols = None,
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
    hardware: Hardware | Mapping[str, float] | None = None,
    rates: Mapping[str, Any] | bool = False,
    budget: LinkBudget | Mapping[str, Any] | None = None,
    power_dbm: float | Sequence[float] | None = None,
    times: ArrayLike | None = None,
    slot_seconds: float | None = None,
) -> Study:
    """Run estimators on the same random draws, over a grid of SNRs and protocols.

    A run's channels and unit noise follow from ``seed`` and the run's number. They are the same
    for every estimator, SNR, worker, chunk size and backend. All arguments are checked, and
    every protocol of the grid, before any work starts.

    Parameters
    ----------
    estimators : name, callable, a list of these, or a dict from labels
        The names are ``"ml"``, ``"tals"``, and ``"fdd_ls"`` and ``"fdd_ls_krf"``, which with the
        ending ``"_awgn"`` feed both estimates back at the link's SNR, as the paper does; for
        their rates only the downlink's is fed back. ``"reciprocal"`` takes FDD's uplink
        estimate for the downlink too, and ``"fdd_ml"`` is :func:`estimate_one_way` in each
        direction, and ``"fdd_omp"`` orthogonal matching pursuit. A callable is given
        ``(received, protocol)`` for a batch of runs, and ``noise_variance`` if it requires an
        argument of that name. It returns :class:`Channels`, an :class:`Estimate`, or only the
        pair ``(cascade_d, cascade_u)``. A dict's value may also be a dict with ``"method"``,
        options of :func:`estimate`, and ``"known_noise"`` or ``"known_H"``, which if true give
        it the true variances or the true H.

        A callable whose arguments begin ``(received, patterns, pilots)`` is a one-way estimator.
        It gets each direction of the FDD capture in turn, and returns a :class:`OneWayEstimate`,
        a cascade, or ``(cascade, direct)``. With wideband channels, a callable that has an
        argument ``frequencies`` gets them, and ``"band": False`` makes ``"ml"`` estimate each
        subcarrier alone, as ``"tals"`` and ``"known_H"`` do.

        The option ``"surface_shape"`` tells ``"ml"``, ``"fdd_ml"``, ``"fdd_omp"`` or a callable the
        rows and columns of the surface. ``True`` stands for those of the channel model, which by
        default are as near to a square as N allows. ``"fdd_omp"``, and a callable that requires
        an argument of that name, get them unasked.

        The option ``"protocol"`` overrides the study's patterns and its sizes T, K and P for one
        estimator, whose rows then report its own. A list in it is an axis of that estimator alone.
    snr_db : float or sequence of float
    protocol : dict, list of dicts, or Protocol, optional
        A dict has the sizes, ``"patterns"``, ``"bits"`` and ``"direct"`` of
        :func:`design_protocol`. Each list in it is an axis of the grid. Write a pair of patterns
        as ``"dft+hadamard"``. A list of dicts joins their grids, so that K can follow N.
    channels : str, dict, Channels or MovingChannels
        ``"rayleigh"``, ``"rician"``, ``"geometric"`` or ``"delay_line"``; a dict of ``"model"``,
        its options and those of :class:`Geometry`; or your own realisations, used in turn. An
        option with a list of values is an axis. Two numbers are one value if the option takes a
        pair, so give such an axis as a list of pairs.
    n_runs : int, optional
        For each point; by default 100, or the number of your realisations.
    seed : int
    bound : bool
        Whether to compute each run's bound: :func:`cramer_rao_bound` with H unknown for closed-loop
        estimators, and :func:`cramer_rao_bound_one_way` for one-way ones. In a band it is that of
        the subcarriers alone. An estimator that knows H or the surface's shape is shown no bound.
    alignment : str or sequence of str
        As in :func:`nmse`.
    uplink_offset_db : float
        Added to the SNR at the base station.
    out : str or path-like, optional
        A folder for checkpoints, results and, with the ``plot`` extra, figures. A study there
        resumes, and can grow by runs, SNRs, protocols and estimators. An estimator that changed
        is computed again, with a warning. Other channels, seeds or scoring are refused, and so is
        a second study while one is writing there.
    n_jobs : int
        Local processes; -1 for one on each core, or for a single one on a GPU.
    scheduler : str or distributed.Client, optional
        Run on this Dask cluster instead. Its workers need tucker_ris installed. If it has none
        yet, the study waits for them.
    chunk_size : int, optional
        Runs in a task and a checkpoint; by default 20, or fewer to fit the memory budget.
    progress : bool
    hardware : Hardware or dict, optional
        Imperfections of the link. The bound allows for its block phases, and for nothing else.
    rates : bool or dict
        Whether to design beams on each estimate and score them on the true channels. A dict has
        ``surface``, ``bits``, ``multiuser`` and ``weights`` of :func:`beamform`, and:

        - ``snr_db``: what a random surface gives between two antennas while data flow; 0 dB.
        - ``sounding``: whether closed-loop estimates are calibrated; they are by default.
        - ``coherence_slots``: the slots for which the channels last, for the net rate. A list
          is an axis.
    budget : LinkBudget or dict, optional
        In place of ``snr_db``, for the training and for the data. In each run the terminal's echo,
        or its own pilots, have the terminal's power. The channels need their path loss.
    power_dbm : float or sequence of float, optional
        With a budget, the base station's powers, which are then the axis in place of the SNR. The
        terminal's power stays as far below as it is in the budget.
    times : array, shape (K,), optional
        Of each block in seconds, for channels that move: those with a ``"speed"`` or a
        ``"doppler"``, which may be an axis, or sampled walks. Errors and rates are scored at the
        last block, and the bounds are those of channels that stand still there. A callable that
        has an argument ``times`` gets them.
    slot_seconds : float, optional
        In place of ``times``. A block then lasts T(1 + P) slots in the closed loop and 2T in FDD,
        and every training ends at the same time.

    Returns
    -------
    Study

    See Also
    --------
    Study, draw_run, load_study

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
        admit_estimators(estimators),
        snr_db,
        protocol,
        channels,
        n_runs,
        seed,
        bound,
        alignment,
        uplink_offset_db,
        hardware,
        rates,
        budget=budget,
        power_dbm=power_dbm,
        times=times,
        slot_seconds=slot_seconds,
    )
    store = None if out is None else Store(out)
    with store.writing() if store else nullcontext():
        with workers(n_jobs, scheduler) as run:
            chunks = _compute(plan, chunk_size, store, run, progress)
        results = _results(plan, chunks)
        study = Study(plan.configuration, __version__, **results)
        if store:
            store.finish(plan.configuration, chunks, results)
            _write_tables_and_figures(study, store)
    return study


def draw_run(
    run: int,
    snr_db: float = DEFAULT_SNR_DB,
    protocol: Mapping[str, Any] | Protocol | None = None,
    channels: ChannelSpec = "rayleigh",
    *,
    seed: int = 0,
    uplink_offset_db: float = 0.0,
    hardware: Hardware | Mapping[str, float] | None = None,
    budget: LinkBudget | Mapping[str, Any] | None = None,
    power_dbm: float | None = None,
    times: ArrayLike | None = None,
    slot_seconds: float | None = None,
) -> tuple[Channels, Capture]:
    """Return the data of one run of a study, to debug an estimator on them.

    Parameters
    ----------
    run : int
        Its number, from 0.
    snr_db, protocol, channels, seed, uplink_offset_db, hardware
        As given to :func:`sweep`, but for one point of the grid.
    budget, power_dbm, times, slot_seconds
        Likewise. Channels that move are returned as they are at the last block.

    Returns
    -------
    channels : Channels
    capture : Capture
        Both with a batch axis of length one, as an estimator gets them.

    See Also
    --------
    sweep

    Examples
    --------
    >>> channels, capture = tr.draw_run(17, snr_db=10, protocol={"n_blocks": 32})
    >>> capture.received.shape
    (1, 8, 16, 32, 8)
    """
    run = check_count("run", run, 0)
    plan = make_plan(
        {},
        snr_db,
        protocol,
        channels,
        1,
        seed,
        False,
        "best",
        uplink_offset_db,
        hardware,
        budget=budget,
        power_dbm=power_dbm,
        times=times,
        slot_seconds=slot_seconds,
    )
    if len(plan.points) > 1:
        raise ValueError("Give one SNR and one protocol: a run belongs to one point of the grid.")
    draws = Draws(make_task(plan, next(iter(plan.points)), range(run, run + 1), ()))
    return draws.channels, draws.capture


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

    See Also
    --------
    sweep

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
