"""Parts of a job that may fail alone. The page shows the rest of the report; the command stops at the first."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from errorstrata.errors import InputError


class Failure(NamedTuple):
    """An entry of a spec that was refused: its `key`, and its `place` among that key's entries."""

    key: str
    place: int
    error: InputError


@contextmanager
def attempt(failures: list[Failure] | None, key: str, place: int) -> Iterator[None]:
    """A refusal within it is added to `failures`, or raised if that is None."""
    try:
        yield
    except InputError as error:
        if failures is None:
            raise
        failures.append(Failure(key, place, error))
