"""The Cramér-Rao bound, in the terms in which estimates are scored."""

from collections.abc import Sequence

import tensorly as tl

from .._checks import check_choice
from ..backend import Array, check_memory, on_input_device, ops
from ..decomposition._structured import Fit, Pair, information_at
from ..link import (
    Channels,
    Protocol,
    Variances,
    admit_channels,
    admit_variances,
    rank_problems,
    signals_of,
)
from ..tenalg import (
    expand,
    flatten,
    map_chunks,
    normalize,
    pinv,
    split_batch,
    squared_norm,
    tree_map,
)
from ._identifiability import IdentifiabilityError, require_identifiable
from ._receiver import Receiver, receiver_for

ALIGNMENTS = ("best", "reference")
QUANTITIES = ("H_d", "G_d", "H_u", "G_u", "cascade_d", "cascade_u")


def _bound_bytes(protocol: Protocol) -> int:
    model = receiver_for(protocol, single=False).model
    return model.matrix_bytes() + 96 * model.size**2


def check_bound_memory(protocol: Protocol) -> int:
    """Return the working memory of one problem's bound, or refuse it."""
    if problems := rank_problems(protocol):
        raise IdentifiabilityError(" ".join(problems))
    size, N = _bound_bytes(protocol), protocol.n_ris
    order = 4 * N * (protocol.n_bs + protocol.n_ut)
    alternative = (
        "Bound a smaller surface with the same K / N, whose NMSE on Rayleigh channels is nearly "
        "the same, or give a sweep bound=False"
    )
    check_memory(
        f"The bound with N = {N}, whose Fisher matrix has order {order},", size, alternative
    )
    return size


def _error_factor(receiver: Receiver, theta: Array, sigma2: Array, nu: Array) -> Array:
    """Return (B, 2n, n) changes of the parameters whose outer products sum to their covariance.

    A slight ridge gives the invisible scales a huge variance. It cancels in the alignment, which
    is exact to rounding when applied to this factor, and would not be on the covariance itself.
    """
    model = receiver.model
    a, _ = model.fibres(theta)
    sigma2 = ops.at_least(sigma2, 1e-9 * (nu * ops.abs2(a).sum(2).mean(-1)).mean(-1))
    F = information_at(model, theta, sigma2, expand(nu, 2)).real_matrix()
    diagonal = ops.diagonal(F)
    root = (diagonal + 1e-30 * ops.amax(diagonal)[:, None] + ops.tiny(F)) ** -0.5
    F = F * (root[:, :, None] * root[:, None, :]) + 1e-12 * ops.eye(F.shape[-1], F)
    lower = ops.cholesky(F)
    if not bool(ops.isfinite(lower).all()):  # Rounding outweighed the ridge.
        lack = ops.at_least(-ops.eigvalsh(ops.where_finite(F))[:, 0], 0.0)
        lower = ops.cholesky(F + expand(2 * lack + 1e-13, 2) * ops.eye(F.shape[-1], F))
    factor = ops.lower_inverse(lower) * (root[:, None, :] * 0.5**0.5)
    return factor[..., : model.size] + 1j * factor[..., model.size :]


def _without(direction: Array, change: Array) -> Array:
    """Remove the part of ``change`` along ``direction``, on the last axis."""
    share = ops.vecdot(direction, change) / (squared_norm(direction, 1) + ops.tiny(change))
    return change - direction * share[..., None]


def _cascade(truth: Pair, change: Pair) -> Pair:
    """Split the change of a cascade into two orthogonal parts, of the shapes of H and G."""
    H, G = truth
    H_norm, G_norm = (ops.abs2(x).sum(-2)[..., None, :] ** 0.5 for x in truth)
    along = (H.conj() * change.H).sum(-2)[..., None, :] / (H_norm**2 + ops.tiny(H))
    return Pair((change.H - H * along) * G_norm, (change.G + G * along) * H_norm)


def _energy(*parts: Array) -> Array:
    return sum(squared_norm(x, x.ndim - 1) for x in parts)


def _best(truth: Pair, change: Pair) -> tuple[Array, Array, Array]:
    """Return the energy that the best scaling leaves of errors in H, G and their cascade."""
    (H, G), (L, N) = truth, truth.G.shape[-2:]
    by_row = ops.eye(L, G)[:, :, None] * G
    by_column = ops.eye(N, G)[:, None, :] * G
    scalings = flatten(tl.concatenate([by_row, by_column], axis=1), 2)
    scalings = scalings * expand((squared_norm(scalings, 1) + ops.tiny(G)) ** -0.5, 1)
    dG = flatten(change.G, 2)
    across, along = _cascade(truth, change)
    return (
        _energy(_without(H.swapaxes(-1, -2), change.H.swapaxes(-1, -2))),
        _energy(dG - (dG @ pinv(scalings)) @ scalings),
        _energy(across, _without(G * ops.abs2(H).sum(-2)[..., None, :] ** 0.5, along)),
    )


def _reference(truth: Pair, change: Pair) -> tuple[Array, Array, Array]:
    """Return the same energies, when the first row of H and first column of G are known."""
    H, G = truth
    column = change.H[..., :1, :] / H[..., :1, :]
    dH, dG = change.H - H * column, change.G + G * column
    dG = dG - G * (dG[..., :1] / G[..., :1])
    return _energy(dH), _energy(dG), _energy(*_cascade(truth, Pair(dH, dG)))


def _bound_at(
    receiver: Receiver, alignments: Sequence[str], theta: Array, sigma2: Array, nu: Array
) -> tuple[tuple[Array, ...], ...]:
    """Return the bounds for the model's parameters and its variances, (B,) and (B, L)."""
    model, noisy = receiver.model, (nu.sum(-1) > 0) | (sigma2 > 0)
    factor = _error_factor(receiver, theta, sigma2 + 1.0 * ~noisy, nu)
    B = theta.shape[0]
    truth = [x[:, None] for x in receiver.to_channels(theta)]
    changes = [
        x.reshape(B, -1, *x.shape[1:]) for x in receiver.to_channels(factor.reshape(-1, model.size))
    ]

    def link(alignment: str, index: slice) -> list[Array]:
        pair = Pair(*truth[index])
        errors = (_best if alignment == "best" else _reference)(pair, Pair(*changes[index]))
        return [
            noisy * error / _energy(x)
            for error, x in zip(errors, (*pair, pair.columns()), strict=True)
        ]

    links = [(link(name, slice(0, 2)), link(name, slice(2, 4))) for name in alignments]
    return tuple((*down[:2], *up[:2], down[2], up[2]) for down, up in links)


def _bound(
    receiver: Receiver, alignments: Sequence[str], matrices: tuple[Array, ...], variances: Variances
) -> tuple[tuple[Array, ...], ...]:
    model = receiver.model
    first, second = model.unpack(receiver.to_parameters(matrices))
    (H1, s0), (G1, s1), (H2, s2), (G2, s3) = (normalize(x, 2) for x in (*first, *second))
    nu, sigma2 = variances[0] / (s2 * s3) ** 2, variances[1] / (s0 * s1 * s2 * s3) ** 2
    theta, nu = model.pack(Pair(H1, G1), Pair(H2, G2)), ops.broadcast_to(nu[:, None], G1.shape[:2])
    return _bound_at(receiver, alignments, theta, sigma2, nu)


def distance_over_bound(protocol: Protocol, theta: Array, reference: Fit) -> Array:
    """Return how far parameters are from a fit, in units of the bound there, on the worse link."""
    receiver, verdict = receiver_for(protocol, single=False), reference.verdict

    def measure(part: tuple[Array, ...]) -> Array:
        other, centre, sigma2, nu = map(ops.to_double, part)
        ratios, (least,) = [], _bound_at(receiver, ("best",), centre, sigma2, nu)
        for link, bound in zip((slice(0, 2), slice(2, 4)), least[4:], strict=True):
            x, y = (
                flatten(Pair(*receiver.to_channels(t)[link]).columns(), 2) for t in (other, centre)
            )
            x = normalize(x, 1)[0]
            ratios.append(_energy(_without(x, y)) / (_energy(y) * bound))
        return ops.at_least(*ratios)

    problems = (theta, reference.theta, verdict.sigma2, verdict.nu)
    return map_chunks(measure, problems, _bound_bytes(protocol))


def bounds(
    channels: Channels, protocol: Protocol, noise_variance: Variances, alignments: Sequence[str]
) -> list[dict[str, Array]]:
    """Return the bound under each alignment, from one Fisher matrix."""
    matrices = tuple(ops.detach(x) for x in admit_channels(channels, protocol))
    signals_of(protocol, matrices[0])
    variances = admit_variances(noise_variance, channels.batch_shape, matrices[0])
    size = check_bound_memory(protocol)
    require_identifiable(protocol)
    receiver, single = receiver_for(protocol, single=False), ops.is_single(matrices[0])
    problems = (matrices, tree_map(ops.detach, variances))
    with ops.quiet():
        found = map_chunks(lambda part: _bound(receiver, alignments, *part), problems, size)
    found = tree_map(lambda x: ops.to_precision(x, single=single), found)
    return [dict(zip(QUANTITIES, x, strict=True)) for x in split_batch(found, channels.batch_shape)]


@on_input_device
def cramer_rao_bound(
    channels: Channels, protocol: Protocol, noise_variance: Variances, alignment: str = "best"
) -> dict[str, Array]:
    r"""Return the least NMSE that an unbiased estimator can reach on the filtered tensor.

    The columns of a slice are :math:`\mathcal{CN}(a b_j, \sigma_w^2 I + \sigma_v^2 a a^H)`. The
    Slepian-Bangs formula, with its covariance term and known variances, gives the Fisher matrix
    :math:`F`. If :math:`A` removes the ambiguities from a small error, as :func:`nmse` does,

    .. math:: \mathrm{NMSE}(\Omega) \ge \operatorname{tr}(A F^\dagger A^H) / \Vert\Omega\Vert^2.

    The work is in double precision and grows as :math:`N^3`.

    Parameters
    ----------
    channels : Channels
    protocol : Protocol
    noise_variance : (downlink, uplink) pair of floats or arrays of shape (...)
    alignment : {"best", "reference"}
        As in :func:`nmse`.

    Returns
    -------
    dict of str to arrays of shape (...)
        With the keys of :func:`nmse`, as linear ratios. Channels that the protocol cannot
        determine have a very large bound.

    Raises
    ------
    IdentifiabilityError, MemoryBudgetError

    Examples
    --------
    >>> protocol, channels = tr.design_protocol(), tr.rayleigh_channels(random_state=0)
    >>> capture = tr.simulate(channels, protocol, snr_db=20)
    >>> bound = tr.cramer_rao_bound(channels, protocol, capture.noise_variance)
    >>> bool(-35 < 10 * np.log10(bound["cascade_d"]) < -32)
    True
    """
    return bounds(
        channels, protocol, noise_variance, [check_choice("alignment", alignment, ALIGNMENTS)]
    )[0]
