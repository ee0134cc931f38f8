"""Array primitives that TensorLy lacks or gets wrong, for its active backend.

Everything here is batched, and takes dtype and device from its arguments.
"""

import importlib
import math
import sys
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import numpy as np
import tensorly as tl

from ._config import check_double_precision
from ._types import Array, Derived, NativeArray

_MODULES = {"numpy": "numpy", "pytorch": "torch", "cupy": "cupy"}
_MOST_EIGENPROBLEMS = 2**14  # cuSOLVER fails on a batch of more than about 32,000.


def library() -> Any:
    """Return the array library behind TensorLy's active backend."""
    return sys.modules[_MODULES[tl.get_backend()]]


def _is_torch() -> bool:
    return bool(tl.get_backend() == "pytorch")


def device_of(x: Array) -> Any:
    """Return an array's device. Indexing gives numpy scalars, which have none in numpy 2.0."""
    return getattr(x, "device", "cpu")


def is_on_gpu(x: Array) -> bool:
    """Whether reading a value of ``x`` makes the host wait for another device."""
    return str(device_of(x)) != "cpu"


def _create(function: str, size: Any, like: NativeArray, dtype: Any = None) -> Derived:
    make, dtype = getattr(library(), function), like.dtype if dtype is None else dtype
    if tl.get_backend() != "cupy":
        return make(size, dtype=dtype, device=device_of(like))
    with like.device:  # cupy would use the thread's current device.
        return make(size, dtype=dtype)


@cache
def _classify(dtype: Any) -> tuple[bool, bool]:
    """Return whether a dtype is complex, and whether it has single precision.

    Only kind and size count. A name would not do: that of big-endian complex128 is ``>c16``.
    """
    if isinstance(dtype, np.dtype):
        complex_, real = dtype.kind == "c", dtype.kind == "f"
    else:
        complex_, real = dtype.is_complex, dtype.is_floating_point
    return complex_, (complex_ and dtype.itemsize == 8) or (real and dtype.itemsize == 4)


def is_complex(x: Array) -> bool:
    return _classify(x.dtype)[0]


def is_single(x: Array) -> bool:
    return _classify(x.dtype)[1]


def dtype_of(*, single: bool, complex_: bool) -> Any:
    names = ("complex128", "complex64") if complex_ else ("float64", "float32")
    return getattr(library(), names[single])


def eps(x: Array) -> float:
    return 2.0**-23 if is_single(x) else 2.0**-52


def tiny(x: Array) -> float:
    """Return a guard for denominators on normalised data; its square does not underflow."""
    return 1e-18 if is_single(x) else 1e-100


def cast(x: NativeArray, dtype: Any) -> Derived:
    return x.astype(dtype, copy=False) if isinstance(x.dtype, np.dtype) else x.to(dtype)


@cache
def _in_precision(dtype: Any, single: bool) -> Any:
    names = ("complex128", "complex64") if _classify(dtype)[0] else ("float64", "float32")
    return getattr(np if isinstance(dtype, np.dtype) else sys.modules["torch"], names[single])


def to_precision(x: NativeArray, *, single: bool) -> Derived:
    dtype = _in_precision(x.dtype, single)
    if x.dtype == dtype:
        return x
    if not single and _is_torch():
        check_double_precision(x.device.type)
    return cast(x, dtype)


def to_double(x: Array) -> Array:
    return to_precision(x, single=False)


def to_single(x: Array) -> Array:
    return to_precision(x, single=True)


def to_index(x: Array) -> Array:
    """Return whole numbers as integers."""
    return cast(x, library().int64)


def indexable(x: Array) -> Array:
    """Widen the unsigned integers of 16 bits and more, which torch can hardly compute with."""
    return to_index(x) if str(x.dtype) in ("torch.uint16", "torch.uint32", "torch.uint64") else x


def nearest(x: Array) -> Derived:
    """Round to whole numbers."""
    return library().round(x)


def log1p(x: Array) -> Derived:
    return library().log1p(x)


def decibels(power: Array) -> Derived:
    with quiet():
        return 10 * library().log10(power)


def angle(x: Array) -> Derived:
    return library().angle(x)


def to_complex(x: Array) -> Array:
    return cast(x, dtype_of(single=is_single(x), complex_=True))


def zeros(shape: Sequence[int], like: Array, dtype: str | None = None) -> Array:
    """Return zeros on the device of ``like``; ``dtype`` is ``"int64"`` or ``"bool"``."""
    kind = dtype if dtype is None or not _is_torch() else getattr(library(), dtype)
    return _create("zeros", tuple(shape), like, kind)


def full(shape: Sequence[int], value: complex, like: Array, dtype: str | None = None) -> Array:
    """Return one value everywhere, with the device and dtype of :func:`zeros`."""
    filled = zeros(shape, like, dtype)
    filled[...] = value
    return filled


def ones(shape: Sequence[int], like: Array, dtype: str | None = None) -> Array:
    return full(shape, 1, like, dtype)


def zeros_like(x: Array) -> Array:
    return zeros(x.shape, x)


def ones_like(x: Array) -> Array:
    return ones(x.shape, x)


def eye(n: int, like: Array) -> Array:
    return _create("eye", n, like)


def arange(n: int, like: Array) -> Array:
    """Return the indices below ``n`` on the device of ``like``."""
    return _create("arange", n, like, library().int64)


def broadcast_to(x: Array, shape: Sequence[int]) -> Derived:
    return library().broadcast_to(x, tuple(shape))


def contiguous(x: NativeArray) -> Derived:
    return x.resolve_conj().contiguous() if _is_torch() else library().ascontiguousarray(x)


def detach(x: NativeArray) -> Derived:
    """Cut ``x`` from any graph of gradients."""
    return x.detach() if _is_torch() else x


def is_tracked(x: NativeArray) -> bool:
    """Whether gradients may be asked with respect to ``x``."""
    return _is_torch() and bool(x.requires_grad)


def isfinite(x: Array) -> Derived:
    return library().isfinite(x)


def where_finite(x: Array) -> Array:
    """Replace NaN and infinite entries by zero, ahead of a factorisation that would raise."""
    return tl.where(isfinite(x), x, 0.0)


def amax(x: NativeArray, axis: int = -1) -> Derived:
    return x.amax(axis) if _is_torch() else x.max(axis)


def _parts(x: NativeArray) -> Derived:
    """View the last axis of a complex array as its real and imaginary parts in turn."""
    if _is_torch():
        x = x.resolve_conj()
        return library().view_as_real(x if x.stride(-1) == 1 else x.contiguous()).flatten(-2)
    x = contiguous(x)
    return x.view(x.real.dtype)


def matmul(matrix: Array, x: NativeArray) -> Derived:
    """Return ``matrix @ x``. A real matrix may meet a complex ``x``, and costs half as much."""
    if is_complex(matrix) or not is_complex(x):
        return matrix @ (to_complex(x) if is_complex(matrix) else x)
    product: NativeArray = matrix @ _parts(x)
    if _is_torch():
        return library().view_as_complex(product.unflatten(-1, (-1, 2)).contiguous())
    product = contiguous(product)
    return product.view(x.dtype)


def largest_part(x: Array) -> Array:
    """Return the largest real or imaginary part, in modulus, along the last axis."""
    x = _parts(x) if is_complex(x) else x
    return at_least(amax(x), -library().amin(x, -1))


def at_least(x: NativeArray, floor: NativeArray) -> Derived:
    """Return the larger of ``x`` and ``floor``, a number or an array."""
    if isinstance(x, np.ndarray):  # Asking for the backend would take as long as the work.
        return np.maximum(x, floor)
    return x.clamp(min=floor) if _is_torch() else library().maximum(x, floor)


def at_most(x: NativeArray, ceiling: Array | float) -> Derived:
    """Return the smaller of ``x`` and ``ceiling``, a number or an array."""
    return x.clamp(max=ceiling) if _is_torch() else library().minimum(x, ceiling)


def diagonal(x: Array) -> Array:
    return x.diagonal(0, -2, -1)


def abs2(x: Array) -> Array:
    return (x.conj() * x).real


def vecdot(x: NativeArray, y: NativeArray) -> Derived:
    """Return the inner product along the last axis, conjugating ``x``."""
    if isinstance(x, np.ndarray):
        return np.vecdot(x, y)
    if _is_torch() and max(x.ndim, y.ndim) > 1:  # Some builds give 0 for two complex vectors.
        return library().linalg.vecdot(x, y)
    return (x.conj() * y).sum(-1)


def energy(x: NativeArray) -> Derived:
    """Return the sum of squared moduli along the last axis."""
    if isinstance(x, np.ndarray):
        return np.vecdot(x, x).real
    if _is_torch() and x.is_complex() and x.shape[-1] > 256 and not x.requires_grad:
        # torch's vecdot would make two copies of x.
        return library().linalg.vector_norm(_parts(x), dim=-1).square()
    return vecdot(x, x).real


def column_energy(x: NativeArray) -> Derived:
    """Return the sum of squared moduli along the second last axis."""
    if tl.get_backend() != "numpy" or not is_complex(x) or x.strides[-1] != x.itemsize:
        return abs2(x).sum(-2)
    parts = x.view(x.real.dtype)  # One pass, and no copy.
    both = np.einsum("...ik,...ik->...k", parts, parts)
    return both[..., ::2] + both[..., 1::2]


def solve(matrix: Array, rhs: Array) -> Derived:
    """Solve ``(..., n, n)`` systems for ``(..., n, m)``, with the same leading axes.

    A singular system gives non-finite values for its own problem and never raises.
    """
    if _is_torch():
        return library().linalg.solve_ex(matrix, rhs)[0]
    try:
        return tl.solve(matrix, rhs)
    except np.linalg.LinAlgError:
        singular = ~isfinite(logdet(matrix))[..., None, None]
        regular = tl.where(singular, eye(matrix.shape[-1], matrix), matrix)
        return tl.where(singular, float("nan"), tl.solve(regular, rhs))


def inv(matrix: Array) -> Array:
    return solve(matrix, broadcast_to(eye(matrix.shape[-1], matrix), matrix.shape))


def logdet(matrix: Array) -> Derived:
    """Return the logarithm of the determinant's modulus."""
    return library().linalg.slogdet(matrix)[1]


def cholesky(matrix: Array) -> Derived:
    """Return the lower factors of (B, n, n). One that is not definite gives NaN, and no error."""
    if _is_torch():
        factor, failure = library().linalg.cholesky_ex(matrix)
        return tl.where(failure[..., None, None] > 0, float("nan"), factor)
    # Unless it is asked to raise, cupy returns finite nonsense for such a matrix.
    on_gpu = tl.get_backend() == "cupy"
    try:
        with importlib.import_module("cupyx").errstate(linalg="raise") if on_gpu else nullcontext():
            return library().linalg.cholesky(matrix)
    except np.linalg.LinAlgError:  # It does not say which matrix failed, so halve the batch.
        half = matrix.shape[0] // 2
        if not half:
            return matrix * float("nan")
        return tl.concatenate([cholesky(matrix[:half]), cholesky(matrix[half:])])


def pinv(matrix: Array, cutoff: float) -> Derived:
    """Return the pseudo-inverse, without singular values below ``cutoff`` times the largest."""
    return library().linalg.pinv(matrix, rcond=cutoff)


def lower_inverse(matrix: Array) -> Array:
    """Invert lower triangular matrices by halving, which spends the time in matrix products."""
    n = matrix.shape[-1]
    if n <= 64:
        return inv(matrix)
    h, inverse = n // 2, zeros(matrix.shape, matrix)
    inverse[..., :h, :h] = top = lower_inverse(matrix[..., :h, :h])
    inverse[..., h:, h:] = bottom = lower_inverse(matrix[..., h:, h:])
    inverse[..., h:, :h] = -(bottom @ (matrix[..., h:, :h] @ top))
    return inverse


def _in_halves(function: Callable[[Array], Sequence[Array]], matrix: Array) -> Sequence[Array]:
    """Apply an eigensolver to batches that are short enough for it."""
    batch = tuple(matrix.shape[:-2])
    if math.prod(batch) <= _MOST_EIGENPROBLEMS:
        return function(matrix)
    flat = matrix.reshape(-1, *matrix.shape[-2:])
    halves = (_in_halves(function, x) for x in (flat[: len(flat) // 2], flat[len(flat) // 2 :]))
    joined = (tl.concatenate(list(parts)) for parts in zip(*halves, strict=True))
    return [x.reshape(*batch, *x.shape[1:]) for x in joined]


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Return the ascending eigenvalues of Hermitian matrices, and the eigenvectors."""
    values, vectors = _in_halves(tl.eigh, matrix)
    return values, vectors


def eigvalsh(matrix: Array) -> Array:
    return _in_halves(lambda x: [library().linalg.eigvalsh(x)], matrix)[0]


def eig(matrix: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and unit eigenvectors of finite square matrices. Both are complex."""
    values, vectors = library().linalg.eig(matrix)
    return to_complex(values), to_complex(vectors)


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the thin singular value decomposition ``(U, s, V^H)``."""
    left, values, right = tl.svd(matrix, full_matrices=False)
    return left, values, right


def fft(x: Array, length: int) -> Derived:
    """Transform the last axis, padded with zeros to ``length``."""
    return library().fft.fft(x, length)


def untracked() -> AbstractContextManager[Any]:
    """Spare each operation the bookkeeping for gradients. See :func:`released`."""
    return library().inference_mode() if _is_torch() else quiet()


def released(x: NativeArray) -> Derived:
    """Return what was computed under :func:`untracked` as an ordinary array of its own."""
    return x.clone() if _is_torch() else x.copy()


def quiet() -> AbstractContextManager[Any]:
    """Silence floating-point warnings, for code that itself tests for non-finite values."""
    return nullcontext() if _is_torch() else np.errstate(all="ignore")
