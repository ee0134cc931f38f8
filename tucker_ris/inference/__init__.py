"""What fits share, whatever their model. This layer is internal."""

from ._delay_profile import Band, Profile
from ._held_out import BELIEF_FALSE_ALARM, N_FOLDS, error_ratio, fold_masks, predicts_better
from ._limits import DATA_SHEET_SLACK, f_limit
from ._precedence import PRECEDENCE, gravest, has_status
from ._starts import VOTES, Best, Votes, best_of_starts
from ._symmetries import permutes, phases_permute, symmetries

__all__ = [
    "BELIEF_FALSE_ALARM",
    "DATA_SHEET_SLACK",
    "N_FOLDS",
    "PRECEDENCE",
    "VOTES",
    "Band",
    "Best",
    "Profile",
    "Votes",
    "best_of_starts",
    "error_ratio",
    "f_limit",
    "fold_masks",
    "gravest",
    "has_status",
    "permutes",
    "phases_permute",
    "predicts_better",
    "symmetries",
]
