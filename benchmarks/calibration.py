"""How often every test, interval and guard is wrong when nothing is going on.

    python benchmarks/calibration.py [RUNS] [WORD ...]

Each cell of the grid is a design, a method, a pattern of losses and a kind of covariate. Words choose the cells whose
names hold them all. An error counts as silent unless a warning about the level of the tests came with it. A feature
joins by adding a line to `DESIGNS`, `LOSSES`, `COVARIATES` or `QUANTITIES`.
"""

import sys
import warnings
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import errorstrata as es

Random = np.random.Generator
# The chance that a cell's count passes its limit by luck. The grid has some thousands of counts.
LUCK = 1e-4
# A guard may fire in so many sound trials.
GUARD_LEVEL = 0.03
# These warnings say nothing about the level of a test, so they excuse no error.
GUARDS = (
    *("missing-stratum", "missing-interaction", "unequal-variances", "sphericity", "unequal-slopes", "counts"),
    *("covariate-affected", "covariate-outlier", "baseline-in-response", "unused-column", "unequal-odds"),
)


class Design(NamedTuple):
    """B is applied to the smallest units, and A to those or to larger ones. `strata` have random effects.

    With a `signal` in B, only the limits in `WITH_SIGNAL` are counted. A `field` has a row for each block, with
    its plots in random order, and a smooth trend.
    """

    sizes: dict[str, int]
    blocks: str
    strata: list[str]
    options: dict[str, Any] = {}
    methods: tuple[str, ...] = ("anova", "reml")
    correlation: float = 0.0
    formula: str = "y ~ A*B"
    signal: Callable[[Any], Any] | None = None
    field: bool = False


def parabola(x: Any) -> Any:
    """Its top is 0 at x = 3, and it is -4 at x = 1 and x = 5."""
    return -((x - 3.0) ** 2)


def plateau(x: Any) -> Any:
    return parabola(np.minimum(x, 3))


# From normal values: the scale of their effects on the link scale, the mean there at zero, and a response.
RESPONSES: dict[str, Callable[[Any, Random], tuple[float, float, Any]]] = {
    "poisson": lambda y, rng: (0.25, 3, rng.poisson(np.exp(3 + 0.25 * y))),
    "binomial": lambda y, rng: (0.25, 0, rng.binomial(30, 1 / (1 + np.exp(-0.25 * y)))),
    "negative-binomial": lambda y, rng: (0.25, 3, rng.poisson(np.exp(3 + 0.25 * y))),
    "gamma": lambda y, rng: (0.25, 0, np.exp(0.25 * y)),
    "ordinal": lambda y, rng: (1, 0, np.digitize(y, [-2.4, -0.8, 0.8, 2.4])),
}
# The lowest stratum's errors, where the family has its own. They take the place of the normal ones.
OWN_ERRORS: dict[str, Callable[[Random, int], Any]] = {
    "negative-binomial": lambda rng, count: 4 * np.log(rng.gamma(16, 1 / 16, count)),
    "gamma": lambda rng, count: 4 * np.log(rng.gamma(16, 1 / 16, count)),
    "ordinal": lambda rng, count: rng.logistic(size=count),
}
DESIGNS = {
    "complete blocks": Design({"Block": 4, "A": 2, "B": 4}, "Block", ["Block"]),
    "split plot": Design({"Block": 4, "A": 3, "B": 4}, "Block/A", ["Block", "Block.A"]),
    "small split plot": Design({"Block": 3, "A": 2, "B": 5}, "Block/A", ["Block", "Block.A"]),
    "strip plot": Design({"Block": 4, "A": 3, "B": 4}, "Block/(A*B)", ["Block", "Block.A", "Block.B"]),
    "subjects": Design({"Unit": 12, "A": 2, "B": 4}, "A.Unit", ["A.Unit"]),
    "series": Design(
        {"Site": 6, "Block": 2, "A": 2, "B": 3}, "Site/Block + Site.A.B", ["Site", "Site.Block", "Site.A.B"]
    ),
    "genotypes by sites": Design({"Block": 3, "A": 5, "B": 8}, "A.Block", ["A.Block"]),
    "serial errors": Design({"Unit": 12, "A": 2, "B": 5}, "A.Unit", ["A.Unit"], {"ar1": "B"}, ("reml",), 0.5),
    **{
        f"{structure} errors": Design(
            {"Unit": 12, "A": 2, "B": 5},
            "A.Unit",
            ["A.Unit"],
            {"variance": f"A.Unit.{structure}(B)"},
            ("reml",),
            correlation,
        )
        for structure, correlation in {"csh": 0.0, "ar1h": 0.5, "toep": 0.5, "ante": 0.5}.items()
    },
    "spline surface": Design(
        {"Block": 8, "A": 2, "B": 4}, "Block", ["Block"], {"variance": "spline(Block, Column)"}, ("reml",), field=True
    ),
    "lines in a split plot": Design({"Block": 4, "A": 3, "B": 4}, "Block/A", ["Block", "Block.A"], {"numeric": "B"}),
    "doses in a split plot": Design(
        {"Block": 5, "A": 2, "B": 5}, "Block/A", ["Block", "Block.A"], formula="y ~ A*B + I(B**2)", signal=parabola
    ),
    "a plateau": Design({"Block": 5, "A": 2, "B": 6}, "Block", ["Block"], signal=plateau),
    "counts": Design({"Block": 4, "A": 3, "B": 4}, "Block/A", ["Block", "Block.A"], {"family": "poisson"}, ("glmm",)),
    **{
        f"{family} by Laplace": Design(
            {"Block": 4, "A": 3, "B": 4},
            "Block/A",
            ["Block", "Block.A"],
            {"family": family, "estimation": "laplace"} | ({"total": 30} if family == "binomial" else {}),
            ("glmm",),
        )
        for family in RESPONSES
    },
}
# Each gives the chance that a row is lost.
LOSSES: dict[str, Callable[[pd.DataFrame], Any]] = {
    "complete": lambda data: 0.0,
    "lost at random": lambda data: 0.08,
    "gathered losses": lambda data: 0.9 * ((data.A == 0) & (data.B >= 2) & (data.iloc[:, 0] % 2 == 1)),
}
# The trend of the covariate in B, and what its larger units' effects add to the slope of 1 within them.
COVARIATES = {
    "no covariate": None,
    "plain covariate": (0.0, 0.0),
    "covariate follows B": (1.0, 0.0),
    "slopes differ by stratum": (1.0, 1.5),
}


class Run(NamedTuple):
    """A fit, the slope within the smallest units, the true mean if the model defines one, and a new unit's error."""

    fit: Any
    slope: float
    mean: float
    new_unit: float


def p_of(table: pd.DataFrame, source: str | None = None, column: str = "p") -> float:
    """The last row of a source, which is that of its lowest stratum."""
    rows = table if source is None else table[table["source" if "source" in table else "test"] == source]
    return float(rows[column].iloc[-1]) if len(rows) else np.nan


def p_of_value(row: pd.Series, estimate: str, truth: float) -> float:
    """Below 0.05 exactly when the 95% limits miss the truth."""
    return float(2 * stats.t.sf(abs(row[estimate] - truth) / row["se"], min(row["df"], 1e9)))


def has_large_residual(run: Run) -> float:
    section = "".join(str(run.fit).split("large residuals")[1:]).split("\nMeans")[0]
    return float(section.count(" stratum\n") == 0)


def of_means_alone(run: Run) -> es.Fit:
    return es.anova("mean ~ A*B", run.fit.means("A.B")[["A", "B", "mean"]].dropna(), accept="no-error")


class Quantity(NamedTuple):
    """A p-value that should fall below `level` that often. It is counted in cells whose name has a word of `only`."""

    p: Callable[[Run], float]
    level: float = 0.05
    only: tuple[str, ...] = ("",)


ANOVA, WITH_SLOPE, PLAIN = ("anova",), ("plain", "follows", "differ"), ("plain",)
NORMAL, GENOTYPES = ("anova", "reml"), ("genotypes",)
QUANTITIES = {
    "F of A": Quantity(lambda run: p_of(run.fit.table, "A")),
    "F of B": Quantity(lambda run: p_of(run.fit.table, "B")),
    "F of A.B": Quantity(lambda run: p_of(run.fit.table, "A.B")),
    "A at one B": Quantity(lambda run: p_of(run.fit.compare("A", by="B"))),
    "A at one B, 1%": Quantity(lambda run: p_of(run.fit.compare("A", by="B")), 0.01),
    "Tukey": Quantity(lambda run: run.fit.compare("B", adjust="tukey").p.min()),
    "Holm, one-sided": Quantity(
        lambda run: run.fit.compare("B", adjust="holm", control=0, alternative="greater").p.min()
    ),
    "simple effect": Quantity(lambda run: p_of(run.fit.simple_effects("A", by="B"))),
    "polynomial": Quantity(lambda run: run.fit.contrast("A.B", "poly").p.iloc[0]),
    "limits of a trend": Quantity(lambda run: run.fit.trends("B", by="A").p.iloc[1]),
    "limits of a mean": Quantity(lambda run: p_of_value(run.fit.means("B").iloc[-1], "mean", run.mean)),
    "limits of a slope": Quantity(
        lambda run: p_of_value(run.fit.slopes.iloc[-1], "estimate", run.slope), only=WITH_SLOPE
    ),
    "equal slopes": Quantity(lambda run: p_of(es.slope_homogeneity(run.fit), "B"), only=PLAIN),
    "slopes of strata": Quantity(lambda run: p_of(run.fit.slope_test), only=PLAIN),
    "covariate_effects": Quantity(lambda run: p_of(es.covariate_effects(run.fit), "B"), only=PLAIN),
    "manova": Quantity(lambda run: p_of(es.manova(run.fit), "B"), only=PLAIN),
    "among_within": Quantity(lambda run: p_of(es.among_within(run.fit), "B", "p_difference"), only=PLAIN),
    "sphericity": Quantity(
        lambda run: p_of(es.repeated_measures(run.fit, subject="A.Unit").table, "B", "mauchly_p"), only=("subjects",)
    ),
    "permutation_test": Quantity(
        lambda run: p_of(es.permutation_test(run.fit, permutations=59, seed=1), "B") - 1e-9, only=("complete blocks",)
    ),
    "AMMI, Gollob": Quantity(lambda run: es.ammi(run.fit, "B", "A").table.p[0], only=GENOTYPES),
    "AMMI, remainder": Quantity(lambda run: es.ammi(run.fit, "B", "A").table.p_remainder[0], only=GENOTYPES),
    "GGE, remainder": Quantity(lambda run: es.gge(run.fit, "B", "A").table.p_remainder[0], only=GENOTYPES),
    "AMMI, bootstrap": Quantity(lambda run: es.ammi(of_means_alone(run), "B", "A").table.p[0], only=GENOTYPES),
    "normality": Quantity(lambda run: p_of(es.assumptions(run.fit), "normality"), only=NORMAL),
    "equal variances": Quantity(lambda run: p_of(es.assumptions(run.fit), "equal variances"), only=NORMAL),
    "additivity": Quantity(lambda run: p_of(es.assumptions(run.fit), "additivity"), only=ANOVA),
    # Each stratum has a test at 10%, and no design here has more than four.
    "a large residual": Quantity(has_large_residual, 1 - 0.9**4, only=NORMAL),
}


def holds(table: pd.DataFrame, truth: float) -> float:
    """As a p-value: 1 if the limits of the table's last row hold the truth, 0 if they miss it."""
    lower, upper = table["lower"].iloc[-1], table["upper"].iloc[-1]
    return np.nan if np.isnan(lower + upper + truth) else float(lower <= truth <= upper)


def predicted(run: Run, interval: str) -> float:
    new = pd.DataFrame({"A": [0], "B": [1], "z": [run.mean]})
    return holds(
        run.fit.predict(new, interval=interval), parabola(1) + run.mean + (run.new_unit if interval == "unit" else 0)
    )


def plateau_of(run: Run) -> Any:
    return run.fit.curve("B", "quadratic-plateau")


DOSES, PLATEAU = ("doses",), ("plateau",)
WITH_SIGNAL = {
    "limits of a coefficient": Quantity(lambda run: holds(run.fit.coefficients.query("source == 'B'"), 6), only=DOSES),
    "limits of a prediction": Quantity(partial(predicted, interval="mean"), only=DOSES),
    "limits of a new unit": Quantity(partial(predicted, interval="unit"), only=DOSES),
    "limits of an optimum": Quantity(lambda run: holds(run.fit.optimum("B", slope=1), 2.5), only=DOSES),
    "limits of an effective dose": Quantity(
        lambda run: holds(run.fit.effective_dose("B", np.nan_to_num(run.mean) - 4)[:1], 1 + 0 * run.mean), only=DOSES
    ),
    "lack_of_fit": Quantity(lambda run: p_of(es.lack_of_fit(run.fit)), only=DOSES),
    "limits of a component": Quantity(lambda run: holds(run.fit.components[1:2], 1), only=DOSES),
    "limits of a sum of components": Quantity(
        lambda run: holds(run.fit.derived({"sum": "V[Block.A] + V[Units]"}), 2), only=DOSES
    ),
    "limits of a ratio of components": Quantity(
        lambda run: holds(run.fit.derived({"share": "V[Block.A] / (V[Block.A] + V[Units])"}), 0.5), only=DOSES
    ),
    "limits of a curve's join": Quantity(lambda run: holds(plateau_of(run).parameters, 3), only=PLATEAU),
    "a curve's lack of fit": Quantity(lambda run: p_of(plateau_of(run).lack_of_fit), only=PLATEAU),
}
QUANTITIES |= WITH_SIGNAL


class Cell(NamedTuple):
    design: str
    method: str
    losses: str
    covariate: str

    @property
    def name(self) -> str:
        return ", ".join(self)


def cells() -> Iterator[Cell]:
    for name, design in DESIGNS.items():
        yield from (Cell(name, *rest) for rest in product(design.methods, LOSSES, COVARIATES))


def trend_of(cell: Cell) -> float:
    """Of the covariate in B. It acts with the slope of the smallest units, so if B is applied to larger ones that have
    another slope, a trend would be a real effect of B."""
    trend, added_slope = COVARIATES[cell.covariate] or (0.0, 0.0)
    is_on_larger_units = any("B" in term.split(".") for term in DESIGNS[cell.design].strata)
    return 0.0 if added_slope and is_on_larger_units else trend


def simulated(cell: Cell, rng: Random) -> Run:
    design, covariate = DESIGNS[cell.design], COVARIATES[cell.covariate]
    data = pd.MultiIndex.from_product(map(range, design.sizes.values()), names=design.sizes).to_frame(index=False)

    def of_larger_units() -> np.ndarray:
        codes = [data.groupby(term.split(".")).ngroup().to_numpy() for term in design.strata]
        return sum(rng.standard_normal(classes.max() + 1)[classes] for classes in codes)

    times = np.arange(design.sizes["B"])
    root = np.linalg.cholesky(design.correlation ** np.abs(times[:, None] - times))
    y = of_larger_units() + (rng.standard_normal((len(data) // len(times), len(times))) @ root.T).ravel()
    if own_errors := OWN_ERRORS.get(design.options.get("family", "")):
        y = of_larger_units() + own_errors(rng, len(data))
    if design.field:
        data["Column"] = data.assign(draw=rng.random(len(data))).groupby("Block").draw.rank()
        trend = 2 * np.sin(data.Block / 2 + rng.uniform(0, 7)) * np.sin(data.Column / 2 + rng.uniform(0, 7))
        y = y + (trend - trend.mean()).to_numpy()
    kept, mean, options = rng.random(len(data)) >= LOSSES[cell.losses](data), 0.0, dict(design.options)
    if covariate is not None:
        above = of_larger_units()
        data["z"] = above + trend_of(cell) * data.B + rng.standard_normal(len(data))
        y = y + data.z + covariate[1] * above
        mean, options["covariates"] = np.nan if covariate[1] else data.z[kept].mean(), "z"
    scale, y = 1.0, y + design.signal(data.B) if design.signal else y
    if cell.method == "glmm":
        scale, at_zero, y = RESPONSES[options["family"]](y, rng)
        mean = at_zero + scale * mean
    fit = getattr(es, cell.method)(
        design.formula, data.assign(y=np.where(kept, y, np.nan)), blocks=design.blocks, **options
    )
    return Run(fit, scale, mean, rng.normal(0, np.sqrt(1 + len(design.strata))) if design.signal else 0)


def with_warnings(work: Callable[[], Any]) -> tuple[Any, set[str]]:
    """The result, or None if it is refused or this kind of fit has no such table; and the codes of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = work()
        except (es.InputError, AttributeError):
            result = None
    return result, {one.message.args[0].code for one in caught if one.category is es.AnalysisWarning}


def counted(cell: Cell, runs: int, names: tuple[str, ...] = tuple(QUANTITIES)) -> pd.DataFrame:
    """For each quantity: the `runs` that gave it, how many were `wrong`, and how many of those were `silent`."""
    rng, counts = np.random.default_rng(zlib.crc32(cell.name.encode())), Counter()
    asked = {name: QUANTITIES[name] for name in names if any(word in cell.name for word in QUANTITIES[name].only)}
    asked = {name: one for name, one in asked.items() if (name in WITH_SIGNAL) == bool(DESIGNS[cell.design].signal)}
    real = {"covariate-affected"} if trend_of(cell) else set()
    for _ in range(runs):
        run, of_fit = with_warnings(partial(simulated, cell, rng))
        for guard in set(GUARDS) - real if run else ():
            counts[guard, "runs"] += 1
            counts.update({(guard, "wrong"): guard in of_fit, (guard, "silent"): guard in of_fit})
        for name, quantity in asked.items() if run else ():
            p, own = with_warnings(partial(quantity.p, run))
            if p is not None and not np.isnan(p):
                is_wrong, is_warned = bool(p < quantity.level), bool((of_fit | own) - set(GUARDS))
                counts.update({(name, "runs"): 1, (name, "wrong"): is_wrong, (name, "silent"): is_wrong > is_warned})
    table = pd.Series(counts).astype(int).unstack().rename_axis("quantity").reset_index()
    levels = [QUANTITIES[name].level if name in QUANTITIES else GUARD_LEVEL for name in table.quantity]
    return table.assign(level=levels, **cell._asdict())


def beyond_limits(table: pd.DataFrame) -> pd.DataFrame:
    """The rows with more silent errors than their level and luck allow."""
    return table[table.silent > stats.binom.isf(LUCK, table.runs, table.level)]


def pooled(table: pd.DataFrame, *by: str) -> pd.DataFrame:
    return table.groupby([*by, "level"], as_index=False, sort=False)[["runs", "wrong", "silent"]].sum()


def main(runs: str = "100", *words: str) -> None:
    chosen = [cell for cell in cells() if all(word in cell.name for word in words)]
    with ProcessPoolExecutor() as pool:
        table = pd.concat(pool.map(partial(counted, runs=int(runs)), chosen), ignore_index=True)
    summary = pooled(table, "quantity", "method")
    shares = (100 * summary[["wrong", "silent"]].div(summary.runs, axis=0)).map("{:.1f}".format)
    summary["%"] = shares.wrong + " (" + shares.silent + ")"
    print(f"{len(chosen)} cells of {runs} runs. Errors in percent, and the silent ones in brackets:")
    print(summary.pivot(index=["quantity", "level"], columns="method", values="%").fillna("").to_string())
    for title, rows in (("cell", table), ("design", pooled(table, "quantity", "design", "method"))):
        beyond = beyond_limits(rows)
        print(f"\nBy {title}, {len(beyond)} of {len(rows)} counts of silent errors are above their limits.")
        print(beyond.to_string(index=False) if len(beyond) else "")
        tests = rows[rows.quantity.isin(list(QUANTITIES))]
        below = tests[tests.wrong < stats.binom.ppf(LUCK, tests.runs, tests.level)]
        print(f"{len(below)} are below them, and so too cautious:", below.quantity.value_counts().to_dict())


if __name__ == "__main__":
    main(*sys.argv[1:])
