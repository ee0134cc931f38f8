"""What the data say about a meaning: how well the patterns predict a column that they did not see.

The model is a ridge regression on the elements' states, judged by leaving out each row in turn. It
is far cheaper and cruder than a fit of the link. So it decides only where the difference is gross.
A power is nearly linear in the states only beside a strong direct path. So for a small surface a
second model has the products of two states too, in which every power is linear.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .units import level_db

PREDICTED = 0.5  # Of a column's variance. Chance stays far below this, from the fewest rows up.
UNPREDICTED = 0.1
_FEWEST_ROWS = 24
_MOST_ROWS = 2048  # Enough for a thousand elements, and decomposed in about a second.
_RIDGES = np.logspace(-3, 2, 6)  # Of the mean eigenvalue.
_MOST_PRODUCTS = 528  # Those of 32 elements. More would take longer than the fit itself.
_CHANCE, _LEAST_SHARE = 24, 0.15  # Among n rows, chance predicts far less than a share of 24 / n.
_FAR_LESS = 0.25  # The share of a rival's error that a pairing must stay under, if both predict.
_FEWEST_IN_A_GROUP = 8
_CLEARLY_LESS = 0.7  # Separate fits must leave at most this share of one joint fit's error.
_FOLLOWS_THE_COUNT = 0.95  # A correlation.


def _decomposed(X: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    U, s, _ = np.linalg.svd(X - X.mean(0), full_matrices=False)
    return U, s**2 / (np.mean(s**2) or 1)


def _left_out_error(y: NDArray[Any], U: NDArray[Any], energies: NDArray[Any]) -> float:
    kept = energies[:, None] / (energies[:, None] + _RIDGES)
    residuals = y[:, None] - U @ (kept * (U.T @ y)[:, None])
    leverages = U**2 @ kept + 1 / len(y)
    return float((abs(residuals / (1 - leverages)) ** 2).sum(0).min())


class Predictor:
    """Predicts columns from the rows' patterns. ``ids`` gives each row's place in ``patterns``."""

    def __init__(self, patterns: NDArray[Any], ids: NDArray[Any], rows: NDArray[Any]) -> None:
        if len(rows) > _MOST_ROWS:  # At random, since a stride could keep step with a sweep.
            rows = np.sort(np.random.default_rng(0).choice(rows, _MOST_ROWS, replace=False))
        self.patterns, self.ids, self.rows = patterns, ids, rows

    @cached_property
    def _bases(self) -> list[tuple[NDArray[Any], NDArray[Any]]]:
        S = self.patterns[self.ids[self.rows]]
        X = np.hstack([S.real, S.imag]) if S.dtype.kind == "c" else S.astype(float)
        n_products = X.shape[1] * (X.shape[1] + 1) // 2
        if n_products > min(_MOST_PRODUCTS, 2 * len(X)):  # Too few rows to learn much of them.
            return [_decomposed(X)]
        X = (X - X.mean(0)) / (X.std(0).max() or 1)
        first, second = np.triu_indices(X.shape[1])
        return [_decomposed(X), _decomposed(np.hstack([X, X[:, first] * X[:, second]]))]

    def _centred(self, column: NDArray[Any]) -> NDArray[Any]:
        y = column[self.rows]
        is_read = np.isfinite(y)
        return np.where(is_read, y - y[is_read].mean(), 0) if is_read.any() else np.zeros(len(y))

    def _error(self, column: NDArray[Any]) -> float:
        """Return the sum of the squared errors of the rows, each predicted from the others."""
        return min(_left_out_error(self._centred(column), *basis) for basis in self._bases)

    def share(self, column: NDArray[Any]) -> float:
        """Return the share of a column's variance that the patterns predict."""
        total = float((abs(self._centred(column)) ** 2).sum())
        if len(self.rows) < _FEWEST_ROWS or not total:
            return 0.0
        return max(0.0, 1 - self._error(column) / total)

    def share_of_readings(self, values: NDArray[Any]) -> float:
        """Return the share for (rows, parts) samples or dBm, in the form that is predicted best."""
        level = level_db(values)
        samples = [values[:, values.shape[1] // 2]] * (values.dtype.kind == "c")
        return max(map(self.share, [level, 10 ** (level / 10), *samples]))

    def counts_elements(self, column: NDArray[Any]) -> bool:
        """Whether a column follows the number of elements that are on, as a supply's power does."""
        y, count = self._centred(column), self.patterns.real.sum(1)[self.ids[self.rows]]
        count = count - count.mean()
        scale = np.linalg.norm(y) * np.linalg.norm(count)
        return bool(abs(y @ count) > _FOLLOWS_THE_COUNT * scale)

    def differs_between(self, groups: NDArray[Any], column: NDArray[Any]) -> bool:
        """Whether a fit for each group of rows predicts a column clearly better than one of all."""
        # One row for each pattern of a group, or its fit would predict a row from its twin.
        pairs = np.stack([groups[self.rows], self.ids[self.rows]])
        rows = self.rows[np.unique(pairs, axis=1, return_index=True)[1]]
        parts = [rows[groups[rows] == group] for group in np.unique(groups[rows])]
        parts = [part for part in parts if len(part) >= _FEWEST_IN_A_GROUP]
        if len(parts) < 2 or sum(map(len, parts)) < _FEWEST_ROWS:
            return False
        whole = Predictor(self.patterns, self.ids, np.concatenate(parts))
        joint, total = whole._error(column), (abs(whole._centred(column)) ** 2).sum()
        apart = sum(Predictor(self.patterns, self.ids, part)._error(column) for part in parts)
        return bool(apart < _CLEARLY_LESS * joint and joint - apart > UNPREDICTED * total)


def scatter_of_repeats(ids: NDArray[Any], column: NDArray[Any]) -> float:
    """Return the variance among readings of one pattern, as a share of that among all readings."""
    is_read = np.isfinite(column)
    _, ids, counts = np.unique(ids[is_read], return_inverse=True, return_counts=True)
    y = column[is_read]
    if len(y) == len(counts) or not y.var():
        return 0.0
    means = (np.bincount(ids, y.real) + 1j * np.bincount(ids, y.imag)) / counts
    return float((abs(y - means[ids]) ** 2).sum() / (len(y) - len(counts)) / y.var())


def best_pairing(shares: Sequence[float], n_rows: int) -> int | None:
    """Return the place of the one pairing of readings with patterns that the data bear out."""
    second, best = np.sort(shares)[-2:]
    is_far_ahead = second <= UNPREDICTED or 1 - best < _FAR_LESS * (1 - second)
    is_no_chance = best >= min(PREDICTED, max(_CHANCE / n_rows, _LEAST_SHARE))
    is_clear = is_far_ahead and is_no_chance and best - second > UNPREDICTED
    return int(np.argmax(shares)) if is_clear else None


def only_one(shares: Sequence[float]) -> int | None:
    """Return the place of the one meaning that predicts, if all others clearly do not."""
    best = int(np.argmax(shares))
    is_alone = sum(share > UNPREDICTED for share in shares) == 1
    return best if is_alone and shares[best] >= PREDICTED else None
