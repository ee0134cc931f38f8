"""A progress bar for an estimate that takes long."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count

from tqdm import tqdm

from ..tenalg import ON_STEP

_DELAY_SECONDS = 2  # Quicker work shows nothing.


@contextmanager
def progress_bar(n_problems: int, shown: bool) -> Iterator[Callable[[int], object]]:
    """Yield what counts finished problems. The solver's steps show that a long one is alive."""
    if not shown:
        yield lambda _: None
        return
    steps = count(1)
    with tqdm(total=n_problems, unit="problem", delay=_DELAY_SECONDS, miniters=0) as bar:

        def on_step() -> None:
            bar.set_postfix_str(f"step {next(steps)}", refresh=False)
            bar.update(0)

        token = ON_STEP.set(on_step)
        try:
            yield bar.update
        finally:
            ON_STEP.reset(token)
