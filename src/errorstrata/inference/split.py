"""An analysis's table, with polynomials and the user's own contrasts as lines under their terms."""

from collections.abc import Iterator, Mapping
from itertools import combinations, product
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from errorstrata import tolerances
from errorstrata.arrays import Floats
from errorstrata.data.factor import Factor
from errorstrata.errors import InputError
from errorstrata.formula.terms import term_name
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.contrasts import contrast_table, contrast_weights, is_contrast
from errorstrata.inference.means import Means, estimate_means, treatment_factors
from errorstrata.inference.parts import (
    HIGHEST_DEGREE,
    Part,
    Pattern,
    on_table,
    polynomials,
    sequential_parts,
    term_contrasts,
    warn_of_a_poor_curve,
    warn_of_unused_levels,
    whitened,
    whole_factor,
)
from errorstrata.notes import announce, warn

# For a factor: the highest degree of its polynomials, or its contrasts by name.
_Request: TypeAlias = int | dict[str, Floats]


def split_table(analysis: Analysis, table: pd.DataFrame, factors: Mapping[str, Any]) -> pd.DataFrame:
    """A term's parts follow its last line, since means take each contrast from the lowest stratum that holds it."""
    if not isinstance(factors, Mapping) or not factors:
        raise InputError(
            "split needs a degree or contrasts for each factor, as in {'N': 2, 'V': {'a v b': [1, -1, 0]}}."
        )
    requests = dict(_read(analysis, name, given) for name, given in factors.items())
    terms = {term_name(term): term for term in analysis.margins.terms}
    models = {frozenset(term) for term in ((), *terms.values())}
    last = ~table["source"].duplicated(keep="last")
    rows = []
    for line, is_last in zip(table.to_dict("records"), last, strict=True):
        rows.append(line)
        term = terms.get(line["source"], ())
        # In A/B the contrasts of A have no part in A.B.
        divided = [name for name in term if name in requests and frozenset(term) - {name} in models]
        if not is_last or not divided:
            continue
        means = estimate_means(analysis, term)
        if means.mixes:
            announce([means.mixture_note])
        if len(term) == 1 and isinstance(requests[term[0]], int):
            warn_of_a_poor_curve(means, term[0], 1)
        subsets = (subset for size in range(len(divided)) for subset in combinations(divided, size + 1))
        parts = [part for subset in subsets for part in _parts(means, {name: requests[name] for name in subset})]
        for test in contrast_table(means, parts).itertuples() if parts else ():
            numbers = {"df": test.num_df, "num_df": test.num_df, "ss": test.ss, "ms": test.ss / test.num_df}
            rows.append(
                {
                    "stratum": line.get("stratum"),
                    "source": test.contrast,
                    **numbers,
                    "F": test.F,
                    "den_df": test.df,
                    "p": test.p,
                }
            )
    return pd.DataFrame(rows, columns=table.columns)


def _read(analysis: Analysis, written: str, given: Any) -> tuple[str, _Request]:
    name, *others = treatment_factors(analysis, written)
    if others:
        raise InputError(f"split takes single factors, not {written}. Their interactions are split with them.")
    factor = analysis.layout.factors[name]
    if isinstance(given, Mapping) and given:
        means = estimate_means(analysis, (name,))
        rows = {str(label): contrast_weights(means, label, weights) for label, weights in given.items()}
        if wrong := [label for label, row in rows.items() if not is_contrast(row)]:
            raise InputError(f"The weights of {wrong[0]!r} must add up to 0, to be part of a line of the table.")
        return name, rows
    require_degree(factor, given)
    return name, int(given)


def require_degree(factor: Factor, degree: Any) -> None:
    factor.require_one_reading("A polynomial")
    if factor.scores() is None:
        raise InputError(f"Polynomials need numeric levels, and {factor.name} has none. Store the levels as numbers.")
    most = min(len(factor.levels) - 1, HIGHEST_DEGREE)
    if not isinstance(degree, Integral) or isinstance(degree, bool) or not 1 <= int(degree) <= most:
        raise InputError(f"The degree for {factor.name} cannot be {degree!r}. Give a whole number from 1 to {most}.")


def _parts(means: Means, requests: Mapping[str, _Request]) -> Iterator[Part]:
    """The parts of a term when exactly these of its factors are divided."""
    factors = [means.analysis.layout.factors[name] for name in means.margin.factors]
    written = {name: request for name, request in requests.items() if isinstance(request, dict)}

    def name_of(labels: list[str]) -> str:
        return term_name(
            f"{f.name}[{label}]" if f.name in requests else f.name for f, label in zip(factors, labels, strict=True)
        )

    found: list[Part] = []
    for labels in product(*written.values()):
        chosen = {name: (label, written[name][label][:, None]) for name, label in zip(written, labels, strict=True)}
        among = on_table(
            means.margin, [chosen[f.name][1] if f.name in chosen else np.eye(len(f.levels)) for f in factors]
        )
        choices = []
        for factor in factors:
            degree = requests.get(factor.name)
            if factor.name in chosen:
                choices.append([Pattern(0, *chosen[factor.name], None)])
            else:
                choices.append(polynomials(factor, degree) if isinstance(degree, int) else [whole_factor(factor)])
        try:
            contrasts = term_contrasts(means, among)
            found += sequential_parts(means, contrasts, choices, name_of)
            for name in () if written else requests:
                warn_of_unused_levels(means, name, contrasts)
        except InputError as error:
            warn(
                "not-estimable",
                "Some parts of a term's sum of squares cannot be estimated, and are left out.",
                advice=str(error),
            )
    yield from found
    if found and written and len(requests) == 1:
        yield from _deviations(means, found, name_of(["deviations"] * len(factors)))


def _deviations(means: Means, parts: list[Part], name: str) -> Iterator[Part]:
    """The term's contrasts that are uncorrelated with all those written."""
    from scipy.linalg import null_space

    rows = whitened(means, term_contrasts(means))
    taken = np.linalg.lstsq(rows.T, np.vstack([part.weights for part in parts]).T, rcond=None)[0]
    taken /= np.linalg.norm(taken, axis=0)
    if np.abs(taken.T @ taken - np.eye(taken.shape[1])).max() > tolerances.COARSE:
        warn(
            "correlated-contrasts",
            f"The contrasts in {term_name(means.margin.factors)} are correlated. Each is tested on its own, so "
            "their sums of squares do not add up to the term's.",
        )
    if (rest := null_space(taken.T, tolerances.OVERLAP)).size:
        yield Part(name, rest.T @ rows, has_units=False)
