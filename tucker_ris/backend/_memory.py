"""Keeping a call within the memory budget."""

from ._config import get_config
from .ops import Array

# On a CPU, larger chunks are no faster for each problem.
_CPU_CHUNK_BYTES = 100 * 2**20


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


def chunk_length(size: float, like: Array) -> int:
    """Return how many problems of ``size`` bytes each to solve at a time."""
    budget = get_config().memory_budget
    if str(like.device) == "cpu":
        budget = min(budget, _CPU_CHUNK_BYTES)
    return max(1, int(budget // size))
