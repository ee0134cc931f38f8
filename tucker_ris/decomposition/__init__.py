"""Known-core Tucker and Khatri-Rao factorisations, for real and complex data in batches."""

from ._classes import TALS, ConstrainedTucker, KhatriRaoFactorization, KhatriRaoTucker
from ._constrained_tucker import constrained_tucker
from ._core import KhatriRaoCore
from ._khatri_rao import khatri_rao_factorization
from ._khatri_rao_tucker import khatri_rao_tucker
from ._result import (
    Decomposition,
    KhatriRaoDecomposition,
    StructuredDecomposition,
    TuckerDecomposition,
)
from ._tals import tals

# What follows is offered to the package's later layers. Only the names in __all__ are public.
# isort: split
from ._alternating import random_starts as random_starts
from ._arguments import admit_terms as admit_terms
from ._iteration import ON_STEP as ON_STEP
from ._iteration import Run as Run
from ._iteration import StoppingRule as StoppingRule
from ._iteration import iterate as iterate
from ._khatri_rao import split_columns as split_columns
from ._status import ConvergenceWarning as ConvergenceWarning
from ._status import Status as Status
from ._status import failures_muted as failures_muted
from ._status import warn_unconverged as warn_unconverged
from ._structured.attempt import Start as Start
from ._structured.attempt import quick_start as quick_start
from ._structured.attempt import starts as starts
from ._structured.blocks import Pair as Pair
from ._structured.blocks import Roles as Roles
from ._structured.blocks import Terms as Terms
from ._structured.blocks import unit_columns as unit_columns
from ._structured.covariance import exact_errors as exact_errors
from ._structured.covariance import sampled_errors as sampled_errors
from ._structured.diagnosis import Verdict as Verdict
from ._structured.likelihood import evaluate as evaluate
from ._structured.likelihood import site_at as site_at
from ._structured.model import Data as Data
from ._structured.model import Family as Family
from ._structured.model import Model as Model
from ._structured.rank import examine as examine
from ._structured.restarts import best_of as best_of
from ._structured.search import Guess as Guess
from ._structured.search import Search as Search
from ._structured.search import Solution as Solution
from ._structured.search import maximize_likelihood as maximize_likelihood
from ._structured.thresholds import SMALL_MODEL as SMALL_MODEL
from ._structured.trust import Fit as Fit
from ._structured.trust import conclude as conclude
from ._structured.trust import is_plain as is_plain
from ._structured.uncertainty import across as across
from ._tals import FixedFactor as FixedFactor
from ._tals import solve_tals as solve_tals
from ._tals import tals_bytes as tals_bytes

__all__ = [
    "TALS",
    "ConstrainedTucker",
    "Decomposition",
    "KhatriRaoCore",
    "KhatriRaoDecomposition",
    "KhatriRaoFactorization",
    "KhatriRaoTucker",
    "StructuredDecomposition",
    "TuckerDecomposition",
    "constrained_tucker",
    "khatri_rao_factorization",
    "khatri_rao_tucker",
    "tals",
]
