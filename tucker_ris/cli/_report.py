"""What the commands print. For a batch, a figure is the median of its problems."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from ..backend import Array, ops, to_numpy
from ..beamforming import Beams
from ..estimation import NOISELESS_DB, Estimate, listing
from ..link import Channels, Protocol, links_of, sizes_of
from ..tenalg import squared_norm, tree_map

_BARELY_ESTIMATED = 0.1  # With a larger NMSE, a beam to that antenna loses a tenth of its power.
_MOST_REASONS = 6

Line = tuple[str, str]


def _layout(lines: Iterable[Line]) -> str:
    return "\n".join(f"{label + ':' * bool(label):15}{text}" for label, text in lines)


def _typical(values: Array) -> float:
    host = to_numpy(values).ravel()
    host = np.sort(host[~np.isnan(host)])
    return float(host[len(host) // 2]) if len(host) else float("nan")


def _snr(values: Array) -> str:
    snr_db = _typical(values)
    if np.isnan(snr_db):
        return "unknown"
    return f"over {NOISELESS_DB} dB" if snr_db > NOISELESS_DB else f"{snr_db:.1f} dB"


def _failures(result: Estimate | Beams) -> Iterator[Line]:
    failed = np.ravel(result.reason)[~to_numpy(result.converged).ravel()]
    for reason, count in Counter(failed).most_common(_MOST_REASONS):
        yield "", f"{count} failed: {reason}"


def _misfit(result: Estimate) -> str:
    ratio = _typical(result.misfit)
    if np.isnan(ratio):
        return "the fit was not checked, since nothing in the data shows the noise"
    return f"residual over noise {ratio:.3g}" if ratio else "the residual is rounding error"


def _model(result: Estimate) -> str:
    terms = {
        "a direct path": to_numpy(result.has_direct),
        "a phase for each block": to_numpy(result.has_block_phase),
    }
    words = [
        name + f" (in {flags.sum()})" * (not flags.all())
        for name, flags in terms.items()
        if flags.any()
    ]
    words += ["a known H"] * result.has_known_H
    valid = to_numpy(result.valid_blocks)
    if len(lost := np.flatnonzero(~valid.reshape(-1, valid.shape[-1]).all(0))):
        words.append(f"without block {listing(lost)}")
    return "; ".join(words) or "the ideal link, with no direct path or drift"


def _error_bars(result: Estimate, expected: Mapping[str, Array]) -> Iterator[Line]:
    converged = to_numpy(result.converged).ravel()
    down, up = (_typical(to_numpy(expected[f"cascade_{x}"]).ravel()[converged]) for x in "du")
    levels = (
        f"{10 * np.log10(x):.1f} dB" if x > 10 ** (-NOISELESS_DB / 10) else "rounding error"
        for x in (down, up)
    )
    yield "Expected NMSE", "downlink {}, uplink {}".format(*levels)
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


def diagnosis(result: Estimate, protocol: Protocol, expected: Mapping[str, Array]) -> str:
    converged = to_numpy(result.converged)
    total, median = converged.size, " (median)" * (converged.size > 1)
    sizes = ", ".join(f"{letter}={size}" for letter, size in sizes_of(protocol).items())
    fit = f"{converged.sum()} of {total} converged with {result.method}; {_misfit(result)}{median}"
    return _layout(
        [
            ("Sizes", f"{sizes}; {total} problem{'s' * (total > 1)}"),
            ("SNR", f"downlink {_snr(result.snr_db[0])}, uplink {_snr(result.snr_db[1])}{median}"),
            ("Model", _model(result)),
            ("Fit", fit),
            *_failures(result),
            *(_error_bars(result, expected) if expected else ()),
            *zip(("Ambiguities", ""), result.ambiguities, strict=True),
        ]
    )


def _assumptions(channels: Channels, beams: Beams, noise: Any, power: Any) -> Iterator[Line]:
    """State the powers, and the SNR at the mean receiving antenna with these beams."""
    down, up = tree_map(ops.to_double, links_of(channels))
    signals = (
        down.through(ops.to_double(beams.ris_downlink)).swapaxes(-1, -2)
        @ ops.to_double(beams.precoder_downlink),
        up.through(ops.to_double(beams.ris_uplink)) @ ops.to_double(beams.precoder_uplink),
    )
    with np.errstate(divide="ignore"):
        snr_db = [
            10 * np.log10(to_numpy(squared_norm(x, 2)) / x.shape[-2] / to_numpy(variance))
            for x, variance in zip(signals, noise, strict=True)
        ]
    for label, pair in (("Power", power), ("Noise", noise)):
        yield label, "downlink {}, uplink {}".format(*map(_watts, pair))
    yield (
        "SNR",
        "downlink {}, uplink {}, at each antenna with these beams".format(*map(_snr, snr_db)),
    )


def _watts(values: Array) -> str:
    watts = _typical(values)
    return f"{watts:.3g} ({10 * np.log10(watts) + 30:.1f} dBm)" if watts > 0 else "0"


def beam_report(
    source: Channels | Estimate, beams: Beams, rates: Mapping[str, Array], noise: Any, power: Any
) -> str:
    converged = to_numpy(beams.converged)
    lines = [("Beams", f"{converged.sum()} of {converged.size} converged"), *_failures(beams)]
    lines += _assumptions(
        source.channels if isinstance(source, Estimate) else source, beams, noise, power
    )
    for end in ("downlink", "uplink"):
        text = f"{_typical(rates[end]):.4g} bit/s/Hz predicted" + " (median)" * (converged.size > 1)
        if beams.multiuser:
            users = to_numpy(rates[f"{end}_by_user"]).reshape(converged.size, -1).T
            text += f", as the weighted sum of {', '.join(f'{_typical(x):.4g}' for x in users)}"
        lines.append((end.capitalize(), text))
    if isinstance(source, Estimate):
        lines += _failures(source)
        if not (source.calibrated or beams.multiuser):
            lines.append(("Note", "the uplink precoder is diagonal; --sounding gives a better one"))
    if not beams.gains_resolved:
        lines.append(
            (
                "Note",
                "the antennas' gains are unresolved, so the rates hold for a guessed split of the "
                "path loss; use --sounding, or state noise_variance in the capture",
            )
        )
    return _layout(lines)
