"""Tucker-4 with Khatri-Rao structure in its core and in its last two factors."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import tensorly as tl

from .._checks import check_choice, check_count
from .._status import warn_unconverged
from ..backend import (
    Array,
    ArrayLike,
    RandomState,
    check_array,
    check_finite,
    check_mask,
    check_memory,
    generator,
    on_input_device,
    ops,
    threads_for,
)
from ..likelihood import (
    Data,
    Family,
    Guess,
    Model,
    Pair,
    Roles,
    Search,
    Terms,
    admit_terms,
    examine,
    maximize_likelihood,
    unit_columns,
)
from ..tenalg import expand, map_chunks, merge_batch, normalize, split_batch, squared_norm
from ._arguments import Init, admit, admit_matrix, factors_of, promote
from ._result import StructuredDecomposition


class _Problems(NamedTuple):
    tensor: Array
    seen: Array | None
    known: tuple[Array | None, Array | None]
    start: Array | None


def _admit_known(fixed_factors: Sequence[ArrayLike], tensor: Array) -> list[Array]:
    if not isinstance(fixed_factors, Sequence) or len(fixed_factors) != 2:
        raise ValueError("fixed_factors must be the two matrices (S1, S2).")
    known = [admit(f"fixed_factors[{i}]", S, 2, tensor) for i, S in enumerate(fixed_factors)]
    if any(S.ndim != 2 or S.shape[0] != tensor.shape[-2] for S in known):
        raise ValueError(
            f"fixed_factors must be matrices with K = {tensor.shape[-2]} rows, got shapes "
            f"{tuple(known[0].shape)} and {tuple(known[1].shape)}."
        )
    return known


def _admit_mask(mask: Any, tensor: Array) -> Array:
    """Return which indices of the third mode were seen, as (..., K)."""
    batch, K = tuple(tensor.shape[:-4]), tensor.shape[-2]
    shape = tuple(mask.shape) if hasattr(mask, "shape") else (len(mask),)
    if shape in ((K,), (*batch, K)):
        return check_mask("mask", mask, (*batch, K), tensor)
    entries = check_mask("mask", mask, tuple(tensor.shape), tensor)
    if not bool((entries == entries[..., :1, :1, :, :1]).all()):
        raise ValueError(
            "mask must keep or drop all entries of one index k together. For any other mask, use "
            "constrained_tucker."
        )
    return entries[..., 0, 0, :, 0]


def _admit_matrices(
    name: str, matrices: Sequence[ArrayLike | None], shapes: Sequence[tuple[int, int]], like: Array
) -> list[Any]:
    """Return factors with one batch axis, in the dtype of the tensor ``like``. None stays None."""
    admitted: list[Any] = []
    for index, (given, shape) in enumerate(zip(matrices, shapes, strict=True)):
        label, x = f"{name}[{index}]", None
        if given is not None:
            x = merge_batch(label, admit_matrix(label, given, shape, like), like.shape[:-4], 2)
            if ops.is_complex(x) and not ops.is_complex(like):
                raise ValueError(
                    f"{name} is complex, but the tensor and the fixed factors are real."
                )
            x = ops.cast(x, like.dtype)
        admitted.append(x)
    return admitted


def _shapes(model: Model) -> list[tuple[int, int]]:
    first, second = (side.rank for side in model.sides)
    return [(model.I, first), (model.J, second), (model.L, first), (model.L, second)]


def _admit_start(init: Init, model: Model, like: Array) -> tuple[Array | None, Terms]:
    """Return a given start as parameters, and the terms of their model."""
    if isinstance(init, str):
        check_choice("init", init, ("auto", "random"))
        return None, model.terms
    factors = factors_of(init)
    if factors is None or len(factors) != 4 or any(x is None for x in factors):
        raise ValueError("init must be a name, an earlier result, or the factors [A, B, G1, G2].")
    A, B, G1, G2 = _admit_matrices("init", factors, _shapes(model), like)
    pairs = [
        Pair(A * model.sides[0].scale[: A.shape[-1]], G1),
        Pair(B * model.sides[1].scale[: B.shape[-1]], G2),
    ]
    if (offsets := getattr(init, "offsets", None)) is not None:
        shapes = [(model.I, model.L), (model.J, model.L)]
        pairs = list(
            map(Pair.with_offset, pairs, _admit_matrices("offsets", offsets, shapes, like))
        )
    return model.pack(*pairs), Terms(offsets is not None, getattr(init, "phases", None) is not None)


def _require_determined(model: Model) -> None:
    findings = examine(model)
    if findings.hidden:
        raise ValueError(
            f"These sizes and fixed factors leave {model.n_scales + findings.hidden} directions "
            f"free, where only {model.n_scales} scales should be. The fixed factors need more "
            f"distinct rows{', and no constant column' * model.terms.offset}."
        )
    if findings.swappable or findings.conjugable:
        raise ValueError(
            "With first modes of length one, these fixed factors let the two sides trade places, "
            "or one be conjugated. Their spans must differ from each other and their conjugates."
        )
    if findings.permutable and any(model.terms):
        raise ValueError("With these terms, the fixed factors let their columns trade places.")


def _solve(search: Search, start_terms: Terms, part: _Problems) -> tuple[Any, ...]:
    slices, scale = normalize(ops.contiguous(tl.moveaxis(part.tensor, -1, 1)), 4)
    rms = (squared_norm(slices, 4) / math.prod(slices.shape[1:])) ** 0.5
    rms = rms + (rms == 0)
    scale, count = scale * rms, slices.shape[0]
    first, second = (None if H is None else unit_columns(H) for H in part.known)
    data = Data(
        slices=slices * expand(1 / rms, 4),
        spare=None,
        noise_energy=ops.zeros((count, slices.shape[-1]), rms),
        stated=ops.zeros((count, 2), rms) + math.inf,
        weights=None if part.seen is None else ops.cast(part.seen, rms.dtype),
        known=(first, second),
    )
    guess = None
    if part.start is not None:
        guess = Guess(search.model.with_terms(start_terms).rescale(part.start, scale), start_terms)
    model, fit = maximize_likelihood(search, data, guess)
    sides = []
    for (H, G), side, gain, known in zip(
        model.unpack(fit.theta), model.sides, (expand(scale, 2), 1), part.known, strict=True
    ):
        pair, D = Pair(H * gain / side.scale, G).split(side.rank)
        D = ops.zeros((count, H.shape[1], model.L), H) if D is None else D
        sides.append((*(pair if known is None else pair.rebased(known)), D))
    variance = ops.to_double(fit.verdict.sigma2) * ops.to_double(scale) ** 2
    verdict = fit.verdict.status, fit.n_iter, fit.verdict.misfit, variance
    return *sides, fit.phases, fit.terms, verdict


@on_input_device
def khatri_rao_tucker(
    tensor: ArrayLike,
    fixed_factors: Sequence[ArrayLike],
    *,
    init: Init = "auto",
    n_iter_max: int = 100,
    n_restarts: int | None = None,
    random_state: RandomState = None,
    offset: bool | str = False,
    phases: bool | str = False,
    known_factors: Sequence[ArrayLike | None] = (None, None),
    mask: ArrayLike | None = None,
) -> StructuredDecomposition:
    r"""Fit a Tucker-4 model whose last two factors are row-wise Kronecker products.

    With a :class:`KhatriRaoCore`, :math:`S^T = S_2^T \diamond S_1^T` and
    :math:`G^T = G_2^T \diamond G_1^T`, every slice has rank one:

    .. math:: \mathcal{X}_{::kl} = e^{j \phi_k} a (b + v)^T + W, \quad
       a = D_1[:, l] + A (S_1[k] \circ G_1[l]), \quad b = D_2[:, l] + B (S_2[k] \circ G_2[l]).

    The fit is by maximum likelihood. :math:`W` and :math:`v` are white Gaussian noise, whose
    variances are estimated and may be zero. A step costs O(K L (I + J) (R1 + R2)). Fits that
    are worse than the noise allows are restarted, and finally flagged with a warning.

    Parameters
    ----------
    tensor : array, shape (..., I, J, K, L)
        Real or complex.
    fixed_factors : pair of arrays
        :math:`S_1` (K, R1) and :math:`S_2` (K, R2), shared by all problems.
    init : "auto", "random", an earlier result, or a list of its factors
        Factors that are given are tried first.
    n_iter_max : int
        For each start.
    n_restarts : int, optional
        By default 15, or 2 for a large model.
    random_state : int or numpy generator, optional
    offset, phases : bool or "auto"
        Whether the model has the offsets :math:`D_1, D_2`, and the phases :math:`\phi_k`.
        ``"auto"`` leaves it to a likelihood-ratio test. Phases need complex data.
    known_factors : pair of arrays or None
        :math:`A` (..., I, R1) and :math:`B` (..., J, R2), each held fixed if it is given.
    mask : bool array, shape (..., K) or that of the tensor
        True for each index :math:`k` that was seen. The entries of the others may be NaN.

    Returns
    -------
    StructuredDecomposition
        Matching columns of A and G1 trade a scale, as do those of B and G2, and matching rows
        of G1 and G2.

    See Also
    --------
    tals, constrained_tucker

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
    required, optional = admit_terms(offset=offset, phases=phases)
    tensor = ops.detach(check_array("tensor", tensor, min_ndim=4))
    batch, (I, J, K, L) = tuple(tensor.shape[:-4]), tensor.shape[-4:]
    seen = None if mask is None else _admit_mask(mask, tensor)
    if seen is not None:
        tensor, seen = tl.where(seen[..., None, None, :, None], tensor, 0.0), seen.reshape(-1, K)
    check_finite("tensor", tensor)
    fixed = _admit_known(fixed_factors, tensor)
    tensor = promote(tensor, *fixed)
    if (required.phases or optional.phases) and not ops.is_complex(tensor):
        raise ValueError("phases need a complex tensor.")
    if not isinstance(known_factors, Sequence) or len(known_factors) != 2:
        raise ValueError("known_factors must be a pair (A, B), with None for one that is free.")
    S1, S2 = (ops.cast(ops.detach(S), tensor.dtype) for S in fixed)
    is_fixed = known_factors[0] is not None, known_factors[1] is not None
    model = Family((S1, S2), (I, J), ops.eye(L, tensor)).model(Roles.of(required, is_fixed))
    A, B = _admit_matrices("known_factors", known_factors, _shapes(model)[:2], tensor)
    check_memory("khatri_rao_tucker", model.problem_bytes(), "Use fewer slices")
    _require_determined(model)
    start, start_terms = _admit_start(init, model, tensor)

    seed = int(generator(random_state, "start").integers(2**63))
    random = isinstance(init, str) and init == "random"
    solve = partial(
        _solve, Search(model, optional, random, seed, n_iter_max, n_restarts), start_terms
    )
    problems = _Problems(merge_batch("tensor", tensor, batch, 4), seen, (A, B), start)
    with threads_for(K * model.sides[0].rank):
        solved = split_batch(map_chunks(solve, problems, model.problem_bytes()), batch)
    (A, G1, D1), (B, G2, D2), angles, (has_offset, has_phases), verdict = solved
    status, n_iter, misfit, variance = verdict
    warn_unconverged(status)
    return StructuredDecomposition(
        [A, B, G1, G2],
        status == 0,
        status,
        n_iter,
        misfit,
        variance,
        fixed_factors=(S1, S2),
        offsets=(D1, D2) if bool(has_offset.any()) else None,
        phases=angles if bool(has_phases.any()) else None,
    )
