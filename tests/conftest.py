"""Backends for the tests. Each one that cannot run here is skipped with its reason."""

import functools
import importlib.util

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

import tucker_ris as tr

settings.register_profile(
    "quick",
    max_examples=15,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.differing_executors],
)
settings.load_profile("quick")


@functools.cache
def cupy_has_gpu():
    import cupy

    try:
        cupy.zeros(1)
    except Exception:
        return False
    return True


def select(name):
    package, _, variant = name.partition("-")
    if importlib.util.find_spec(package) is None:
        pytest.skip(f"{package} is not installed")
    if name == "torch-cuda" and not importlib.import_module("torch").cuda.is_available():
        pytest.skip("torch has no GPU here")
    if name == "cupy" and not cupy_has_gpu():
        pytest.skip("cupy has no GPU here")
    if name == "cupy-double":
        if cupy_has_gpu():
            pytest.skip("the real cupy runs here")
        importlib.import_module("cupy_double").install()
    return tr.config_context(package, device="cuda" if variant == "cuda" else None)


@pytest.fixture(
    params=[
        "numpy",
        pytest.param("torch", marks=pytest.mark.torch),
        pytest.param("torch-cuda", marks=pytest.mark.torch),
        pytest.param("cupy", marks=pytest.mark.cupy),
        pytest.param("cupy-double", marks=pytest.mark.cupy),
    ]
)
def backend(request):
    with select(request.param) as config:
        yield config


@pytest.fixture(params=["double", "single"])
def precision(request, backend):
    with tr.config_context(precision=request.param):
        yield request.param


@pytest.fixture
def torch():
    with select("torch"):
        yield importlib.import_module("torch")


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    """The tests run in several processes, which must not fight over the cores."""
    with threadpool_limits(1):
        yield
