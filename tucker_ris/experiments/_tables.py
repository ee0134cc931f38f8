"""A study's runs as tidy tables, as CSV and as text."""

import csv
import io
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._files import as_text_cell
from ..closed_loop import DIRECT_QUANTITIES, QUANTITIES
from ._levels import level_axis
from ._rates import training_slots
from ._scores import REFERENCES

Row = dict[str, Any]

NMSE_QUANTITIES = QUANTITIES + DIRECT_QUANTITIES
RATE_QUANTITIES = ("rate_d", "rate_u", "net_rate_d", "net_rate_u")
_RESAMPLES = 1000
_ON_THE_BOUND = 2  # Times the bound. One run of a right fit scatters about it by less than 3 dB.


def _db(x: Any) -> float:
    return -math.inf if x == 0 else 10 * math.log10(x)


def _intervals(values: NDArray[Any]) -> NDArray[Any]:
    """Return 95 % bootstrap intervals for the means along the first axis.

    Errors are too skewed for a normal interval, whose lower end would often be negative.
    """
    n, rng = len(values), np.random.default_rng(0)
    finite = np.isfinite(values)
    flat = np.where(finite, values, 0).reshape(n, -1)
    means = [
        np.bincount(rng.integers(n, size=n), minlength=n) @ flat / n for _ in range(_RESAMPLES)
    ]
    ends = np.quantile(means, [0.025, 0.975], axis=0).reshape(2, *values.shape[1:])
    return np.where(finite.all(0) & (n > 1), ends, math.nan)


def _places(configuration: Mapping[str, Any]) -> Iterator[list[Row | None]]:
    """Yield for each point the columns that place each estimator on the grid, and then the study.

    An estimator that overrides an axis of the study is the same at several points. It has a place
    at the first of those, and ``None`` at the others.
    """
    axis, count = level_axis(configuration), len(configuration["estimators"])
    own, seen = configuration.get("own_protocols"), set()
    for at, shared in enumerate(configuration["protocols"]):
        for level in configuration[axis]:
            places: list[Row | None] = []
            for e, protocol in enumerate([*(own[at] if own else [shared] * count), shared]):
                key = (e, level, *protocol.values())
                places.append(None if key in seen else {**protocol, axis: float(level)})
                seen.add(key)
            yield places


def varied_columns(rows: Sequence[Row], axes: Sequence[str]) -> list[str]:
    return [key for key in axes if len({row[key] for row in rows if key in row}) > 1]


def noisy_runs(
    c: Mapping[str, Any], nmse: NDArray[Any], bounds: NDArray[Any], converged: NDArray[Any]
) -> NDArray[Any]:
    """Return which (points, runs, estimators) were flagged, yet are as good as the bound allows.

    ``bounds`` has the shape of ``nmse``, with each estimator's own, and NaN where it has none.
    """
    alignment = list(c["alignment"]).index("best") if "best" in c["alignment"] else 0
    cascades = [QUANTITIES.index(name) for name in ("cascade_d", "cascade_u")]
    on_bound = (nmse < _ON_THE_BOUND * bounds)[..., alignment, cascades].all(-1)
    return np.asarray(~converged & on_bound & ~np.isinf(nmse).any((3, 4)))


def nmse_rows(
    c: Mapping[str, Any],
    nmse: NDArray[Any],
    bounds: NDArray[Any],
    converged: NDArray[Any],
    checked: NDArray[Any],
    seconds: NDArray[Any],
) -> Iterator[Row]:
    noisy, lost = noisy_runs(c, nmse, bounds, converged), np.isinf(nmse)
    nmse = np.where(lost, 1.0, nmse)  # A run without an estimate has the error of guessing zero.
    failed = ~converged | lost.any((3, 4))
    for point, places in enumerate(_places(c)):
        intervals = _intervals(nmse[point])
        for e, a, q in np.ndindex(nmse.shape[2:]):
            errors, bound = nmse[point, :, e, a, q], bounds[point, :, e, a, q]
            if (place := places[e]) is None or np.isnan(errors).all():
                continue
            estimator = c["estimators"][e]
            yield {
                **place,
                "estimator": estimator["label"],
                "alignment": c["alignment"][a],
                "quantity": NMSE_QUANTITIES[q],
                "n_runs": len(errors),
                "n_failed": int(failed[point, :, e].sum()),
                "mean_db": _db(errors.mean()),
                "ci_low_db": _db(intervals[0, e, a, q]),
                "ci_high_db": _db(intervals[1, e, a, q]),
                "median_db": _db(np.median(errors)),
                "bound_mean_db": _db(bound.mean()),
                "bound_median_db": _db(np.median(bound)),
                "n_unchecked": int((~checked & ~failed)[point, :, e].sum()),
                "seconds": float(seconds[point, :, e].mean()),
                "n_noisy": int(noisy[point, :, e].sum()),
            }


def rate_rows(
    c: Mapping[str, Any],
    rates: NDArray[Any],
    converged: NDArray[Any],
    noisy: NDArray[Any],
    direct: bool,
) -> Iterator[Row]:
    """``rates`` is (points, runs, estimators and then references, 2)."""
    labels = [x["label"] for x in c["estimators"]]
    is_axis = isinstance(c["coherence_slots"], list)
    times = c["coherence_slots"] if is_axis else [c["coherence_slots"]]
    for (point, places), coherence in itertools.product(enumerate(_places(c)), times):
        intervals = _intervals(rates[point])
        for e, label in enumerate([*labels, *REFERENCES]):
            if (place := places[min(e, len(labels))]) is None:
                continue
            place = place | ({"coherence_slots": coherence} if is_axis else {})
            slots = n_failed = n_noisy = 0
            if e < len(labels):
                entry = c["estimators"][e]
                method = "fdd_ml" if entry.get("one_way") else entry.get("method")
                slots = training_slots(place, method, c["rates"]["sounding"], direct)
                n_failed, n_noisy = (int(x[point, :, e].sum()) for x in (~converged, noisy))
            for q, quantity in enumerate(RATE_QUANTITIES[: 4 if coherence else 2]):
                share = max(0.0, 1 - slots / coherence) if q >= 2 else 1.0
                values = share * rates[point, :, e, q % 2]
                yield {
                    **place,
                    "estimator": label,
                    "quantity": quantity,
                    "n_runs": len(values),
                    "n_failed": n_failed,
                    "training_slots": slots,
                    "mean": float(values.mean()),
                    "ci_low": float(share * intervals[0, e, q % 2]),
                    "ci_high": float(share * intervals[1, e, q % 2]),
                    "median": float(np.median(values)),
                    "n_noisy": n_noisy,
                }


def as_csv(rows: Sequence[Row]) -> bytes:
    """Text that a spreadsheet would run as a formula gets its mark for text, an apostrophe."""

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(rows[0])
    writer.writerows([as_text_cell(x) for x in row.values()] for row in rows)
    return text.getvalue().encode()


def _aligned(title: str, rows: Sequence[Sequence[Any]]) -> str:
    widths = [max(len(str(cell)) for cell in column) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join(f"{cell!s:>{width}}" for cell, width in zip(row, widths, strict=True))
        for row in rows
    )
    return "\n".join([title, *lines])


def as_text(c: Mapping[str, Any], table: Sequence[Row], rate_table: Sequence[Row]) -> str:
    """Tabulate the means of both directions; for a long grid of SNRs, at every other one."""
    axis = level_axis(c)
    shown = [float(x) for x in (c[axis][::2] if len(c[axis]) > 5 else c[axis])]
    varied = varied_columns(table, c["protocols"][0])

    def side_by_side(rows: Sequence[Row], *quantities: str) -> Iterator[tuple[list[Any], Any]]:
        rows = [x for x in rows if x[axis] in shown]
        rows = [x for x in rows if x.get("alignment") in (None, c["alignment"][0])]
        for group in zip(
            *([x for x in rows if x["quantity"] == q] for q in quantities), strict=True
        ):
            first = group[0]
            yield (
                [*(first[key] for key in varied), f"{first[axis]:g}", first["estimator"]],
                group,
            )

    header = [*varied, "SNR" if axis == "snr_db" else "dBm", "estimator", "downlink", "uplink"]
    lines = [[*header, "bound", "noisy", "failed", "ms a run"]]
    for place, (d, u) in side_by_side(table, "cascade_d", "cascade_u"):
        bound = f"{d['bound_mean_db']:.1f} / {u['bound_mean_db']:.1f}"
        bound = "" if math.isnan(d["bound_mean_db"]) else bound
        failed = f"{d['n_failed'] - d['n_noisy']}{', rest unchecked' if d['n_unchecked'] else ''}"
        failed = "unchecked" if d["n_unchecked"] == d["n_runs"] else failed
        time = "" if math.isnan(d["seconds"]) else f"{1e3 * d['seconds']:.1f}"
        means = (f"{x['mean_db']:.1f}" for x in (d, u))
        lines.append([*place, *means, bound, d["n_noisy"] if bound else "", failed, time])
    text = _aligned(f"Mean cascaded NMSE in dB, over {c['n_runs']} runs:", lines)
    if any(row["n_noisy"] for row in table):
        text += "\nNoisy runs were flagged too, but lie within 3 dB of their bound."
    if not rate_table:
        return text
    net = ["net downlink", "net uplink"] if c["coherence_slots"] else []
    if "coherence_slots" in rate_table[0]:
        varied, header = ["coherence_slots", *varied], ["coherence_slots", *header]
    lines = [[*header, *net, "training slots"]]
    for place, group in side_by_side(rate_table, *RATE_QUANTITIES[: 2 + len(net)]):
        lines.append([*place, *(f"{x['mean']:.2f}" for x in group), group[0]["training_slots"]])
    return f"{text}\n\n{_aligned('Mean rate in bit/s/Hz:', lines)}"
