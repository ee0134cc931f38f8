"""What fits share, whatever their model. This layer is internal."""

from ._delay_profile import Band, Profile
from ._held_out import N_FOLDS, error_ratio, fold_masks, predicts_better

__all__ = ["N_FOLDS", "Band", "Profile", "error_ratio", "fold_masks", "predicts_better"]
