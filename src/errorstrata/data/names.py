"""Names for new columns, and labels that only look different."""

import unicodedata
from collections.abc import Collection


def free_name(name: str, taken: Collection[str]) -> str:
    """`name`, with underscores added if it is taken."""
    while name in taken:
        name += "_"
    return name


def look_of(label: object) -> str:
    """The label without its spaces, its capitals and the variant forms of its characters."""
    return "".join(unicodedata.normalize("NFKC", str(label)).casefold().split())
