"""Analysis of variance and covariance of designed experiments, stratum by stratum.

The names in `__all__`, with their documented members, are public. Submodules are not.
"""

from errorstrata.ancova.fit import Fit, anova
from errorstrata.ancova.many import anova_many
from errorstrata.checks.covariates import among_within, covariate_effects, manova, slope_homogeneity
from errorstrata.checks.repeated import repeated_measures
from errorstrata.design.design import Design
from errorstrata.errors import (
    AnalysisWarning,
    ConvergenceError,
    DataError,
    DesignError,
    FormulaError,
    InputError,
)
from errorstrata.files.spec import run_spec
from errorstrata.files.tables import load_example, read_table
from errorstrata.mixed.fit import RemlFit, reml
from errorstrata.planning.power import power
from errorstrata.planning.randomize import randomize
from errorstrata.report.hasse import plot_strata
from errorstrata.report.plots import plot_means, plot_residuals
from errorstrata.report.write import write_report
from errorstrata.version import __version__ as __version__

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
    "among_within",
    "anova",
    "anova_many",
    "covariate_effects",
    "load_example",
    "manova",
    "plot_means",
    "plot_residuals",
    "plot_strata",
    "power",
    "randomize",
    "read_table",
    "reml",
    "repeated_measures",
    "run_spec",
    "slope_homogeneity",
    "write_report",
]
