"""What `reml` and `glmm` do first: read the variance model, and keep the rows that have data."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np

from errorstrata import limits
from errorstrata.api.calls import Running
from errorstrata.api.preparing import PreparedModel, prepare_model
from errorstrata.arrays import Codes, Floats
from errorstrata.checks.guards import residual_notes
from errorstrata.data.factor import read_factor
from errorstrata.data.table import Table
from errorstrata.diagnostics.plan_notes import term_notes
from errorstrata.errors import DataError, FormulaError, InputError, listing, require_choice, suggestion
from errorstrata.formula.model import Model, as_texts, read_factors, read_model
from errorstrata.formula.terms import Term, factors_of
from errorstrata.formula.tokens import Names
from errorstrata.mixed.analysis import MixedAnalysis
from errorstrata.mixed.covariance.written import VarianceTerm, read_variance
from errorstrata.mixed.inference.hypotheses import Hypotheses
from errorstrata.mixed.model.curves import straight_parts
from errorstrata.mixed.model.fixed import Fixed
from errorstrata.mixed.model.mixed_model import MixedModel, Options
from errorstrata.mixed.model.random_part import Context
from errorstrata.mixed.model.series import order_notes, series_term
from errorstrata.mixed.notes import variance_notes
from errorstrata.mixed.solver.search import cost_of_step
from errorstrata.notes import Note, WarningNote
from errorstrata.sharing import shared
from errorstrata.strata.layout import Layout

# Tests of fewer multiplications than about this are worked out at once, so that their warnings come with the fit.
_QUICK_TESTS = 1e9


@dataclass(frozen=True, eq=False)
class PreparedMixed:
    """`rows` are the data's rows that are fitted, or None for all. `extra` is the weights, totals or exposures."""

    prepared: PreparedModel
    mixed: MixedModel
    fixed: Fixed
    hypotheses: Hypotheses
    options: Options
    response: Floats
    extra: Floats | None
    rows: Codes | None

    def name_rows(self, units: Codes) -> str:
        return self.prepared.table.rows(units if self.rows is None else np.unique(self.rows[units]))

    def finished(self, call: Running, analysis: MixedAnalysis, more: Iterable[Note] = ()) -> MixedAnalysis:
        """The analysis with its notes."""
        fitted = analysis.fitted
        notes = [*variance_notes(fitted), *more, *residual_notes(analysis, self.prepared.given)]
        if self.options.kenward_roger and not fitted.sample.kenward_roger:
            note = "Kenward and Roger's method would cost far more than the fit, so Satterthwaite's df are used."
            notes.append(Note("satterthwaite", note))
        equations = fitted.solution.equations
        is_structured = not all(term.is_plain for term in equations.terms) or np.ptp(equations.root_weights) > 0
        if self.options.ss_type != 3 and len(analysis.effects.terms) + len(self.fixed.slopes) > 1:
            notes.append(_hypothesis_note(self.options.ss_type, is_structured and analysis.family == "normal"))
        # The tests of a spline's straight part alone are seldom wanted.
        has_own_terms = any(term.factors for term in analysis.effects.terms) or not self.mixed.curves.terms
        if has_own_terms and equations.fixed_count * cost_of_step(fitted.sample.solution.equations) < _QUICK_TESTS:
            notes += analysis.test_notes
        return analysis.with_notes(call.finished(notes))


def _hypothesis_note(ss_type: int, is_structured: bool) -> Note:
    """With plain variance components, the two kinds of sequential test are close."""
    note = (
        f"The tests are of the hypotheses that Type {ss_type} sums of squares test in ordinary least squares, with "
        "estimates from the full mixed model. These are not the sequential Wald tests of ASReml and Genstat, which "
        "drop later terms from the mixed model itself. With correlated errors or unequal variances the two can "
        "differ widely. For a test that ignores later terms, leave them out of the model."
    )
    advice = f"These tests come from ss_type={ss_type}."
    if is_structured:
        return WarningNote("sequential-tests", note, {"ss_type": 3}, advice=advice)
    return Note("sequential-tests", note, advice=advice)


def read_options(ss_type: int, slopes: str, df_method: str) -> Options:
    require_choice("ss_type", ss_type, (1, 2, 3))
    require_choice("slopes", slopes, ("stratum", "common"))
    require_choice("df_method", df_method, ("kenward-roger", "satterthwaite"))
    return Options(ss_type, slopes == "stratum", df_method == "kenward-roger")


def read_column(table: Table, option: str, given: object) -> Floats:
    """A column that an option names, or a number for every row."""
    if isinstance(given, Real) and not isinstance(given, bool) and np.isfinite(float(given)):
        return np.full(len(table), float(given))
    found = Names(table.names).matches(given) if isinstance(given, str) else []
    if len(found) != 1:
        raise InputError(f"{option} must name a column, and {given!r} does not. {suggestion(str(given), table.names)}")
    return table.numbers(found[0]).copy()  # The caller may edit the table later.


def prepare_mixed(call: Running, extra: tuple[str, object] | None) -> PreparedMixed:
    """`extra` is an option that names a column, and what it was given."""
    given, notes = call.arguments, call.notes
    options, (table, model) = read_options(given["ss_type"], given["slopes"], given["df_method"]), call.read_model()
    variance, known, ar1 = given["variance"], given["known"], given["ar1"]
    terms = [term for text in (*model.structure.variance, variance) for term in read_variance(text, Names(table.names))]
    if known is not None and (not isinstance(known, Mapping) or set(known) - {f for t in terms for f in t.with_matrix}):
        raise InputError(
            "known maps factors to matrices, and each needs known(factor) in variance, as in variance='known(gen)'."
        )
    model, terms = _with_straight_parts(call, model, terms)
    named = factors_of(term.factors for term in terms)
    prepared = prepare_model(table, model, strict=False, other_factors=named)
    table = prepared.table
    columns, lost = prepared.columns, prepared.lost
    notes += _with_surfaces(prepared.notes, terms)
    values = None if extra is None else read_column(table, *extra)
    whole = _with_factors(table, prepared.layout, named)
    layout, rows = whole, None
    if lost is not None:
        rows, empty = np.flatnonzero(~lost), np.flatnonzero(lost)
        notes.append(
            Note("rows-left-out", f"Rows with an empty value ({len(empty):,}) are left out: {table.rows(empty)}.")
        )
    if given.get("frequency") is not None:
        rows = _repeated(table, given["frequency"], np.arange(len(table)) if rows is None else rows)
    if rows is not None:
        layout, columns, values = whole.take(rows), columns[rows], None if values is None else values[rows]
        for name in model.structure.fixed_factors:
            if absent := len(whole.factors[name].levels) - len(layout.factors[name].levels):
                notes.append(WarningNote("no-data", f"There are no data for {absent} of the levels of {name}."))
    if extra is not None and values is not None and len(empty := np.flatnonzero(np.isnan(values))):
        where = table.rows(empty if rows is None else rows[empty])
        raise DataError(f"{extra[1]} is empty in {where}. Fill it in, or leave the response empty there too.")
    for name in factors_of(term.serial for term in terms):
        notes += order_notes(whole.factors[name])
    if ar1 is not None:
        time = read_factors("ar1", ar1, Names(model.structure.factors, "factor"))
        if len(time) != 1:
            raise FormulaError("ar1 names one factor of the model, such as 'Time'.")
        if any(layout.size(layout.mask(t.factors)) == layout.units or (t.has_units and t.parts) for t in terms):
            raise InputError(
                "ar1 and variance both describe the errors. Write it all in variance, as in 'Subject.ar1(Time)'.",
                {"ar1": None},
            )
        series, more = series_term(layout, model.structure, time[0], whole.factors[time[0]])
        terms.append(series)
        notes += more
    context = Context(known or {}, whole.factors, given.get("unit_variances") is not None)

    def set_up() -> tuple[MixedModel, Fixed, Hypotheses, list[Note]]:
        mixed = MixedModel(layout, model.structure, terms, context, columns[:, 1:], [z.name for z in model.covariates])
        fixed, on_covariates = mixed.fixed(options.by_stratum)
        hypotheses = Hypotheses(mixed.treatments, fixed, options.ss_type)
        return (
            mixed,
            fixed,
            hypotheses,
            [*term_notes(mixed.treatments.effects, *hypotheses.df()), *mixed.notes(), *on_covariates],
        )

    def depends_on() -> Hashable:
        choices = options, model.covariates, tuple(terms), id(known), context.has_known_errors, given.get("frequency")
        return prepared.layout, model.structure, *choices

    mixed, fixed, hypotheses, on_model = shared(depends_on, set_up)
    notes += on_model
    return PreparedMixed(prepared, mixed, fixed, hypotheses, options, columns[:, 0].copy(), values, rows)


def _repeated(table: Table, column: object, rows: Codes) -> Codes:
    """Each of these rows, once for each unit that it stands for."""
    counts = read_column(table, "frequency", column)[rows]
    for wrong, problem in (
        (np.isnan(counts), "is empty"),
        (counts < 0, "is negative"),
        (counts != np.rint(counts), "is not a whole number"),
    ):
        if wrong.any():
            raise DataError(
                f"The frequency {column} {problem} in {table.rows(rows[wrong])}. Give the number of units that "
                "each row stands for."
            )
    if not 0 < counts.sum() <= limits.REPEATED_ROWS:
        raise DataError(
            f"The frequencies in {column} add up to {counts.sum():,.0f}, and must be from 1 to "
            f"{limits.REPEATED_ROWS:,}. "
            "Successes out of a total can be given with total instead."
        )
    return np.repeat(rows, counts.astype(np.intp))


def _with_straight_parts(call: Running, model: Model, terms: list[VarianceTerm]) -> tuple[Model, list[VarianceTerm]]:
    """The model with the terms that its splines need."""
    needed, given = straight_parts(terms, model), call.arguments
    if not needed.fixed and not needed.random:
        return model, terms
    assert call.table is not None
    numeric = [*as_texts("numeric", given["numeric"]), *needed.variables]
    formula = " + ".join([given["formula"], *needed.fixed])
    fuller = read_model(formula, Names(call.table.names), given["blocks"], model.covariates, given["random"], numeric)
    before = {term.name for term in model.structure.terms}
    added = {
        "fixed": [term.name for term in fuller.structure.terms if term.name not in before],
        "random": [term.text for term in needed.random],
    }
    for kind, names in (pair for pair in added.items() if pair[1]):
        note = f"A spline has no penalty on a straight line, so {listing(names)} joined the {kind} terms."
        call.notes.append(Note("spline-line", note))
    # A random line holds the random intercept of the same units.
    lines = [set(term.grouping) for term in needed.random if set(term.plain) == set(term.grouping)]
    kept = [term for term in terms if term.plain != term.factors or term.has_units or set(term.plain) not in lines]
    return fuller, [*kept, *needed.random]


def _with_surfaces(notes: Iterable[Note], terms: list[VarianceTerm]) -> list[Note]:
    """The note that says where means are taken, corrected for a surface."""
    if not (names := factors_of(term.smoothed for term in terms if len(term.smoothed) > 1)):
        return list(notes)
    text = (
        f"Means are averages over the positions of the plots in {listing(names)}. Any other numeric variable is at "
        "its mean."
    )
    return [Note(note.code, text) if note.code == "at-the-mean" else note for note in notes]


def _with_factors(table: Table, layout: Layout, names: Term) -> Layout:
    """With the factors that only the variance model names."""
    return layout.with_factors({name: read_factor(table, name) for name in names if name not in layout.factors})
