"""Analysis of variance and covariance of designed experiments, stratum by stratum.

The names in `__all__`, with their documented members, are public. Submodules are not.
Each is imported when it is first used, so that a program pays only for what it needs.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from errorstrata.version import __version__ as __version__

if TYPE_CHECKING:
    from errorstrata.api.anova import Fit, anova
    from errorstrata.api.checks import (
        among_within,
        covariate_effects,
        lack_of_fit,
        lenth_test,
        manova,
        repeated_measures,
        slope_homogeneity,
    )
    from errorstrata.api.design import Design
    from errorstrata.api.each import fit_each
    from errorstrata.api.glmm import glmm
    from errorstrata.api.interaction import ammi, gge, plot_biplot, stability
    from errorstrata.api.kinship import kinship
    from errorstrata.api.manuscript import manuscript_table
    from errorstrata.api.many import anova_many
    from errorstrata.api.planning import allocate, plot_field, randomize, write_field_book
    from errorstrata.api.power import plot_power, power, sample_size
    from errorstrata.api.reml import RemlFit, compare_fits, reml
    from errorstrata.api.reporting import assumptions, effect_sizes, permutation_test
    from errorstrata.api.reports import (
        plot_curves,
        plot_effects,
        plot_means,
        plot_residuals,
        plot_strata,
        plot_surface,
        write_report,
    )
    from errorstrata.errors import (
        AnalysisWarning,
        ConvergenceError,
        DataError,
        DesignError,
        FormulaError,
        InputError,
    )
    from errorstrata.files.tables import load_example, read_table
    from errorstrata.jobs.spec import run_spec

__all__ = [
    "AnalysisWarning",
    "ConvergenceError",
    "DataError",
    "Design",
    "DesignError",
    "Fit",
    "FormulaError",
    "InputError",
    "RemlFit",
    "allocate",
    "ammi",
    "among_within",
    "anova",
    "anova_many",
    "assumptions",
    "compare_fits",
    "covariate_effects",
    "effect_sizes",
    "fit_each",
    "gge",
    "glmm",
    "kinship",
    "lack_of_fit",
    "lenth_test",
    "load_example",
    "manova",
    "manuscript_table",
    "permutation_test",
    "plot_biplot",
    "plot_curves",
    "plot_effects",
    "plot_field",
    "plot_means",
    "plot_power",
    "plot_residuals",
    "plot_strata",
    "plot_surface",
    "power",
    "randomize",
    "read_table",
    "reml",
    "repeated_measures",
    "run_spec",
    "sample_size",
    "slope_homogeneity",
    "stability",
    "write_field_book",
    "write_report",
]

_HOMES = {
    "api.anova": "Fit anova",
    "api.checks": "among_within covariate_effects lack_of_fit lenth_test manova repeated_measures slope_homogeneity",
    "api.design": "Design",
    "api.each": "fit_each",
    "api.interaction": "ammi gge plot_biplot stability",
    "api.glmm": "glmm",
    "api.manuscript": "manuscript_table",
    "api.many": "anova_many",
    "api.planning": "allocate plot_field randomize write_field_book",
    "api.power": "plot_power power sample_size",
    "api.kinship": "kinship",
    "api.reml": "RemlFit compare_fits reml",
    "api.reporting": "assumptions effect_sizes permutation_test",
    "api.reports": "plot_curves plot_effects plot_means plot_residuals plot_strata plot_surface write_report",
    "errors": "AnalysisWarning ConvergenceError DataError DesignError FormulaError InputError",
    "files.tables": "load_example read_table",
    "jobs.spec": "run_spec",
}

# Hidden from type checkers, so that they still catch a misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _HOMES.items():
            if name in names.split():
                globals()[name] = getattr(import_module(f"errorstrata.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module 'errorstrata' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
