"""What the ``beamform`` command prints. For a batch, a figure is the median of its problems."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..backend import Array, ops, to_numpy
from ..beamforming import Beams
from ..estimation import Estimate, Line, failures, layout, snr_text, typical
from ..link import Channels, links_of
from ..tenalg import squared_norm, tree_map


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
        "downlink {}, uplink {}, at each antenna with these beams".format(*map(snr_text, snr_db)),
    )


def _watts(values: Array) -> str:
    watts = typical(values)
    return f"{watts:.3g} ({10 * np.log10(watts) + 30:.1f} dBm)" if watts > 0 else "0"


def beam_report(
    source: Channels | Estimate, beams: Beams, rates: Mapping[str, Array], noise: Any, power: Any
) -> str:
    converged = to_numpy(beams.converged)
    lines = [("Beams", f"{converged.sum()} of {converged.size} converged"), *failures(beams)]
    lines += _assumptions(
        source.channels if isinstance(source, Estimate) else source, beams, noise, power
    )
    for end in ("downlink", "uplink"):
        text = f"{typical(rates[end]):.4g} bit/s/Hz predicted" + " (median)" * (converged.size > 1)
        if beams.multiuser:
            users = to_numpy(rates[f"{end}_by_user"]).reshape(converged.size, -1).T
            text += f", as the weighted sum of {', '.join(f'{typical(x):.4g}' for x in users)}"
        lines.append((end.capitalize(), text))
    if isinstance(source, Estimate):
        lines += failures(source)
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
    return layout(lines)
