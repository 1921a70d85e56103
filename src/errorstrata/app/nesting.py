"""Kinds of unit, each lying within others, written as a formula.

A kind of unit is the set of columns that it takes to name one of them. A whole plot of the oats is
{block, variety}. It lies within {block}, since that is a subset. Kinds of which neither holds the other cross.
"""

import re
from collections.abc import Sequence
from typing import TypeAlias

Kind: TypeAlias = frozenset[str]

_PLAIN = re.compile(r"[^\W\d]\w*")


def quoted(name: str, columns: Sequence[str]) -> str:
    """A column's name as a formula must have it."""
    if _PLAIN.fullmatch(name) and not any(other.casefold().startswith(f"{name}.".casefold()) for other in columns):
        return name
    return f'Q("{name}")' if "`" in name else f"`{name}`"


def formula_of(kinds: Sequence[Kind], columns: Sequence[str]) -> str:
    """The formula whose terms are the kinds and all their intersections on the ground, as rows and columns have."""
    return _written(list(dict.fromkeys(kinds)), frozenset(), columns)[0] if kinds else ""


def _written(kinds: list[Kind], outer: Kind, columns: Sequence[str]) -> tuple[str, str]:
    """The formula for `kinds` within the columns `outer`, and its loosest operator."""
    if len(kinds) == 1:
        return ".".join(quoted(name, columns) for name in columns if name in kinds[0] - outer), "."
    by_size = sorted(kinds, key=len)
    for cut in range(1, len(kinds)):
        upper = [kind for kind in kinds if kind in by_size[:cut]]
        lower = [kind for kind in kinds if kind not in upper]
        holder = outer.union(*upper)
        if all(holder <= kind for kind in lower):
            # The slash already gives the intersections of the upper kinds.
            if not (lower := [kind for kind in lower if kind != holder]):
                return _written(upper, outer, columns)
            return _joined("/", [_written(upper, outer, columns), _written(lower, holder, columns)])
    families = _families(kinds)
    if len(families) == 1:
        families = [[kind] for kind in kinds]
    return _joined("*", [_written(family, outer, columns) for family in families])


def _families(kinds: list[Kind]) -> list[list[Kind]]:
    """The kinds, in sets that are linked by nesting."""
    families: list[list[Kind]] = []
    for kind in kinds:
        linked = [family for family in families if any(kind < other or other < kind for other in family)]
        merged = [other for family in linked for other in family]
        families = [*(family for family in families if family not in linked), [*merged, kind]]
    return sorted(families, key=lambda family: min(map(kinds.index, family)))


def _joined(operator: str, parts: list[tuple[str, str]]) -> tuple[str, str]:
    return operator.join(text if inner in (".", operator) else f"({text})" for text, inner in parts), operator
