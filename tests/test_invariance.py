"""No table depends on how a trial is written down. INVARIANCE_MODELS sets how many models are drawn."""

import os

import numpy as np
import pytest
from invariance import CHANGES, LAYOUTS, differences, draw, tables

import errorstrata as es

SEEDS = range(int(os.environ.get("INVARIANCE_MODELS", 3 * len(LAYOUTS))))
# An iterative fit stops within a thousandth of a standard error.
TOLERANCES = {"anova": 1e-6, "reml": 2e-3, "glmm": 2e-3}


@pytest.mark.parametrize("seed", SEEDS)
def test_every_table_is_unchanged_by_how_the_trial_is_written(seed):
    model, rng = draw(seed), np.random.default_rng(seed)
    first, found = tables(model), []
    for name, change in CHANGES.items():
        found += [
            f"{name}: {line}" for line in differences(first, tables(change(model, rng)), TOLERANCES[model.method])
        ]
    assert not found, "\n".join([f"{model.method} {model.treatments} {model.variance}", *found[:6]])


def test_most_of_the_drawn_models_are_answered():
    answered = [found for found in (tables(draw(seed)) for seed in range(2 * len(LAYOUTS))) if found]
    assert len(answered) >= 1.7 * len(LAYOUTS)
    assert all(any(found.get(name) is not None for found in answered) for name in ("sed", "blups", "manova"))


@pytest.mark.parametrize("seed", SEEDS)
def test_an_interaction_that_the_model_lacks_is_nothing_and_every_fit_prints(seed):
    model = draw(seed)
    try:
        fit = type(model)(**vars(model) | {"treatments": ("Xa", "Xb")}).fit()
    except es.InputError as error:
        assert str(error)
        return
    assert "Xb" in str(fit)
    if model.options["random"] is None:
        weights = {(0, 0): 1, (0, 1): -1, (1, 0): -1, (1, 1): 1}
        row = fit.contrast("Xa.Xb", {"interaction": weights}).iloc[0]
        assert row.estimate == 0 and np.isnan(row.p)
        with pytest.raises(es.InputError, match="no interaction Xa.Xb"):
            fit.contrast("Xa.Xb", "poly")
