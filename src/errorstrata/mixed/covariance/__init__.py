"""Covariance structures over one factor's levels, and the terms that are their Kronecker products."""

# Importing a structure's module makes its keyword known.
from errorstrata.mixed.covariance import (  # noqa: F401
    diagonal,
    distance,
    factor_analytic,
    heterogeneous,
    known,
    loadings,
    overlay,
    serial,
    splines,
    toeplitz,
)
