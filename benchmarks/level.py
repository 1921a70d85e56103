"""How often each 5% test rejects a true hypothesis: python benchmarks/level.py [RUNS]

The trial is a split plot of 4 blocks, 3 whole plots and 4 sub-plots, less one whole plot and six other
sub-plots. All three variance components are 1.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from layouts import crossed
from scipy import stats

import errorstrata as es


def p_values(data: pd.DataFrame) -> dict[str, pd.Series]:
    arguments = {"formula": "y ~ A*B", "data": data, "blocks": "Block/A/B"}
    satterthwaite = es.reml(**arguments, df_method="satterthwaite").table.set_index("source")
    strata = es.anova(**arguments).table.drop_duplicates("source", keep="last").set_index("source")
    wald = stats.chi2.sf(satterthwaite["F"] * satterthwaite["df"], satterthwaite["df"])
    return {
        "reml, Kenward-Roger": es.reml(**arguments).table.set_index("source")["p"],
        "reml, Satterthwaite": satterthwaite["p"],
        "anova": strata["p"][satterthwaite.index],
        "Wald chi-square, for comparison": pd.Series(wald, satterthwaite.index),
    }


def main(runs: int) -> None:
    rng = np.random.default_rng(5)
    data = crossed(Block=4, A=3, B=4).query("not (Block == 0 and A == 0)")[6:]
    rejections = 0
    for _ in range(runs):
        y = rng.standard_normal(4)[data["Block"]] + rng.standard_normal((4, 3))[data["Block"], data["A"]]
        rejections += pd.DataFrame(p_values(data.assign(y=y + rng.standard_normal(len(data))))).T < 0.05
    print("| test | A | B | A.B |\n|---|---:|---:|---:|")
    for name, *rates in (100 * rejections / runs).itertuples():
        print(f"| {name} | " + " | ".join(f"{rate:.1f}%" for rate in rates) + " |")
    print(f"\n{runs:,} runs; the standard error of a rate near 5% is {100 * np.sqrt(0.05 * 0.95 / runs):.2f}%.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", es.AnalysisWarning)
    main(int(sys.argv[1]) if sys.argv[1:] else 4000)
