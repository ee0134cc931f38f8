r"""Maximum likelihood for the Tucker-4 model whose last factor is a Khatri-Rao product.

Every slice of that model has rank one::

    X[:, :, k, l] = exp(j phase[k]) a (b + v)^T + W
    a = D1[:, l] + H1 (S1[k] * G1[l]),   b = D2[:, l] + H2 (S2[k] * G2[l])

``a`` and ``b`` are the slice's *fibres*, and each comes from one *side* (H, G, D, S). The slices
of one ``k`` are a *block*. The *offsets* D and the phases are optional *terms*. ``W`` is additive
noise of variance ``sigma2``. ``v`` is noise on the second fibre, with a variance ``nu`` for each
``l``; without it the likelihood is that of least squares.

Arrays here have one batch axis, and ``k`` comes last so that the long axis is contiguous:
slices are (B, L, I, J, K), fibres (B, L, I, K) and (B, L, J, K).

The layer also serves a public decomposition, so it has its own words for a radio link:

==========================================  ==================================================
Uplink, downlink                            the first and the second side
The base station's noise, the terminal's    additive noise ``sigma2``, fibre noise ``nu``
The direct path, the block phases           the offset, the phases
A known H, a lost block                     a fixed H, a weight of zero
Slots beyond M, which hold noise alone      *spare* columns
==========================================  ==================================================

It has four parts, each of which imports only from those before it, and says in its docstring how
it works: ``_model``, ``_verdict``, ``_search``, and ``_band``, which applies them to the
subcarriers of a link. The thresholds that decide an outcome are in ``_thresholds.py``.

To *flag* a fault without fitting it, follow the gain for each block. Add its score to
``_verdict/residual.py``, a row to ``TESTS``, a line to ``name_cause``, and for a band a pooled
score to ``_band/pooled.py``. A new status needs a code, a reason, and a place in ``PRECEDENCE``.

To *fit* a term as well, follow the phases; a search for ``.phases`` and ``.turn`` finds every
place. Add it to ``Terms`` and ``Roles``, count its unknowns, and put it into the cost, the gradient
and both forms of the Fisher information. The candidate models and their prices then follow.
``Optimum`` must carry its values, a start must exist that it does not disturb, and ``closed_loop``
needs its option and its fields. A term that only a band can show belongs in ``_band/joint.py``.

A caller describes its problem with a :class:`Family` and :class:`Data`, and then uses

- :func:`examine`, for whether the known factors identify the parameters;
- :func:`maximize_likelihood`, for the fit and its verdict, or :func:`fit_band`;
- :func:`starts` and :func:`assess`, to start and to judge an estimator of its own;
- :func:`error_directions`, for the Cramér-Rao bound.
"""

from ._band.solution import fit_band
from ._band.subcarriers import by_link, merged
from ._model.blocks import ALL_TERMS, Pair, Roles, Terms, admit_terms, unit_columns
from ._model.covariance import error_directions
from ._model.model import Data, Family, Model
from ._model.motion import N_LINES
from ._model.rank import examine
from ._search.schedule import starts
from ._search.search import Guess, Search
from ._search.solution import Motion, Solution, assess, maximize_likelihood, shows_motion
from ._thresholds import FAR_OVER_STATED, LARGEST_ERROR_BAR, SMALL_MODEL
from ._verdict.diagnosis import Verdict

__all__ = [
    "ALL_TERMS",
    "FAR_OVER_STATED",
    "LARGEST_ERROR_BAR",
    "N_LINES",
    "SMALL_MODEL",
    "Data",
    "Family",
    "Guess",
    "Model",
    "Motion",
    "Pair",
    "Roles",
    "Search",
    "Solution",
    "Terms",
    "Verdict",
    "admit_terms",
    "assess",
    "by_link",
    "error_directions",
    "examine",
    "fit_band",
    "maximize_likelihood",
    "merged",
    "shows_motion",
    "starts",
    "unit_columns",
]
