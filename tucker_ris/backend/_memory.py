"""Keeping a call within the memory budget."""

import os

from ._config import get_config
from ._types import Array
from .ops import device_of

# On a CPU, larger chunks are no faster for each problem.
_CPU_CHUNK_BYTES = 128 * 2**20


class MemoryBudgetError(ValueError):
    """One problem needs more working memory than the configured budget."""


def format_bytes(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB", "TiB", "PiB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1024
    return f"{size:.3g} EiB"


def check_memory(what: str, size: float, alternative: str) -> None:
    """Refuse a request that needs ``size`` bytes, if the budget is smaller."""
    budget = get_config().memory_budget
    if size > budget:
        raise MemoryBudgetError(
            f"{what} would need about {format_bytes(size)}, over the memory budget of "
            f"{format_bytes(budget)}. {alternative}, or raise the budget with "
            "tucker_ris.configure(memory_budget=...)."
        )


def check_machine_memory(what: str, size: float) -> None:
    """Refuse a result that this machine cannot hold. The budget limits working memory only."""
    try:
        most = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows does not tell.
        most = 2**40
    if size > most:
        raise MemoryBudgetError(
            f"{what} would need about {format_bytes(size)}, more than this machine has. Use "
            "smaller sizes."
        )


def chunk_length(size: float, like: Array) -> int:
    """Return how many problems of ``size`` bytes each to solve at a time."""
    budget = get_config().memory_budget
    if str(device_of(like)) == "cpu":
        budget = min(budget, _CPU_CHUNK_BYTES)
    return max(1, int(budget // size))
