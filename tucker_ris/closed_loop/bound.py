"""The Cramér-Rao bound, in the terms in which estimates are scored."""

import math
import warnings
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import tensorly as tl

from .._checks import check_choice, check_flag
from .._status import ConvergenceWarning
from ..backend import (
    Array,
    ArrayLike,
    ResultArray,
    check_mask,
    check_memory,
    get_config,
    on_input_device,
    ops,
    threads_for,
)
from ..likelihood import ALL_TERMS, SMALL_MODEL, Model, Solution, Terms, error_directions
from ..link import Channels, Link, Protocol, Variances, admit_channels, admit_variances, signals_of
from ..tenalg import (
    across,
    choose,
    expand,
    flatten,
    map_chunks,
    normalize,
    peak,
    repeated,
    split_batch,
    squared_norm,
    tree_map,
    update,
)
from . import error_energy as _error_energy
from .error_energy import LinkErrors, over_band
from .identifiability import require_identifiable
from .receiver import Receiver, least_bytes, receiver_for

ALIGNMENTS = ("best", "reference")
QUANTITIES = ("H_d", "G_d", "H_u", "G_u", "cascade_d", "cascade_u")
DIRECT_QUANTITIES = ("D_d", "D_u")
# The additive noise over the forwarded one. Below this the information is singular to rounding.
_LEAST_NOISE_RATIO = 1e-9

Errors = tuple[tuple[LinkErrors, LinkErrors], ...]  # For each alignment, both directions.


class Cases(NamedTuple):
    """The problems to bound, with one batch axis."""

    links: tuple[Link, Link]
    noise_variance: Variances
    valid_blocks: Array | None
    has_direct: Array
    has_block_phase: Array


def check_bound(protocol: Protocol, terms: Terms, known_H: bool = False) -> None:
    """Refuse a protocol that has no bound, or none within the memory budget."""
    what, remedy = f"The bound with {protocol}", "Use fewer blocks, or give a sweep bound=False"
    check_memory(what, least_bytes(protocol), remedy)
    require_identifiable(protocol, "ml", terms, known_H)
    model = receiver_for(protocol, single=False).model_for(terms, known_H)
    check_memory(what, model.problem_bytes(), remedy)


def errors_of_changes(
    receiver: Receiver, model: Model, theta: Array, errors: Array, alignments: Sequence[str]
) -> Errors:
    """Return the summed relative errors that (B, n, size) small changes of ``theta`` make."""
    truth = tree_map(lambda x: x[:, None], receiver.to_pairs(model, theta))
    changes = split_batch(
        receiver.to_pairs(model, errors.reshape(-1, model.size)), errors.shape[:2]
    )
    return tuple(
        (
            align(truth[0], changes[0], model.sides[0].rank),
            align(truth[1], changes[1], model.sides[0].rank),
        )
        for align in (getattr(_error_energy, name) for name in alignments)
    )


def _errors_at(
    receiver: Receiver,
    model: Model,
    alignments: Sequence[str],
    exact: bool,
    part: tuple[Array, Array, Array, Array | None],
) -> Errors:
    """Return the bounds for the model's parameters, its variances (B,) and (B, L), and weights."""
    theta, sigma2, nu, weights = part
    noisy = (nu.sum(-1) > 0) | (sigma2 > 0)
    forwarded = (nu * ops.abs2(model.fibres(theta)[0]).sum(2).mean(-1)).mean(-1)
    sigma2 = ops.at_least(sigma2 + 1.0 * ~noisy, _LEAST_NOISE_RATIO * forwarded)
    errors, reliable = error_directions(model, theta, sigma2, nu, weights, exact=exact)
    if not bool((reliable | ~noisy).all()):
        warnings.warn(
            "Some channels are so ill conditioned that their bound is only a lower limit.",
            ConvergenceWarning,
            stacklevel=2,
        )
    found = errors_of_changes(receiver, model, theta, errors, alignments)
    return tree_map(lambda x: x * expand(noisy, x.ndim - 1), found)


def _bound_model(
    receiver: Receiver, model: Model, alignments: Sequence[str], exact_up_to: float, cases: Cases
) -> Errors:
    theta, up, down = model.normalize(receiver.to_parameters(model, cases.links))
    nu = ops.broadcast_to((cases.noise_variance[0] / down**2)[:, None], (len(theta), model.L))
    weights = None if cases.valid_blocks is None else ops.cast(cases.valid_blocks, nu.dtype)
    exact = model.size <= exact_up_to and model.matrix_bytes() <= get_config().memory_budget
    return map_chunks(
        partial(_errors_at, receiver, model, alignments, exact),
        (theta, cases.noise_variance[1] / (up * down) ** 2, nu, weights),
        model.matrix_bytes() if exact else model.problem_bytes(),
    )


def bound_cases(
    protocol: Protocol, cases: Cases, known_H: bool, alignments: Sequence[str], exact_up_to: float
) -> Errors:
    """Bound each problem in its own model; exactly if that has so few parameters, and fits."""
    receiver, like = receiver_for(protocol, single=False), cases.links[0].G
    unknown = ops.zeros(like.shape[:2], cases.noise_variance[0]) + math.nan
    found: Errors = ((LinkErrors(*(unknown[:, 0],) * 4, unknown),) * 2,) * len(alignments)
    with ops.quiet(), threads_for(protocol.n_blocks * protocol.n_ris**2):
        for terms in ALL_TERMS:
            where = (cases.has_direct == terms.offset) & (cases.has_block_phase == terms.phases)
            bound = partial(
                _bound_model, receiver, receiver.model_for(terms, known_H), alignments, exact_up_to
            )
            found = update(where, bound, tree_map(ops.detach, cases), found)
    return tree_map(lambda x: ops.to_precision(x, single=ops.is_single(like)), found)


def expected_errors(
    protocol: Protocol, cases: Cases, known_H: bool
) -> tuple[LinkErrors, LinkErrors]:
    """Return the bound where estimates stand for the truth; one, where their noise is unknown."""
    down, up = cases.noise_variance
    usable = ops.isfinite(down + up)
    # The others get harmless values, so that they cannot hold up the solver.
    cases = cases._replace(
        links=choose(usable, cases.links, tree_map(ops.ones_like, cases.links)),
        noise_variance=(tl.where(usable, down, 0.0), tl.where(usable, up, 0.0)),
    )
    (found,) = bound_cases(protocol, cases, known_H, ("expected",), SMALL_MODEL)
    return tree_map(
        lambda x: ops.at_most(x, 1.0), choose(usable, found, tree_map(ops.ones_like, found))
    )


def by_quantity(down: LinkErrors, up: LinkErrors, channels: Channels) -> dict[str, Array]:
    """Name the errors as :func:`nmse` does."""
    named = dict(
        zip(QUANTITIES, (down.H, down.G, up.H, up.G, down.cascade, up.cascade), strict=True)
    )
    direct = zip(DIRECT_QUANTITIES, (down.D, up.D), strict=True)
    return named | {name: x for name, x in direct if getattr(channels, name) is not None}


def distance_over_bound(protocol: Protocol, theta: Array, reference: Solution) -> Array:
    """Return how far parameters are from a fit, in units of the bound there, on the worse link."""
    receiver, verdict = receiver_for(protocol, single=False), reference.verdict
    model = receiver.model

    def measure(part: tuple[Array, ...]) -> Array:
        other, centre, sigma2, nu = map(ops.to_double, part)
        (least,) = _errors_at(receiver, model, ("best",), True, (centre, sigma2, nu, None))
        ratios = []
        for *pairs, bound in zip(
            *(receiver.to_pairs(model, x) for x in (other, centre)), least, strict=True
        ):
            x, y = (flatten(pair.columns(), 2) for pair in pairs)
            left = squared_norm(across(normalize(x, 1)[0], y), 2)
            ratios.append(left / (squared_norm(y, 2) * bound.cascade))
        return ops.at_least(*ratios)

    problems = (theta, reference.theta, verdict.sigma2, verdict.nu)
    return map_chunks(measure, problems, model.matrix_bytes())


def bounds(
    channels: Channels,
    protocol: Protocol,
    noise_variance: Variances,
    alignments: Sequence[str],
    block_phase: bool = False,
    valid_blocks: ArrayLike | None = None,
    known_H: bool = False,
) -> list[dict[str, Array]]:
    """Return the bound under each alignment, from one Fisher matrix."""
    (down, up), batch = admit_channels(channels, protocol), channels.batch_shape
    signals_of(protocol, down.H)
    links, F = channels.link_shape, math.prod(batch[len(channels.link_shape) :])
    variances = admit_variances(noise_variance, links, down.H)
    valid, K = None, protocol.n_blocks
    if valid_blocks is not None:
        valid = check_mask("valid_blocks", valid_blocks, (*links, K), down.H).reshape(-1, K)
    variances, valid = repeated((variances, valid), F)
    never = variances[0] < 0
    direct = (
        never if down.D is None or up.D is None else (peak(down.D, 2) > 0) | (peak(up.D, 2) > 0)
    )
    terms = Terms(bool(direct.any()), check_flag("block_phase", block_phase))
    check_bound(protocol, terms, check_flag("known_H", known_H))
    cases = Cases((down, up), variances, valid, direct, never | block_phase)
    found = split_batch(bound_cases(protocol, cases, known_H, alignments, math.inf), batch)
    named = [by_quantity(*errors, channels) for errors in found]
    return named if channels.frequencies is None else [over_band(channels, x) for x in named]


@on_input_device
def cramer_rao_bound(
    channels: Channels,
    protocol: Protocol,
    noise_variance: Variances,
    alignment: str = "best",
    *,
    block_phase: bool = False,
    valid_blocks: ArrayLike | None = None,
    known_H: bool = False,
) -> dict[str, ResultArray]:
    r"""Return the least NMSE that an unbiased estimator can reach on the filtered tensor.

    The columns of a slice are :math:`\mathcal{CN}(a b_j, \sigma_w^2 I + \sigma_v^2 a a^H)`. The
    Slepian-Bangs formula, with its covariance term and known variances, gives the Fisher matrix
    :math:`F`. If :math:`A` removes the ambiguities from a small error, as :func:`nmse` does,

    .. math:: \mathrm{NMSE}(\Omega) \ge \operatorname{tr}(A F^\dagger A^H) / \Vert\Omega\Vert^2.

    The work is in double precision. While :math:`F` fits the memory budget, by default up to
    about N = 130, the trace is exact and costs :math:`N^3`. Above, it is the mean over eight
    seeded errors of covariance :math:`F^\dagger`, each found without a matrix. That is within
    about 0.3 dB, or 1 dB where a few directions hold most of the error.

    Parameters
    ----------
    channels : Channels
        If they have a direct path, it is among the unknowns. The bound of a band is that of its
        subcarriers estimated alone, which a wideband estimate beats by using its delay profiles.
    protocol : Protocol
    noise_variance : (downlink, uplink) pair of floats or arrays of shape (...)
    alignment : {"best", "reference"}
        As in :func:`nmse`.
    block_phase : bool
        Whether each block has an unknown phase.
    valid_blocks : bool array, shape (..., K), optional
        False for each block that is lost.
    known_H : bool
        Whether H_d and H_u are known.

    Returns
    -------
    dict of str to arrays of shape (...)
        With the keys of :func:`nmse`, as linear ratios. Channels that the protocol cannot
        determine have a very large bound.

    Raises
    ------
    IdentifiabilityError, MemoryBudgetError

    See Also
    --------
    expected_nmse, nmse, cramer_rao_bound_one_way

    Examples
    --------
    >>> protocol, channels = tr.design_protocol(), tr.rayleigh_channels(random_state=0)
    >>> capture = tr.simulate(channels, protocol, snr_db=20)
    >>> bound = tr.cramer_rao_bound(channels, protocol, capture.noise_variance)
    >>> bool(-35 < 10 * np.log10(bound["cascade_d"]) < -32)
    True
    """
    alignments = [check_choice("alignment", alignment, ALIGNMENTS)]
    return bounds(
        channels, protocol, noise_variance, alignments, block_phase, valid_blocks, known_H
    )[0]
