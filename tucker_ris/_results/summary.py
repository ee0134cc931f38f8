"""The pieces from which every result prints itself. This module knows no result's class.

For a batch, a figure is the median of its problems.
"""

import string
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby
from typing import Any

import numpy as np

from ..backend import Array, to_numpy

NOISELESS_DB = 120  # An SNR above this is rounding error.
_MOST_REASONS = 6
_LISTED = 8
_FAILED = " failed: "

# The flags that a result may have for its model's optional terms.
_TERMS = {
    "has_direct": "a direct path",
    "has_block_phase": "a phase for each block",
    "has_block_delay": "a delay for each block",
    "has_block_gain": "a gain for each block",
}

Line = tuple[str, str]  # A label, which is empty where a line goes on, and its text.


def listing(indices: Iterable[int]) -> str:
    """List rising indices, with four or more in a row as a span that includes both ends."""
    words: list[str] = []
    for _, run in groupby(enumerate(indices), lambda pair: pair[1] - pair[0]):
        numbers = [str(index) for _, index in run]
        words += [f"{numbers[0]}-{numbers[-1]}"] if len(numbers) > 3 else numbers
    return ", ".join(words[:_LISTED]) + ", ..." * (len(words) > _LISTED) + " (counted from 0)"


def name_blocks(reasons: Any, corrupt_blocks: Any) -> None:
    """Add its corrupt blocks to each of a flat array of reasons."""
    corrupt = to_numpy(corrupt_blocks).reshape(reasons.size, -1)
    for at in np.flatnonzero(corrupt.any(1)):
        reasons[at] += f": block {listing(np.flatnonzero(corrupt[at]))}"


def layout(lines: Iterable[Line]) -> str:
    return "\n".join(f"{label + ':' * bool(label):16}{text}" for label, text in lines)


def typical(values: Array) -> float:
    host = to_numpy(values).ravel()
    host = np.sort(host[~np.isnan(host)])
    return float(host[len(host) // 2]) if len(host) else float("nan")


def snr_text(values: Array) -> str:
    snr_db = typical(values)
    if np.isnan(snr_db):
        return "unknown"
    return f"over {NOISELESS_DB} dB" if snr_db > NOISELESS_DB else f"{snr_db:.1f} dB"


def failures(result: Any) -> Iterator[Line]:
    failed = np.ravel(result.reason)[~to_numpy(result.converged).ravel()]
    for reason, count in Counter(failed).most_common(_MOST_REASONS):
        yield "", f"{count}{_FAILED}{reason}"


def counts_failures(text: str) -> bool:
    """Whether a text is one of :func:`failures`, and so holds only for the whole of its batch."""
    return text.lstrip(string.digits).startswith(_FAILED)


def decibels(x: float) -> str:
    if np.isnan(x):
        return "unknown"
    return f"{10 * np.log10(x):.1f} dB" if x > 10 ** (-NOISELESS_DB / 10) else "rounding error"


def model_line(result: Any, *more: str) -> Line:
    """Name the terms that a result's model has, any ``more`` of it, and the blocks left out."""
    words = []
    for field, name in _TERMS.items():
        if (flags := getattr(result, field, None)) is not None and (has := to_numpy(flags)).any():
            words.append(name if has.all() else f"{name} (in {has.sum()})")
    words += more
    if getattr(result, "valid_blocks", None) is not None:
        valid = to_numpy(result.valid_blocks)
        if len(lost := np.flatnonzero(~valid.reshape(-1, valid.shape[-1]).all(0))):
            words.append(f"without block {listing(lost)}")
    return "Model", "; ".join(words) or "the ideal link, with no direct path or drift"


def sizes_line(sizes: Mapping[str, int], total: int) -> Line:
    listed = ", ".join(f"{letter}={size}" for letter, size in sizes.items())
    return "Sizes", f"{listed}; {total} problem{'s' * (total > 1)}"
