"""Metrics, sweeps and figures.

This is what the layer offers to those above it. Users import from ``tucker_ris``.
"""

from ._expected import expected_nmse
from ._metrics import align, nmse
from ._shipping import WorkerError
from ._study import Study, load_study
from ._sweep import can_plot, draw_run, reproduce, sweep

__all__ = [
    "Study",
    "WorkerError",
    "align",
    "can_plot",
    "draw_run",
    "expected_nmse",
    "load_study",
    "nmse",
    "reproduce",
    "sweep",
]
