"""Which route a call of :func:`estimate` takes, and which options each route accepts."""

from collections.abc import Callable
from typing import NamedTuple

from ..likelihood import Terms
from .band import solve_bands
from .narrowband import solve_by_likelihood, solve_by_paper
from .problems import Problems, Request, Solved
from .short_training import solve_short


class Route(NamedTuple):
    solve: Callable[[Request, Problems], Solved]
    accepts: tuple[str, ...]  # Named as in `choose_route`.
    refusal: str  # The error for any other option.


_REAL_LINK = ("direct", "block_phase", "valid_blocks")

SHORT_TRAINING = Route(
    solve_short,
    accepts=_REAL_LINK,
    refusal="{option} does not go with short training by surface_shape.",
)
BAND = Route(
    solve_bands,
    accepts=("frequencies", *_REAL_LINK, "init='random'"),
    refusal="{option} does not go with frequencies. Leave them out, and pass the samples and the "
    "protocol, to estimate each subcarrier alone.",
)
TALS = Route(
    solve_by_paper,
    accepts=("method='tals'", "init='random'", "init with channels"),
    refusal="method='tals' is the paper's, for an ideal link. Use method='ml' for {option}.",
)
MAXIMUM_LIKELIHOOD = Route(
    solve_by_likelihood,
    accepts=(*_REAL_LINK, "motion=True", "known_H", "init='random'", "init with channels"),
    refusal="{option} does not go with method='ml'.",
)


def choose_route(
    method: str,
    required: Terms,
    init: object = "auto",
    *,
    is_short: bool = False,
    is_band: bool = False,
    has_known_H: bool = False,
    loses_blocks: bool = False,
    motion: bool | None = None,
) -> Route:
    """Return the first route of the table that applies, or refuse an option that it lacks.

    Training ``is_short`` if the surface's shape is given, and the patterns are anchored and few.
    """
    applies = {SHORT_TRAINING: is_short, BAND: is_band, TALS: method == "tals"}
    route = next((route for route in applies if applies[route]), MAXIMUM_LIKELIHOOD)
    asked = {
        "method='tals'": method == "tals",
        "direct": required.offset,
        "block_phase": required.phases,
        "motion=True": motion is True,
        "valid_blocks": loses_blocks,
        "known_H": has_known_H,
        "init='random'": isinstance(init, str) and init == "random",
        "init with channels": not isinstance(init, str),
        "frequencies": is_band,
    }
    for option, is_asked in asked.items():
        if is_asked and option not in route.accepts:
            raise ValueError(route.refusal.format(option=option))
    return route
