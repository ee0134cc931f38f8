"""A strict stand-in for cupy, on numpy. It is not a GPU.

TensorLy's real cupy backend runs on it. It has only names that the installed cupy has, binds each
call to cupy's signature, refuses host arrays and silent conversions, does not broadcast in
``solve``, and returns invalid values for singular systems and from a failed ``cholesky``, as cupy
does. Like cupy, it divides a complex number by infinity to NaN, and fails on a long batch of
eigenproblems. It has two devices: arrays are made on the thread's current one, and an operand from
the other is refused.
"""

import functools
import inspect
import sys
import threading
import types

import cupy as real
import cupyx.scipy.special  # TensorLy imports it, and it needs the real cupy.
import numpy as np


class Current(threading.local):
    id = 0


CURRENT = Current()


class Device:
    def __init__(self, index=None):
        self.id, self._outer = CURRENT.id if index is None else index, []

    def use(self):
        if self.id > 1:
            raise RuntimeError("invalid device ordinal")
        CURRENT.id = self.id

    def __enter__(self):
        self._outer.append(CURRENT.id)
        self.use()

    def __exit__(self, *error):
        CURRENT.id = self._outer.pop()

    def __str__(self):
        return f"<CUDA Device {self.id}>"


def unwrap(x):
    if isinstance(x, ndarray):
        if x.device.id != CURRENT.id:
            raise ValueError("The device where the array resides is not the current device")
        return x._data
    if isinstance(x, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    return type(x)(map(unwrap, x)) if type(x) in (list, tuple) else x


def wrap(x):
    if isinstance(x, np.ndarray | np.generic):
        return ndarray(np.asarray(x))
    return tuple(map(wrap, x)) if isinstance(x, tuple) else x


def strict(function, original=None):
    try:
        signature = inspect.signature(original)
    except (TypeError, ValueError):
        signature = None

    def call(*args, **kwargs):
        if signature:
            signature.bind(*args, **kwargs)
        with np.errstate(all="ignore"):
            return wrap(function(*unwrap(args), **{k: unwrap(v) for k, v in kwargs.items()}))

    return call


class ndarray:
    __module__ = "cupy"
    __array_ufunc__ = None

    def __init__(self, data):
        self._data, self.device = data, Device()

    def get(self):
        return self._data.copy()

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        getattr(real.ndarray, name)
        value = getattr(self._data, name)
        if callable(value):
            return strict(lambda data, *a, **k: getattr(data, name)(*a, **k)).__get__(self)
        with self.device:  # A view stays where its base is.
            return wrap(value)


BINARY = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or")
OTHERS = ("lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert", "getitem", "setitem")
for name in (
    *(p + n for p in ("", "r") for n in BINARY),
    *OTHERS,
    "bool",
    "int",
    "float",
    "complex",
    "len",
):
    setattr(ndarray, f"__{name}__", strict(getattr(np.ndarray, f"__{name}__")))


def divide(x, y):
    quotient = np.true_divide(x, y)
    return np.where(np.isinf(y), np.nan, quotient) if np.iscomplexobj(quotient) else quotient


ndarray.__truediv__ = strict(divide)


def eigensolver(name):
    def call(a):
        if np.prod(a.shape[:-2]) > 32_000:
            raise RuntimeError("CUSOLVER_STATUS_INVALID_VALUE")
        return getattr(np.linalg, name)(a)

    return strict(call, getattr(real.linalg, name))


def solve(a, b):
    if a.shape[:-2] != b.shape[:-2] or a.ndim != b.ndim:
        raise ValueError("a and b must have the same leading axes")
    singular = (np.linalg.slogdet(a)[0] == 0)[..., None, None]
    regular = np.where(singular, np.eye(a.shape[-1], dtype=a.dtype), a)
    return np.where(singular, np.nan, np.linalg.solve(regular, b))


def cholesky(a):
    try:
        return np.linalg.cholesky(a)
    except np.linalg.LinAlgError:
        if cupyx.geterr()["linalg"] == "raise":
            raise
        return np.tril(a)


def array(x, *args, **kwargs):
    return ndarray(np.array(x._data if isinstance(x, ndarray) else x, *args, **kwargs))


def mirror(original, host, **special):
    def lookup(name):
        value = getattr(original, name)
        if name.startswith("_") or isinstance(value, type) or not callable(value):
            return value
        return strict(getattr(host, name), value) if hasattr(host, name) else value

    module = types.ModuleType(original.__name__)
    module.__dict__.update(special, __getattr__=functools.cache(lookup), __spec__=original.__spec__)
    return module


@functools.cache
def install():
    linalg = mirror(
        real.linalg,
        np.linalg,
        solve=strict(solve, real.linalg.solve),
        cholesky=strict(cholesky, real.linalg.cholesky),
        eigh=eigensolver("eigh"),
        eigvalsh=eigensolver("eigvalsh"),
    )
    runtime = types.SimpleNamespace(runtimeGetVersion=lambda: 12090)
    cuda = types.SimpleNamespace(Device=Device, runtime=runtime)
    sys.modules["cupy"] = mirror(
        real,
        np,
        ndarray=ndarray,
        array=array,
        asnumpy=ndarray.get,
        linalg=linalg,
        fft=mirror(real.fft, np.fft),
        cuda=cuda,
    )
