"""The parameter blocks of the model, and the part that each plays in a fit."""

import enum
import itertools
from functools import reduce
from operator import or_
from typing import Any, NamedTuple, TypeAlias

import tensorly as tl

from ..._checks import check_option
from ...backend import Array, Derived, ops

# A bool for a model, (B,) flags for a batch of fits, or a count of each term's unknowns.
PerTerm: TypeAlias = Any


class Role(enum.Enum):
    FREE = "free"  # Estimated.
    FIXED = "fixed"  # Held at a given value.
    ABSENT = "absent"  # Not in the model.


class Terms(NamedTuple):
    """Which of the optional terms a model has. For a batch of fits, each field is (B,) flags."""

    offset: PerTerm = False
    phases: PerTerm = False

    def matches(self, other: "Terms") -> Derived:
        """Whether each problem has exactly these terms."""
        return (self.offset == other.offset) & (self.phases == other.phases)

    def includes(self, other: "Terms") -> bool:
        """Whether a model has all of these terms."""
        return all(has or not wanted for has, wanted in zip(self, other, strict=True))

    def union(self, *others: "Terms") -> "Terms":
        """Return the terms that any of these have."""
        return Terms(*(reduce(or_, flags) for flags in zip(self, *others, strict=True)))

    def for_each(self, like: Array) -> "Terms":
        """Return a model's terms as flags, one for each entry of ``like``."""
        return Terms(*(ops.full(like.shape, has, like, "bool") for has in self))


# Every choice, from none to all.
ALL_TERMS = tuple(Terms(*x) for x in itertools.product((False, True), repeat=len(Terms._fields)))


class Roles(NamedTuple):
    """The role of each block. G and the additive noise's variance are always free."""

    H: tuple[Role, Role] = (Role.FREE, Role.FREE)  # For each side: free or fixed.
    offset: Role = Role.ABSENT
    phases: Role = Role.ABSENT
    fibre_noise: Role = Role.FREE

    @staticmethod
    def of(terms: Terms, fixed: tuple[bool, bool] = (False, False)) -> "Roles":
        """Return the roles for these terms, and for each side whether its H is fixed."""
        first, second = (Role.FIXED if x else Role.FREE for x in fixed)
        offset, phases = (Role.FREE if x else Role.ABSENT for x in terms)
        return Roles((first, second), offset, phases)


class Pair(NamedTuple):
    """The factors of one side, or a change of them.

    An offset D, of shape (I, L), is stored as L more components ``[H, D]`` and ``[G, identity]``
    whose known factor is one in every block. So no formula needs a term of its own for it.
    """

    H: Array  # (B, I, R)
    G: Array  # (B, L, R)

    def columns(self) -> Array:
        """Return ``H diag(G[l])`` for each ``l``, as (B, L, I, R)."""
        return self.G[..., :, None, :] * self.H[..., None, :, :]

    def tangent(self, change: "Pair") -> Array:
        """Return the first-order change of :meth:`columns`."""
        return Pair(change.H, self.G).columns() + Pair(self.H, change.G).columns()

    def pull_back(self, columns: Array) -> "Pair":
        """Apply the adjoint of :meth:`tangent`."""
        return Pair(
            (columns * self.G.conj()[:, :, None, :]).sum(1),
            (columns * self.H.conj()[:, None, :, :]).sum(2),
        )

    def with_offset(self, D: Array | None) -> "Pair":
        """Append an offset; ``None`` is one of zeros."""
        *batch, L, _ = self.G.shape
        D = ops.zeros((*self.H.shape[:-1], L), self.H) if D is None else D
        identity = ops.broadcast_to(ops.eye(L, self.G), (*batch, L, L))
        return Pair(
            tl.concatenate([self.H, D], axis=-1), tl.concatenate([self.G, identity], axis=-1)
        )

    def split(self, rank: int) -> tuple["Pair", Array | None]:
        """Return the first ``rank`` components, and the offset if there is one."""
        if self.H.shape[-1] == rank:
            return self, None
        D = self.H[..., rank:] * ops.diagonal(self.G[..., rank:])[..., None, :]
        return Pair(self.H[..., :rank], self.G[..., :rank]), D

    def rebased(self, H: Array) -> "Pair":
        """Return the nearest pair whose first components have the columns of ``H``."""
        rank = H.shape[-1]
        energy = ops.abs2(H).sum(-2)
        scale = (H.conj() * self.H[..., :rank]).sum(-2) / (energy + (energy == 0))
        G = self.G[..., :rank] * scale[..., None, :]
        return Pair(
            tl.concatenate([H, self.H[..., rank:]], axis=-1),
            tl.concatenate([G, self.G[..., rank:]], axis=-1),
        )


def unit_columns(H: Array) -> Array:
    """Return a (B, I, N) factor with columns of unit mean power, as a fixed H is held."""
    peak = ops.amax(abs(H), 1)[:, None]
    H = H / (peak + (peak == 0))
    return H * (ops.abs2(H).mean(1)[:, None] + ops.eps(H)) ** -0.5


def admit_terms(**options: object) -> tuple[Terms, Terms]:
    """Turn the options for the offset and the phases into required and optional terms."""
    choices = [check_option(name, value) for name, value in options.items()]
    required, optional = [x is True for x in choices], [x is None for x in choices]
    return Terms(*required), Terms(*optional)
