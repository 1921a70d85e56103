"""Plans for a model beside R's AlgDesign: python benchmarks/optimal.py

conda-forge has r-algdesign: name that Rscript in RSCRIPT_ALGDESIGN. `optFederov` runs with its defaults, on candidates
that it may take more than once. The D-efficiency is det(X'X / n) ** (1 / p), with levels from -1 to 1 and sum-to-zero
contrasts, and is worked out here for both. Each figure is the median of five seeds. Times are CPU seconds with one BLAS
thread.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import io
import subprocess
import time
import warnings
from itertools import combinations

import numpy as np
import pandas as pd

import errorstrata as es

SEEDS = range(1, 6)
# The factors' numbers of levels, the model, and the runs.
PROBLEMS = [
    ([2] * 11, "main effects", 12),
    ([3] * 3, "quadratic", 15),
    ([2] + [3] * 7, "main effects", 18),
    ([2] * 6, "interactions", 24),
    ([3] * 4, "quadratic", 25),
    ([2, 2, 3, 3, 4], "main effects", 30),
    ([3] * 5, "quadratic", 32),
    ([2] * 8, "interactions", 48),
    ([3] * 6, "quadratic", 60),
    ([3] * 7, "quadratic", 100),
]
R_CODE = """
suppressMessages(library(AlgDesign)); options(contrasts = c("contr.sum", "contr.poly"))
sizes <- c({sizes}); candidates <- expand.grid(lapply(sizes, function(n) {kind}(seq(-1, 1, length.out = n))))
names(candidates) <- LETTERS[seq_along(sizes)]
candidates <- candidates[rep(seq_len(nrow(candidates)), max(1, ceiling(2 * {runs} / nrow(candidates)))), ]
for (seed in 1:5) {{
  set.seed(seed)
  spent <- system.time(plan <- optFederov({model}, candidates, nTrials = {runs})$design)
  write.table(cbind(seed, sum(spent[1:2]), plan), col.names = FALSE, row.names = FALSE, quote = FALSE)
}}
"""


def d_efficiency(runs: np.ndarray, kind: str) -> float:
    if kind == "main effects":
        columns = [1.0 * (x == level) - (x == x.max()) for x in runs.T for level in np.unique(x)[:-1]]
    else:
        columns = [*runs.T, *(a * b for a, b in combinations(runs.T, 2)), *(runs.T**2 if kind == "quadratic" else ())]
    matrix = np.column_stack([np.ones(len(runs)), *columns])
    return float(np.exp(np.linalg.slogdet(matrix.T @ matrix / len(runs))[1] / matrix.shape[1]))


def ours(sizes: list[int], kind: str, runs: int) -> list[tuple[float, float]]:
    factors = {chr(ord("A") + at): np.linspace(-1, 1, size).round(6).tolist() for at, size in enumerate(sizes)}
    model, found = " + ".join(factors), []
    model = model if kind == "main effects" else f"({model})^2"
    model += "".join(f" + I({name}**2)" for name in factors if kind == "quadratic")
    for seed in SEEDS:
        start = time.process_time()
        book = es.allocate(factors, {"Run": runs}, model=model, seed=seed)
        found.append((d_efficiency(book[list(factors)].to_numpy(float), kind), time.process_time() - start))
    return found


def theirs(sizes: list[int], kind: str, runs: int) -> list[tuple[float, float]]:
    model = {"main effects": "~ .", "interactions": "~ .^2", "quadratic": "~ quad(.)"}[kind]
    code = R_CODE.format(
        sizes=str(sizes)[1:-1], kind="factor" if kind == "main effects" else "c", runs=runs, model=model
    )
    command = [os.environ.get("RSCRIPT_ALGDESIGN", "Rscript"), "-e", code]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    plans = pd.read_csv(io.StringIO(printed), sep=" ", header=None).groupby(0)
    return [(d_efficiency(plan.to_numpy()[:, 2:], kind), plan.iloc[0, 1]) for _, plan in plans]


if __name__ == "__main__":
    warnings.simplefilter("ignore", es.AnalysisWarning)
    print("| levels | model | runs | D-efficiency | AlgDesign's | CPU s | AlgDesign's |\n|---|---|" + "---:|" * 5)
    for sizes, kind, runs in PROBLEMS:
        (efficiency, seconds), (other, other_seconds) = (
            np.median(find(sizes, kind, runs), axis=0) for find in (ours, theirs)
        )
        levels = " x ".join(f"{size}^{sizes.count(size)}".removesuffix("^1") for size in dict.fromkeys(sizes))
        print(
            f"| {levels} | {kind} | {runs} | {efficiency:.4f} | {other:.4f} | {seconds:.2f} | {other_seconds:.2f} |",
            flush=True,
        )
