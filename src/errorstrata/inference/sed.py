"""Standard errors of differences, by kind: the set of factors that two means have in common."""

from fractions import Fraction

import numpy as np
import pandas as pd
from scipy import special

from errorstrata import tolerances
from errorstrata.arrays import Floats, ratio
from errorstrata.errors import InputError
from errorstrata.formula.terms import Term, term_name
from errorstrata.inference.distributions import t_quantile
from errorstrata.inference.means import Means
from errorstrata.inference.pairs import all_pairs
from errorstrata.inference.variances import Doubts, Errors


def sed_table(means: Means, alpha: float, method: str) -> tuple[pd.DataFrame, list[Term], Doubts]:
    """A row for each kind, the closest first; each kind's common factors; and the doubts about the pairs."""
    margin, estimates, errors = means.margin, means.estimates, means.estimates.errors
    if method == "cochran-cox" and errors.df is None:
        raise InputError("Cochran and Cox's weighted t needs error mean squares. Use it with anova.")
    first, second, _ = all_pairs([np.arange(len(margin.codes))])
    differences = estimates.differences(first, second)
    kinds = np.zeros(len(first), np.int64)
    for place, codes in enumerate(margin.codes.T):
        kinds |= (codes[first] == codes[second]).astype(np.int64) << place
    order = np.argsort(kinds, kind="stable")
    runs = np.split(order, np.flatnonzero(np.diff(kinds[order])) + 1)
    rows, shared = [], []
    for run in sorted(runs, key=lambda run: -int(kinds[run[0]]).bit_count()):
        shared.append(tuple(name for place, name in enumerate(margin.factors) if kinds[run[0]] >> place & 1))
        run = run[np.isfinite(differences.variance[run])]
        if not len(run):
            rows.append((term_name(shared[-1]), *[np.nan] * 5, ""))
            continue
        variances = differences.variance[run]
        parts, layout_parts = differences.parts[run].mean(axis=0), differences.layout_parts[run].mean(axis=0)
        df, t = _critical(parts, errors, alpha, method)
        least, sed, most = np.sqrt([variances.min(), variances.mean(), variances.max()])
        if most - least <= tolerances.ROUNDING * sed:
            least = most = sed
        rows.append((term_name(shared[-1]), least, sed, most, df, t * sed, _formula(parts, layout_parts, errors)))
    table = pd.DataFrame(rows, columns=["same", "sed_min", "sed", "sed_max", "df", "lsd", "formula"])
    return table, shared, differences.doubts._replace(fragile=differences.doubts.fragile & (method != "cochran-cox"))


def _critical(parts: Floats, errors: Errors, alpha: float, method: str) -> tuple[float, float]:
    """The df and the t for a variance with these parts. With the weighted t, the df are those that give it."""
    used = np.flatnonzero(parts)
    shares = parts[used] * errors.values[used]
    if errors.df is not None and len(used) > 1 and method == "cochran-cox":
        t = float(ratio(shares @ t_quantile(alpha, errors.df[used]), shares.sum()))
        return float(special.stdtridf(1 - alpha / 2, t)), t
    df = errors.settle(parts[None])[1][0]
    return float(df), float(t_quantile(alpha, df))


def _formula(parts: Floats, layout_parts: Floats, errors: Errors) -> str:
    """The mean variance. What covariates and lost plots add is a decimal beside the layout's fraction."""
    words = []
    for part, plain, symbol in zip(parts, layout_parts, errors.symbols, strict=True):
        if part and symbol:
            sign = -1 if part < 0 else 1
            multiple = _fraction(sign * part)
            if abs(part - plain) > tolerances.NEGLIGIBLE * abs(part) and plain:
                multiple = f"({_fraction(sign * plain)} + {sign * (part - plain):.6g})"
            words.append(f"{'-' if part < 0 else '+'} {multiple} {symbol}")
    return " ".join(words).removeprefix("+ ")


def _fraction(value: float) -> str:
    # Small denominators on both sides, so that an ordinary decimal does not pass for a fraction.
    for number, invert in ((value, False), (1 / value, True)):
        fraction = Fraction(number).limit_denominator(5_000)
        if fraction and abs(fraction - number) <= tolerances.ROUNDING * abs(number):
            return str(1 / fraction if invert else fraction)
    return f"{value:.6g}"
