"""A mixed model, as the `Analysis` that means and reports are drawn from."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from errorstrata.arrays import Codes, Floats, dense
from errorstrata.errors import InputError, warn
from errorstrata.formula.terms import term_name
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.distributions import t_tails
from errorstrata.inference.estimates import Estimates, unknown_form
from errorstrata.inference.residuals import Residuals
from errorstrata.mixed.model import MixedModel
from errorstrata.mixed.small_sample import SmallSample
from errorstrata.strata.strata import Strata
from errorstrata.treatments.margins import Margin, Margins


@dataclass(frozen=True, eq=False)
class MixedAnalysis(Analysis):
    """`used_rows` are the data's rows that were fitted, or None for all."""

    mixed: MixedModel
    inference: SmallSample
    used_rows: Codes | None

    @property
    def margins(self) -> Margins:
        return self.mixed.coding.margins

    @property
    def strata(self) -> Strata:
        return self.mixed.strata

    @property
    def rows(self) -> Codes | None:
        return self.used_rows

    @property
    def response(self) -> Floats:
        return np.asarray(self.mixed.values[:, 0] + self.mixed.centres[0])

    @property
    def weighting(self) -> str:
        return "equal"

    @property
    def rho(self) -> float | None:
        return float(self.inference.state.parameters[-1]) if self.mixed.series else None

    @cached_property
    def table(self) -> pd.DataFrame:
        rows = []
        for place, term in enumerate(self.margins.terms):
            hypothesis = self.inference.state.equations.fixed.hypothesis(place, int(str(self.origin.call["ss_type"])))
            if not len(hypothesis):
                continue
            confounded = self._confounded(hypothesis)
            untestable = confounded is not None and np.abs(confounded).max() > 1e-7
            found = (len(hypothesis), *[np.nan] * 3) if untestable else self.inference.test(hypothesis)
            rows.append((term_name(term), *found))
        return pd.DataFrame(rows, columns=["source", "df", "den_df", "F", "p"])

    @property
    def components(self) -> pd.DataFrame:
        """`stratum variance se`, coarse to fine. A component at zero has no standard error."""
        variances, se = self.inference.components()
        table = pd.DataFrame({"stratum": self.inference.names, "variance": variances, "se": se})
        return table.iloc[np.argsort([*self.mixed.random, self.strata.lowest])].reset_index(drop=True)

    @property
    def slopes(self) -> pd.DataFrame:
        """`stratum covariate estimate se df t p`. A common slope has the stratum "common"."""
        slopes = self.inference.state.equations.fixed.slopes
        found = self.inference.estimates(_slope_rows(self.inference), 0.0, None, None).singly()
        strata = ["common" if own.stratum is None else self.strata.names[own.stratum] for own in slopes]
        columns = {"stratum": strata, "covariate": [self.covariates[own.covariate] for own in slopes]}
        tests = {"df": found.df, "t": found.t, "p": t_tails(found.t, found.df)}
        return pd.DataFrame({**columns, "estimate": found.value, "se": found.se, **tests})

    @cached_property
    def slope_test(self) -> pd.DataFrame:
        inference, rows = self.inference, []
        try:
            if self.covariates and self.origin.call["slopes"] == "common":
                inference = self.mixed.fit(True, inference.kenward_roger, self.covariates)[0]
        except InputError as error:
            warn(f"The strata's slopes cannot be compared. {error}")
        owners = np.array([slope.covariate for slope in inference.state.equations.fixed.slopes])
        for place, name in enumerate(self.covariates):
            own = _slope_rows(inference)[owners == place]
            if len(own) > 1:
                rows.append((name, *inference.test(own[:-1] - own[-1])))
        return pd.DataFrame(rows, columns=["covariate", "df", "den_df", "F", "p"])

    def estimate(self, margin: Margin, weighting: str) -> Estimates:
        functions, beyond, empty = self.mixed.treatments.functions(margin, weighting == "equal")
        slopes = len(self.inference.state.equations.fixed.slopes)
        functions = np.hstack([functions, np.zeros((len(functions), slopes))])
        unknown, confounded = unknown_form(beyond, empty), self._confounded(functions)
        if confounded is not None:
            estimable = np.ones(len(functions), bool) if unknown is None else unknown.diagonal() <= 1e-12
            confounded = confounded - confounded[estimable].sum(axis=0) / max(estimable.sum(), 1)
        return self.inference.estimates(functions, self.mixed.centres[0], unknown, confounded)

    def _confounded(self, functions: Floats) -> Floats | None:
        """The weight that each function puts on each class of the block terms that count as fixed."""
        return functions @ self._absorbed if self.mixed.absorbed else None

    @cached_property
    def _absorbed(self) -> Floats:
        """The coefficients that reproduce those classes' indicators."""
        fixed = self.inference.state.equations.fixed
        classes = [dense(fixed.raw.T @ self.strata.partition(s).indicator()) for s in self.mixed.absorbed]
        gram = fixed.reduce(fixed.reduce(fixed.raw.T @ fixed.raw).T)
        return np.asarray(np.linalg.solve(gram, fixed.reduce(np.hstack(classes))), float)

    def residuals(self) -> Iterator[Residuals]:
        """Predicted random effects, and in the lowest stratum what is left after them."""
        mixed, strata, state = self.mixed, self.strata, self.inference.state
        equations = state.equations
        fitted = mixed.centres[0] + equations.fixed.times(state.to_natural @ state.whitened)[:, 0]
        effects = {s: state.effects[block, 0] for s, block in zip(mixed.random, equations.blocks, strict=True)}
        for stratum in [*sorted(effects), strata.lowest]:
            classes = strata.partition(stratum)
            values = effects[stratum] if stratum in effects else (self.response - fitted)[classes.members]
            means = classes.means(fitted[:, None])[:, 0]
            yield Residuals(
                strata.names[stratum],
                strata.terms[stratum],
                classes,
                int(mixed.treatments.free[stratum]),
                values,
                means,
                {},
            )
            fitted = fitted + values[classes.codes]


def _slope_rows(inference: SmallSample) -> Floats:
    """The slopes, in the covariates' own units, as functions of the coefficients."""
    fixed = inference.state.equations.fixed
    lengths = np.array([slope.length for slope in fixed.slopes])
    return np.hstack([np.zeros((len(lengths), fixed.width - len(lengths))), np.diag(1 / lengths)])
