"""Simulated trials with shuffled rows, and the timer that the benchmarks share."""

import gc
import time
from collections.abc import Callable
from statistics import median

import numpy as np
import pandas as pd
from scipy import linalg


def crossed(**sizes: int) -> pd.DataFrame:
    """Every combination once, with a response y and a covariate z."""
    rng = np.random.default_rng(1)
    units = int(np.prod(list(sizes.values())))
    codes = np.unravel_index(rng.permutation(units), list(sizes.values()))
    data = pd.DataFrame(dict(zip(sizes, codes, strict=True)))
    data["z"] = rng.standard_normal(units)
    return data.assign(y=data["z"] + rng.standard_normal(units))


def split_plot(blocks: int, wholes: int, subs: int) -> pd.DataFrame:
    rng = np.random.default_rng(2)
    data = crossed(Block=blocks, A=wholes, B=subs)
    data["y"] += rng.standard_normal(blocks)[data["Block"]]
    data["y"] += rng.standard_normal((blocks, wholes))[data["Block"], data["A"]]
    return data


def alpha_design() -> pd.DataFrame:
    """1,000 entries in 3 replicates of 100 blocks of 10."""
    rng = np.random.default_rng(3)
    data = crossed(Rep=3, Block=100, Plot=10)
    shifts = np.array([rng.permutation(100)[:10] for _ in range(3)])
    data["Entry"] = 100 * data["Plot"] + (data["Block"] + shifts[data["Rep"], data["Plot"]]) % 100
    data["y"] += rng.standard_normal((3, 100))[data["Rep"], data["Block"]] + data["Rep"]
    return data


def autoregressive(rng: np.random.Generator, rows: int, columns: int) -> np.ndarray:
    """A field of errors with correlations of 0.7 between rows and 0.5 between columns."""
    down, across = (linalg.cholesky(linalg.toeplitz(rho ** np.arange(n))) for rho, n in ((0.7, rows), (0.5, columns)))
    return down.T @ rng.normal(size=(rows, columns)) @ across


def seconds(work: Callable[[], object], budget: float = 2.0) -> float:
    """The median of at least three runs, and of as many as fit the budget."""
    times: list[float] = []
    gc.collect()
    while len(times) < 3 or sum(times) < budget:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return median(times)
