"""Made-up trials for the tests."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from hypothesis import strategies as st

seeds = st.integers(0, 2**32 - 1)


def grid(**sizes):
    return pd.MultiIndex.from_product(map(range, sizes.values()), names=sizes).to_frame(index=False)


def classes(data, factors):
    return data.groupby(list(factors)).ngroup().to_numpy() if factors else np.zeros(len(data), int)


def with_data(data, seed, terms=(), columns=("y", "z", "w"), spread=1.0):
    """Adds normal columns, each with a random effect for every term."""
    rng = np.random.default_rng(seed)
    data = data.copy()
    for column in columns:
        data[column] = 10 + rng.standard_normal(len(data))
        for term in terms:
            data[column] += spread * rng.standard_normal(len(data))[classes(data, term)]
    return data


def subsets(factors):
    return [term for size in range(1, len(factors) + 1) for term in combinations(factors, size)]


@dataclass
class Trial:
    data: pd.DataFrame
    blocks: str
    block_terms: list
    terms: list

    @property
    def treatments(self):
        return " + ".join(map(".".join, self.terms)) or "1"

    @property
    def formula(self):
        return f"y ~ {self.treatments}"


@st.composite
def structures(draw, names):
    """A formula that nests and crosses the names at random, and its terms, expanded here by hand."""
    if len(names) == 1:
        return names[0], [tuple(names)]
    cut = draw(st.integers(1, len(names) - 1))
    (left, first), (right, second) = draw(structures(names[:cut])), draw(structures(names[cut:]))
    if draw(st.booleans()):
        return f"({left})/({right})", first + [tuple(names[:cut]) + term for term in second]
    return f"({left})*({right})", first + second + [a + b for a in first for b in second]


@st.composite
def orthogonal_trials(draw, spread=1.0):
    """Replicates of a random block structure. Treatments go on random sizes of unit, and one may be confounded."""
    names = list("PQR")[: draw(st.integers(1, 3))]
    sizes = {"Rep": draw(st.integers(3, 4)), **{name: draw(st.integers(2, 3)) for name in names}}
    inner, terms = draw(structures(names))
    operator = draw(st.sampled_from("//*"))
    block_terms = [("Rep",), *(terms if operator == "*" else []), *(("Rep", *term) for term in terms)]
    data = grid(**sizes)
    treated = draw(st.lists(st.sampled_from(names), min_size=1, unique=True))
    for name in treated:
        shift = data["Rep"] if sizes["Rep"] == sizes[name] and operator == "*" else 0
        data[f"T{name}"] = (data[name] + shift) % sizes[name]
    if len(treated) > 1 and sizes[treated[0]] == sizes[treated[1]] and draw(st.booleans()):
        data[f"T{treated[1]}"] = (data[f"T{treated[0]}"] + data[f"T{treated[1]}"]) % sizes[treated[0]]
    data = with_data(data, draw(seeds), block_terms, spread=spread)
    treatments = subsets([f"T{name}" for name in sorted(treated)])
    return Trial(data, f"Rep{operator}({inner})", sorted(block_terms, key=len), treatments)


@st.composite
def haphazard_trials(draw):
    """Nested blocks of unequal sizes, with two treatment factors allotted at random."""
    seed = draw(seeds)
    rng = np.random.default_rng(seed)
    data = grid(Rep=draw(st.integers(2, 3)), Block=draw(st.integers(3, 5)), Plot=draw(st.integers(3, 5)))
    cells = rng.permutation(len(data)) % 6
    data = data.assign(A=cells % 3, B=cells // 3)
    terms = [("Rep",), ("Rep", "Block")]
    return Trial(with_data(data, seed, terms), "Rep/Block", terms, subsets(["A", "B"]))


def line(table, source, stratum=None):
    rows = table[(table["source"] == source) & ((table["stratum"] == stratum) if stratum else True)]
    assert len(rows) == 1, f"{len(rows)} rows for {source} in {stratum}"
    return rows.iloc[0]


def pair(table, **levels):
    """The one row of a table with these values."""
    rows = table[np.all([table[name] == level for name, level in levels.items()], axis=0)]
    assert len(rows) == 1
    return rows.iloc[0]
