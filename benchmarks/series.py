"""Many trials at once, and AMMI: python benchmarks/series.py

The peer is a loop of lmer and emmeans (Debian's r-cran-lme4 and r-cran-emmeans), with Kenward and Roger's df, as
ours has; and again with asymptotic df, which is their quickest. It is timed on a tenth of the trials. Times are by the
clock, with one BLAS thread.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import resource
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import errorstrata as es

TRAITS = [f"y{number}" for number in range(10)]
GENOTYPES, BLOCK_SIZE, REPLICATES = 60, 6, 3
R_CODE = """
suppressMessages({library(lme4); library(emmeans)})
d <- read.csv("data.csv", colClasses = c(trial = "factor", rep = "factor", block = "factor", gen = "factor"))
one <- function(trial, trait, df = "kenward-roger") {
  trial$y <- trial[[trait]]
  m <- suppressMessages(lmer(y ~ gen + rep + (1 | rep:block), trial, control = lmerControl(calc.derivs = FALSE)))
  summary(emmeans(m, "gen", lmer.df = df, data = trial))$emmean
}
trials <- split(d, d$trial); first <- one(trials[[1]], "y0")
all <- function(df) system.time(for (trial in trials) for (trait in paste0("y", 0:9)) one(trial, trait, df))[3]
cat(all("kenward-roger"), all("asymptotic"), sum(first^2))
"""


def alpha_trials(count: int) -> pd.DataFrame:
    random, plots = np.random.default_rng(0), GENOTYPES * REPLICATES
    place = np.arange(count * plots)
    genotypes = np.concatenate([random.permutation(GENOTYPES) for _ in range(count * REPLICATES)])
    data = pd.DataFrame({"trial": place // plots, "rep": place % plots // GENOTYPES, "gen": genotypes})
    data["block"] = place % GENOTYPES // BLOCK_SIZE
    for trait in TRAITS:
        effects = random.normal(size=(3, len(place)))
        data[trait] = 10 + effects[0] + effects[1][place // BLOCK_SIZE] + effects[2][genotypes]
    return data


def means(data: pd.DataFrame, workers: int | None) -> pd.DataFrame:
    options = {"by": "trial", "responses": TRAITS, "term": "gen", "blocks": "rep.block", "workers": workers}
    return es.fit_each("reml", "rep + gen", data, **options).means("gen")


def timed(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def beside_lmer() -> None:
    data = alpha_trials(100)
    first = means(data[data.trial == 0], 1).query("response == 'y0'")["mean"]
    with tempfile.TemporaryDirectory() as folder:
        data[data.trial < 10].to_csv(Path(folder, "data.csv"), index=False)
        printed = subprocess.run(["Rscript", "-e", R_CODE], cwd=folder, capture_output=True, text=True, check=True)
    seconds, asymptotic, check = map(float, printed.stdout.split())
    assert np.isclose(check, (first**2).sum(), rtol=1e-4), "The two programs' means differ."
    one, two = (timed(lambda workers=workers: means(data, workers)) for workers in (1, 2))
    print(f"1,000 fits: lmer {10 * seconds:.0f} s, one core {one:.1f} s, {10 * seconds / one:.1f} times as fast")
    print(f"lmer with asymptotic df: {10 * asymptotic:.0f} s, {10 * asymptotic / one:.1f} times as fast")
    print(f"two cores: {two:.1f} s, {one / two:.2f} times as fast again")
    many = timed(lambda: means(alpha_trials(1_000), 1))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(f"10,000 fits: {many / one:.1f} times as long as 1,000, with a peak of {peak:.0f} MB")


def beside_svd() -> None:
    table = np.random.default_rng(0).normal(size=(1_000, 100))
    genotypes, environments = np.indices(table.shape).reshape(2, -1)
    for replicates in (1, 2):
        data = pd.concat([pd.DataFrame({"gen": genotypes, "env": environments, "y": table.ravel()})] * replicates)
        fit = es.anova("y ~ env*gen", data.assign(y=data.y + np.random.default_rng(1).normal(size=len(data))))
        ours = np.median([timed(lambda fit=fit: es.ammi(fit, "gen", "env").table) for _ in range(7)])
        svd = np.median([timed(lambda: np.linalg.svd(table, full_matrices=False)) for _ in range(7)])
        print(f"AMMI of 1,000 x 100 x {replicates}: {1e3 * ours:.0f} ms, {ours / svd:.1f} times its SVD")


if __name__ == "__main__":
    warnings.simplefilter("ignore", es.AnalysisWarning)
    beside_svd()
    beside_lmer()
