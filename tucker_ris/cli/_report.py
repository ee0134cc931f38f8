"""What the commands print."""

from collections import Counter
from typing import Any

import numpy as np

from ..backend import Array, to_numpy
from ..decomposition import Status
from ..estimation import Estimate
from ..experiments import Study
from ..link import Protocol, sizes_of


def _typical(values: Array) -> float:
    host = to_numpy(values).ravel()
    host = np.sort(host[~np.isnan(host)])
    return float(host[len(host) // 2]) if len(host) else float("nan")


def _snr(values: Array) -> str:
    snr_db = _typical(values)
    return "unknown" if np.isnan(snr_db) else "over 120 dB" if snr_db > 120 else f"{snr_db:.1f} dB"


def diagnosis(result: Estimate, protocol: Protocol) -> str:
    counts = Counter(to_numpy(result.status).ravel().tolist())
    total = counts.total()
    sizes = ", ".join(f"{letter}={size}" for letter, size in sizes_of(protocol).items())
    median = " (median)" * (total > 1)
    ratio = _typical(result.misfit)
    misfit = f"residual over noise {ratio:.3g}" if ratio else "the residual is rounding error"
    lines = [
        ("Sizes", f"{sizes}; {total} problem{'s' * (total > 1)}"),
        ("SNR", f"downlink {_snr(result.snr_db[0])}, uplink {_snr(result.snr_db[1])}{median}"),
        (
            "Fit",
            f"{counts[0]} of {total} converged with {result.method}; {misfit}{median}",
        ),
        *(("", f"{n} failed: {Status(code).reason}") for code, n in counts.items() if code),
        *zip(("Ambiguities", ""), result.ambiguities, strict=True),
    ]
    return "\n".join(f"{label + ':' * bool(label):13}{text}" for label, text in lines)


def summary(study: Study) -> str:
    """Tabulate the mean NMSE of both cascades; for a long grid of SNRs, at every other one."""
    alignment, snrs = study.configuration["alignment"][0], study.configuration["snr_db"]
    shown = [float(x) for x in (snrs[::2] if len(snrs) > 5 else snrs)]
    down, up = (study.select(alignment=alignment, quantity=q) for q in ("cascade_d", "cascade_u"))
    protocols = study.configuration["protocols"]
    varied = [key for key in protocols[0] if len({p[key] for p in protocols}) > 1]
    rows: list[list[Any]] = [[*varied, "SNR", "estimator", "downlink", "uplink", "bound", "failed"]]
    for d, u in zip(down, up, strict=True):
        if d["snr_db"] in shown:
            bound = (
                ""
                if np.isnan(d["bound_mean_db"])
                else f"{d['bound_mean_db']:.1f} / {u['bound_mean_db']:.1f}"
            )
            errors = f"{d['mean_db']:.1f}", f"{u['mean_db']:.1f}"
            rows.append(
                [
                    *(d[key] for key in varied),
                    f"{d['snr_db']:g}",
                    d["estimator"],
                    *errors,
                    bound,
                    d["n_failed"],
                ]
            )
    widths = [max(len(str(cell)) for cell in column) for column in zip(*rows, strict=True)]
    table = (
        "  ".join(f"{cell!s:>{width}}" for cell, width in zip(row, widths, strict=True))
        for row in rows
    )
    return "\n".join([f"Mean cascaded NMSE in dB, over {down[0]['n_runs']} runs:", *table])
