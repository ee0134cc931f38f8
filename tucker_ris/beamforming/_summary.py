"""Beams in words, as they print and as the command reports them.

For a batch, a figure is the median of its problems.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._results import Line, failures, layout, sizes_line, snr_text, typical
from ..backend import Array, to_numpy


def _watts(values: Array) -> str:
    watts = typical(values)
    return f"{watts:.3g} ({10 * np.log10(watts) + 30:.1f} dBm)" if watts > 0 else "0"


def prediction_lines(prediction: Any, ends: Sequence[str]) -> Iterator[Line]:
    count = math.prod(prediction.rate.shape[:-1])

    def each(text: Callable[[Array], str], values: Array) -> str:
        return ", ".join(f"{end} {text(values[..., at])}".strip() for at, end in enumerate(ends))

    yield "Power", each(_watts, prediction.power)
    yield "Noise", each(_watts, prediction.noise_variance)
    yield "SNR", each(snr_text, prediction.snr_db) + ", at each antenna with these beams"
    for at, end in enumerate(ends):
        text = f"{typical(prediction.rate[..., at]):.4g} bit/s/Hz predicted" + " (median)" * (
            count > 1
        )
        if prediction.rate_by_user is not None:
            users = to_numpy(prediction.rate_by_user[..., at, :]).reshape(count, -1).T
            text += f", as the weighted sum of {', '.join(f'{typical(x):.4g}' for x in users)}"
        yield end.capitalize() or "Rate", text


def beam_summary(beams: Any, sizes: Mapping[str, int], figures: Iterable[Line]) -> str:
    count = math.prod(beams.batch_shape)
    lines = [sizes_line(sizes, count)]
    if beams.status is not None:
        converged = to_numpy(beams.converged).sum()
        lines += [("Beams", f"{converged} of {count} converged"), *failures(beams)]
    return layout([*lines, *figures, *(("Note", text) for text in beams.notes)])
