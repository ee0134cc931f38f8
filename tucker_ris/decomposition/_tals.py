"""Trilinear alternating least squares for the Khatri-Rao-structured core."""

import math
from collections.abc import Iterable
from itertools import chain, islice

import tensorly as tl

from .._checks import check_count
from .._status import Status, Wording, warn_unconverged
from ..backend import Array, ArrayLike, RandomState, check_memory, on_input_device, ops
from ..inference import Best, gravest
from ..tenalg import adjoint, flatten, kron, merge_batch, solve_gram, split_batch, squared_norm
from ._alternating import Solver, random_starts, svd_start
from ._arguments import Init, admit, admit_init, is_named, promote
from ._audience import Audience, Callback
from ._chance import beyond_chance
from ._core import KhatriRaoCore, core_product
from ._result import TuckerDecomposition
from ._search import StartOutcome, from_factors, search, sweeping
from ._stopping import StoppingRule
from .known_core.free_core import count_seen
from .known_core.gradients import LeastSquares, at_optimum
from .known_core.model import Factors


def tals_bytes(shape: tuple[int, ...], pairs: int, itemsize: int) -> int:
    """Return the working memory of one problem with data of shape (I, J, K, L)."""
    I, J, K, L = shape
    return itemsize * (9 * pairs**2 + 3 * (I * J + K) * L * pairs + 4 * I * J * K * L)


def _groups(gram: Array) -> Array:
    """Return (groups, size) indices of columns, such that different groups are orthogonal.

    Structured designs, such as DFT with Hadamard, fall into several groups of one size.
    """
    n, norm = gram.shape[0], ops.diagonal(gram).real ** 0.5
    linked = (abs(gram) > 16 * ops.eps(gram) * norm * norm[:, None]) | (ops.eye(n, norm) > 0)
    everything = labels = ops.arange(n, gram)
    while bool(((spread := ops.amax(linked * labels)) != labels).any()):
        labels = spread
    sizes = (labels == labels[:, None]).sum(-1)
    if bool((sizes != sizes[0]).any()):
        return everything[None]
    return tl.argsort(labels * n + everything, 0).reshape(-1, int(sizes[0]))


class FixedFactor:
    """The known factor S, and what follows from it alone."""

    def __init__(self, S: Array, core: KhatriRaoCore) -> None:
        self.S, self.conjugate, self.core = S, ops.contiguous(S.conj()), core
        R1, R2, pairs, _ = core.shape
        gram = adjoint(S) @ S
        self.gram = ops.contiguous(gram.reshape(R2, R1, R2, R1).swapaxes(1, 2))
        # A zero of the Gram matrix need not have a zero derivative.
        self.groups = ops.arange(pairs, gram)[None] if ops.is_tracked(S) else _groups(gram)
        self.ungroup = tl.argsort(self.groups.reshape(pairs), 0)
        rows, columns = self.groups[:, :, None], self.groups[:, None, :]
        self.blocks = gram[rows, columns]
        # Where each entry of those blocks lies in the flattened A^H A and B^H B.
        self.in_A = rows % R1 * R1 + columns % R1
        self.in_B = rows // R1 * R2 + columns // R1

    def prepare(self, X: Array) -> tuple[Array, Array]:
        """Return the data, and their product with S^H as (B, L, J, I, R2 R1)."""
        _, I, J, K, L = X.shape
        rows = X.swapaxes(-1, -2).swapaxes(1, 3).reshape(-1, K)
        return X, (rows @ self.conjugate).reshape(-1, L, J, I, self.S.shape[1])


def _update(gram: Array, rhs: Array) -> Array:
    return solve_gram(gram, rhs.swapaxes(-1, -2)).swapaxes(-1, -2)


def _update_last(known: FixedFactor, AHA: Array, BHB: Array, rhs: Array) -> tuple[Array, Array]:
    """Solve for G, one group of columns at a time; also return the diagonal of its Gram matrix."""
    (B, L, pairs), size = rhs.shape, known.groups.shape[1]
    gram = known.blocks * flatten(AHA, 2)[:, known.in_A] * flatten(BHB, 2)[:, known.in_B]
    grouped = rhs.swapaxes(1, 2)[:, known.groups].reshape(-1, size, L)
    G = solve_gram(gram.reshape(-1, size, size), grouped).reshape(B, pairs, L)
    diagonal = ops.diagonal(gram).real.reshape(B, 1, pairs)
    return ops.contiguous(G[:, known.ungroup].swapaxes(1, 2)), diagonal[..., known.ungroup]


def _sweep(
    known: FixedFactor, data: tuple[Array, Array], factors: Factors
) -> tuple[Factors, Array]:
    """Make the three pseudo-inverse updates, through their normal equations."""
    (X, SHX), (A, B, G) = data, factors
    (I, R1), (J, R2) = A.shape[-2:], B.shape[-2:]
    # Grams and data with the last two modes contracted; the first two updates share them.
    GHG = (adjoint(G) @ G).reshape(-1, R2, R1, R2, R1).swapaxes(2, 3)
    pair_gram = (known.gram * GHG).reshape(-1, R2 * R2, R1 * R1)
    pair_data = (SHX * G.conj()[:, :, None, None, :]).sum(1).reshape(-1, J, I, R2, R1)

    gram = ((adjoint(B) @ B).reshape(-1, 1, R2 * R2) @ pair_gram).reshape(-1, R1, R1)
    A = _update(gram, (pair_data * B.conj()[:, :, None, :, None]).sum(1).sum(2))

    AHA = adjoint(A) @ A
    gram = (pair_gram @ AHA.reshape(-1, R1 * R1, 1)).reshape(-1, R2, R2)
    B = _update(gram, (pair_data * A.conj()[:, None, :, None, :]).sum(2).sum(-1))

    rhs = (SHX.reshape(*SHX.shape[:2], J * I, -1) * kron(B.conj(), A.conj())[:, None]).sum(2)
    G, weight = _update_last(known, AHA, adjoint(B) @ B, rhs)

    # The normal equations give the error for free, unless it drowns in their rounding.
    energy = squared_norm(X, 4)
    error = energy - ops.vecdot(flatten(G, 2), flatten(rhs, 2)).real
    clear = error > 1e9 * ops.eps(X) * (energy + flatten(ops.abs2(G) * weight, 2).sum(-1))
    if not bool(clear.all()):
        error = tl.where(clear, error, squared_norm(X - core_product(A, B, known.S, G), 4))
    return (A, B, G), error


def _search(
    known: FixedFactor,
    tensor: Array,
    starts: Iterable[Factors],
    rule: StoppingRule,
    audience: Audience,
) -> tuple[Best[StartOutcome], Array]:
    size = tals_bytes(tuple(tensor.shape[1:]), known.S.shape[1], tensor.dtype.itemsize)
    solver = Solver(lambda data, _, U: _sweep(known, data, U), rule, size, known.prepare)
    return search(sweeping(solver, tensor, None), map(from_factors, starts), tensor, audience)


def solve_tals(
    known: FixedFactor,
    tensor: Array,
    starts: Iterable[Factors],
    rule: StoppingRule,
    batch: tuple[int, ...],
) -> TuckerDecomposition:
    """Run TALS on admitted data with one batch axis, from starts that hold A, B and G.

    The fit is left for the caller to judge: ``converged`` only says that the sweeps stopped.
    """
    best, errors = split_batch(_search(known, tensor, starts, rule, Audience()), batch)
    (A, B, G), fit = best.fit.factors, best.fit
    return TuckerDecomposition([A, B, known.S, G], fit.stopped, fit.n_iter, errors, known.core)


def _tensor(known: tuple[Array, ...], factors: Factors) -> Array:
    A, B, G = factors
    return core_product(A, B, known[0], G)


def _grams(known: tuple[Array, ...], factors: Factors) -> list[Array]:
    """Return the normal matrices of the three updates."""
    SHS, AHA, BHB, GHG = (adjoint(U) @ U for U in (*known, *factors))
    R1, R2 = AHA.shape[1], BHB.shape[1]
    pairs = (SHS * GHG).reshape(-1, R2, R1, R2, R1)
    of_A = (pairs * BHB[:, :, None, :, None]).sum(3).sum(1)
    of_B = (pairs * AHA[:, None, :, None, :]).sum(4).sum(2)
    return [of_A, of_B, SHS * kron(BHB, AHA)]


def _status(fit: StartOutcome, tensor: Array, rule: StoppingRule) -> Array:
    unknowns, left = [math.prod(U.shape[1:]) for U in fit.factors], fit.error**2
    count = count_seen(ops.detach(tensor), None)
    weak = ~beyond_chance(1 - left, left, count, unknowns, ops.is_complex(tensor))
    finished = fit.is_finished(rule)
    return gravest({Status.ITERATION_LIMIT: ~finished, Status.WEAK_SIGNAL: finished & weak})


def _admit_core(core: KhatriRaoCore | None, pairs: int) -> KhatriRaoCore:
    if core is None:
        if math.isqrt(pairs) ** 2 != pairs:
            raise ValueError(
                f"fixed_factor has {pairs} columns, which is not a square. Give the two ranks "
                "as core=KhatriRaoCore(R1, R2)."
            )
        return KhatriRaoCore(math.isqrt(pairs), math.isqrt(pairs))
    if not isinstance(core, KhatriRaoCore) or core.shape[2] != pairs:
        raise ValueError(
            f"core must be a KhatriRaoCore whose ranks multiply to {pairs}, the number of "
            "columns of fixed_factor."
        )
    return core


@on_input_device
def tals(
    tensor: ArrayLike,
    fixed_factor: ArrayLike,
    core: KhatriRaoCore | None = None,
    *,
    init: Init = "random",
    n_iter_max: int = 500,
    tol: float = 1e-6,
    stopping: str = "relative",
    random_state: RandomState = None,
    callback: Callback | None = None,
    n_restarts: int = 0,
    verbose: bool | int = False,
) -> TuckerDecomposition:
    r"""Fit a Tucker-4 model with a :class:`KhatriRaoCore` and a known third factor.

    .. math:: \min_{A, B, G}
       \Vert \mathcal{X} - \mathcal{R} \times_1 A \times_2 B \times_3 S \times_4 G \Vert_F^2

    The iterates are those of :func:`constrained_tucker` on the dense core, rank-deficient
    cases included, but come from Gram matrices such as
    :math:`(S^H S) \circ (B^H B \otimes A^H A)`. A Gram matrix squares the condition number,
    so singular values below about the square root of the rounding error count as zero.

    A fit has converged if the sweeps stopped, and it explains more than it would of pure noise. It
    may still be a local minimum; ``n_restarts`` looks for a better one.

    Parameters
    ----------
    tensor : array, shape (..., I, J, K, L)
    fixed_factor : array, shape (K, R1 R2)
        :math:`S`, shared by all problems.
    core : KhatriRaoCore, optional
        Needed only if :math:`R_1 \neq R_2`.
    init, n_iter_max, tol, stopping, random_state, callback, verbose
        As in :func:`constrained_tucker`, but ``init="random"`` draws the factors themselves.
    n_restarts : int
        As in :func:`constrained_tucker`, but none by default, as in the published algorithm.

    Returns
    -------
    TuckerDecomposition
        Its factors are A (..., I, R1), B (..., J, R2), S and G (..., L, R1 R2).

    See Also
    --------
    khatri_rao_tucker, constrained_tucker, KhatriRaoCore

    Examples
    --------
    >>> from tucker_ris.decomposition import KhatriRaoCore, tals
    >>> rng = np.random.default_rng(0)
    >>> core = KhatriRaoCore(2, 3)
    >>> factors = [rng.normal(size=shape) for shape in [(4, 2), (5, 3), (20, 6), (3, 6)]]
    >>> fit = tals(core.to_tensor(factors), factors[2], core, random_state=0)
    >>> bool(fit.errors[-1] < 1e-10)
    True
    """
    rule = StoppingRule(n_iter_max, tol, stopping)
    tensor = admit("tensor", tensor, 4)
    batch, (I, J, K, L) = tuple(tensor.shape[:-4]), tensor.shape[-4:]
    S = admit("fixed_factor", fixed_factor, 2, tensor)
    if S.ndim != 2 or S.shape[0] != K:
        raise ValueError(f"fixed_factor must have shape ({K}, R1 R2), got {tuple(S.shape)}.")
    core = _admit_core(core, S.shape[1])
    R1, R2, pairs, _ = core.shape
    free = {0: (I, R1), 1: (J, R2), 3: (L, pairs)}
    given = admit_init(init, free, 4, tensor)
    tensor = promote(tensor, S, *given.values())
    size = tals_bytes((I, J, K, L), pairs, tensor.dtype.itemsize)
    check_memory(
        f"tals with ranks {R1} and {R2}", size, "Use khatri_rao_tucker(), which scales linearly"
    )
    known = FixedFactor(ops.cast(S, tensor.dtype), core)
    n_starts = 1 + check_count("n_restarts", n_restarts, 0)
    drawn = random_starts(given, free, batch, tensor, random_state)
    tensor = merge_batch("tensor", tensor, batch, 4)
    if by_svd := is_named(init, "svd"):
        drawn = chain([svd_start(tensor, list(free), next(drawn))], drawn)

    def arrange(factors: Factors) -> list[Array]:
        return [*factors[:2], known.S, factors[2]]

    audience = Audience(callback, verbose, batch, arrange)
    best, errors = _search(known, tensor, islice(drawn, n_starts), rule, audience)
    # Sweeps that were cut short have the gradient of those sweeps, if their start is a constant.
    unrolled = ~best.fit.stopped & ((best.fit.start > 0) | (not by_svd))
    problem = LeastSquares(tensor, None, (known.S,), _tensor, _grams)
    factors, errors = at_optimum(problem, best.fit.factors, errors, ~unrolled)
    factors, errors, best, status = split_batch(
        (factors, errors, best, _status(best.fit, tensor, rule)), batch
    )
    with audience.expecting(rule):
        warn_unconverged(status, describe=Wording.DECOMPOSITION)
    return TuckerDecomposition(
        arrange(factors),
        status == 0,
        best.fit.n_iter,
        errors,
        core,
        status,
        n_starts=best.n_starts,
        n_agreeing=best.votes.in_favour,
    )
