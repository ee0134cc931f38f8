"""What results print and plot themselves from: lines, panels, and a progress bar.

Nothing here knows any result's class. Each result builds its own summary and figure from these.
"""

from .panels import (
    add_verdict,
    draw_delay_profiles,
    draw_phases,
    draw_residuals,
    label,
    new_panels,
    plot_fit,
    plot_settings,
    relative_db,
)
from .progress import progress_bar
from .summary import (
    NOISELESS_DB,
    Line,
    counts_failures,
    decibels,
    failures,
    layout,
    listing,
    model_line,
    name_blocks,
    sizes_line,
    snr_text,
    typical,
)

__all__ = [
    "NOISELESS_DB",
    "Line",
    "add_verdict",
    "counts_failures",
    "decibels",
    "draw_delay_profiles",
    "draw_phases",
    "draw_residuals",
    "failures",
    "label",
    "layout",
    "listing",
    "model_line",
    "name_blocks",
    "new_panels",
    "plot_fit",
    "plot_settings",
    "progress_bar",
    "relative_db",
    "sizes_line",
    "snr_text",
    "typical",
]
