"""What an analysis says of its data."""

import warnings

import pytest

import errorstrata as es

both = pytest.mark.parametrize("method", [es.anova, es.reml])


def said(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            work()
        except es.InputError as error:
            return str(error)
    return " ".join(str(w.message) for w in caught if w.category is es.AnalysisWarning)
