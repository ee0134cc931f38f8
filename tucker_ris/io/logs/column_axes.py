"""What several columns of readings are: subcarriers, receivers or repeats."""

import itertools
import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import columns as words
from .columns import Chosen, Numbering, are_hertz, numberings, refer, says, stem
from .doubts import Doubt, Meaning
from .evidence import PREDICTED, UNPREDICTED, Predictor
from .table import Table, number_distinct
from .units import Columns

_MOST_RECEIVERS = 4  # More numbered columns of complex samples are a band, unless names say not.
_COHERENT = 0.9  # Neighbouring subcarriers vary alike with the pattern, and receivers do not.
_LENGTH_OR_ANGLE = re.compile(r"\W*(deg|°|[cm]?m(?![a-z]))", re.I)


class Axis(NamedTuple):
    """The place of each row, or of each column, on an axis."""

    places: NDArray[Any]
    labels: tuple[str, ...] = ()  # Of receivers.
    numbers: NDArray[Any] | None = None  # Of subcarriers, in ascending order.
    in_hertz: bool = False

    @property
    def size(self) -> int:
        return int(self.places.max()) + 1


class ColumnAxes(NamedTuple):
    receivers: Axis
    band: Axis
    repeats: Axis
    description: str = ""


def no_axis(count: int) -> Axis:
    return Axis(np.zeros(count, np.int32))


def _kind(number: Numbering) -> str:
    """Return the axis that the word before a number, or its unit, says that it counts."""
    word = "".join(re.findall(r"[A-Z]?[a-z]+|[A-Z]+", number.before)[-1:])
    if are_hertz(number.values, number.has_unit) or says(words.FREQUENCY, word):
        return "subcarrier"
    if says(words.RECEIVER, word) or _LENGTH_OR_ANGLE.match(number.after):
        return "receiver"
    return "repeat" if says(words.REPEAT, word) else ""


def _vary_alike(pair: NDArray[Any], fit: Predictor) -> bool:
    """Whether two columns are one up to a factor, but for noise that no pattern predicts."""
    if not (is_read := np.isfinite(pair).all(1)).any():
        return False
    pair = pair - pair[is_read].mean(0)
    if not (norms := np.linalg.norm(pair[is_read], axis=0)).all():
        return False
    first, second = (pair / norms).T
    if abs(overlap := np.vdot(second[is_read], first[is_read])) > _COHERENT:
        return True
    second = second * np.exp(1j * np.angle(overlap))
    return fit.share(first + second) >= PREDICTED and fit.share(first - second) <= UNPREDICTED


def _why_a_band(number: Numbering, values: NDArray[Any], fit: Predictor) -> str:
    """Say why merely numbered columns of complex samples are subcarriers, if that shows."""
    if len(set(number.values)) > _MOST_RECEIVERS or min(number.values) not in (0, 1):
        return "they are numbered as a band is"
    neighbours = itertools.pairwise(np.argsort(number.values))
    is_alike = all(_vary_alike(values[:, list(pair)], fit) for pair in neighbours)
    return "they vary alike with the patterns" * is_alike


def _ask(table: Table, found: Columns, problem: str) -> Doubt:
    these = refer(table, found.first)
    first = found._replace(first=found.first[:1], second=found.second[:1])
    kinds = {"subcarrier": "subcarriers"}
    kinds |= {"receiver": "receivers or positions", "repeat": "repeats of one reading"}
    meanings = [Meaning(f"For {text}", {role: these}) for role, text in kinds.items()]
    return Doubt(
        f"{table.path}: {table.labels(found.first)} {problem}",
        [*meanings, Meaning(f"For {first.label(table)} alone", first.names(table))],
    )


def column_axes(
    table: Table,
    found: Columns,
    chosen: Chosen,
    values: NDArray[Any],
    fit: Predictor,
    expects_band: bool,
) -> ColumnAxes:
    """Place each column of a reading. ``expects_band`` says that the user gave frequencies."""
    names, count = [table.names[c] for c in found.first], len(found.first)
    axes = {kind: no_axis(count) for kind in ("receiver", "subcarrier", "repeat")}
    if count == 1:
        return ColumnAxes(axes["receiver"], axes["subcarrier"], axes["repeat"])
    roles = [role for role in words.AXIS_ROLES if set(chosen.get(role, ())) & set(found.all)]
    stated = roles[0].replace("frequency", "subcarrier") if roles else ""
    numbers = numberings(names) if len({stem(name) for name in names}) == 1 else []
    kinds, why = [_kind(number) for number in numbers], ""
    if stated and len(numbers) == 1:
        kinds = [stated]
    elif kinds.count("") == 1 and not stated and "subcarrier" not in kinds:
        why = _why_a_band(numbers[kinds.index("")], values, fit) if found.is_complex else ""
        if why or expects_band or (found.is_stated and not found.is_complex):
            kinds[kinds.index("")] = "subcarrier"
    kinds = [kind or stated for kind in kinds]
    for kind in axes:
        if own := [x for x, its in zip(numbers, kinds, strict=True) if its == kind]:
            distinct, places = np.unique([x.values for x in own], axis=1, return_inverse=True)
            in_hertz = are_hertz(own[0].values, own[0].has_unit) and "subcarrier" not in roles
            axes[kind] = Axis(places.ravel(), (), distinct[0] if len(own) == 1 else None, in_hertz)
    if number_distinct(zip(*(x.places for x in axes.values()), strict=True)).max() + 1 < count:
        # The names do not tell all the columns apart, so their order must.
        is_rounded = axes["subcarrier"].in_hertz or all(stem(name) == "#" for name in names)
        is_listed = not numbers and len(set(names) - {""}) in (0, count) and not is_rounded
        is_given = found.is_stated or bool(chosen.get("received"))
        if not stated and not (is_listed and (is_given or expects_band)):
            problem = "could be subcarriers, receivers or repeats."
            if is_rounded and len(set(names)) < count:
                problem = "repeat a frequency, as they do if a spreadsheet has rounded their names."
            raise _ask(table, found, problem)
        kind = stated or "subcarrier"
        others = zip(*(x.places for its, x in axes.items() if its != kind), strict=True)
        axes[kind] = Axis(count_repeats(number_distinct(others)))
    first = np.unique(axes["receiver"].places, return_index=True)[1]
    labels = tuple(table.labels([found.first[at]]) for at in first) if len(first) > 1 else ()
    receivers = axes["receiver"]._replace(labels=labels)
    description = why and f", as subcarriers, since {why}"
    return ColumnAxes(receivers, axes["subcarrier"], axes["repeat"], description)


def count_repeats(keys: NDArray[Any]) -> NDArray[Any]:
    """Return how often each key has come before."""
    order = np.argsort(keys, kind="stable")
    ordered, counts = keys[order], np.empty(len(keys), np.int32)
    counts[order] = np.arange(len(keys)) - ordered.searchsorted(ordered)
    return counts
