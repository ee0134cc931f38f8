"""A reading that its name has chosen is put to the data: does another meaning fit far better?"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import columns as words
from .columns import says
from .doubts import Doubt, Meaning
from .evidence import PREDICTED, UNPREDICTED, Predictor
from .readings import could_be_dbm
from .row_axes import follows, is_held
from .table import Table
from .units import HIGHEST_LEVEL_DB, Columns, level_db

_OTHER_QUANTITIES = (words.NOT_RECEIVED, words.CONDITION, words.CHECK, words.TIME)
_MOST_OFFERED = 3


def _ask(table: Table, problem: str, ways: Sequence[tuple[str, Columns]]) -> Doubt:
    meanings = [Meaning(f"For {text}{x.label(table)}", x.names(table)) for text, x in ways]
    return Doubt(f"{table.path}: {problem}", meanings)


def _as_stated(table: Table, found: Columns) -> Columns:
    """Return a reading with the unit in which its phases were read, so that it can be chosen."""
    if not found.second or found.form == "real":
        return found
    return found._replace(
        angle="rad" if words.RADIANS.search(table.names[found.second[0]]) else "deg"
    )


def _check_polar(table: Table, found: Columns, y: NDArray[Any], fit: Predictor) -> None:
    """Ask if an angle is no phase of the signal, or a magnitude without a unit is in dB."""
    found, share = _as_stated(table, found), fit.share(y)
    level, angle = (table.names[x[0]] for x in (found.first, found.second))
    if "angle" in angle.lower() and share <= UNPREDICTED and fit.share(abs(y)) >= PREDICTED:
        alone = Columns("power" if found.form == "magnitude_db" else "amplitude", found.first)
        problem = f"{table.label(found.second[0])} does not vary as the signal's phase would."
        raise _ask(table, problem, [("", alone), ("", found)])
    if (
        found.form == "magnitude"
        and "lin" not in level.lower()
        and np.nanmax(abs(y)) < HIGHEST_LEVEL_DB
    ):
        in_db = fit.share(10 ** (abs(y) / 20) * np.exp(1j * np.angle(y)))
        if in_db >= PREDICTED and 1 - in_db < (1 - share) / 2:
            problem = f"{table.label(found.first[0])} has no unit, and fits far better as dB."
            ways = [("dB in ", found._replace(form="magnitude_db")), ("linear values in ", found)]
            raise _ask(table, problem, ways)


def _is_unexplained_level(table: Table, column: int, found: Columns) -> bool:
    """Whether a column looks like dBm beside a power, and its name says nothing of it."""
    known = (words.POWER, words.MAGNITUDE, words.PHASE, words.PLACE, words.SUMMARY, words.SETTING)
    is_named = any(says(x, table.names[column]) for x in (*known, words.S_PARAMETER))
    return not found.is_complex and not is_named and could_be_dbm(table, column)


def check_rivals(
    table: Table, found: Columns, values: NDArray[Any], spare: Sequence[int], fit: Predictor
) -> None:
    """Ask if one of the ``spare`` columns behaves as a reading, and the chosen one does not."""
    if found.is_stated or values.shape[1] > 1:  # Many columns are named by design.
        return
    if found.second and found.form != "real":
        _check_polar(table, found, values[:, 0], fit)
    spare = [c for c in spare if not any(says(x, table.names[c]) for x in _OTHER_QUANTITIES)]
    numbers = {c: x for c in spare if (x := table.quantities(c)) is not None}
    # A setting, or a label of patterns that come again, is predicted by them but is no reading.
    has_repeats = 2 * len(np.unique(fit.ids)) <= len(fit.ids)
    numbers = {
        c: x
        for c, x in numbers.items()
        if not is_held(table.levels(c)) and not (has_repeats and follows(table.levels(c), fit.ids))
    }
    if not numbers:
        return
    amplitude = 10 ** (level_db(values) / 20)
    is_supply = not found.is_complex and fit.counts_elements(amplitude**2)
    own = max(fit.share(amplitude), fit.share(values[:, 0]))
    if not is_supply and own >= PREDICTED:
        return
    shares = {c: fit.share(x) for c, x in numbers.items() if not fit.counts_elements(x)}
    rivals = [
        c
        for c in sorted(shares, key=lambda c: -shares[c])
        if is_supply
        or (own <= UNPREDICTED and shares[c] >= PREDICTED)
        or _is_unexplained_level(table, c, found)
    ]
    if rivals := rivals[:_MOST_OFFERED]:
        why = f"the patterns do not predict it well, and {table.labels(rivals)} could be one too"
        if is_supply:
            why = "follows the number of elements that are on, as a supply's power does"
        ways = [*(Columns("power", [c]) for c in rivals), _as_stated(table, found)]
        problem = f"{found.label(table)} is named like a reading, but {why}."
        raise _ask(table, problem, [("", x) for x in ways])
