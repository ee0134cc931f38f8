"""Whether the known factors determine generic parameters: the rank test, and symmetries."""

import math
from functools import reduce
from operator import add
from typing import NamedTuple
from weakref import WeakKeyDictionary

import tensorly as tl

from ..._status import Status
from ...backend import Array, generator, ops, random_like
from ...inference import permutes, phases_permute, symmetries
from ...tenalg import adjoint, gram, squared_norm
from .blocks import Terms
from .cost import site_at
from .fisher import Fisher
from .fisher_matrix import fisher_matrix, for_both_parts
from .model import Model
from .preconditioner import solve
from .uncertainty import visible

_RIDGE = 7e-11  # Over the diagonal; safely above rounding.
_ZERO = 1e-11  # An eigenvalue of the scaled information, over the largest.
_RESOLVED = 1e-4  # Of one direction: a probe that leaves less proves that none is hidden.
_MOST_EIGENVALUES = 1600  # Parameters up to which the eigenvalues take no more than seconds.
_SHORT_PROBE, _LONG_PROBE = 40, 400  # Steps with and without the eigenvalues to fall back on.
_SPAN_PROBES = 5  # One to divide by. With K >= 2N - 1, two more already determine c.


class Findings(NamedTuple):
    hidden: int  # Directions that the data cannot show, beyond the scales.
    counted: bool  # Whether that number is exact, or estimated.
    permutable: bool  # Whether components can trade places.
    swappable: bool  # Whether the two sides can.
    conjugable: bool  # Whether free phases hide a side's complex conjugate.

    @property
    def identifiable(self) -> bool:
        return not (self.hidden or self.permutable or self.swappable or self.conjugable)


def _hidden_directions(model: Model) -> tuple[int, bool]:
    """Find the Jacobian's null space at random factors.

    A short probe in O(K N) proves the usual case, in which only the scales are left. Otherwise
    the eigenvalues are counted, or for a large model estimated from a longer probe.
    """
    rng = generator(0, "generic factors")
    theta, change = (random_like(rng, (1, model.size), model.like) for _ in range(2))
    if model.terms.offset:
        pairs = zip(model.unpack(theta), model.sides, strict=True)
        parts = [pair.split(side.rank) for pair, side in pairs]
        theta = model.pack(*(pair.with_offset(D) for pair, D in parts))
    change = change if model.free is None else change * model.free
    one = ops.ones((1,), model.like.real)
    fisher = Fisher(model, site_at(model, theta, one, ops.zeros((1, model.L, 1, 1), one), None), 1)
    small = model.size <= _MOST_EIGENVALUES
    seen, _ = solve(
        fisher,
        _RIDGE * fisher.diagonal,
        fisher.apply(change),
        blocks=False,
        reduction=_RESOLVED**2 / model.size,
        n_iter_max=_SHORT_PROBE if small else _LONG_PROBE,
    )
    left, whole = (float(visible(model, theta, x)[0]) for x in (change - seen, change))
    share = left / whole if whole > _RIDGE else 0.0
    if share * model.size < _RESOLVED:
        return 0, True
    if not small:
        return math.ceil(share * model.n_unknowns), False
    root = for_both_parts(fisher.diagonal, theta) ** -0.5
    values = ops.eigvalsh(fisher_matrix(fisher) * (root[:, :, None] * root[:, None, :]))[0]
    rank = int(tl.sum(values > _ZERO * values[-1])) + model.terms.phases
    return math.ceil(model.n_unknowns - rank / model.parts), True


def _is_permutable(model: Model) -> bool:
    """Whether a gain for each block permutes one side's components, unseen.

    Free phases hide it; without them, its inverse must permute the other side's.
    """
    spans = [side.span.S for side in model.sides]
    if not all(bool((S[0] != 0).all()) for S in spans):
        return False
    first, second = (S / S[:1] for S in spans)
    if model.terms.phases:
        return any(
            phases_permute(S) for S, fixed in zip(spans, model.is_fixed, strict=True) if not fixed
        )
    return not any(model.is_fixed) and any(permutes(1 / x, second) for x in symmetries(first))


def _gains_map(source: Array, target: Array) -> bool:
    """Whether some nonzero gain for each block turns the span of one matrix into the other's.

    Such gains take a random vector ``x`` of the first span to some ``target @ c``. They must then
    take others, ``y``, to ``y / x * (target @ c)``, and that is a linear condition on ``c``.
    """
    used = (ops.amax(abs(source)) > 0) & (ops.amax(abs(target)) > 0)
    if source.shape != target.shape or not bool(used.any()):
        return False
    source, (basis, _) = source[used], tl.qr(target[used])
    x, *others = (
        random_like(generator(0, "probe"), (_SPAN_PROBES, source.shape[1]), source) @ source.T
    )
    moved = [(y / x)[:, None] * basis for y in others]
    outside = reduce(add, (gram(adjoint(y - basis @ (adjoint(basis) @ y))) for y in moved))
    values, vectors = ops.eigh(outside)
    null = vectors[:, values < _ZERO * float(sum(squared_norm(y, 2) for y in moved))]
    return bool((ops.energy(basis @ null) > _ZERO).all()) if null.shape[1] else False


def _mirrors(model: Model) -> tuple[bool, bool]:
    """Whether the sides can trade places, and whether one can be conjugated.

    Fibres of length one have no direction that says whose they are. If there is also one ``l``,
    free phases leave only their moduli.
    """
    first, second = (side.span.S for side in model.sides)
    scalar, blind = model.I == model.J == 1, model.terms.phases and model.L == 1
    swappable = scalar and (
        _gains_map(first, second) or (blind and _gains_map(first.conj(), second))
    )
    spans = zip((first, second), model.family.rows, strict=True)
    return swappable, blind and any(rows == 1 and _gains_map(S.conj(), S) for S, rows in spans)


_FINDINGS: WeakKeyDictionary[Model, Findings] = WeakKeyDictionary()


def examine(model: Model) -> Findings:
    """Return what the known factors leave open; computed once, in double precision."""
    model = model.family.in_double.model(model.roles)  # That is a still one.
    if model not in _FINDINGS:
        with ops.quiet():
            _FINDINGS[model] = Findings(
                *_hidden_directions(model), _is_permutable(model), *_mirrors(model)
            )
    return _FINDINGS[model]


def flaw_of(model: Model) -> Status | None:
    """Name the optional term that the known factors cannot tell from the rest, if there is one."""
    if not any(model.terms) or examine(model).identifiable:
        return None
    if examine(model).swappable:
        return Status.UNDETERMINED
    if model.terms.offset and not examine(model.with_terms(Terms(offset=True))).identifiable:
        return Status.INSEPARABLE_OFFSET
    return Status.AMBIGUOUS_PHASES
