"""A progress bar that shows only on a terminal, and only once the work has taken a while."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

DELAY_SECONDS = 1.0
# If it is set, it is told of each step in words, and there is no bar. The page in the browser sets it.
WATCHER: ContextVar[Callable[[str], object] | None] = ContextVar("watcher", default=None)


@contextmanager
def progress(title: str, unit: str, total: int | None = None) -> Iterator[Callable[[int], object]]:
    """Yields a function to call with the number of steps just done."""
    if watcher := WATCHER.get():
        done = 0

        def advance(steps: int) -> None:
            nonlocal done
            done += steps
            watcher(f"{title}: {done:,} {unit}" if total is None else f"{title}: {done:,} of {total:,} {unit}")

        yield advance
        return
    if sys.stderr is None or not sys.stderr.isatty():
        yield lambda steps: None
        return
    from tqdm import tqdm

    with tqdm(desc=title, unit=f" {unit}", total=total, delay=DELAY_SECONDS, leave=False) as bar:
        yield bar.update
