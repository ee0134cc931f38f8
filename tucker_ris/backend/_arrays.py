"""Admitting users' arrays, and moving arrays to and from the host."""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from typing import Any, ParamSpec, TypeVar

import numpy as np
import tensorly as tl
from numpy.typing import NDArray

from . import ops
from ._config import BackendError, active_backend, config_context, get_config
from ._types import Array, NativeArray

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_OWNERS = {"numpy": "numpy", "torch": "pytorch", "cupy": "cupy"}
_MARKS_WHAT_IS_MISSING = {"tensor": "mask", "matrix": "mask", "received": "valid_blocks"}
# Fields of records that, like every pair, would underflow or lose digits in single precision.
ALWAYS_DOUBLE = (
    "times",
    "sample_times",
    "noise_variance",
    "pilot_power",
    "echo_power",
    "frequencies",
    "blind",
    "element_errors",
    "mean_power",
    "measured_power",
    "held_out_power",
)


def _owner(x: object) -> str | None:
    """Name the backend whose array ``x`` is, without importing any."""
    if hasattr(x, "shape") and not isinstance(x, np.generic):
        for kind in type(x).__mro__:
            package = kind.__module__.partition(".")[0]
            if package in _OWNERS and kind.__name__ in ("ndarray", "Tensor"):
                return _OWNERS[package]
    return None


def to_numpy(x: Any) -> NDArray[Any]:
    """Return an array of any backend as a numpy array.

    Parameters
    ----------
    x : array
        On any backend and device, active or not.

    Returns
    -------
    numpy.ndarray
        It may share memory with ``x``.

    See Also
    --------
    to_backend

    Examples
    --------
    >>> tr.to_numpy(tr.to_backend([1.0, 2.0]))
    array([1., 2.])
    """
    owner = _owner(x)
    if owner == "pytorch":
        return np.asarray(x.detach().resolve_conj().resolve_neg().cpu())
    if owner is None and hasattr(x, "todense"):  # A sparse array refuses to become dense unasked.
        x = x.todense()
    return np.asarray(x.get() if owner == "cupy" else x)


def from_host(x: Any, like: NativeArray = None) -> Array:
    """Copy host data to the precision and device of ``like``, or to the configured ones."""
    host, config = np.asarray(x), get_config()
    single = config.precision == "single" if like is None else ops.is_single(like)
    if host.dtype.kind in "fc":
        size = (4 if single else 8) * (2 if host.dtype.kind == "c" else 1)
        host = host.astype(f"{host.dtype.kind}{size}", order="C", copy=False)
    else:
        host = host.astype(host.dtype.newbyteorder("="), copy=False)
    if config.backend == "pytorch":
        return tl.tensor(host.copy(), device=config.device if like is None else like.device)
    if config.backend == "numpy":
        return tl.tensor(host)
    index = config.device.partition(":")[2]
    configured = ops.library().cuda.Device(int(index) if index else None)
    with configured if like is None else like.device:
        return tl.tensor(host)


def _find_device(values: Iterable[Any]) -> Any:
    """Return the device of the first cupy array among values, or inside records and lists."""
    for value in values:
        if _owner(value) == "cupy":
            return value.device
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            value = list(vars(value).values())
        if isinstance(value, list | tuple) and (device := _find_device(value)) is not None:
            return device
    return None


def on_input_device(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a public function, so that it computes where its arrays are.

    cupy runs every operation on the thread's current device, whatever that of the operands.
    """

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        device = _find_device((*args, *kwargs.values())) if active_backend() == "cupy" else None
        with nullcontext() if device is None else device:
            return function(*args, **kwargs)

    return call


def to_backend(x: Any) -> Any:
    """Copy an array, or a record of arrays, to the configured backend, device and precision.

    Parameters
    ----------
    x : array_like, Channels, Protocol or Capture
        From any backend. Integers and booleans become floating-point numbers.

    Returns
    -------
    array, or a record of the same class

    See Also
    --------
    to_numpy, configure

    Examples
    --------
    >>> with tr.config_context(precision="single"):
    ...     tr.to_backend([1, 2j]).dtype
    dtype('complex64')
    """
    if dataclasses.is_dataclass(x) and not isinstance(x, type):
        parts = {f.name: getattr(x, f.name) for f in dataclasses.fields(x) if f.init}
        return dataclasses.replace(x, **{k: _convert_field(k, v) for k, v in parts.items()})
    host = to_numpy(x)
    if host.dtype.kind not in "biufc":
        raise ValueError(f"Expected numbers, got data of type {host.dtype}.")
    if np.ma.is_masked(x):  # Whatever lies under a mask is no measurement.
        host = np.where(x.mask, np.nan, host)
    return from_host(host if host.dtype.kind in "fc" else host.astype(float))


def _convert_field(name: str, value: Any) -> Any:
    if name in ALWAYS_DOUBLE or (isinstance(value, tuple) and value):
        with config_context(precision="double"):
            if isinstance(value, tuple):
                return getattr(value, "_make", tuple)(_convert_field("", part) for part in value)
            return _convert_field("", value)
    if dataclasses.is_dataclass(value):
        return to_backend(value)
    if hasattr(value, "shape") and to_numpy(value).dtype.kind in "biufc":
        return from_host(to_numpy(value))
    return value


def check_array(name: str, x: Any, *, like: Array | None = None, min_ndim: int = 0) -> Array:
    """Admit an argument as a floating-point array of the active backend.

    With ``like``, it must be on that array's device, and takes its precision.
    """
    backend, owner = active_backend(), _owner(x)
    if owner is None and isinstance(x, numbers.Number | np.generic | list | tuple):
        try:
            host = np.asarray(x)
            x = from_host(host if host.dtype.kind == "c" else host.astype(float), like)
        except (TypeError, ValueError, RuntimeError):
            raise ValueError(f"{name} must be a rectangular array of numbers.") from None
    elif owner is None:
        remedy = " Convert it with tucker_ris.to_backend()." * hasattr(x, "shape")
        raise ValueError(f"{name} must be a {backend} array, got {type(x).__name__}.{remedy}")
    elif owner != backend:
        raise BackendError(
            f"{name} is a {owner} array, but the active backend is {backend}. Convert it with "
            f"tucker_ris.to_backend(), or call tucker_ris.configure(backend={owner!r})."
        )
    elif owner == "numpy":
        if x.dtype.kind not in "biufc":
            raise ValueError(f"{name} must hold numbers, got data of type {x.dtype}.")
        if np.ma.is_masked(x):
            remedy = "Fill them in, or leave them out."
            if argument := _MARKS_WHAT_IS_MISSING.get(name):
                remedy = f"Pass its data, and say what is missing with the argument {argument}."
            raise ValueError(f"{name} has masked entries. {remedy}")
        x = np.asarray(x)
    if x.ndim < min_ndim or 0 in x.shape:
        raise ValueError(
            f"{name} needs at least {min_ndim} axes and no empty one, got shape {tuple(x.shape)}."
        )
    if like is not None and str(x.device) != str(ops.device_of(like)):
        raise BackendError(
            f"{name} is on device {ops.device_of(x)}, but the other data are on "
            f"{ops.device_of(like)}. "
            "Move both to the configured device with tucker_ris.to_backend()."
        )
    return ops.to_precision(x, single=ops.is_single(x if like is None else like))


def check_arrays(named: dict[str, Any], min_ndim: int) -> dict[str, Array]:
    """Admit arguments as complex arrays on one device, in the highest precision among them."""
    arrays = {name: check_array(name, x, min_ndim=min_ndim) for name, x in named.items()}
    like = min(arrays.values(), key=ops.is_single)
    return {name: ops.to_complex(check_array(name, x, like=like)) for name, x in arrays.items()}


def check_mask(name: str, mask: Any, shape: tuple[int, ...], like: Array) -> Array:
    """Admit booleans, or zeros and ones, as a boolean array of the given shape."""
    if _owner(mask) == "numpy" and active_backend() != "numpy":
        mask = from_host(mask, like)  # Flags are often made on the host, and have no precision.
    values = check_array(name, mask, like=like)
    if not bool(((values == 0) | (values == 1)).all()):
        raise ValueError(f"{name} must hold True and False, or 1 and 0.")
    sizes = zip(reversed(values.shape), reversed(shape), strict=False)
    if values.ndim > len(shape) or any(have not in (1, need) for have, need in sizes):
        raise ValueError(f"{name} must have shape {shape}, got {tuple(values.shape)}.")
    return ops.broadcast_to(values == 1, shape)


def check_finite(name: str, x: Array) -> None:
    """Refuse an array with NaN or infinite entries."""
    with ops.quiet():
        if bool(ops.isfinite(x.sum())):  # One cheap pass settles the usual case.
            return
    bad = np.argwhere(to_numpy(~ops.isfinite(x)))
    if len(bad):
        raise ValueError(
            f"{name} has {len(bad)} NaN or infinite entries, the first at index "
            f"{tuple(bad[0].tolist())}."
        )
