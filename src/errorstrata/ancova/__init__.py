"""Strata and columns to lines, regressions and missing plots, and so to a `Fit`."""
