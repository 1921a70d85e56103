"""Names for new columns."""

from collections.abc import Collection


def free_name(name: str, taken: Collection[str]) -> str:
    """`name`, with underscores added if it is taken."""
    while name in taken:
        name += "_"
    return name
