"""Mixed models beside the fastest open peers: python benchmarks/fastest.py [WORD ...]

Words choose the rows whose names hold them. Times are CPU seconds with one BLAS thread, from a table in memory to the
estimates. The two programs take turns; if there is more than one turn the first is a warm-up, and the turn with the
median ratio is printed. A row whose peer is not installed is passed over.

Debian has r-cran-lme4, r-cran-nlme, r-cran-glmmtmb and r-cran-ordinal. conda-forge has r-mmrm and r-rrblup: name that
Rscript in RSCRIPT_MMRM. SpATS is on CRAN. WHEAT names a CSV file of george.wheat, from R's agridat.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import signal
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import errorstrata as es

TURNS, SECONDS_FOR_A_ROW, MOST_SECONDS = 6, 5.0, 45
R_CODE = """
suppressMessages(library({package}))
d <- read.csv("data.csv")
for (name in setdiff(names(d), c("y", "x", "r", "c"))) d[[name]] <- factor(d[[name]])
if (file.exists("K.bin")) K <- matrix(readBin("K.bin", "double", nrow(d)^2), nrow(d), dimnames = list(d$gen, d$gen))
work <- function() {{ {code} }}
whole <- d; d <- droplevels(head(whole, 300))  # a small fit first, to load what the peer loads late
if (nrow(whole) > 1000) invisible(capture.output(suppressWarnings(suppressMessages(try(work(), silent = TRUE)))))
d <- whole
input <- file("stdin", "r")
while (length(readLines(input, 1))) {{
  invisible(gc())
  spent <- system.time(invisible(capture.output(found <- suppressWarnings(suppressMessages(work())))))
  cat(sum(spent[1:2]), format(found, digits = 10), "\\n")
  flush(stdout())
}}
"""
LMER = """m <- lmer({}, d, control = lmerControl(calc.derivs = FALSE))
    v <- as.data.frame(VarCorr(m)); sort(v$vcov[is.na(v$var2)])"""


class Row(NamedTuple):
    """`ours` and `code` give the same estimates, which must agree to `tolerance`; or, without one, be correlated."""

    work: str
    data: Callable[[], pd.DataFrame]
    ours: Callable[[pd.DataFrame], np.ndarray]
    package: str
    code: str
    tolerance: float | None = 0.005


def crossed(**sizes: int) -> pd.DataFrame:
    return pd.MultiIndex.from_product(map(range, sizes.values()), names=list(sizes)).to_frame(index=False)


def with_effects(data: pd.DataFrame, terms: str, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    y = rng.normal(size=len(data))
    for term in terms.split(" + "):
        codes = data.groupby(term.split(".")).ngroup().to_numpy()
        y += rng.uniform(0.4, 1) * rng.normal(size=codes.max() + 1)[codes]
    return data.assign(y=y)


SERIES = "gen + gen.year + gen.loc + gen.env + env.block"


def visits(subjects: int, times: int) -> pd.DataFrame:
    rng, data = np.random.default_rng(5), crossed(subject=subjects, visit=times)
    steps = np.arange(times)
    covariance = (0.3 + 0.7 * 0.7 ** abs(steps[:, None] - steps)) * np.outer(1 + steps / 10, 1 + steps / 10)
    errors = rng.multivariate_normal(np.zeros(times), covariance, subjects).ravel()
    data = data.assign(arm=data.subject % 2, y=errors + 0.05 * (data.subject % 2) * data.visit)
    return data[data.visit < rng.geometric(0.4 / times, subjects)[data.subject]]


def lines(count: int) -> pd.DataFrame:
    """Inbred families of 50, with VanRaden's kinship from 5,000 markers."""
    rng = np.random.default_rng(6)
    parents = rng.random((40, 5000)) < rng.uniform(0.1, 0.9, 5000)
    pairs = rng.integers(40, size=(count // 50, 2)).repeat(50, axis=0)
    markers = 2.0 * np.where(rng.random((count, 5000)) < 0.5, parents[pairs[:, 0]], parents[pairs[:, 1]])
    rates = markers.mean(axis=0) / 2
    markers = (markers - 2 * rates) / np.sqrt(2 * rates @ (1 - rates))
    global KINSHIP
    KINSHIP = pd.DataFrame(markers @ markers.T)
    return pd.DataFrame({"gen": range(count), "y": markers @ rng.normal(0, 0.7, 5000) + rng.normal(size=count)})


def counts(blocks: int) -> pd.DataFrame:
    data = with_effects(crossed(block=blocks, A=4, B=5), "block + block.A", 7)
    return data.assign(y=np.random.default_rng(8).poisson(np.exp(3 + 0.3 * data.y)))


def scores() -> pd.DataFrame:
    data = with_effects(crossed(block=50, A=4, B=5), "block + block.A", 7)
    return data.assign(y=np.digitize(data.y, [-1.5, -0.5, 0.5, 1.5]))


def autoregressive(size: int, rho: float) -> np.ndarray:
    return np.linalg.cholesky(rho ** abs(np.arange(size)[:, None] - np.arange(size)))


def serial(subjects: int, times: int) -> pd.DataFrame:
    rng, data = np.random.default_rng(9), crossed(subject=subjects, visit=times)
    errors = rng.normal(size=(subjects, times)) @ autoregressive(times, 0.6).T + rng.normal(size=(subjects, 1))
    return data.assign(arm=data.subject % 2, x=data.visit, y=errors.ravel())[rng.random(len(data)) > 0.05]


def field(rows: int, columns: int) -> pd.DataFrame:
    rng, data = np.random.default_rng(11), crossed(r=rows, c=columns)
    trend = autoregressive(rows, 0.85) @ rng.normal(size=(rows, columns)) @ autoregressive(columns, 0.85).T
    data["gen"] = rng.permutation(len(data)) // 2
    return data.assign(y=trend.ravel() + rng.normal(size=len(data))[data.gen] + rng.normal(0, 0.6, len(data)))


def lectures() -> pd.DataFrame:
    code = "write.csv(lme4::InstEval[c('s', 'd', 'service', 'dept', 'y')], stdout(), row.names = FALSE)"
    command, environment = r_for("lme4")
    with subprocess.Popen([command, "-e", code], stdout=subprocess.PIPE, env=environment) as process:
        return pd.read_csv(process.stdout)


def components(data: pd.DataFrame, formula: str, **options: str) -> np.ndarray:
    return np.sort(es.reml(formula, data, **options).components["variance"])


def repeated(data: pd.DataFrame) -> np.ndarray:
    fit = es.reml("y ~ arm*visit", data, blocks="subject", variance="subject.us(visit)")
    return np.append(fit.table[["F", "den_df"]].iloc[-1], fit.covariance("visit")["covariance"].iloc[[0, -1]])


def genomic(data: pd.DataFrame) -> np.ndarray:
    fit = es.reml("y ~ gen", data, random="gen", variance="known(gen) + Units", known={"gen": KINSHIP})
    return np.append(fit.parameters["estimate"], fit.blups("gen")["effect"].std())


def by_laplace(data: pd.DataFrame, family: str = "negative-binomial") -> np.ndarray:
    fit = es.glmm("y ~ A*B", data, family=family, blocks="block/A", estimation="laplace")
    _ = fit.table
    return np.sort(fit.components["variance"])


def with_ar1(data: pd.DataFrame) -> np.ndarray:
    fit = es.reml("y ~ arm*visit", data, blocks="subject", ar1="visit", df_method="satterthwaite")
    return fit.parameters["estimate"].to_numpy()


def spatial(data: pd.DataFrame) -> np.ndarray:
    return es.reml("y ~ gen", data, random="gen", variance="spline(r, c)").blups("gen")["effect"].to_numpy()


def own_days(subjects: int) -> pd.DataFrame:
    rng = np.random.default_rng(12)
    days = np.arange(6) * 300 + rng.integers(0, 280, (subjects, 6))
    y = [np.linalg.cholesky(0.998 ** abs(own[:, None] - own)) @ rng.normal(size=6) for own in days]
    return pd.DataFrame({"subject": np.repeat(range(subjects), 6), "x": days.ravel(), "y": np.ravel(y)})


def wheat() -> pd.DataFrame:
    data = pd.read_csv(os.environ["WHEAT"]).rename(columns={"yield": "y"})
    data = data.dropna(subset="y").assign(env=lambda d: d.groupby(["year", "loc"]).ngroup())
    return data[["gen", "year", "loc", "env", "block", "y"]]


def factor_analytic(data: pd.DataFrame) -> np.ndarray:
    """Its peer fits only plain components, so the two share no more than the error variance."""
    fit = es.reml("y ~ env*gen", data, random="gen", blocks="env.block", variance="fa(env, 1).gen")
    return fit.components["variance"].to_numpy()[-1:]


def rows() -> Iterator[Row]:
    code = """m <- mmrm(y ~ arm * visit + us(visit | subject), d,
        method = "Kenward-Roger", vcov = "Kenward-Roger-Linear")
        test <- df_md(m, diag(length(coef(m)))[grep(":", names(coef(m))), ]); V <- VarCorr(m)
        c(test$f_stat, test$denom_df, V[1], V[length(V)])"""
    for size in (200, 1000):
        yield Row(f"variance: us, {size} x 6", partial(visits, size, 6), repeated, "mmrm", code, 0.02)
    code = "m <- mixed.solve(d$y, K = K); c(m$Vu, m$Ve, sd(m$u))"
    for count in (500, 2000):
        yield Row(f"variance: kinship of {count}", partial(lines, count), genomic, "rrBLUP", code)
    code = """m <- lme(y ~ arm * visit, d, ~ 1 | subject, correlation = corAR1(form = ~ x | subject))
        c(getVarCov(m), m$sigma^2, coef(m$modelStruct$corStruct, unconstrained = FALSE))"""
    yield Row("variance: ar1, 100 x 8", partial(serial, 100, 8), with_ar1, "nlme", code)
    ours = partial(components, formula="y ~ 1", variance="subject.ar1(x)")
    code = "gls(y ~ 1, d, corCAR1(0.99, ~ x | subject))$sigma^2"
    yield Row("variance: 1000 subjects on their own days", partial(own_days, 1000), ours, "nlme", code)
    ours = partial(components, formula="y ~ service*dept", blocks="s + d")
    yield Row("variance: InstEval", lectures, ours, "lme4", LMER.format("y ~ service * dept + (1 | s) + (1 | d)"))
    crossing = "y ~ env + " + " + ".join(f"(1 | {term.replace('.', ':')})" for term in SERIES.split(" + "))
    code = f"sigma(lmer({crossing}, d, control = lmerControl(calc.derivs = FALSE)))^2"
    if "WHEAT" in os.environ:
        yield Row("variance: fa over 103 environments", wheat, factor_analytic, "lme4", code, 0.05)
    for size, segments in (((20, 20), "c(10, 10)"), ((50, 100), "c(26, 50)")):
        code = f"""m <- SpATS("y", "gen", genotype.as.random = TRUE, data = d, control = list(monitoring = 0),
            spatial = ~ PSANOVA(r, c, nseg = {segments}, nest.div = 2)); m$coeff[levels(d$gen)]"""
        work = f"variance: spline on {size[0] * size[1]} plots"
        yield Row(work, partial(field, *size), spatial, "SpATS", code, None)
    code = "m <- glmmTMB(y ~ A * B + (1 | block / A), d, family = nbinom2); sort(unlist(VarCorr(m)$cond))"
    for count in (50, 500):
        yield Row(f"families: {20 * count} counts", partial(counts, count), by_laplace, "glmmTMB", code, 0.02)
    code = """m <- clmm(factor(y) ~ A * B + (1 | block) + (1 | block:A), data = d, Hess = TRUE)
        sort(unlist(VarCorr(m)))"""
    yield Row("families: 1000 scores", scores, partial(by_laplace, family="ordinal"), "ordinal", code, 0.02)


def r_for(package: str) -> tuple[str, dict[str, str]]:
    others = {name: value for name, value in os.environ.items() if not name.startswith("R_LIBS")}
    if package in ("mmrm", "rrBLUP") and "RSCRIPT_MMRM" in os.environ:
        return os.environ["RSCRIPT_MMRM"], others
    return os.environ.get("RSCRIPT", "Rscript"), dict(os.environ)


def run(row: Row) -> tuple[str, bool | None]:
    """A line of the table, and whether the estimates agree."""
    data, turns = row.data(), []
    command, environment = r_for(row.package)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "data.csv"), index=False)
        if row.ours is genomic:
            KINSHIP.to_numpy().tofile(Path(folder, "K.bin"))
        Path(folder, "peer.R").write_text(R_CODE.format(package=row.package, code=row.code))
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        with subprocess.Popen([command, "peer.R"], cwd=folder, env=environment, **pipes) as peer:
            while len(turns) < TURNS and sum(map(sum, turns)) < SECONDS_FOR_A_ROW:
                peer.stdin.write("\n")
                if not (answer := peer.stdout.readline()):
                    return "passed over: the peer did not run", None
                theirs, *expected = map(float, answer.split())
                start = time.process_time()
                signal.alarm(MOST_SECONDS)
                try:
                    found = row.ours(data)
                except (TimeoutError, TypeError, es.InputError) as error:
                    return f"{type(error).__name__}: {error}".splitlines()[0][:100], False
                finally:
                    signal.alarm(0)
                turns.append((theirs, time.process_time() - start))
    turns = sorted(turns[1:] or turns, key=lambda turn: turn[0] / turn[1])
    theirs, ours = turns[(len(turns) - 1) // 2]
    if row.tolerance is None:
        agrees = np.corrcoef(found, expected)[0, 1] > 0.99
    else:
        agrees = np.abs(found / np.array(expected) - 1).max() < row.tolerance
    line = f"peer {theirs:.3f} s, errorstrata {ours:.3f} s: {theirs / ours:.2f} times as fast"
    return line + ("" if agrees else "; THE ESTIMATES DIFFER"), agrees


def give_up(*_: object) -> None:
    raise TimeoutError(f"not done in {MOST_SECONDS} s")


if __name__ == "__main__":
    signal.signal(signal.SIGALRM, give_up)
    warnings.simplefilter("ignore", es.AnalysisWarning)
    with_ar1(serial(20, 5))
    held = []
    for row in rows():
        if any(word in row.work for word in sys.argv[1:] or [""]):
            line, holds = run(row)
            held += [] if holds is None else [holds]
            print(f"{row.work} | {row.package} | {line}", flush=True)
    print(f"{sum(held)} of {len(held)} rows that were run agree")
    sys.exit(not (held and all(held)))
