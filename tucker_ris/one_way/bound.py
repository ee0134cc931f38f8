"""The Cramér-Rao bound of a one-way link."""

import math

import tensorly as tl

from .._checks import check_flag
from ..backend import ArrayLike, ResultArray, check_array, check_mask, on_input_device, ops
from ..link import admit_patterns, admit_variance
from ..tenalg import flatten, map_chunks, normalize, squared_norm
from .channel.least_errors import least_errors
from .channel.problem import OneWayModel
from .channel.repeats import Repeats
from .inputs import Pilots, problem_bytes
from .terms.definitions import TERMS, SampleGrid
from .verdict.in_time import Timeline


@on_input_device
def cramer_rao_bound_one_way(
    cascade: ArrayLike,
    patterns: ArrayLike,
    noise_variance: ArrayLike,
    pilots: ArrayLike | None = None,
    direct: ArrayLike | None = None,
    *,
    block_phase: bool = False,
    valid_blocks: ArrayLike | None = None,
    subcarriers: bool = False,
) -> dict[str, ResultArray]:
    """Return the least NMSE that an unbiased estimator of a one-way link can reach.

    With one antenna at an end and no block phases it is exact. Otherwise it is the mean of seeded
    random quadratic forms, within about 0.1 dB. It knows of no delay profile.

    Parameters
    ----------
    cascade : array, shape (..., R, S, N)
        The true one. Each element's matrix has rank one.
    patterns, noise_variance, pilots, valid_blocks
        As in :class:`OneWayCapture`.
    direct : array, shape (..., R, S), optional
        If it is given, it is among the unknowns.
    block_phase : bool
        Whether each block has an unknown phase. The errors are then after the best common phase.
    subcarriers : bool
        Whether the last leading axis is the subcarriers of one link.

    Returns
    -------
    dict of str to arrays
        Linear ratios under ``"cascade"``, and ``"direct"`` if there is one.

    See Also
    --------
    estimate_one_way, expected_nmse

    Examples
    --------
    >>> patterns = np.fft.fft(np.eye(8))  # Eight orthogonal patterns gain a factor of eight.
    >>> float(tr.cramer_rao_bound_one_way(np.ones((1, 1, 8)), patterns, 1.0)["cascade"].round(6))
    0.125
    """
    band_axes = int(check_flag("subcarriers", subcarriers))
    true = ops.detach(ops.to_complex(check_array("cascade", cascade, min_ndim=3 + band_axes)))
    D = ops.zeros_like(true[..., 0])
    if direct is not None:
        D = ops.detach(ops.to_complex(check_array("direct", direct, like=true)))
    X = None
    if pilots is not None:
        X = ops.to_complex(check_array("pilots", pilots, like=true, min_ndim=2))
    known, (R, S, N) = admit_patterns(patterns, true), true.shape[-3:]
    if known.shape[1] != N or D.shape != true.shape[:-1] or (X is not None and len(X) != S):
        raise ValueError(
            f"A cascade of shape {tuple(true.shape)} needs patterns (K, {N}), pilots ({S}, T) and "
            f"a direct path of shape {tuple(true.shape[:-1])}."
        )
    batch, K = tuple(true.shape[: -3 - band_axes]), len(known)
    filters = Pilots(X, S if X is None else X.shape[1])
    columns = ops.to_double(tl.concatenate([true, D[..., None]], axis=-1))
    columns, scale = normalize(columns.reshape(math.prod(batch), -1, R, S, N + 1), 4)
    used = check_mask(
        "valid_blocks", True if valid_blocks is None else valid_blocks, (*batch, K), true
    )
    has_phases, F = check_flag("block_phase", block_phase), columns.shape[1]
    terms = tuple(has_phases and term.name == "block_phase" for term in TERMS)
    model = OneWayModel(
        known,
        Repeats(known),
        Timeline(known),
        SampleGrid(R, S, F),
        direct is not None,
        terms,
        0,
        filters.unmix,
    )
    sampled = columns if filters.mix is None else filters.mix @ columns
    errors = map_chunks(
        lambda part: least_errors(model, *part),
        (used.reshape(-1, K), flatten(sampled.swapaxes(1, 4), 3)),
        8 * problem_bytes(F, R, S, K, N),
    )
    level = admit_variance(noise_variance, batch, true) / scale**2
    parts = {"cascade": columns[..., :-1]} | (
        {} if direct is None else {"direct": columns[..., -1:]}
    )
    single = ops.is_single(true)
    return {
        name: ops.to_precision(level * errors[:, at] / squared_norm(x, 4), single=single).reshape(
            batch
        )
        for at, (name, x) in enumerate(parts.items())
    }
