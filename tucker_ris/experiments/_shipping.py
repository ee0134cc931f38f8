"""Sending a task to a worker, so that it runs the code which the caller has.

Pickle names a function by its module, and a worker would import that from the disk, without the
caller's changes. So the user's own modules travel by value. What a worker imports all the same, as
for an ``import`` inside a function, is compared with the caller's afterwards.
"""

import functools
import hashlib
import inspect
import pickle
import site
import sys
import sysconfig
import threading
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import cloudpickle

from ._fingerprint import is_constant
from ._scores import Chunk
from ._trial import Task, run_task

# These never travel, even from a checkout: a task's own records and arrays are made of them.
_LIBRARIES = {__name__.partition(".")[0], "numpy", "scipy", "tensorly", "torch", "cupy", "__main__"}
_REGISTRY_LOCK = threading.Lock()  # cloudpickle has one list of the modules that go by value.


class WorkerError(RuntimeError):
    """A study's workers die, or cannot run its tasks."""


def _home(function: Any) -> str:
    while isinstance(function, functools.partial):
        function = function.func
    return str(getattr(function, "__module__", ""))


def _users_modules(task: Task) -> dict[str, ModuleType]:
    """Return the modules of the user's estimators, and those loaded from outside any install."""
    homes = {_home(x.method) for x in task.recipe.estimators.values() if callable(x.method)}
    if not homes:
        return {}
    folders = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
    installed = tuple(str(Path(folder).resolve()) for folder in folders)
    found = {}
    for name, module in sys.modules.copy().items():
        package = name.partition(".")[0]
        if package in _LIBRARIES or package in sys.stdlib_module_names:
            continue
        source = getattr(module, "__dict__", {})
        if source.get("__name__") == name and str(source.get("__file__")).endswith(".py"):
            folder = _resolved(str(Path(source["__file__"]).parent))
            if name in homes or not folder.startswith(installed):
                found[name] = module
    return found


@functools.cache
def _resolved(folder: str) -> str:
    return str(Path(folder).resolve())


def _code_parts(code: CodeType) -> Iterator[str]:
    yield f"{code.co_code!r} {code.co_names}"
    for value in code.co_consts:
        if isinstance(value, CodeType):
            yield from _code_parts(value)
        elif is_constant(value):
            yield repr(value)


def _state(module: ModuleType) -> str:
    """Digest a module's constants, and the code of its functions as they were loaded."""
    parts: list[str] = []
    for name, value in sorted(vars(module).items()):
        if name.startswith("__"):
            continue
        if is_constant(value):
            parts.append(f"{name} = {value!r}")
        elif inspect.isfunction(value) or isinstance(value, functools._lru_cache_wrapper):
            code = getattr(inspect.unwrap(value), "__code__", None)
            parts += _code_parts(code) if code else ()
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()


def _run(task: Task, n_threads: int, states: dict[str, str]) -> list[Chunk]:
    chunks = run_task(task, n_threads)
    for name, state in states.items():
        if name in sys.modules and _state(sys.modules[name]) != state:
            raise WorkerError(
                f"A worker imported {name!r} for itself, and its copy differs from the caller's: "
                "the file was edited, or a setting was changed after the import. Import it at the "
                "top of the estimator's module, restart any Dask workers, or use n_jobs=1."
            )
    return chunks


class _Call:
    """A call that is made when it is unpickled."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return _run, self.arguments


class Packer:
    """Turns the tasks of one study into bytes, which ``pickle.loads`` runs on a worker.

    A scheduler then needs no package of ours, and a worker that lacks one fails in the open.
    """

    def __init__(self, sample: Task, n_threads: int) -> None:
        self._modules, self._n_threads = _users_modules(sample), n_threads
        self._states = {name: _state(module) for name, module in self._modules.items()}

    def __call__(self, task: Task) -> bytes:
        with _REGISTRY_LOCK:
            added = self._modules.keys() - cloudpickle.list_registry_pickle_by_value()
            try:
                for name in added:
                    cloudpickle.register_pickle_by_value(self._modules[name])
                return bytes(cloudpickle.dumps(_Call(task, self._n_threads, self._states)))
            except Exception as error:  # Each kind of object has its own way to refuse.
                raise pickle.PicklingError(
                    f"An estimator, or a global that it uses, cannot be sent to a worker ({error})"
                ) from error
            finally:
                for name in added & cloudpickle.list_registry_pickle_by_value():
                    cloudpickle.unregister_pickle_by_value(self._modules[name])
