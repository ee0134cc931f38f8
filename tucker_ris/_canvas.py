"""A figure that a notebook shows and that a journal accepts. Importing this loads matplotlib."""

import io
from typing import Any

import matplotlib
from matplotlib.figure import Figure

# Matplotlib's default, Type 3, fails IEEE's check of a submission. Type 42 is TrueType.
_FONTS: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}


class ProjectFigure(Figure):
    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with matplotlib.rc_context(_FONTS):
            super().savefig(*args, **kwargs)

    def _repr_png_(self) -> bytes:
        """Jupyter shows a plain figure only once pyplot has been used."""
        stream = io.BytesIO()
        self.savefig(stream, format="png", dpi=100)
        return stream.getvalue()
