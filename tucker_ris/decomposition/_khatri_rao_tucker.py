"""Tucker-4 with Khatri-Rao structure in its core and in its last two factors."""

from collections.abc import Sequence

import tensorly as tl

from .._checks import check_choice, check_count
from ..backend import Array, RandomState, check_memory, generator, on_input_device, ops
from ..tenalg import expand, map_chunks, merge_batch, normalize, split_batch, squared_norm
from ._arguments import Init, admit, admit_matrix, promote
from ._result import StructuredDecomposition
from ._status import warn_unconverged
from ._structured import Data, Model, Pair, generic_nullity, maximize_likelihood


def _admit_known(fixed_factors: Sequence[Array], tensor: Array) -> list[Array]:
    if not isinstance(fixed_factors, Sequence) or len(fixed_factors) != 2:
        raise ValueError("fixed_factors must be the two matrices (S1, S2).")
    known = [admit(f"fixed_factors[{i}]", S, 2, tensor) for i, S in enumerate(fixed_factors)]
    if any(S.ndim != 2 or S.shape[0] != tensor.shape[-2] for S in known):
        raise ValueError(
            f"fixed_factors must be matrices with K = {tensor.shape[-2]} rows, got shapes "
            f"{tuple(known[0].shape)} and {tuple(known[1].shape)}."
        )
    return known


def _admit_start(init: Init, model: Model, batch: tuple[int, ...], like: Array) -> Array | None:
    """Return a given start as the model's parameters."""
    if isinstance(init, str):
        check_choice("init", init, ("auto", "random"))
        return None
    if not isinstance(init, Sequence) or len(init) != 4:
        raise ValueError("init must be a name, or the four factors [A, B, G1, G2].")
    first, second = model.sides
    shapes = [
        (rows, side.rank)
        for rows, side in [(model.I, first), (model.J, second), (model.L, first), (model.L, second)]
    ]
    A, B, G1, G2 = (
        merge_batch(f"init[{i}]", admit_matrix(f"init[{i}]", init[i], shape, like), batch, 2)
        for i, shape in enumerate(shapes)
    )
    if any(map(ops.is_complex, (A, B, G1, G2))) and not ops.is_complex(like):
        raise ValueError("init is complex, but the tensor and the fixed factors are real.")
    theta = model.pack(Pair(A * first.scale, G1), Pair(B * second.scale, G2))
    return ops.cast(theta, like.dtype)


@on_input_device
def khatri_rao_tucker(
    tensor: Array,
    fixed_factors: Sequence[Array],
    *,
    init: Init = "auto",
    n_iter_max: int = 100,
    n_restarts: int | None = None,
    random_state: RandomState = None,
) -> StructuredDecomposition:
    r"""Fit a Tucker-4 model whose last two factors are row-wise Kronecker products.

    With a :class:`KhatriRaoCore`, :math:`S^T = S_2^T \diamond S_1^T` and
    :math:`G^T = G_2^T \diamond G_1^T`, every slice has rank one:

    .. math:: \mathcal{X}_{::kl} = a (b + v)^T + W, \quad
       a = A (S_1[k] \circ G_1[l]), \quad b = B (S_2[k] \circ G_2[l]).

    The fit is by maximum likelihood. :math:`W` and :math:`v` are white Gaussian noise, whose
    variances are estimated and may be zero. A step costs O(K L (I + J) (R1 + R2)). Fits that
    are worse than the noise allows are restarted, and finally flagged with a warning.

    Parameters
    ----------
    tensor : array, shape (..., I, J, K, L)
        Real or complex.
    fixed_factors : pair of arrays
        :math:`S_1` (K, R1) and :math:`S_2` (K, R2), shared by all problems.
    init : "auto", "random" or list
        A list holds the factors to try first, in the order of the result's.
    n_iter_max : int
        For each start.
    n_restarts : int, optional
        By default 15, or 2 for a large model.
    random_state : int or numpy generator, optional

    Returns
    -------
    StructuredDecomposition
        Matching columns of A and G1 trade a scale, as do those of B and G2, and matching rows
        of G1 and G2.

    Examples
    --------
    >>> from tucker_ris.decomposition import khatri_rao_tucker
    >>> rng = np.random.default_rng(0)
    >>> shapes = [(4, 2), (5, 3), (3, 2), (3, 3), (20, 2), (20, 3)]
    >>> A, B, G1, G2, S1, S2 = (rng.normal(size=shape) for shape in shapes)
    >>> tensor = np.einsum("iu,ku,lu,jd,kd,ld->ijkl", A, S1, G1, B, S2, G2)
    >>> bool(khatri_rao_tucker(tensor, (S1, S2), random_state=0).converged)
    True
    """
    check_count("n_iter_max", n_iter_max)
    if n_restarts is not None:
        check_count("n_restarts", n_restarts, 0)
    tensor = admit("tensor", tensor, 4)
    known = _admit_known(fixed_factors, tensor)
    tensor = promote(tensor, *known)
    batch, (I, J, K, L) = tuple(tensor.shape[:-4]), tensor.shape[-4:]

    def model_in(like: Array) -> Model:
        S1, S2 = (ops.cast(S, like.dtype) for S in known)
        return Model((S1, S2), (I, J), ops.eye(L, like))

    model = model_in(tensor)
    check_memory("khatri_rao_tucker", model.problem_bytes(), "Use fewer slices")
    nullity, _ = generic_nullity(model_in(ops.to_double(tensor[..., :1, :1, :1, :1])))
    if nullity > model.n_scales:
        raise ValueError(
            f"These sizes and fixed factors leave {nullity} directions free, where only "
            f"{model.n_scales} scales should be. The fixed factors need more distinct rows."
        )
    seed = int(generator(random_state, "start").integers(2**63))

    def solve(part: tuple[Array, Array | None]) -> tuple[Array, ...]:
        slices, scale = normalize(ops.contiguous(tl.moveaxis(part[0], -1, 1)), 4)
        rms = (squared_norm(slices, 4) / (I * J * K * L)) ** 0.5
        rms = rms + (rms == 0)
        unknown = ops.zeros((rms.shape[0], 2), rms) + float("inf")
        data = Data(slices * expand(1 / rms, 4), None, 0 * rms, unknown)
        first = init if part[1] is None else model.balance(part[1], scale * rms)
        fit = maximize_likelihood(model, data, first, seed, n_iter_max, n_restarts)
        (A, G1), (B, G2) = model.unpack(fit.theta)
        A, B = A * expand(scale * rms, 2) / model.sides[0].scale, B / model.sides[1].scale
        variance = ops.to_double(fit.verdict.sigma2) * ops.to_double(scale * rms) ** 2
        return A, B, G1, G2, fit.verdict.status, fit.n_iter, fit.verdict.misfit, variance

    problems = (merge_batch("tensor", tensor, batch, 4), _admit_start(init, model, batch, tensor))
    parts = split_batch(map_chunks(solve, problems, model.problem_bytes()), batch)
    warn_unconverged(parts[4])
    return StructuredDecomposition(list(parts[:4]), parts[4] == 0, *parts[4:])
