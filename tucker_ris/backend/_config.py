"""Which backend, device, precision and memory budget are in force."""

import importlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import tensorly as tl

from .._checks import check_choice, check_count, check_keys, check_size, require
from .._files import PathLike, read_toml
from ._pinning import Pin, hand_thread_to

_BACKENDS = {"numpy": "numpy", "torch": "pytorch", "pytorch": "pytorch", "cupy": "cupy"}
_CUDA_13 = ". That is for CUDA 12. For CUDA 13, the extra is cuda13."
_PRECISIONS = {
    "single": "single",
    "double": "double",
    "complex64": "single",
    "complex128": "double",
}
CONFIG_KEYS = ("backend", "device", "precision", "memory_budget", "n_threads")


class BackendError(ValueError):
    """A backend or device is unavailable, or an array belongs to another one."""


@dataclass(frozen=True)
class Config:
    """The settings in force, as :func:`get_config` reports them.

    Attributes
    ----------
    backend : str
        TensorLy's active backend: ``"numpy"``, ``"pytorch"`` or ``"cupy"``.
    device : str
        Where new arrays are made.
    precision : str
        ``"single"`` or ``"double"``, for new arrays.
    memory_budget : int
        Bytes of working memory that one call may use.
    n_threads : int
        The most threads among which one call shares a batch; -1 for one on each core.
    """

    backend: str
    device: str
    precision: str
    memory_budget: int
    n_threads: int = -1


@dataclass
class _Settings:
    """What TensorLy does not store. A device is remembered for the backend it was set on."""

    devices: dict[str, str] = field(default_factory=dict)
    precision: str = "double"
    memory_budget: int = 2 * 2**30
    n_threads: int = -1
    pin: Pin | None = None


_GLOBAL = _Settings()
_LOCAL: ContextVar[_Settings] = ContextVar("tucker_ris_settings")


def active_backend() -> str:
    """Return the name of TensorLy's backend, which must be one that we support."""
    hand_thread_to(_LOCAL.get(_GLOBAL).pin)
    name: str = tl.get_backend()
    if name not in _BACKENDS:
        raise BackendError(
            f"TensorLy's active backend is {name!r}; tucker_ris runs on numpy, pytorch and "
            "cupy. Switch with tucker_ris.configure(backend='numpy')."
        )
    return name


def get_config() -> Config:
    """Return the settings in force.

    Returns
    -------
    Config

    See Also
    --------
    configure

    Examples
    --------
    >>> tr.get_config().precision
    'double'
    """
    return resolve_config()


def check_double_precision(device: str) -> None:
    """Refuse double precision on Apple's GPUs, which lack it."""
    if device.startswith("mps"):
        raise BackendError(
            "torch's MPS device has no double precision. With precision='single' the alternating "
            "decompositions can use it. Simulation, estimation and the bound keep noise "
            "variances in double precision, so they need device='cpu'."
        )


def _open_device(backend: str, device: str) -> None:
    """Prove that an array can be made on the device; importing the library proves nothing."""
    if backend == "numpy":
        if device != "cpu":
            raise BackendError(
                f"numpy has no device {device!r}. Use device='cpu', or backend='torch' or "
                "'cupy' for a GPU."
            )
        return
    package = "torch" if backend == "pytorch" else "cupy"
    try:
        library = require(package, package, f"The {package} backend")
    except ImportError as error:
        raise BackendError(f"{error}{_CUDA_13 if package == 'cupy' else ''}") from error
    try:
        if package == "torch":
            library.zeros(1, device=device)
        else:
            kind, _, index = device.partition(":")
            check_choice("The kind of device", kind, ["cuda"])
            if index:
                library.cuda.Device(int(index)).use()
            library.zeros(1)
    except Exception as error:  # Each library has its own errors for a missing GPU.
        cause = str(error).strip().partition("\n")[0]
        raise BackendError(
            f"{package} cannot use the device {device!r} ({cause}). Check the GPU, its driver "
            f"and the {package} build, or use backend='numpy' or 'torch' with device='cpu'."
        ) from error
    if package == "cupy":
        _load_cuda_libraries(library)


@cache
def _load_cuda_libraries(cupy: Any) -> None:
    """Use each library once. cupy's wheels come without them, and make arrays all the same."""
    uses: dict[str, Callable[[], object]] = {
        "NVRTC": lambda: cupy.ones((2, 2)) + 1,
        "cuBLAS": lambda: cupy.eye(2) @ cupy.eye(2),
        "cuSOLVER": lambda: cupy.linalg.eigh(cupy.eye(2)),
    }
    for name, use in uses.items():
        try:
            use()
        except Exception as error:  # Which error depends on how the library is looked for.
            cause = str(error).strip().partition("\n")[0]
            major = cupy.cuda.runtime.runtimeGetVersion() // 1000
            raise BackendError(
                f"cupy cannot use CUDA's library {name} ({cause}). Install the extra "
                f'tucker-ris[cuda{major}], or: pip install "cupy-cuda{major}x[ctk]"'
            ) from error


def resolve_config(
    backend: str | None = None,
    device: str | None = None,
    precision: str | None = None,
    memory_budget: float | str | None = None,
    n_threads: int | None = None,
) -> Config:
    """Validate settings and complete them from those in force, without opening a device."""
    settings = _LOCAL.get(_GLOBAL)
    hand_thread_to(settings.pin)
    if backend is None:
        name = active_backend()
    else:
        name = _BACKENDS[check_choice("backend", backend, _BACKENDS)]
    if device is None:
        device = settings.devices.get(name, "cuda" if name == "cupy" else "cpu")
    precision = settings.precision if precision is None else precision
    budget = settings.memory_budget if memory_budget is None else memory_budget
    n_threads = settings.n_threads if n_threads is None else n_threads
    return Config(
        name,
        str(device),
        _PRECISIONS[check_choice("precision", precision, _PRECISIONS)],
        check_size("memory_budget", budget),
        n_threads if n_threads == -1 else check_count("n_threads, unless -1,", n_threads),
    )


def configure(
    backend: str | None = None,
    *,
    device: str | None = None,
    precision: str | None = None,
    memory_budget: float | str | None = None,
    n_threads: int | None = None,
) -> Config:
    """Set the backend, device, precision, memory budget and number of threads.

    An argument left out keeps its value, and a call that fails changes nothing. Device and
    precision apply to the arrays that tucker_ris creates; results computed from your arrays
    follow those arrays.

    Parameters
    ----------
    backend : {"numpy", "torch", "pytorch", "cupy"}, optional
        Passed on to ``tensorly.set_backend``, which is equivalent.
    device : str, optional
        ``"cpu"``, ``"cuda"`` or ``"cuda:1"``, for example.
    precision : {"single", "double", "complex64", "complex128"}, optional
    memory_budget : int or str, optional
        Working memory that one call may use, in bytes or as in ``"8G"``; 2 GiB at first. Batches
        are cut into chunks that fit, and a single problem that does not fit is refused.
    n_threads : int, optional
        The most threads among which :func:`estimate` shares a large batch on a CPU. At first -1,
        which is one for each core that the process may use. Results do not depend on it.

    Returns
    -------
    Config
        The settings now in force.

    See Also
    --------
    config_context, load_config, to_backend

    Examples
    --------
    >>> tr.configure("numpy", precision="double").device
    'cpu'
    """
    config = resolve_config(backend, device, precision, memory_budget, n_threads)
    if config.precision == "double":
        check_double_precision(config.device)
    _open_device(config.backend, config.device)
    settings = _LOCAL.get(_GLOBAL)
    tl.set_backend(config.backend, local_threadsafe=settings is not _GLOBAL)
    settings.devices[config.backend] = config.device
    settings.precision, settings.memory_budget = config.precision, config.memory_budget
    settings.n_threads = config.n_threads
    return config


@contextmanager
def config_context(
    backend: str | None = None,
    *,
    device: str | None = None,
    precision: str | None = None,
    memory_budget: float | str | None = None,
    n_threads: int | None = None,
) -> Iterator[Config]:
    """Apply :func:`configure` inside a ``with`` block, for the calling thread or task only.

    TensorLy has one backend for each thread. Where blocks overlap in asyncio tasks, tucker_ris
    uses each task's own, but TensorLy's functions see that of the last call to tucker_ris.

    Parameters
    ----------
    backend, device, precision, memory_budget, n_threads
        As in :func:`configure`.

    Yields
    ------
    Config

    See Also
    --------
    configure, load_config

    Examples
    --------
    >>> with tr.config_context(precision="single"):
    ...     tr.design_protocol().pilots.dtype
    dtype('complex64')
    """
    outer = _LOCAL.get(_GLOBAL)
    hand_thread_to(outer.pin)
    previous = tl.get_backend()
    # cupy keeps a current GPU of its own, which configure() may change.
    gpu = importlib.import_module("cupy").cuda.Device() if previous == "cupy" else None
    pin = Pin(outer.pin, tl.backend.current_backend())
    token = _LOCAL.set(replace(outer, devices=dict(outer.devices), pin=pin))
    try:
        yield configure(
            backend,
            device=device,
            precision=precision,
            memory_budget=memory_budget,
            n_threads=n_threads,
        )
    finally:
        _LOCAL.reset(token)
        pin.thread = None
        hand_thread_to(outer.pin)
        if gpu is not None:
            gpu.use()


def read_config(path: PathLike) -> dict[str, Any]:
    """Return the arguments of :func:`configure` that a TOML file holds."""
    document = read_toml(path)
    if "config" in document and document.keys() & set(CONFIG_KEYS):
        raise ValueError(f"{path} has settings both inside and outside [config]; keep one place.")
    return check_keys(str(path), document.get("config", document), CONFIG_KEYS)


def load_config(path: PathLike) -> Config:
    """Apply the settings in a TOML file.

    The file holds any of the arguments of :func:`configure`, at its top level or in a
    ``[config]`` table, as an experiment file does.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    Config

    See Also
    --------
    configure

    Examples
    --------
    >>> _ = (folder / "config.toml").write_text('backend = "numpy"')
    >>> tr.load_config(folder / "config.toml").backend
    'numpy'
    """
    return configure(**read_config(path))
