"""Closed-loop channel estimation for a non-reciprocal reconfigurable intelligent surface."""

from . import decomposition
from ._version import __version__
from .backend import (
    BackendError, Config, MemoryBudgetError, config_context, configure, get_config, load_config,
    to_backend, to_numpy,
)
from .decomposition._iteration import ConvergenceWarning
from .decomposition._structured import Status
from .estimation._bound import cramer_rao_bound
from .estimation._estimate import estimate
from .estimation._fdd import FddEstimate, estimate_fdd
from .estimation._identifiability import Identifiability, IdentifiabilityError, check_identifiability
from .estimation._result import Estimate
from .experiments._metrics import nmse
from .link._channels import Channels
from .link._filtering import matched_filter
from .link._patterns import design_protocol
from .link._propagation import Geometry, geometric_channels, rayleigh_channels, rician_channels
from .link._protocol import Protocol
from .link._simulation import Capture, FddCapture, simulate, simulate_fdd
