"""Vandermonde factors, whose columns are ``scale * exp(j frequency row)``.

A factor is stored as its (B, rows, R) entries, like any other. Its frequencies are read from them.
"""

import math

import tensorly as tl

from ...backend import Array, ops
from ...tenalg import adjoint, flatten, solve_gram, unit_modulus

_OVERSAMPLING = 4  # Of the search grid. Its best point is then where the periodogram is concave.
_NEWTON_STEPS = 3  # From there, these leave an error far below what one sweep changes.


def positions(U: Array) -> Array:
    """Return the rows' numbers as (rows, 1), counted from the middle."""
    rows = U.shape[1]
    return ops.cast(ops.arange(rows, U), U.real.dtype)[:, None] - (rows - 1) / 2


def _steering(frequencies: Array, at: Array) -> Array:
    return tl.exp(1j * at * frequencies[:, None])


def _frequencies(U: Array) -> Array:
    """Return each column's mean turn from one row to the next."""
    return ops.angle(unit_modulus((U[:, :-1].conj() * U[:, 1:]).sum(1)))


def nearby_vandermonde(U: Array) -> Array:
    """Return the Vandermonde factor near one that has almost that form."""
    V = _steering(_frequencies(U), positions(U))
    return V * (V.conj() * U).mean(1)[:, None]


def tangents(U: Array) -> Array:
    """Return (B, rows R, 3 R) changes, whose real combinations keep a factor's form."""
    own = unit_modulus(U)[..., None] * ops.eye(U.shape[2], U)
    turning = 1j * positions(U)[..., None] / U.shape[1]
    changes = tl.concatenate([own, 1j * own, turning * own], axis=3)
    return changes.reshape(len(U), -1, changes.shape[3])


def esprit(U: Array) -> Array:
    """Return the Vandermonde columns that span about the space of a tall factor, in any order."""
    upper, lower = U[:, :-1], U[:, 1:]
    shift = solve_gram(adjoint(upper) @ upper, adjoint(upper) @ lower)
    return _steering(ops.angle(ops.eig(ops.where_finite(shift))[0]), positions(U))


class _Periodogram:
    """Finds the frequency that best matches a (B, rows, 1) column."""

    def __init__(self, U: Array) -> None:
        self.at, count = positions(U), _OVERSAMPLING * U.shape[1]
        self.spacing = 2 * math.pi / count
        self.grid = self.spacing * ops.cast(ops.arange(count, U), self.at.dtype)
        self.transform = adjoint(_steering(self.grid[None], self.at))

    def peak(self, column: Array, current: Array) -> Array:
        on_grid = abs(self.transform @ column)
        stays = abs((_steering(current, self.at).conj() * column).sum(1)) >= ops.amax(on_grid, 1)
        frequency = tl.where(stays, current, self.grid[tl.argmax(on_grid, 1)])
        for _ in range(_NEWTON_STEPS):
            terms = _steering(frequency, self.at).conj() * column
            value, first, second = ((terms * self.at**n).sum(1) for n in range(3))
            slope = (value.conj() * first).imag
            curvature = (value.conj() * second).real - ops.abs2(first)
            step = (curvature > 0) * slope / (abs(curvature) + ops.tiny(slope))
            frequency = frequency + ops.at_most(ops.at_least(step, -self.spacing), self.spacing)
        return frequency


def best_vandermonde(U: Array, gram: Array, match: Array) -> Array:
    """Improve a factor column by column, each by its best frequency and scale.

    ``gram`` is (B, rows, R, R), or has one row for all.
    """
    U, identity, search = nearby_vandermonde(U), ops.eye(U.shape[2], U), _Periodogram(U)
    power = ops.vecdot(flatten(U, 2), flatten((gram @ U[..., None])[..., 0], 2)).real
    U = U * (ops.vecdot(flatten(U, 2), flatten(match, 2)) / (power + ops.tiny(U)))[:, None, None]
    for r in range(U.shape[2]):
        old, weight = U[..., r, None], gram[..., r, r, None]
        wanted = match[..., r, None] - (gram[..., r, :] * U).sum(-1)[..., None] + weight * old
        V = _steering(search.peak(wanted, _frequencies(old)), search.at)
        scale = (V.conj() * wanted).mean(1) / (weight.real.mean(1) + ops.tiny(U))
        U = U + (V * scale[:, None] - old) * identity[r]
    return U
