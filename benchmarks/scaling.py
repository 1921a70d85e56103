"""Time and peak memory as a trial grows: python benchmarks/scaling.py [LARGEST POWER OF TEN]"""

import os
import sys
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from layouts import alpha_design, seconds, split_plot
from peers import one_pass

import errorstrata as es


def with_text(data: pd.DataFrame) -> pd.DataFrame:
    labels = {name: pd.Index([f"{name}{n}" for n in range(data[name].max() + 1)]) for name in ("Block", "A", "B")}
    return data.assign(**{name: texts.take(data[name]) for name, texts in labels.items()})


VARIANTS: dict[str, Callable[[pd.DataFrame], pd.DataFrame]] = {
    "whole numbers": lambda data: data,
    "text labels": with_text,
    "10 empty cells": lambda data: data.assign(y=data["y"].mask(np.arange(len(data)) < 10)),
    "10 absent rows": lambda data: data[10:],
}


def analysis(data: pd.DataFrame) -> object:
    return es.anova("y ~ A*B", data, blocks="Block/A/B", covariates="z").table


def peak_bytes(work: Callable[[], object]) -> int:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def split_plots(largest: int) -> None:
    print("| data | units | ms | growth | times one pass | in the kernel | bytes a unit |\n|---|" + "---:|" * 6)
    for name, variant in VARIANTS.items():
        before = None
        for power in range(3 if name == "whole numbers" else 5, largest + 1):
            data = variant(split_plot(10 ** (power - 2), 10, 10))
            start, time, end = os.times(), seconds(partial(analysis, data)), os.times()
            kernel, floor = (
                (end.system - start.system) / (end.elapsed - start.elapsed),
                seconds(partial(one_pass, data), 1),
            )
            growth, memory = f"{time / before:.1f}" if before else "", peak_bytes(partial(analysis, data)) / len(data)
            figures = f"{1000 * time:,.1f} | {growth} | {time / floor:.1f} | {kernel:.0%} | {memory:.0f}"
            print(f"| {name} | 1e{power} | {figures} |", flush=True)
            before = time


def other_work() -> None:
    gappy, alpha = split_plot(1000, 10, 10)[:95_000], alpha_design()
    entries = es.anova("y ~ B", split_plot(3, 1, 1000), blocks="Block")
    jobs: dict[str, Callable[[], object]] = {
        "reml and its tests, split plot of 100,000 less 5%": lambda: (
            es.reml("y ~ A*B", gappy, blocks="Block/A/B", covariates="z").table
        ),
        "reml and its tests, alpha design of 1,000 entries": lambda: (
            es.reml("y ~ Entry", alpha, blocks="Rep/Block").table
        ),
        "means and sed of 1,000 levels": lambda: (entries.means("B"), entries.sed("B")),
    }
    print("\n| work | seconds | peak MB |\n|---|---:|---:|")
    for name, work in jobs.items():
        print(f"| {name} | {seconds(work):.2f} | {peak_bytes(work) / 1e6:.0f} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", es.AnalysisWarning)
    split_plots(int(sys.argv[1]) if sys.argv[1:] else 7)
    other_work()
