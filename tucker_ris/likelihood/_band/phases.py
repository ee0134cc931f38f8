"""The blocks' phases as unknowns of a band, which all of its subcarriers share.

One subcarrier eliminates its own phases. A band cannot, so these are the rows and columns that they
add to each subcarrier's information. Beside a strong offset they matter: a phase then imitates much
of what the other components do, and its error becomes theirs.
"""

import numpy as np
import tensorly as tl

from ...backend import Array, ops, random_like
from ...tenalg import take
from .._model.cost import Point, Site, evaluate, regress_on_first
from .._model.covariance import noise_score
from .._model.fisher import Fisher
from .._model.model import Data, Model


def _along_phase(site: Site, f: Array) -> Array:
    """Return the (B, K) slope in the phases, from that in the second fibres."""
    return (f * site.b.conj()).sum(2).sum(1).imag


def evaluate_turned(
    model: Model, data: Data, theta: Array, earlier: Site | None, phases: Array
) -> tuple[Point, Array]:
    """Return the point of data whose blocks have these (B, K) phases, and the slope in them."""
    data = data._replace(slices=data.slices * tl.exp(-1j * phases)[:, None, None, None])
    point = evaluate(model, data, theta, earlier)
    site = point.site
    z, _ = regress_on_first(model, data.slices, site.a, site.Phi_inv)
    return point, _along_phase(site, model.correlation.mul(site.Omega, z - site.b))


def from_phases(fisher: Fisher, change: Array) -> Array:
    """Apply the information's block that leads from (B, K) phases to the parameters."""
    site, algebra = fisher.site, fisher.model.correlation
    f = algebra.mul(site.Omega, site.b * (1j * change)[:, None, None])
    along = algebra.mul(site.Phi_inv, algebra.outer(f, site.b))
    return fisher.model.pull_back(fisher.pairs, algebra.lift(along, site.a), f)


def to_phases(fisher: Fisher, change: Array) -> Array:
    """Apply the adjoint of :func:`from_phases` to (B, size)."""
    model, site, algebra = fisher.model, fisher.site, fisher.model.correlation
    each = zip(model.sides, fisher.pairs, model.unpack(change), strict=True)
    da, db = (side.synthesize(pair.tangent(step)) for side, pair, step in each)
    gain = algebra.mul(site.Phi_inv, algebra.gram(site.a, da))
    return _along_phase(site, algebra.mul(site.Omega, db + algebra.mul(gain, site.b)))


def noise_scores(fisher: Fisher, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
    """Return :func:`noise_score`, and the slope in the phases for the same noise.

    What a subcarrier's own phases would leave of the first is independent of the second.
    """
    model, information = fisher.model, fisher.phase_information
    free = Fisher(model.with_terms(model.terms._replace(phases=True)), fisher.site, model.J)
    white = random_like(rng, (count, model.K), information)
    slope = take(white, ops.arange(len(information), white) % count) * (information / 2) ** 0.5
    return noise_score(free, rng, count) + from_phases(fisher, slope / information), slope
