"""Large mixed models beside their peers, in one run: python benchmarks/mixed.py [WORD ...] [--wheat FILE]

Words choose the rows whose names hold them. FILE is agridat's george.wheat as a CSV, which adds its row.
Memory is the peak of a fresh process that does the work once.
"""

import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from layouts import autoregressive, crossed, seconds, split_plot
from peers import NotInstalled, in_r
from scipy import linalg

import errorstrata as es


class Row(NamedTuple):
    """`ours` gives the variance components; `theirs` gives the peer's time and those that it shares."""

    work: str
    data: Callable[[], pd.DataFrame]
    ours: Callable[[pd.DataFrame], pd.DataFrame]
    peer: str = ""
    theirs: Callable[[pd.DataFrame], tuple[float, dict[str, float]]] | None = None


def fitted(data: pd.DataFrame, formula: str, method: str = "reml", more: str = "", **options: str) -> pd.DataFrame:
    """`more` is "table" for the tests, or a term for its predictions."""
    warnings.simplefilter("ignore", es.AnalysisWarning)
    fit = getattr(es, method)(formula, data, **options)
    if more:
        _ = fit.table if more == "table" else fit.blups(more)
    return fit.components


def wheat(path: str) -> pd.DataFrame:
    data = pd.read_csv(path).rename(columns={"yield": "y"}).dropna(subset="y")
    return data.assign(env=data.groupby(["year", "loc"]).ngroup())[["gen", "year", "loc", "env", "block", "y"]]


def genotypes() -> pd.DataFrame:
    rng, data = np.random.default_rng(1), crossed(Rep=3, Gen=30_000).sort_values("Rep")
    data["Block"] = np.arange(90_000) // 100
    data["Block"] = np.concatenate([rng.permutation(blocks) for blocks in data["Block"].to_numpy().reshape(3, -1)])
    return data.assign(y=data.y + rng.normal(size=900)[data.Block] + rng.normal(size=30_000)[data.Gen])


def field() -> pd.DataFrame:
    rng, data = np.random.default_rng(2), crossed(row=100, col=100)
    data["gen"] = rng.permutation(10_000) % 8000
    return data.assign(y=autoregressive(rng, 100, 100)[data.row, data.col] + rng.normal(size=8000)[data.gen])


def series() -> pd.DataFrame:
    rng, data = np.random.default_rng(3), crossed(env=30, gen=500, rep=2)
    common = rng.normal([0.8, 0], 0.4, (30, 2)) @ rng.normal(size=(2, 500))
    effects = common + rng.uniform(0.3, 0.8, (30, 1)) * rng.normal(size=(30, 500))
    return data.assign(
        y=data.env + effects[data.env, data.gen] + rng.uniform(0.5, 2, 30)[data.env] * rng.normal(size=30_000)
    )


def counts(blocks: int) -> pd.DataFrame:
    data = split_plot(blocks, 4, 5)
    return data.assign(y=np.random.default_rng(4).poisson(np.exp(2 + 0.3 * data.y)))


def dense_cholesky(data: pd.DataFrame) -> tuple[float, dict[str, float]]:
    matrix = linalg.toeplitz(0.9999 ** np.arange(len(data))) + np.eye(len(data))
    start = time.perf_counter()
    np.linalg.cholesky(matrix)
    return time.perf_counter() - start, {}


def rows(wheat_file: str | None) -> Iterator[Row]:
    if wheat_file:
        terms = "gen + gen.year + gen.loc + gen.env + env.block"
        formula = "y ~ env + " + " + ".join(f"(1|{term.replace('.', ':')})" for term in terms.split(" + "))
        ours = partial(fitted, formula="y ~ env", blocks=terms)
        yield Row(
            "a wheat series of 14,000 plots",
            partial(wheat, wheat_file),
            ours,
            "lmer",
            partial(in_r, kind="lmer", formula=formula),
        )
    ours = partial(fitted, formula="y ~ Rep", blocks="Gen + Block", more="Gen")
    theirs = partial(in_r, kind="lmer", formula="y ~ Rep + (1|Gen) + (1|Block)")
    yield Row("30,000 genotypes x 3 in 900 blocks, with `blups`", genotypes, ours, "lmer", theirs)
    ours = partial(fitted, formula="y ~ gen", random="gen", variance="ar1(row).ar1(col)", more="gen")
    yield Row(
        "a field of 100 x 100, 8,000 genotypes, with `blups`",
        field,
        ours,
        "a dense Cholesky of order 10,000",
        dense_cholesky,
    )
    ours = partial(fitted, formula="y ~ env*gen", random="gen", variance="fa(env, 2).gen + diag(env).Units", more="gen")
    yield Row("30 sites x 500 genotypes x 2, `fa(env, 2).gen + diag(env).Units`, with `blups`", series, ours)
    ours = partial(fitted, formula="y ~ A*B", method="glmm", more="table", family="poisson", blocks="Block/A")
    theirs = partial(in_r, kind="glmer", formula="y ~ A*B + (1|Block) + (1|Block:A) + (1|Block:A:B)")
    yield Row("a split plot of 1,000 counts, with its tests", partial(counts, 50), ours, "glmer", theirs)
    yield Row("a split plot of 100,000 counts, with its tests", partial(counts, 5000), ours)


def peak_megabytes(row: Row) -> float:
    row.ours(row.data())
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def run(row: Row, memory: float) -> str:
    data = row.data()
    ours = seconds(partial(row.ours, data))
    if row.theirs is None:
        return f"| {ours:.2f} | | {memory:,.0f} |"
    try:
        theirs, expected = row.theirs(data)
    except NotInstalled as missing:
        return f"{missing} is not installed | {ours:.2f} | | {memory:,.0f} |"
    if expected:
        found = np.sort(row.ours(data)["variance"])
        np.testing.assert_allclose(found, sorted(expected.values()), rtol=5e-3, err_msg=row.work)
    return f"{theirs:.2f} | {ours:.2f} | {theirs / ours:.1f} | {memory:,.0f} |"


if __name__ == "__main__":
    words = sys.argv[1:]
    path = words.pop(words.index("--wheat") + 1) if "--wheat" in words else None
    words = [word for word in words if word != "--wheat"] or [""]
    chosen = [row for row in rows(path) if any(word in row.work for word in words)]
    # A child starts with its parent's peak, so memory is measured before any work is done here.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        peaks = pool.map(peak_megabytes, chosen, chunksize=1)
    print("| work | peer | peer, s | errorstrata, s | times as fast | MB |\n|---|---|---:|---:|---:|---:|")
    for row, peak in zip(chosen, peaks, strict=True):
        print(f"| {row.work} | {row.peer} | {run(row, peak)}", flush=True)
