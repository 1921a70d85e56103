"""`reml`, and the result that it returns."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from errorstrata.arrays import Codes, Floats, dense
from errorstrata.data.factor import read_factor
from errorstrata.data.table import Table
from errorstrata.design.margins import Margin
from errorstrata.design.plan import find_grids, read_layout
from errorstrata.design.suspects import suspects
from errorstrata.errors import Doubt, FormulaError, InputError, announce, require_choice, warn
from errorstrata.formula.model import Model, Texts, read_factors, read_model
from errorstrata.formula.terms import factors_of, term_name
from errorstrata.formula.tokens import Names
from errorstrata.inference.distributions import t_tails
from errorstrata.inference.estimates import Estimates, unknown_form
from errorstrata.inference.residuals import Residuals
from errorstrata.mixed.model import MixedModel
from errorstrata.mixed.serial import Series
from errorstrata.mixed.small_sample import SmallSample
from errorstrata.report.analysis import Analysis, call_record
from errorstrata.report.wording import reml_method, reml_sections
from errorstrata.tables.document import Section


def reml(
    formula: str,
    data: Any,
    *,
    blocks: str | None = None,
    covariates: Texts = None,
    random: Texts = None,
    ss_type: int = 3,
    slopes: str = "stratum",
    df_method: str = "kenward-roger",
    ar1: str | None = None,
) -> "RemlFit":
    """A linear mixed model with a random effect for each block term, fitted by REML.

    It takes the arguments of `anova`, allows any pattern of missing data, and combines the information
    in the strata. `slopes` is "stratum" for a regression in each stratum or "common" for one in all.
    `df_method` is "kenward-roger" or "satterthwaite". `ar1` names a factor, such as time, over whose
    ordered levels the errors within each subject are autoregressive.
    """
    require_choice("ss_type", ss_type, (1, 2, 3))
    require_choice("slopes", slopes, ("stratum", "common"))
    require_choice("df_method", df_method, ("kenward-roger", "satterthwaite"))
    table = Table(data)
    model = read_model(formula, Names(table.names), blocks, covariates, random)
    columns, lost = model.evaluate(table)
    layout = whole = read_layout(table, model.structure)
    notes = suspects(table, layout, model.structure, strict=False)
    rows = None if lost is None else np.flatnonzero(~lost)
    if lost is not None and rows is not None:
        layout, columns = layout.take(rows), columns[rows]
        find_grids(layout, model.structure)
        empty = np.flatnonzero(lost)
        notes.append(f"Rows with an empty response or covariate ({len(empty):,}) are left out: {table.rows(empty)}.")
        for name in factors_of(model.structure.treatments):
            if gone := len(whole.factors[name].levels) - len(layout.factors[name].levels):
                notes.append(Doubt(f"There are no data for {gone} of the levels of {name}."))
    series = None
    if ar1 is not None:
        time = read_factors("ar1", ar1, Names(model.structure.factors, "factor"))
        if len(time) != 1:
            raise FormulaError("ar1 names one factor of the model, such as 'Time'.")
        factor = read_factor(table, time[0])
        series = Series(layout, model.structure, time[0], factor.codes if rows is None else factor.codes[rows])
        notes += series.notes(factor.scores())
    mixed = MixedModel(layout, model.structure, columns, series)
    inference, more = mixed.fit(slopes == "stratum", df_method == "kenward-roger", [z.name for z in model.covariates])
    options = {"ss_type": ss_type, "slopes": slopes, "df_method": df_method, "ar1": ar1}
    call = call_record("reml", formula, blocks=blocks, covariates=covariates, random=random, **options)
    return RemlFit(model, mixed, inference, table, rows, announce([*notes, *mixed.notes(), *more]), call)


class RemlFit(Analysis):
    """The result of `reml`. `rho` is the autocorrelation under `ar1`, and otherwise None."""

    rho: float | None
    _mixed: MixedModel
    _inference: SmallSample
    _ss_type: int

    def __init__(
        self,
        model: Model,
        mixed: MixedModel,
        inference: SmallSample,
        data: Table,
        rows: Codes | None,
        notes: tuple[str, ...],
        call: dict[str, object],
    ) -> None:
        self._set(
            _model=model,
            _mixed=mixed,
            _inference=inference,
            _index=data.index,
            _sources=data.sources,
            _data_rows=rows,
            _call=call,
        )
        self._set(_margins=mixed.coding.margins, _strata=mixed.strata, _equal_weights=True, _ss_type=call["ss_type"])
        self._set(_response=mixed.values[:, 0] + mixed.centres[0], notes=notes)
        self._set(rho=float(inference.state.parameters[-1]) if mixed.series else None)

    @property
    def table(self) -> pd.DataFrame:
        """`source df den_df F p` for each fixed term."""
        return self._tests.copy()

    @cached_property
    def _tests(self) -> pd.DataFrame:
        rows = []
        for place, term in enumerate(self._margins.terms):
            hypothesis = self._inference.state.equations.fixed.hypothesis(place, self._ss_type)
            if not len(hypothesis):
                continue
            confounded = self._confounded(hypothesis)
            untestable = confounded is not None and np.abs(confounded).max() > 1e-7
            found = (len(hypothesis), *[np.nan] * 3) if untestable else self._inference.test(hypothesis)
            rows.append((term_name(term), *found))
        return pd.DataFrame(rows, columns=["source", "df", "den_df", "F", "p"])

    @property
    def components(self) -> pd.DataFrame:
        """`stratum variance se`, coarse to fine. A component at zero has no standard error."""
        variances, se = self._inference.components()
        table = pd.DataFrame({"stratum": self._inference.names, "variance": variances, "se": se})
        return table.iloc[np.argsort([*self._mixed.random, self._strata.lowest])].reset_index(drop=True)

    @property
    def slopes(self) -> pd.DataFrame:
        """`stratum covariate estimate se df t p`. A common slope has the stratum "common"."""
        slopes = self._inference.state.equations.fixed.slopes
        found = self._inference.estimates(_slope_rows(self._inference), 0.0, None, None).singly()
        strata = ["common" if own.stratum is None else self._strata.names[own.stratum] for own in slopes]
        columns = {"stratum": strata, "covariate": [self._covariates[own.covariate] for own in slopes]}
        tests = {"df": found.df, "t": found.t, "p": t_tails(found.t, found.df)}
        return pd.DataFrame({**columns, "estimate": found.value, "se": found.se, **tests})

    @property
    def slope_test(self) -> pd.DataFrame:
        """`covariate df den_df F p`: whether each covariate's slope is the same in every stratum."""
        return self._slope_test.copy()

    @cached_property
    def _slope_test(self) -> pd.DataFrame:
        inference, rows = self._inference, []
        try:
            if self._covariates and self._call["slopes"] == "common":
                inference = self._mixed.fit(True, inference.kenward_roger, self._covariates)[0]
        except InputError as error:
            warn(f"The strata's slopes cannot be compared. {error}")
        owners = np.array([slope.covariate for slope in inference.state.equations.fixed.slopes])
        for place, name in enumerate(self._covariates):
            own = _slope_rows(inference)[owners == place]
            if len(own) > 1:
                rows.append((name, *inference.test(own[:-1] - own[-1])))
        return pd.DataFrame(rows, columns=["covariate", "df", "den_df", "F", "p"])

    def _estimate(self, margin: Margin, equal: bool) -> Estimates:
        functions, beyond, empty = self._mixed.treatments.functions(margin, equal)
        slopes = len(self._inference.state.equations.fixed.slopes)
        functions = np.hstack([functions, np.zeros((len(functions), slopes))])
        unknown, confounded = unknown_form(beyond, empty), self._confounded(functions)
        if confounded is not None:
            estimable = np.ones(len(functions), bool) if unknown is None else unknown.diagonal() <= 1e-12
            confounded = confounded - confounded[estimable].sum(axis=0) / max(estimable.sum(), 1)
        return self._inference.estimates(functions, self._mixed.centres[0], unknown, confounded)

    def _confounded(self, functions: Floats) -> Floats | None:
        """The weight that each function puts on each class of the block terms that count as fixed."""
        return functions @ self._absorbed if self._mixed.absorbed else None

    @cached_property
    def _absorbed(self) -> Floats:
        """The coefficients that reproduce those classes' indicators."""
        fixed = self._inference.state.equations.fixed
        classes = [dense(fixed.raw.T @ self._strata.partition(s).indicator()) for s in self._mixed.absorbed]
        gram = fixed.reduce(fixed.reduce(fixed.raw.T @ fixed.raw).T)
        return np.asarray(np.linalg.solve(gram, fixed.reduce(np.hstack(classes))), float)

    def _residuals(self) -> Iterator[Residuals]:
        """Predicted random effects, and in the lowest stratum what is left after them."""
        mixed, strata, state = self._mixed, self._strata, self._inference.state
        equations = state.equations
        fitted = mixed.centres[0] + equations.fixed.times(state.to_natural @ state.whitened)[:, 0]
        effects = {s: state.effects[block, 0] for s, block in zip(mixed.random, equations.blocks, strict=True)}
        for stratum in [*sorted(effects), strata.lowest]:
            classes = strata.partition(stratum)
            values = effects[stratum] if stratum in effects else (self._response - fitted)[classes.members]
            means = classes.means(fitted[:, None])[:, 0]
            yield Residuals(stratum, classes, int(mixed.treatments.free[stratum]), values, means, {})
            fitted = fitted + values[classes.codes]

    @property
    def _title(self) -> str:
        return "REML analysis"

    def _sections(self) -> list[Section]:
        method = "Kenward-Roger" if self._inference.kenward_roger else "Satterthwaite"
        rho = None
        if self.rho is not None:
            rho = pd.DataFrame({"factor": [self._call["ar1"]], "estimate": self.rho, "se": self._inference.rho_se()})
        heading = f"type {self._ss_type}, {method}"
        return reml_sections(self.table, self.slopes, self.slope_test, self.components, rho, heading)

    def _method(self) -> str:
        random = [self._strata.names[stratum] for stratum in sorted(self._mixed.random)]
        time = self._mixed.series.time if self._mixed.series else None
        return reml_method(
            self._model, random, self._ss_type, str(self._call["df_method"]), str(self._call["slopes"]), time
        )


def _slope_rows(inference: SmallSample) -> Floats:
    """The slopes, in the covariates' own units, as functions of the coefficients."""
    fixed = inference.state.equations.fixed
    lengths = np.array([slope.length for slope in fixed.slopes])
    return np.hstack([np.zeros((len(lengths), fixed.width - len(lengths))), np.diag(1 / lengths)])
