"""When a study's blocks are sent, for channels that move."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import check_number
from ..link import Protocol, host_times
from ._sources import Source


@dataclass(frozen=True)
class Timing:
    """The times themselves, or the length of a slot. Every scheme's last block is at ``end``."""

    end: float
    times: list[float] | None = None
    slot_seconds: float = 0.0

    def of_blocks(self, protocol: Protocol, is_fdd: bool) -> NDArray[Any]:
        K = protocol.n_blocks
        if self.times is not None:
            return host_times(self.times, K)
        # FDD sends its pilots in each direction. The closed loop sends them, and P echoes.
        slots = protocol.n_slots * (2 if is_fdd else 1 + protocol.n_codes)
        return self.end + self.slot_seconds * slots * np.arange(1 - K, 1)

    def describe(self) -> dict[str, Any]:
        return {"slot_seconds": self.slot_seconds} if self.times is None else {"times": self.times}


def admit_timing(times: Any, slot_seconds: float | None, source: Source) -> Timing | None:
    if times is not None and slot_seconds is not None:
        raise ValueError("Give times or slot_seconds, not both.")
    if times is not None:
        if np.ndim(times) != 1:
            raise ValueError("times must list the time of each block. Or give slot_seconds.")
        listed = host_times(times, len(times)).tolist()
        return Timing(listed[-1], listed)
    if slot_seconds is not None:
        length = check_number("slot_seconds", slot_seconds, 0, exclusive=True)
        return Timing(source.last_time, slot_seconds=length)
    if source.moves:
        raise ValueError("These channels move, so give slot_seconds, or the times of the blocks.")
    return None
