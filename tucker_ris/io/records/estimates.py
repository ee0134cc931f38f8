"""Loading and saving estimates."""

from collections.abc import Mapping

from ..._files import PathLike
from ..._status import Status
from ...backend import ArrayLike, to_numpy
from ...closed_loop import Estimate
from ...one_way import OneWayEstimate, PowerEstimate
from ..containers.container import open_container, write_container
from ..containers.variable import DEFAULT_MAX_BYTES
from .channels import version_for
from .common import check_type
from .earlier_formats import holds_estimate, read_estimate
from .fields import read_record, record_arrays, stored_kind
from .versions import version_of

AnyEstimate = Estimate | OneWayEstimate | PowerEstimate
_KINDS: tuple[type[AnyEstimate], ...] = (Estimate, OneWayEstimate, PowerEstimate)
_LAST_STATUS_OF_FORMAT_1 = Status.INEFFICIENT
_LAST_STATUS_OF_FORMAT_3 = Status.INCOMPLETE_PATTERNS


def _version(result: Estimate) -> int:
    """Return the first of formats 1 to 4 that would hold a closed-loop estimate."""
    status = to_numpy(result.status).max()
    if result.surface_shape is not None or status > _LAST_STATUS_OF_FORMAT_3:
        return 4
    is_ideal = (
        not (result.channels.has_direct or result.has_known_H or result.calibrated)
        and not bool(result.has_block_phase.any())
        and (result.valid_blocks is None or bool(result.valid_blocks.all()))
        and status <= _LAST_STATUS_OF_FORMAT_1
    )
    return max(version_for(result.channels), 1 if is_ideal else 2)


def load_estimate(path: PathLike, *, max_bytes: float | str = DEFAULT_MAX_BYTES) -> AnyEstimate:
    """Read what :func:`save_estimate` or ``tucker-ris estimate`` wrote.

    Parameters
    ----------
    path, max_bytes
        As in :func:`load_capture`.

    Returns
    -------
    Estimate, OneWayEstimate or PowerEstimate

    See Also
    --------
    save_estimate

    Examples
    --------
    >>> capture = tr.simulate(tr.rayleigh_channels(random_state=0), tr.design_protocol(), 20, 0)
    >>> tr.save_estimate(folder / "estimate.mat", tr.estimate(capture.received, capture.protocol))
    >>> tr.load_estimate(folder / "estimate.mat").channels
    Channels(M=8, L=4, N=16, batch_shape=())
    """
    with open_container(path, max_bytes) as file:
        return read_record(file, _KINDS) or read_estimate(file)


def save_estimate(
    path: PathLike,
    result: AnyEstimate,
    expected_nmse: Mapping[str, ArrayLike] | None = None,
) -> None:
    """Write an estimate's channels and diagnostics atomically, as ``.npz`` or ``.mat``.

    Parameters
    ----------
    path : str or path-like
    result : Estimate, OneWayEstimate or PowerEstimate
    expected_nmse : dict, optional
        From :func:`expected_nmse`. Each entry is stored under ``expected_nmse_`` and its key.

    See Also
    --------
    load_estimate, expected_nmse

    Examples
    --------
    >>> capture = tr.simulate(tr.rayleigh_channels(random_state=0), tr.design_protocol(), 20, 0)
    >>> tr.save_estimate(folder / "estimate.npz", tr.estimate(capture.received, capture.protocol))
    """
    bars = {f"expected_nmse_{key}": to_numpy(x) for key, x in (expected_nmse or {}).items()}
    if not isinstance(result, _KINDS):
        check_type("result", result, Estimate)
    version = (
        version_of(result, _version(result)) if isinstance(result, Estimate) else version_of(result)
    )
    write_container(path, bars | record_arrays(result), version)


def is_estimate(path: PathLike, max_bytes: float | str = DEFAULT_MAX_BYTES) -> bool:
    """Whether a file holds an estimate, and not merely channels."""
    with open_container(path, max_bytes) as file:
        return stored_kind(file) in [kind.__name__ for kind in _KINDS] or holds_estimate(file)
