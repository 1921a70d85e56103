"""One thread for the linear algebra of a small model.

numpy and scipy each bring their own BLAS, whose unidentified threads spin for a while. Small calls that go to and fro
between the two then wait for a core, and take three times as long as with no threads at all.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from threading import Lock
from typing import Any

# Dense matrices with more rows than this gain from threads.
_SMALL_ORDER = 500
# The limit holds for the whole process, so only the first of several fits at once sets it, and restores it.
_LIMITING = Lock()


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (the controller sees only the libraries that are already loaded)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def threads_for(order: int) -> Iterator[None]:
    """For work whose largest dense matrix has this many rows."""
    if order > _SMALL_ORDER or not _LIMITING.acquire(blocking=False):
        yield
        return
    try:
        with _controller().limit(limits=1, user_api="blas"):
            yield
    finally:
        _LIMITING.release()
