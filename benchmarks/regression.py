"""Numeric terms: python benchmarks/regression.py [PIPES.csv]

PIPES.csv is the ceramic pipes of Vining, Kowalski and Montgomery (2005), with the columns WP, A, B, P, Q and y.
Without it, that design is used with a simulated response. Two things that are compared take turns.
"""

import resource
import sys
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from layouts import seconds, split_plot
from peers import NotInstalled, in_r

import errorstrata as es

SURFACE = "y ~ (A + B + P + Q)^2 + I(A**2) + I(B**2) + I(P**2) + I(Q**2)"
TURNS = 9


def in_turns(first: Callable[[], float], second: Callable[[], float]) -> tuple[float, float]:
    """The two times of the turn with the median ratio, since a machine's speed drifts."""
    turns = [(first(), second()) for _ in range(TURNS)]
    return sorted(turns, key=lambda times: times[0] / times[1])[TURNS // 2]


def simulated_pipes() -> pd.DataFrame:
    """A central composite design of 48 runs in 12 whole plots, on which A and B are set."""
    corners, centre = list(product((-1, 1), repeat=2)), [(0, 0)] * 4
    axes = [(-1, 0), (1, 0), (0, -1), (0, 1)]
    plots = [
        *((at, corners) for at in corners),
        *((at, centre) for at in axes),
        ((0, 0), axes),
        *[((0, 0), centre)] * 3,
    ]
    rows = [(plot, *whole, *sub) for plot, (whole, subs) in enumerate(plots) for sub in subs]
    data, rng = pd.DataFrame(rows, columns=["WP", *"ABPQ"]), np.random.default_rng(0)
    return data.assign(y=data.A + data.P + 2 * rng.normal(size=12)[data.WP] + rng.normal(size=48))


def surface(path: str | None) -> None:
    data = (pd.read_csv(path) if path else simulated_pipes())[["WP", *"ABPQ", "y"]]
    our_time = partial(seconds, lambda: es.reml(SURFACE, data, blocks="WP").table)
    # R reads columns that start with z as numbers.
    named = data.rename(columns={name: f"z{name}" for name in "ABPQ"})
    formula = "y ~ (zA + zB + zP + zQ)^2 + I(zA^2) + I(zB^2) + I(zP^2) + I(zQ^2) + (1|WP)"
    try:
        tests = in_r(named, "lmerTest", formula)[1]
    except NotInstalled as error:
        print(f"A surface with Kenward-Roger tests: {1e3 * our_time():.0f} ms. {error} is not installed.")
        return
    assert np.allclose(es.reml(SURFACE, data, blocks="WP").table.F, list(tests.values()), rtol=1e-3)
    ours, theirs = in_turns(our_time, lambda: in_r(named, "lmerTest", formula)[0])
    print(f"A surface with Kenward-Roger tests: {1e3 * ours:.0f} ms, {theirs / ours:.0f} times as fast as lmerTest")


def million_rows() -> None:
    data = split_plot(10_000, 10, 10)
    factorial, ours = in_turns(
        partial(seconds, lambda: es.anova("y ~ A*B", data, blocks="Block").table),
        partial(seconds, lambda: es.anova("y ~ A*z", data, blocks="Block", numeric="z").table),
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(
        f"A*z on a million rows in blocks: {1e3 * ours:.0f} ms, {ours / factorial:.1f} times A*B; {peak:.0f} MB in all"
    )
    fit = es.anova("y ~ A*z", data[:100_000], blocks="Block", numeric="z")
    for rows in (10_000, 100_000, 1_000_000):
        print(
            f"predict, {rows:,} rows: {1e6 * seconds(partial(fit.predict, data[:rows])) / rows:.1f} microseconds a row"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", es.AnalysisWarning)
    million_rows()
    surface(next(iter(sys.argv[1:]), None))
