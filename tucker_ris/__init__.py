"""Closed-loop channel estimation for a non-reciprocal reconfigurable intelligent surface."""

from . import decomposition
from ._version import __version__
from .backend import (
    BackendError,
    Config,
    MemoryBudgetError,
    config_context,
    configure,
    get_config,
    load_config,
    to_backend,
    to_numpy,
)
from .decomposition._status import ConvergenceWarning, Status
from .estimation._bound import cramer_rao_bound
from .estimation._estimate import estimate
from .estimation._fdd import FddEstimate, estimate_fdd
from .estimation._identifiability import (
    Identifiability,
    IdentifiabilityError,
    check_identifiability,
)
from .estimation._result import Estimate
from .experiments._metrics import nmse
from .experiments._study import Study, load_study
from .experiments._sweep import reproduce, sweep
from .io._records import (
    load_capture,
    load_channels,
    load_estimate,
    save_capture,
    save_channels,
    save_estimate,
)
from .io._variable import FileFormatError
from .link._channels import Channels
from .link._filtering import matched_filter
from .link._patterns import design_protocol
from .link._propagation import Geometry, geometric_channels, rayleigh_channels, rician_channels
from .link._protocol import Protocol
from .link._simulation import Capture, FddCapture, simulate, simulate_fdd

__all__ = [
    "BackendError",
    "Capture",
    "Channels",
    "Config",
    "ConvergenceWarning",
    "Estimate",
    "FddCapture",
    "FddEstimate",
    "FileFormatError",
    "Geometry",
    "Identifiability",
    "IdentifiabilityError",
    "MemoryBudgetError",
    "Protocol",
    "Status",
    "Study",
    "__version__",
    "check_identifiability",
    "config_context",
    "configure",
    "cramer_rao_bound",
    "decomposition",
    "design_protocol",
    "estimate",
    "estimate_fdd",
    "geometric_channels",
    "get_config",
    "load_capture",
    "load_channels",
    "load_config",
    "load_estimate",
    "load_study",
    "matched_filter",
    "nmse",
    "rayleigh_channels",
    "reproduce",
    "rician_channels",
    "save_capture",
    "save_channels",
    "save_estimate",
    "simulate",
    "simulate_fdd",
    "sweep",
    "to_backend",
    "to_numpy",
]
