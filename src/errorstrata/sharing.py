"""Set-up that several responses on the same rows can share, since it depends on the design alone."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from errorstrata.notes import collecting, hand_on

Made = TypeVar("Made")
_SHARED: ContextVar[dict[Hashable, Any] | None] = ContextVar("shared", default=None)


@contextmanager
def sharing_set_up() -> Iterator[None]:
    """Every fit within it must be of one and the same table."""
    token = _SHARED.set({})
    try:
        yield
    finally:
        _SHARED.reset(token)


def shared(key: Callable[[], Hashable], make: Callable[[], Made]) -> Made:
    """What `make` gives, perhaps from an earlier fit. The `key` must hold all that it depends on, but for the table."""
    if (store := _SHARED.get()) is None:
        return make()
    if (found := key()) not in store:
        with collecting() as notes:
            store[found] = make(), notes
    made: Made = store[found][0]
    hand_on(store[found][1])
    return made
