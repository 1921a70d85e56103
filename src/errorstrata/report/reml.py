"""The sections of a mixed model."""

from errorstrata.mixed.analysis import MixedAnalysis
from errorstrata.report.document import Grid, Section


def reml_sections(analysis: MixedAnalysis) -> list[Section]:
    table, slopes, slope_test, components = analysis.table, analysis.slopes, analysis.slope_test, analysis.components
    call, rho = analysis.origin.call, analysis.rho
    heading = f"type {call['ss_type']}, {'Kenward-Roger' if analysis.fitted.sample.kenward_roger else 'Satterthwaite'}"
    return [
        Section("Variance components", [Grid("components", components, components)]),
        Section("Autocorrelation", [Grid("rho", rho, rho)]),
        Section(f"Tests of fixed terms ({heading})", [Grid("table", table, table if len(table) else None)]),
        Section("Covariate regressions", [Grid("slopes", slopes, slopes if len(slopes) else None)]),
        Section(
            "Do the strata's slopes differ?", [Grid("slope_test", slope_test, slope_test if len(slope_test) else None)]
        ),
    ]
