"""Holds a fit to the residual likelihood of a covariance matrix that a test writes out in the reported parameters."""

import numpy as np
from dense import generalized, log_likelihood


def estimates(fit):
    return fit.parameters.estimate.to_numpy()


def derivatives_of(variance, parameters):
    steps = np.diag(1e-5 * np.maximum(np.abs(parameters), 1e-3))
    return [(variance(parameters + step) - variance(parameters - step)) / (2 * step.sum()) for step in steps]


def assert_is_the_maximum(fit, y, x, variance):
    """The likelihoods agree, and every score is zero, or negative at a variance of zero. Gives the matrix P."""
    found = estimates(fit)
    assert abs(fit.loglik - log_likelihood(y, x, variance(found))) < 1e-4
    projector = generalized(y, x, variance(found))[2]
    for value, derivative in zip(found, derivatives_of(variance, found), strict=True):
        moved = projector @ derivative
        score = (y @ moved @ projector @ y - moved.trace()) / np.sqrt(2 * np.vdot(moved, moved.T))
        assert (score if value == 0 else abs(score)) < 5e-3
    return projector
