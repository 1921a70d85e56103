"""Shows how far some work has come, once it has taken a while: as a bar on a terminal or in a notebook, and elsewhere
as a line now and then."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# How long the work runs before a bar shows; and before each line, where there can be no bar.
DELAY_SECONDS, LINE_SECONDS = 1.0, 15.0
# If it is set, it is told of each step in words, and there is no bar. The page in the browser sets it.
WATCHER: ContextVar[Callable[[str], object] | None] = ContextVar("watcher", default=None)


@contextmanager
def progress(title: str, unit: str, total: int | None = None) -> Iterator[Callable[[int], object]]:
    """Yields a function to call with the number of steps just done."""
    if watcher := WATCHER.get():
        yield _InWords(title, unit, total, watcher, 0)
    elif sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules):
        from tqdm import tqdm

        with tqdm(desc=title, unit=f" {unit}", total=total, delay=DELAY_SECONDS, leave=False) as bar:
            yield bar.update
    elif sys.stderr is not None and total is not None:
        yield _InWords(title, unit, total, lambda words: print(words, file=sys.stderr), LINE_SECONDS)
    else:
        yield lambda steps: None


class _InWords:
    """Tells the steps so far, and the time that is left, at most once in so many `seconds`."""

    def __init__(self, title: str, unit: str, total: int | None, tell: Callable[[str], object], seconds: float) -> None:
        self._title, self._unit, self._total, self._tell, self._seconds = title, unit, total, tell, seconds
        self._done = 0
        self._started = self._told = time.monotonic()

    def __call__(self, steps: int) -> None:
        self._done, now = self._done + steps, time.monotonic()
        if now - self._told < self._seconds:
            return
        count = f"{self._done:,}" if self._total is None else f"{self._done:,} of {self._total:,}"
        words, self._told = f"{self._title}: {count} {self._unit}", now
        if self._total and self._done and now - self._started > DELAY_SECONDS:
            words += f", up to about {(now - self._started) * max(self._total / self._done - 1, 0):,.0f} s left"
        self._tell(words)
