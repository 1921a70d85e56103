"""Functions of a fit: checks on its covariates and on repeated measures."""
