"""Random draws. They are made on the host, so that a seed means the same on every backend."""

import itertools
import math
import numbers
import zlib
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from . import ops
from ._arrays import from_host
from ._types import Array

RandomState: TypeAlias = (
    int | np.random.Generator | np.random.RandomState | np.random.SeedSequence | None
)


class Streams(np.random.Generator):
    """Gaussian draws whose first axis runs over problems, each with a generator of its own.

    A problem's numbers then do not depend on the batch that it is in. Successive draws take
    successive problems, so a batch may be drawn in chunks.
    """

    def __init__(self, seeds: Sequence[np.random.SeedSequence]) -> None:
        super().__init__(np.random.PCG64(0))
        self._generators = itertools.cycle([np.random.default_rng(seed) for seed in seeds])

    def standard_normal(self, size: Any = None, dtype: Any = None, out: Any = None) -> Any:
        return np.stack([next(self._generators).standard_normal(size[1:]) for _ in range(size[0])])


def generator(random_state: RandomState, purpose: str) -> np.random.Generator:
    """Return a generator for one purpose.

    One integer gives unrelated streams for different purposes. Otherwise the noise, or a
    solver's start, would repeat the channels that were drawn with the same seed.
    """
    if isinstance(random_state, np.random.RandomState):
        random_state = int(random_state.randint(2**31 - 1))
    if isinstance(random_state, numbers.Integral) and random_state >= 0:
        return np.random.default_rng([zlib.crc32(purpose.encode()), int(random_state)])
    if random_state is None or isinstance(
        random_state, np.random.Generator | np.random.SeedSequence
    ):
        return np.random.default_rng(random_state)
    raise ValueError(
        "random_state must be None, a non-negative integer or a numpy generator, "
        f"got {random_state!r}."
    )


def complex_normal(rng: np.random.Generator, shape: Sequence[int]) -> NDArray[Any]:
    """Draw circular Gaussian numbers of unit variance on the host."""
    pairs = rng.standard_normal((*shape, 2))
    return pairs.view(np.complex128)[..., 0] * math.sqrt(0.5)


def random_like(rng: np.random.Generator, shape: Sequence[int], like: Array) -> Array:
    """Draw Gaussian numbers of unit variance with the dtype and device of ``like``."""
    draw = complex_normal(rng, shape) if ops.is_complex(like) else rng.standard_normal(shape)
    return from_host(draw, like)
