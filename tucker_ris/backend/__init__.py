"""Configuration, and the array primitives that TensorLy lacks.

This layer is internal. What users need of it is exported by ``tucker_ris`` itself.
"""

from . import ops
from ._arrays import (
    ALWAYS_DOUBLE,
    check_array,
    check_arrays,
    check_finite,
    check_mask,
    from_host,
    on_input_device,
    to_backend,
    to_numpy,
)
from ._autograd import is_differentiated, linearised_slope, response_to, slope_of
from ._config import (
    CONFIG_KEYS,
    BackendError,
    Config,
    config_context,
    configure,
    get_config,
    load_config,
    read_config,
)
from ._memory import (
    MemoryBudgetError,
    check_machine_memory,
    check_memory,
    chunk_length,
    format_bytes,
)
from ._random import RandomState, Streams, complex_normal, generator, random_like
from ._threads import in_threads, limit_threads, stop_if_abandoned, threads_for, usable_threads
from ._types import Array, ArrayLike, Derived, ResultArray

__all__ = [
    "ALWAYS_DOUBLE",
    "CONFIG_KEYS",
    "Array",
    "ArrayLike",
    "BackendError",
    "Config",
    "Derived",
    "MemoryBudgetError",
    "RandomState",
    "ResultArray",
    "Streams",
    "check_array",
    "check_arrays",
    "check_finite",
    "check_machine_memory",
    "check_mask",
    "check_memory",
    "chunk_length",
    "complex_normal",
    "config_context",
    "configure",
    "format_bytes",
    "from_host",
    "generator",
    "get_config",
    "in_threads",
    "is_differentiated",
    "limit_threads",
    "linearised_slope",
    "load_config",
    "on_input_device",
    "ops",
    "random_like",
    "read_config",
    "response_to",
    "slope_of",
    "stop_if_abandoned",
    "threads_for",
    "to_backend",
    "to_numpy",
    "usable_threads",
]
