"""Covariance structures over one factor's levels, and the terms that are their Kronecker products."""
