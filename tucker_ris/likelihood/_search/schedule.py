"""Which start comes when. The methods themselves are in ``start.py``."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import count

import numpy as np

from ...backend import Array
from .._model.model import Data, Model
from .start import StartRecipe, anchored_start, one_sided_start, random_start, two_sided_start

Start = Callable[[Data], Array]
_Method = Callable[[Data, np.random.Generator], Array]

_QUICK_RECIPE = StartRecipe(linear=12, weighted=2)  # It serves where both H have full rank.
_FIRST_RECIPE = StartRecipe(linear=20, weighted=3, whitening=1e-2)
_MOST_JITTER = 2  # Slices' weights then differ by factors of about seven.


def _seeded(method: _Method, seed: list[int]) -> Start:
    """Every problem gets the same random numbers, whatever batch it is in."""
    return lambda data: method(data, np.random.default_rng(seed))


def has_two_sided_start(model: Model) -> bool:
    """Whether both sides can be found together. Phases forbid that, and a fixed H has no need."""
    return not model.terms.phases and not any(model.is_fixed)


def _method(model: Model, number: int) -> _Method:
    """Return the method of a start. They come in threes: two from the data, and one random."""
    if model.anchored_blocks is not None and number < 2:
        return partial(anchored_start, model, number)
    turn, place = divmod(number, 3)
    # With no more blocks than components, any fibres lie in a side's span, and show nothing.
    sides = zip(model.sides, model.is_fixed, strict=True)
    if place == 2 or any(side.span.width >= model.K and not fixed for side, fixed in sides):
        return partial(random_start, model)
    if not has_two_sided_start(model):
        return partial(one_sided_start, model, place, min(turn, _MOST_JITTER))
    if number == 0:
        return partial(two_sided_start, model, _FIRST_RECIPE)
    if place == 1 and turn < 2:  # Each side gets one start of its own, the second side first.
        return partial(one_sided_start, model, 1 - turn, turn)
    # Later ones take fewer power steps, so that their random vector still matters.
    recipe = StartRecipe(
        linear=12 if number % 2 else 6, weighted=6, whitening=1e-3 if place else 3e-2
    )
    return partial(two_sided_start, model, recipe)


def nth_start(model: Model, seed: int, number: int, *, random: bool = False) -> Start:
    """Return the start of this number. None repeats another."""
    method = partial(random_start, model) if random else _method(model, number)
    return _seeded(method, [seed, number])


def starts(model: Model, seed: int, *, quick: bool = False) -> Iterator[Start]:
    """Yield varied starts without end; with ``quick``, first the cheapest, if the model has it."""
    if quick and model.suits_quick_attempt:
        yield _seeded(partial(two_sided_start, model, _QUICK_RECIPE), [seed])
    for number in count():
        yield nth_start(model, seed, number)
