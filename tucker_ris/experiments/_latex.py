"""A study's table for a paper."""

import math
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

from ._tables import RATE_QUANTITIES, Row, varied_columns

# pdfLaTeX has Greek letters only in formulas, and spells lambda otherwise than Unicode does.
_GREEK = {
    x: "$\\" + unicodedata.name(x).split()[-1].lower().replace("lamda", "lambda") + "$"
    for x in "αβγδεζηθικλμνξπρστυφχψω"
}
_GREEK |= {x.upper(): "$\\" + _GREEK[x][2:].capitalize() for x in "γδθλξπσφψω"}
_ESCAPES = str.maketrans(
    {x: "\\" + x for x in "&%$#_{}"}
    | _GREEK
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # After the end of a row, these two would be read as its options.
        "[": "{[}",
        "*": "{*}",
        "\n": " ",
    }
)
_HEADINGS = {
    "snr_db": "SNR (dB)",
    "power_dbm": "Power (dBm)",
    "n_bs": "$M$",
    "n_ut": "$L$",
    "n_ris": "$N$",
    "n_slots": "$T$",
    "n_blocks": "$K$",
    "n_codes": "$P$",
    "patterns": "Patterns",
    "coherence_slots": "Coherence (slots)",
    "estimator": "Estimator",
    "cascade_d": "Downlink NMSE (dB)",
    "cascade_u": "Uplink NMSE (dB)",
    "rate_d": "Downlink rate (bit/s/Hz)",
    "rate_u": "Uplink rate (bit/s/Hz)",
    "net_rate_d": "Net downlink rate (bit/s/Hz)",
    "net_rate_u": "Net uplink rate (bit/s/Hz)",
    **{f"{x}_{end}": f"NMSE of ${x}_{end}$ (dB)" for x in "HGD" for end in "du"},
}


def _number(x: float, style: str) -> str:
    return f"${x:z{style}}$".replace("inf", r"\infty")


def _cell(value: Any) -> str:
    return _number(value, "g") if isinstance(value, int | float) else str(value).translate(_ESCAPES)


def _mean(row: Row | None) -> str:
    """Return the mean with its interval, which a single run does not have."""
    if row is None:
        return "--"
    unit, style = ("", ".2f") if row["quantity"] in RATE_QUANTITIES else ("_db", ".1f")
    mean, low, high = (row[name + unit] for name in ("mean", "ci_low", "ci_high"))
    interval = "" if math.isnan(low) else f" [{_number(low, style)}, {_number(high, style)}]"
    return _number(mean, style) + interval


def as_latex(tables: Mapping[str, Sequence[Row]], axes: Sequence[str]) -> str:
    """Put each quantity's rows in a column, beside the ``axes`` that vary."""
    rows = [row for table in tables.values() for row in table]
    if not rows:
        raise ValueError("No row of the table has the selected values.")
    keys = [*varied_columns(rows, axes), "estimator"]
    lines: dict[tuple[Any, ...], dict[str, Row]] = {}
    # A rate's rows come first, since only they have a coherence time, and an error serves each.
    for row in sorted(rows, key=lambda row: any(key not in row for key in keys)):
        place = tuple(row.get(key, "") for key in keys)
        served = [] if "" not in place else [x for x in lines if _agrees(x, keys, row)]
        for each in served or [place]:
            lines.setdefault(each, {})[row["quantity"]] = row
    headings = [_HEADINGS.get(key) or _cell(key) for key in (*keys, *tables)]
    body = []
    for place, found in lines.items():
        first = next(iter(found.values()))
        unchecked = any(row.get("n_unchecked") == row["n_runs"] for row in found.values())
        failed = "unchecked" if unchecked else f"{first['n_failed']} of {first['n_runs']}"
        body.append([*map(_cell, place), *(_mean(found.get(q)) for q in tables), failed])
    return "\n".join(
        [
            r"% Means, with 95 \% bootstrap intervals. Failed runs are in the means.",
            r"\begin{tabular}{" + "l" * len(keys) + "r" * (len(tables) + 1) + "}",
            r"\hline",
            " & ".join([*headings, "Failed runs"]) + r" \\",
            r"\hline",
            *(" & ".join(cells) + r" \\" for cells in body),
            r"\hline",
            "\\end{tabular}\n",
        ]
    )


def _agrees(place: Sequence[Any], keys: Sequence[str], row: Row) -> bool:
    return all(row.get(key, value) == value for key, value in zip(keys, place, strict=True))
