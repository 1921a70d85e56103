"""How often each approximate 5% test rejects: python benchmarks/level.py [RUNS] [WORD ...]

The level is counted with no effect of the term, and the power, in a quarter as many runs, with one. Words choose
the trials whose names hold them. A p of NaN, or a fit that is refused, counts as no rejection and is reported.
"""

import io
import shutil
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from layouts import autoregressive, crossed
from scipy import special, stats

import errorstrata as es

Random = np.random.Generator


class Trial(NamedTuple):
    """`draw` takes a generator and the size of an effect, which it gives to each of the `terms`."""

    name: str
    draw: Callable[[Random, float], pd.DataFrame]
    terms: list[str]
    tests: dict[str, Callable[[pd.DataFrame], pd.DataFrame]]
    glmer: str = ""


def effects(rng: Random, data: pd.DataFrame, *terms: str) -> np.ndarray:
    """The sum of a standard normal effect for each class of each term."""
    codes = [data.groupby(term.split(".")).ngroup().to_numpy() for term in terms]
    return sum(rng.standard_normal(classes.max() + 1)[classes] for classes in codes)


def table(method: str, formula: str, data: pd.DataFrame, **options: object) -> pd.DataFrame:
    return getattr(es, method)(formula, data, **options).table


def usual(formula: str, methods: str = "anova kr satterthwaite", **options: object) -> dict:
    mixed = "glmm" if "family" in options else "reml"
    tests = {
        "anova": ("`anova`", partial(table, "anova", formula, **options)),
        "kr": (f"`{mixed}`, Kenward-Roger", partial(table, mixed, formula, **options)),
        "satterthwaite": (
            f"`{mixed}`, Satterthwaite",
            partial(table, mixed, formula, **options, df_method="satterthwaite"),
        ),
    }
    return dict(tests[method] for method in methods.split())


def wald(data: pd.DataFrame) -> pd.DataFrame:
    found = table("reml", "y ~ A*B", data, blocks="Block/A", df_method="satterthwaite")
    return found.assign(p=stats.chi2.sf(found["F"] * found["df"], found["df"]))


def permuted(data: pd.DataFrame) -> pd.DataFrame:
    return es.permutation_test(
        es.anova("y ~ A*B", data, blocks="Block/A"), permutations=199, seed=int(abs(data.y.sum()) * 1e6)
    )


def split_plot(rng: Random, size: float) -> pd.DataFrame:
    data = crossed(Block=4, A=3, B=4).query("not (Block == 0 and A == 0)")[6:]
    return data.assign(
        y=effects(rng, data, "Block", "Block.A", "Block.A.B") + size * (2.5 * (data.A == 0) + 1.3 * (data.B == 0))
    )


def series(rng: Random, size: float) -> pd.DataFrame:
    data = crossed(Site=3, Year=2, Block=2, V=4)
    noise = (
        effects(rng, data, "Site.Year.Block.V")
        + 0.7 * effects(rng, data, "Site.Year.V")
        + 0.5 * effects(rng, data, "Site.V", "Year.V")
    )
    return data.assign(y=noise + 2 * data.z + 3 * size * (data.V == 0))


def dropouts(rng: Random, size: float) -> pd.DataFrame:
    data = crossed(G=2, S=10, T=4).query("not (G == 0 and S < 7 and T > 1)")
    return data.assign(y=effects(rng, data, "G.S.T") + 0.5 * effects(rng, data, "G.S") + size * data.G)


def augmented(rng: Random, size: float) -> pd.DataFrame:
    data = crossed(Block=5, Plot=13)
    data["Entry"] = np.where(data.Plot < 3, data.Plot, 13 * data.Block + data.Plot)
    return data.assign(
        y=effects(rng, data, "Block.Plot")
        + 0.5 * effects(rng, data, "Block")
        + 1.5 * size * effects(rng, data, "Entry")
    )


def field(rng: Random, size: float) -> pd.DataFrame:
    data = crossed(row=8, col=9).assign(V=rng.permutation(72) % 18)
    return data.assign(y=autoregressive(rng, 8, 9)[data.row, data.col] + 1.5 * size * (data.V == 0))


def unequal(rng: Random, size: float) -> pd.DataFrame:
    groups = np.repeat([0, 1, 2], [5, 10, 20])
    return pd.DataFrame(
        {"G": groups, "y": rng.standard_normal(35) * np.array([4, 2, 1])[groups] + 2 * size * (groups == 1)}
    )


def skewed(tested: str, rng: Random, size: float) -> pd.DataFrame:
    """The other factor always has a large effect."""
    data = crossed(Block=4, A=3, B=4)
    sizes = {"A": 9.0, "B": 9.0, tested: size * (4 if tested == "A" else 2)}
    return data.assign(
        y=np.exp(effects(rng, data, "Block.A"))
        + np.exp(effects(rng, data, "Block.A.B"))
        + sizes["A"] * (data.A == 0)
        + sizes["B"] * (data.B == 0)
    )


def counts(family: str, rng: Random, size: float) -> pd.DataFrame:
    data = crossed(Block=4, A=3, B=4)
    above = 0.4 * effects(rng, data, "Block", "Block.A") + size * ((data.A == 0) + 0.6 * (data.B == 0))
    predictor, clumps = above + 0.4 * effects(rng, data, "Block.A.B"), lambda: rng.gamma(6, 1 / 6, len(data))
    responses = {
        "poisson": lambda: rng.poisson(8 * np.exp(predictor)),
        "binomial": lambda: rng.binomial(30, special.expit(predictor - 0.5)),
        "negative-binomial": lambda: rng.poisson(8 * np.exp(above) * clumps()),
        "gamma": lambda: np.exp(above) * clumps(),
        "ordinal": lambda: np.digitize(3 * above + rng.logistic(size=len(data)), [-2.4, -0.8, 0.8, 2.4]),
    }
    return data.assign(y=responses[family]())


def on_a_balanced_plan(rng: Random, size: float) -> pd.DataFrame:
    """The animals' own responses are the same in every run, so only the randomization makes the tests valid."""
    fixed = np.random.default_rng(7).standard_normal((2, 24))
    animals = pd.DataFrame({"Animal": range(24), "z": fixed[0], "y": fixed[0] + fixed[1]})
    book = es.allocate({"T": 4}, animals, covariates="z", seed=int(rng.integers(2**31)))
    return book.assign(y=book.y + 1.3 * size * (book["T"] == 1))


def trials() -> Iterator[Trial]:
    tests = usual("y ~ A*B", blocks="Block/A") | {"Wald chi-square, for comparison": wald}
    yield Trial("split plot with losses", split_plot, ["A", "B"], tests)
    tests = usual("y ~ Site*Year*V", blocks="Site.Year/Block", random="Site + Year", covariates="z")
    yield Trial("series with a covariate", series, ["V"], tests)
    yield Trial("dropouts in one group", dropouts, ["G"], usual("y ~ G*T", "anova kr", blocks="G.S/T"))
    yield Trial("augmented design", augmented, ["Entry"], usual("y ~ Entry", "kr satterthwaite", blocks="Block"))
    yield Trial(
        "field with `ar1(row).ar1(col)`", field, ["V"], usual("y ~ V", "kr satterthwaite", variance="ar1(row).ar1(col)")
    )
    yield Trial(
        "unequal variances, `diag(G)`",
        unequal,
        ["G"],
        usual("y ~ G", "kr satterthwaite", variance="diag(G)") | usual("y ~ G", "anova"),
    )
    adjusted = usual("y ~ T", "anova", covariates="z") | {
        "`anova` without the covariate": partial(table, "anova", "y ~ T")
    }
    yield Trial("plan balanced for a covariate", on_a_balanced_plan, ["T"], adjusted)
    for term in "AB":
        yield Trial(
            "skewed errors",
            partial(skewed, term),
            [term],
            {"`permutation_test`": permuted} | usual("y ~ A*B", "anova", blocks="Block/A"),
        )
    for name, family, more in (("counts", "poisson", {}), ("proportions", "binomial", {"total": 30})):
        yield Trial(
            f"over-dispersed {name}",
            partial(counts, family),
            ["A", "B"],
            usual("y ~ A*B", "kr", blocks="Block/A", family=family, **more),
            family,
        )
    for family in ("poisson", "binomial", "negative-binomial", "gamma", "ordinal"):
        options = {"family": family, "estimation": "laplace", "total": 30 if family == "binomial" else None}
        yield Trial(
            f"{family}, by Laplace",
            partial(counts, family),
            ["A", "B"],
            usual("y ~ A*B", "kr", blocks="Block/A", **options),
        )


def p_values(test: Callable[[pd.DataFrame], pd.DataFrame], data: pd.DataFrame, terms: list[str]) -> np.ndarray:
    try:
        return test(data).drop_duplicates("source", keep="last").set_index("source")["p"][terms].to_numpy()
    except es.InputError:
        return np.full(len(terms), np.nan)


def in_glmer(family: str, samples: list[pd.DataFrame]) -> np.ndarray:
    command = ["Rscript", str(Path(__file__).with_suffix(".R")), family]
    text = pd.concat(samples, keys=range(len(samples)), names=["run", "row"]).to_csv()
    return np.loadtxt(
        io.StringIO(subprocess.run(command, input=text, capture_output=True, text=True, check=True).stdout)
    )


def rates(trial: Trial, runs: int) -> Iterator[str]:
    rng = np.random.default_rng(5)
    samples = [[trial.draw(rng, size) for _ in range(count)] for size, count in ((0, runs), (1, runs // 4))]
    found = {
        name: [np.array([p_values(test, data, trial.terms) for data in part]) for part in samples]
        for name, test in trial.tests.items()
    }
    if trial.glmer and shutil.which("Rscript"):
        found["`glmer`, Wald, in a quarter of the runs"] = [
            in_glmer(trial.glmer, part[: len(part) // 4]) for part in samples
        ]
    for name, (null, alternative) in found.items():
        level, power = (
            ", ".join(f"{100 * rate:.{digits}f}" for rate in (p <= 0.05).mean(axis=0))
            for p, digits in ((null, 1), (alternative, 0))
        )
        failed = np.isnan(null).any(axis=1).sum()
        yield (
            f"| {trial.name} | {name}{f' ({failed} gave no p)' if failed else ''} | {', '.join(trial.terms)} | "
            f"{level} | {power} |"
        )


def biases_with_small_counts(runs: int) -> Iterator[str]:
    """100 clusters, with a variance of 0.5 and an effect of 0.5 on the link scale between two halves of them."""
    rng = np.random.default_rng(6)
    for family, size in [
        *(("binomial", n) for n in (2, 5, 10, 30)),
        *(("poisson", mean) for mean in (0.5, 1.5, 3, 10)),
    ]:
        found = []
        for _ in range(runs):
            data = crossed(G=2, Cluster=50)
            predictor = np.sqrt(0.5) * rng.standard_normal(100) + 0.5 * (data.G - 0.5)
            data["y"] = (
                rng.poisson(size * np.exp(predictor))
                if family == "poisson"
                else rng.binomial(size, special.expit(predictor))
            )
            options = {"family": family, "total": size if family == "binomial" else None}
            fit, by_laplace = (es.glmm("y ~ G", data, estimation=way, **options) for way in (None, "laplace"))
            biases = [
                x for one in (fit, by_laplace) for x in (one.components.variance[0], -one.compare("G").difference[0])
            ]
            found.append([*(np.array(biases) / 0.5 - 1), any(note.code == "sparse-counts" for note in fit.notes)])
        *biases, warned = 100 * np.mean(found, axis=0)
        what = f"{size} trials" if family == "binomial" else f"a mean count of {size}"
        yield f"| {what} | {' | '.join(f'{bias:+.0f}%' for bias in biases)} | {warned:.0f}% |"


def main(runs: int, words: list[str]) -> None:
    print("| trial | test | terms | level, % | power, % |\n|---|---|---|---:|---:|")
    for trial in trials():
        if any(word in trial.name for word in words):
            print(*rates(trial, runs), sep="\n", flush=True)
    print(f"\n{runs:,} runs; the standard error of a rate near 5% is {100 * np.sqrt(0.05 * 0.95 / runs):.2f}%.\n")
    if any(word in "bias" for word in words):
        print(
            "| each cluster has | variance | effect | variance, by Laplace | effect, by Laplace | warned |\n|---|"
            + "---:|" * 5
        )
        print(*biases_with_small_counts(runs // 4), sep="\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", es.AnalysisWarning)
    main(int(sys.argv[1]) if sys.argv[1:] else 1000, sys.argv[2:] or [""])
