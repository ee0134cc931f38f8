"""Results in words, as they print and as the commands report them.

For a batch, a figure is the median of its problems.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..backend import Array, to_numpy

if TYPE_CHECKING:
    from ._one_way_result import OneWayEstimate
    from ._result import Estimate

NOISELESS_DB = 120  # An SNR above this is rounding error.
_BARELY_ESTIMATED = 0.1  # With a larger NMSE, a beam to that antenna loses a tenth of its power.
_MOST_REASONS = 6
_LISTED = 8

Line = tuple[str, str]


def listing(indices: Iterable[int]) -> str:
    words = [str(index) for index in indices]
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
        yield "", f"{count} failed: {reason}"


def _misfit(result: "Estimate") -> str:
    ratio = typical(result.misfit)
    if np.isnan(ratio):
        return "the fit was not checked, since nothing in the data shows the noise"
    return f"residual over noise {ratio:.3g}" if ratio else "the residual is rounding error"


def _decibels(x: float) -> str:
    if np.isnan(x):
        return "unknown"
    return f"{10 * np.log10(x):.1f} dB" if x > 10 ** (-NOISELESS_DB / 10) else "rounding error"


def _model(result: "Estimate | OneWayEstimate") -> str:
    terms = {
        "a direct path": to_numpy(result.has_direct),
        "a phase for each block": to_numpy(result.has_block_phase),
    }
    words = [
        name + f" (in {flags.sum()})" * (not flags.all())
        for name, flags in terms.items()
        if flags.any()
    ]
    words += ["a known H"] * getattr(result, "has_known_H", False)
    valid = np.ones(1, bool) if result.valid_blocks is None else to_numpy(result.valid_blocks)
    if len(lost := np.flatnonzero(~valid.reshape(-1, valid.shape[-1]).all(0))):
        words.append(f"without block {listing(lost)}")
    return "; ".join(words) or "the ideal link, with no direct path or drift"


def sizes_line(sizes: Mapping[str, int], total: int) -> Line:
    listed = ", ".join(f"{letter}={size}" for letter, size in sizes.items())
    return "Sizes", f"{listed}; {total} problem{'s' * (total > 1)}"


def _error_bars(result: "Estimate", expected: Mapping[str, Array]) -> Iterator[Line]:
    converged = to_numpy(result.converged).ravel()
    down, up = (typical(to_numpy(expected[f"cascade_{x}"]).ravel()[converged]) for x in "du")
    yield "Expected NMSE", f"downlink {_decibels(down)}, uplink {_decibels(up)}"
    worse = np.maximum(*(to_numpy(expected[f"cascade_{x}_by_antenna"]) for x in "du"))
    worse = worse.reshape(len(converged), -1)[converged]
    for antenna in np.flatnonzero((worse > _BARELY_ESTIMATED).any(0)):
        errors = worse[:, antenna]
        where = f" in {(errors > _BARELY_ESTIMATED).sum()} problems" * (len(converged) > 1)
        yield (
            "",
            f"UT antenna {antenna} (counted from 0) is barely estimated{where}: "
            f"{10 * np.log10(errors.max()):.1f} dB",
        )


def summary(result: "Estimate", expected: Mapping[str, Array] | None = None) -> str:
    """Describe a closed-loop estimate; with ``expected``, also its error bars."""
    converged, channels = to_numpy(result.converged), result.channels
    total, median = converged.size, " (median)" * (converged.size > 1)
    (M, N), L = channels.H_d.shape[-2:], channels.G_d.shape[-2]
    sizes = {"M": M, "L": L, "N": N} | dict(zip("MTKP", result.capture_shape or (), strict=False))
    sizes |= {} if channels.frequencies is None else {"F": len(channels.frequencies)}
    fit = f"{converged.sum()} of {total} converged with {result.method}; {_misfit(result)}{median}"
    down, up = map(snr_text, result.snr_db)
    return layout(
        [
            sizes_line(sizes, total),
            ("SNR", f"downlink {down}, uplink {up}{median}"),
            ("Model", _model(result)),
            ("Fit", fit),
            *failures(result),
            *(_error_bars(result, expected) if expected else ()),
            *zip(("Ambiguities", *[""] * 2), result.ambiguities, strict=False),
        ]
    )


def one_way_summary(result: "OneWayEstimate") -> str:
    converged, shape = to_numpy(result.converged), result.cascade.shape
    total, median = converged.size, " (median)" * (converged.size > 1)
    sizes = dict(zip("RSN", shape[-3:], strict=True)) | {"K": result.valid_blocks.shape[-1]}
    sizes |= {} if result.frequencies is None else {"F": shape[-4]}
    ratio, nonlinear = typical(result.misfit), to_numpy(result.nonlinear)
    kind = "it is noise" if not nonlinear.any() else "it is misfit: the surface is not quite linear"
    kind += f" (in {nonlinear.sum()})" * bool(nonlinear.any() and not nonlinear.all())
    kind = f"residual over noise {ratio:.3g}, so {kind}" if ratio else "an exact fit"
    kind = "the data cannot tell noise from misfit" if np.isnan(ratio) else kind
    errors = f"cascade {_decibels(typical(result.expected_errors[..., 0]))}"
    if result.direct is not None:
        errors += f", direct path {_decibels(typical(result.expected_errors[..., 1]))}"
    return layout(
        [
            sizes_line(sizes, total),
            ("Model", _model(result)),
            ("Fit", f"{converged.sum()} of {total} converged"),
            *failures(result),
            ("Held-out error", f"{_decibels(typical(result.held_out_error))}{median}; {kind}"),
            ("Expected NMSE", errors + median),
        ]
    )
