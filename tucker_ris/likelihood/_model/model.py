"""The model that the fit, the bound and the rank test share: from parameters to fibres."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any, NamedTuple

import tensorly as tl

from ...backend import Array, ops
from ...tenalg import expand, flatten, gram, normalize, squared_norm
from .blocks import Pair, Role, Roles, Terms
from .noise_correlation import Uncorrelated, correlation_of
from .side import Side


class Prior(NamedTuple):
    """What a moving model assumes of each problem; see ``prior.py``."""

    stiffness: tuple[Array, Array]  # (B, L, R) for each side
    unknowns: Array  # (B, 2) how many moving coefficients of each side the data then determine


class Data(NamedTuple):
    """What differs between the problems of a batch. A block is all that has one ``k``."""

    slices: Array  # (B, L, I, J, K), of about unit power
    spare: Array | None  # (B, L, I, J', K) more columns, in which b is zero
    noise_energy: Array  # (B, K) of the samples that hold additive noise alone
    stated: Array  # (B, 2) the two stated variances below
    weights: Array | None = None  # (B, K) ones, and zeros for lost blocks, whose data are zero
    known: tuple[Array | None, Array | None] = (None, None)  # (B, I, N) for each fixed H
    spare_energy: Array | None = None  # (B, L) of a spare column, which every step needs
    clock: Array | None = None  # (B, K) each block's time, from -1 to 1; None if there is no time
    prior: Prior | None = None  # For a moving model only.

    @property
    def stated_sigma2(self) -> Array:
        """The additive noise's variance as the caller states it; infinite if it does not."""
        return self.stated[..., 0]

    @property
    def stated_nu(self) -> Array:
        """Zero where the caller states that there is no fibre noise."""
        return self.stated[..., 1]

    @property
    def used(self) -> Array:
        """The (B, K) flags of the blocks that were not lost."""
        if self.weights is None:
            return ops.ones(self.noise_energy.shape, self.slices, "bool")
        return self.weights > 0

    def with_spare(self, spare: Array) -> "Data":
        return self._replace(spare=spare, spare_energy=squared_norm(spare, 3) / spare.shape[3])

    def without(self, blocks: Array) -> "Data":
        """Return the data with these (B, K) blocks lost too."""
        keep = ops.cast(~blocks, self.noise_energy.dtype)
        data = self._replace(
            slices=self.slices * keep[:, None, None, None],
            noise_energy=self.noise_energy * keep,
            weights=keep if self.weights is None else keep * self.weights,
        )
        return (
            data if self.spare is None else data.with_spare(self.spare * keep[:, None, None, None])
        )


class Family:
    """The constants that models share whatever the roles of their blocks.

    ``precision`` is that of the additive noise across ``l``, over ``sigma2``. Each block has
    ``n_noise`` further samples that hold additive noise alone.
    """

    def __init__(
        self, known: tuple[Array, Array], rows: tuple[int, int], precision: Array, n_noise: int = 0
    ) -> None:
        self.known, self.rows, self.n_noise, self.L = known, rows, n_noise, precision.shape[0]
        self.correlation: Uncorrelated = correlation_of(precision)
        self._precision = precision
        self._sides: dict[bool, tuple[Side, Side]] = {}
        self._models: dict[Roles, Model] = {}

    def _converted(self, *, single: bool) -> "Family":
        if ops.is_single(self.known[0]) == single:
            return self
        arrays = (*self.known, self._precision)
        first, second, precision = (ops.to_precision(x, single=single) for x in arrays)
        return Family((first, second), self.rows, precision, self.n_noise)

    @cached_property
    def in_double(self) -> "Family":
        return self._converted(single=False)

    @cached_property
    def in_single(self) -> "Family":
        return self._converted(single=True)

    def sides(self, offset: bool) -> tuple[Side, Side]:
        if offset not in self._sides:
            first, second = (Side(S, self.L * offset) for S in self.known)
            self._sides[offset] = first, second
        return self._sides[offset]

    def model(self, roles: Roles) -> "Model":
        if roles not in self._models:
            self._models[roles] = Model(self, roles)
        return self._models[roles]


class Model:
    """One choice of roles.

    The factors of a problem are one vector ``theta``: H1, G1, H2 and G2, row by row, fixed
    entries included. Phases and variances are not in it, since they follow from the rest.
    """

    n_functions = 1  # Of time, in which G is expanded. A still model has the constant alone.

    def __init__(self, family: Family, roles: Roles) -> None:
        self.family, self.roles, self.correlation = family, roles, family.correlation
        self.terms = Terms(roles.offset is Role.FREE, roles.phases is Role.FREE)
        self.sides = family.sides(self.terms.offset)
        self.like = self.sides[0].S
        (self.I, self.J), self.K, self.L = family.rows, self.like.shape[0], family.L
        self.n_noise = family.n_noise
        self.parts = 2 if ops.is_complex(self.like) else 1  # The real numbers in a sample.
        # With no sample of the additive noise alone, the two kinds cannot be told apart.
        self.fibre_noise = roles.fibre_noise is Role.FREE and (self.I > 1 or self.n_noise > 0)
        self.is_fixed = roles.H[0] is Role.FIXED, roles.H[1] is Role.FIXED

        sides = list(zip(self.sides, family.rows, self.is_fixed, strict=True))
        self.sizes = tuple((rows + self.L) * side.width for side, rows, _ in sides)
        self.size = sum(self.sizes)
        self.limits: dict[Hashable, Any] = {}  # Of the tests, kept because quantiles are slow.
        # Each component whose H is free trades a scale with its G, and each l one between sides.
        traded = [0 if fixed else side.rank for side, _, fixed in sides]
        self.n_scales = sum(traded) + self.L
        self.side_unknowns = tuple(
            self.L * side.rank + (rows - 1) * n_traded + rows * side.n_ones
            for (side, rows, _), n_traded in zip(sides, traded, strict=True)
        )
        self.n_unknowns = sum(self.side_unknowns) - self.L
        self.offset_unknowns = self.L * (self.I + self.J)
        # With twice as many blocks as components, the slices' directions alone determine a side
        # well. A fixed H lets each row of the fibres count as a block.
        self.has_ample_blocks = all(
            self.K * (rows if fixed else 1) >= 2 * side.span.width for side, rows, fixed in sides
        )

    @property
    def suits_quick_attempt(self) -> bool:
        """Whether the search begins with it. Anchored patterns have a better start of their own."""
        return self.has_ample_blocks and self.anchored_blocks is None

    def with_terms(self, terms: Terms) -> "Model":
        return self.family.model(Roles.of(terms, self.is_fixed))

    def in_single(self) -> "Model":
        """Return the model in single precision, for work that later steps will correct."""
        return self.family.in_single.model(self.roles)

    def least_squares(self) -> "Model":
        """Return the model without fibre noise."""
        return self.family.model(self.roles._replace(fibre_noise=Role.ABSENT))

    @cached_property
    def free(self) -> Array | None:
        """A (1, size) mask of the entries of ``theta`` that a step may change; None for all."""
        if not self.terms.offset and not any(self.is_fixed):
            return None
        pairs = []
        for side, rows, fixed in zip(self.sides, self.family.rows, self.is_fixed, strict=True):
            H, G = (ops.ones((1, n, side.rank), self.like.real) for n in (rows, self.L))
            pair = Pair(ops.zeros_like(H) if fixed else H, G)
            D = ops.ones((1, rows, self.L), H)
            pairs.append(pair.with_offset(D) if self.terms.offset else pair)
        return self.pack(*pairs)

    @cached_property
    def anchored_blocks(self) -> tuple[Array, Array] | None:
        """For each side, the (K,) blocks in which the other side keeps one row, its *anchor*.

        The side is linear least squares there. ``None`` unless those blocks determine both.
        """
        if self.terms.phases:
            return None
        groups = self.sides[1].span.anchor_blocks, self.sides[0].span.anchor_blocks
        for side, group in zip(self.sides, groups, strict=True):
            if int(group.sum()) < side.span.width:
                return None
            values = ops.eigvalsh(gram(side.span.S[group].T))
            if not float(values[0]) > ops.eps(values) ** 0.5 * float(values[-1]):
                return None
        return groups

    def problem_bytes(self) -> int:
        """Return the working memory of one problem, when no Fisher matrix is formed."""
        fibres = self.L * (self.I + self.J) * (1 + self.correlation.width)
        length = max(self.K, *(side.width for side in self.sides))
        entries = 7 * self.K * self.L * self.I * self.J + 8 * fibres * length
        return int(entries * self.like.dtype.itemsize)

    def matrix_bytes(self) -> int:
        """Return the working memory of one problem's Fisher matrix and its factorisation."""
        jacobian = self.size * self.K * self.L * self.correlation.width**2
        return int((11 * self.size**2 + 4 * jacobian) * self.like.dtype.itemsize)

    def unpack(self, theta: Array) -> tuple[Pair, Pair]:
        first = theta[:, : self.sizes[0]].reshape(-1, self.I + self.L, self.sides[0].width)
        second = theta[:, self.sizes[0] :].reshape(-1, self.J + self.L, self.sides[1].width)
        return (
            Pair(first[:, : self.I], first[:, self.I :]),
            Pair(second[:, : self.J], second[:, self.J :]),
        )

    def pack(self, first: Pair, second: Pair) -> Array:
        return tl.concatenate([flatten(factor, 2) for factor in (*first, *second)], axis=-1)

    def adopt(self, theta: Array, source: "Model") -> Array:
        """Convert another model's parameters, by dropping the offset or adding one of zeros."""
        if source.terms.offset == self.terms.offset:
            return theta
        pairs = zip(source.unpack(theta), self.sides, strict=True)
        if self.terms.offset:
            return self.pack(*(pair.with_offset(None) for pair, _ in pairs))
        return self.pack(*(pair.split(side.rank)[0] for pair, side in pairs))

    def impose(self, theta: Array, data: Data) -> Array:
        """Return the nearest parameters that have the fixed H."""
        pairs = zip(self.unpack(theta), data.known, strict=True)
        return self.pack(*(pair if H is None else pair.rebased(H) for pair, H in pairs))

    def normalize(self, theta: Array) -> tuple[Array, Array, Array]:
        """Give the factors moderate sizes. Also return by how much each side's fibres shrank.

        The components keep their proportions, on which the errors of H and of G depend.
        """
        pairs, shrinkage = [], []
        for pair, side in zip(self.unpack(theta), self.sides, strict=True):
            moved = ops.ones((len(theta), 1, side.width), theta.real)
            moved[..., : side.rank] = expand(normalize(pair.G[..., : side.rank], 2)[1], 2)
            H, scale = normalize(pair.H * moved, 2)
            pairs.append(Pair(H, pair.G / moved))
            shrinkage.append(scale)
        return self.pack(*pairs), shrinkage[0], shrinkage[1]

    def rescale(self, theta: Array, scale: Array) -> Array:
        """Return factors of moderate size, whose tensor is divided by ``scale``."""
        theta, one, two = self.normalize(theta)
        first, (H, G) = self.unpack(theta)
        return self.pack(first, Pair(H * expand(one / scale * two, 2), G))

    def turned(self, theta: Array, turn: Array) -> Array:
        """Multiply the first fibres of each problem by a (B,) factor."""
        (H, G), second = self.unpack(theta)
        return self.pack(Pair(H, G * expand(turn, 2)), second)

    def fibres(self, theta: Array, weights: Array | None = None) -> tuple[Array, Array]:
        """Return ``a``, which carries the blocks' weights, and ``b``, without their phases."""
        first, second = self.unpack(theta)
        a, b = self.sides[0].synthesize(first.columns()), self.sides[1].synthesize(second.columns())
        return a if weights is None else a * weights[:, None, None], b

    def pull_back(self, pairs: tuple[Pair, Pair], a: Array, b: Array) -> Array:
        """Turn derivatives with respect to the fibres into those for the free parameters."""
        whole = self.pack(
            pairs[0].pull_back(self.sides[0].analyze(a)),
            pairs[1].pull_back(self.sides[1].analyze(b)),
        )
        return self.restrict(whole)

    def tie(self, x: Array) -> Array:
        """Give the entries of (B, size) that stand for one parameter their mean. None do."""
        return x

    def restrict(self, change: Array) -> Array:
        """Return the nearest change of ``theta`` that a step may make."""
        return self.tie(change if self.free is None else change * self.free)
