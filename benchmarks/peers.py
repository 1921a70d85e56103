"""errorstrata beside its peers, in one run: python benchmarks/peers.py [WORD ...]

Each row first checks that both give the same numbers. Words choose the rows whose names hold them.
"""

import importlib.util
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from layouts import alpha_design, crossed, seconds, split_plot

import errorstrata as es

Values = dict[str, float]
# A short time is easily upset, so a peer that takes less than so many seconds gets more turns.
ROUNDS, MORE_ROUNDS, QUICK = 5, 15, 3.0


class NotInstalled(Exception):
    pass


class Race(NamedTuple):
    """`theirs` gives the peer's time and values; `shared` gives ours under the same names."""

    work: str
    peer: str
    ours: Callable[[], object]
    theirs: Callable[[], tuple[float, Values]]
    shared: Callable[[], Values] = dict
    tolerance: float = 1e-7


def in_r(data: pd.DataFrame, kind: str, formula: str) -> tuple[float, Values]:
    if not shutil.which("Rscript"):
        raise NotInstalled("R")
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        command = ["Rscript", str(Path(__file__).with_suffix(".R")), str(path), kind, formula]
        done = subprocess.run(command, capture_output=True, text=True)
    if "there is no package" in done.stderr:
        raise NotInstalled("lmerTest or pbkrtest")
    done.check_returncode()
    time, *lines = done.stdout.replace(":", ".").splitlines()
    return float(time), {name: float(value) for name, value in (line.split(",") for line in lines)}


def in_pingouin(data: pd.DataFrame) -> tuple[float, Values]:
    if not importlib.util.find_spec("pingouin"):
        raise NotInstalled("pingouin")
    import pingouin

    plots = data.assign(Plot=data["Block"] * 10 + data["A"])
    work = partial(pingouin.mixed_anova, plots, dv="y", within="B", subject="Plot", between="A")
    return seconds(work), dict(zip(["A", "B", "A.B"], work()["SS"], strict=True))


def one_pass(data: pd.DataFrame) -> None:
    for name in ("Block", "A", "B"):
        codes = pd.factorize(data[name])[0]
        for column in ("y", "z"):
            np.bincount(codes, data[column])


def as_in_aov(table: pd.DataFrame) -> Values:
    """With a covariate, aov shares each stratum's residual and last term; without one, every line."""
    values = {}
    for stratum, lines in table.groupby("stratum"):
        adjusted = (lines["source"] == "Covariates").any()
        for line in lines[lines["source"] != "Covariates"][-2 if adjusted else 0 :].itertuples():
            values[f"{stratum} {line.source}".replace("Residual", "Residuals").replace("Units", "Within")] = line.ss
    return values


def against_aov(work: str, data: pd.DataFrame, treatments: str, blocks: str, covariate: str | None) -> Race:
    def ours() -> pd.DataFrame:
        return es.anova(f"y ~ {treatments}", data, blocks=blocks, covariates=covariate).table

    theirs = partial(in_r, data, "aov", f"y ~ {covariate or 1} + {treatments} + Error({blocks})")
    return Race(work, "R aov", ours, theirs, lambda: as_in_aov(ours()))


def split_plots() -> Iterator[Race]:
    yield against_aov("split plot 6 x 3 x 4", split_plot(6, 3, 4), "A*B", "Block/A", "z")
    yield against_aov("split plot 100 x 10 x 10", split_plot(100, 10, 10), "A*B", "Block/A", "z")
    work, data = "split plot 10,000 x 10 x 10", split_plot(10_000, 10, 10)

    def ours() -> pd.DataFrame:
        return es.anova("y ~ A*B", data, blocks="Block/A/B", covariates="z").table

    def unadjusted() -> Values:
        return dict(es.anova("y ~ A*B", data).table[:3].set_index("source")["ss"])

    yield Race(work, "pingouin mixed_anova", ours, partial(in_pingouin, data), unadjusted)
    yield Race(work, "one pass", ours, lambda: (seconds(partial(one_pass, data)), {}))


def wide_and_deep() -> Iterator[Race]:
    deep = crossed(Rep=4, A=3, B=3, C=2, D=2, E=2, F=2, G=2)
    yield against_aov("96 strata, 1,152 units", deep, "A*B*C*D*E*F*G", "Rep/(A*B*C*D*E*(F/G))", None)
    traits = pd.DataFrame(np.random.default_rng(4).standard_normal((1000, 2000))).add_prefix("y")
    data, names = pd.concat([split_plot(4, 5, 50).drop(columns="y"), traits], axis=1), list(traits)
    ours = partial(es.anova_many, names, "A*B", data, blocks="Block/A", covariates="z")
    theirs = partial(in_r, data, "aov", "Y ~ z + A*B + Error(Block/A)")
    yield Race("2,000 responses, 4 x 5 x 50", "R aov", ours, theirs, lambda: as_in_aov(ours().query("response=='y0'")))


def unbalanced() -> Iterator[Race]:
    work, alpha = "alpha design, 1,000 entries x 3", alpha_design()
    yield against_aov(work, alpha, "Entry", "Rep/Block", None)

    def components() -> Values:
        table = es.reml("y ~ Entry", alpha, blocks="Rep/Block").components
        return dict(zip(["Rep", "Rep.Block", "Residual"], table["variance"], strict=True))

    theirs = partial(in_r, alpha, "lmer", "y ~ Entry + (1|Rep) + (1|Rep:Block)")
    yield Race(f"{work}, REML", "R lmer", components, theirs, components, 2e-2)
    data = split_plot(10, 10, 10)[:950]

    def tests() -> Values:
        table = es.reml("y ~ A*B", data, blocks="Block/A", covariates="z", slopes="common").table
        return dict(table.set_index("source")["F"])

    theirs = partial(in_r, data, "lmerTest", "y ~ z + A*B + (1|Block) + (1|Block:A)")
    yield Race("REML with Kenward-Roger, 10 x 10 x 10 less 5%", "R lmerTest", tests, theirs, tests, 1e-4)


def randomization() -> Iterator[Race]:
    fit = es.anova("yield ~ variety*nitrogen", es.load_example("oats"), blocks="block/variety/nitrogen")
    singly = partial(es.anova, "yield ~ variety*nitrogen", es.load_example("oats"), blocks="block/variety/nitrogen")
    ours = partial(es.permutation_test, fit, seed=1)
    yield Race("9,999 permutations of the oats", "as many calls of `anova`", ours, lambda: (9999 * seconds(singly), {}))


def start_up() -> Iterator[Race]:
    def python(*arguments: str) -> Callable[[], object]:
        return partial(subprocess.run, [sys.executable, *arguments], check=True, capture_output=True)

    def pandas() -> tuple[float, Values]:
        return seconds(python("-c", "import pandas"), 5), {}

    oats = ["anova", "example:oats", "yield ~ variety*nitrogen", "--blocks", "block/variety/nitrogen"]
    yield Race("from errorstrata import anova", "import pandas", python("-c", "from errorstrata import anova"), pandas)
    yield Race("the oats, from the command", "import pandas", python("-m", "errorstrata", *oats), pandas)


def run(race: Race) -> str:
    """The two take turns, since a machine's speed drifts. The round with the median ratio is reported."""
    try:
        theirs, expected = race.theirs()
    except NotInstalled as missing:
        return f"skipped: {missing} is not installed | | | |"
    for name, value in race.shared().items():
        np.testing.assert_allclose(value, expected[name], rtol=race.tolerance, err_msg=f"{race.work}: {name}")
    count = MORE_ROUNDS if theirs < QUICK else ROUNDS
    rounds = [(theirs, seconds(race.ours))] + [(race.theirs()[0], seconds(race.ours)) for _ in range(count - 1)]
    rounds.sort(key=lambda times: times[0] / times[1])
    theirs, ours = rounds[count // 2]
    least, ratio, most = (f"{a / b:,.{2 if a < 10 * b else 0}f}" for a, b in (rounds[0], (theirs, ours), rounds[-1]))
    return f"{1000 * theirs:,.1f} | {1000 * ours:,.1f} | {ratio} | {least} to {most} |"


if __name__ == "__main__":
    warnings.simplefilter("ignore", es.AnalysisWarning)
    print("| work | peer | peer, ms | errorstrata, ms | times as fast | range |\n|---|---|---:|---:|---:|---:|")
    for group in (split_plots, wide_and_deep, unbalanced, randomization, start_up):
        for race in group():
            if any(word in race.work for word in sys.argv[1:] or [""]):
                print(f"| {race.work} | {race.peer} | {run(race)}", flush=True)
