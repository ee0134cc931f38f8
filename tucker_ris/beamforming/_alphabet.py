"""The settings that an element can take: a grid of phases, or a table of its responses."""

import math
from typing import Any

import tensorly as tl

from ..backend import Array, check_array, check_finite, ops

_MOST_STATES = 256  # Each sweep tries every state of every element.


class PhaseGrid:
    """The ``2**bits`` multiples of a phase. A setting is a whole number, kept as a real one."""

    centre, radius = 0.0, 1.0

    def __init__(self, bits: int) -> None:
        self.key, self.spacing = bits, math.tau / 2**bits
        self.moves = (1, -1)[:bits]  # With one bit, the two neighbours are the same.

    def nearest(self, phases: Array) -> Array:
        return ops.nearest(phases / self.spacing)

    def on_circle(self, setting: Array) -> Array:
        return tl.exp(1j * self.spacing * setting)

    value = on_circle


class StateTable:
    """Any complex responses. The continuous search runs on a circle about their mean."""

    def __init__(self, states: Array) -> None:
        self.states, self.key = states, len(states)
        responses = ops.to_complex(check_array("states", states))
        responses = ops.to_double(ops.detach(responses))
        self.centre = complex(responses.mean())
        self.radius = float(abs(responses - self.centre).mean()) or 1.0
        self._relative = (responses - self.centre) / self.radius
        self.spacing = math.tau / min(len(states), 4)
        self.moves = tuple(range(1, len(states)))

    def _index(self, setting: Array) -> Array:
        return ops.to_index(setting) % len(self.states)

    def nearest(self, phases: Array) -> Array:
        """Take the state that reaches furthest in each direction."""
        reach = (tl.exp(-1j * phases)[..., None] * self._relative).real
        return ops.cast(tl.argmax(reach, -1), phases.dtype)

    def on_circle(self, setting: Array) -> Array:
        return self._relative[self._index(setting)]

    def value(self, setting: Array) -> Array:
        return self.states[self._index(setting)]


Alphabet = PhaseGrid | StateTable


def admit_alphabet(bits: int | None, states: Any, like: Array) -> Alphabet | None:
    if states is None:
        return PhaseGrid(bits) if bits else None
    if bits:
        raise ValueError("Give bits or states, not both: states are all that an element can do.")
    table = ops.detach(check_array("states", states, like=ops.to_double(ops.zeros((), like))))
    check_finite("states", table)
    if table.ndim != 1 or not 2 <= len(table) <= _MOST_STATES:
        raise ValueError(
            f"states must be a vector of 2 to {_MOST_STATES} complex responses, got shape "
            f"{tuple(table.shape)}. From decibels and degrees, each is "
            "10 ** (magnitude / 20) * exp(1j * radians(phase))."
        )
    return StateTable(ops.to_complex(table))
