"""A compact letter display: two means share a letter exactly when they do not differ.

Each letter is a clique of the graph that joins means that do not differ, and the cliques cover
every edge. Nothing assumes that a larger difference is more significant (Piepho 2004).
"""

from string import ascii_letters
from typing import Any

import numpy as np

from errorstrata.arrays import Flags, Floats


def letter_display(means: Floats, alike: Flags) -> list[str]:
    """`alike` is symmetric with a true diagonal. The largest mean has the letter a."""
    order = np.argsort(-means, kind="stable")
    cliques = _cover(alike[order][:, order])
    words: list[list[str]] = [[] for _ in means]
    for number, clique in enumerate(cliques):
        letter = ascii_letters[number % 52] + (str(number // 52) if number >= 52 else "")
        for member in order[clique]:
            words[member].append(letter)
    return [(" " if len(cliques) > 52 else "").join(word) for word in words]


def _cover(alike: Flags) -> list[list[int]]:
    size = len(alike)
    neighbours = [int.from_bytes(np.packbits(row, bitorder="little").tobytes(), "little") for row in alike]
    uncovered = list(neighbours)
    cliques = []
    for start in range(size):
        while uncovered[start]:
            clique, members, candidates = 1 << start, [start], neighbours[start] & ~(1 << start)
            while candidates:
                choices = candidates & uncovered[start] or candidates
                lowest = choices & -choices
                members.append(lowest.bit_length() - 1)
                clique |= lowest
                candidates &= neighbours[members[-1]] & ~lowest
            for member in members:
                uncovered[member] &= ~clique
            cliques.append(sorted(members))
    # A later clique can make an earlier one needless.
    covers = np.zeros((size, size), np.int32)
    for members in cliques:
        covers[_pairs_of(members)] += 1
    needed = []
    for members in sorted(cliques, key=len):
        if covers[members[0], members[-1]] > 1 and covers[_pairs_of(members)].min() > 1:
            covers[_pairs_of(members)] -= 1
        else:
            needed.append(members)
    return sorted(needed)


def _pairs_of(members: list[int]) -> tuple[Any, ...]:
    """An index of a square array. Most cliques are a run of means, and a slice is many times as fast."""
    run = slice(members[0], members[-1] + 1)
    return (run, run) if run.stop - run.start == len(members) else np.ix_(members, members)
