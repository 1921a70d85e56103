"""Covariance structures over one factor's levels, and the terms that are their Kronecker products."""

# Importing a structure's module makes its keyword known.
from errorstrata.mixed.covariance import diagonal, known, loadings, serial  # noqa: F401
