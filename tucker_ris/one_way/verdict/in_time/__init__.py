"""A bench that changes: the test in the order of time, for complex samples and for powers.

Folds drawn at random mix the states before and after a change, so their mean error cannot show it.
Its course in time does. On a still bench, the held-out errors of shuffled patterns are in no order.

- ``timeline.py`` puts those errors in order, and says whether the patterns allow the test.
- ``drift.py`` fits a slow common gain and phase.
- ``changes.py`` finds a lasting change, or a passing disturbance.
- ``short_state.py`` is a sharper test of the first and last blocks, for least squares alone.
- ``follow.py`` acts on both, and fits again until nothing more is found.
- ``summary.py`` puts what was found in words.

Terms can hide a change from all these. ``../imitated_change.py`` looks for that.
"""

from .changes import FEWEST_BLOCKS, LEAST_CHANGE, find_change
from .follow import History, follow_bench
from .short_state import find_short_state
from .summary import history_lines
from .timeline import HeldOutBlocks, Timeline

__all__ = [
    "FEWEST_BLOCKS",
    "LEAST_CHANGE",
    "HeldOutBlocks",
    "History",
    "Timeline",
    "find_change",
    "find_short_state",
    "follow_bench",
    "history_lines",
]
