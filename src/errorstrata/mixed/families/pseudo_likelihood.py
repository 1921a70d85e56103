"""Counts and proportions by restricted pseudo-likelihood (Schall 1991; Wolfinger and O'Connell 1993).

The data are linearized about the current fit, that working response is fitted by weighted REML, and so on until
the fit stands still. With the linear predictor eta, its mean mu and the family's variance V(mu), each round has

    working response  eta + (y - mu) / dmu_deta        weight  dmu_deta**2 / V(mu)

All of these have the shape (units,).
"""

from contextlib import ExitStack

import numpy as np

from errorstrata.errors import ConvergenceError
from errorstrata.mixed.families.extremes import Extremes
from errorstrata.mixed.families.family import Counts
from errorstrata.mixed.families.working import first_fit, predictor_of, working_components
from errorstrata.mixed.fitting import Fitted, bounds_of, equations_of, small_sample
from errorstrata.mixed.model.fixed import Fixed
from errorstrata.mixed.model.mixed_model import MixedModel
from errorstrata.mixed.solver.search import maximize
from errorstrata.mixed.solver.threads import threads_for
from errorstrata.progress import progress

MOST_ROUNDS = 200
# On the link scale: the change at which the loop stops, and the largest that one round may make.
_SETTLED, _LONGEST_STEP = 1e-6, 3.0
# A linear predictor this far from the data's own is running off to infinity.
_RUNAWAY = 25.0


def by_pseudo_likelihood(
    model: MixedModel, fixed: Fixed, counts: Counts, extremes: Extremes, dispersion: str, kenward_roger: bool
) -> Fitted:
    extreme = extremes.classes >= 0
    components, first = working_components(model, counts, dispersion, extreme), counts.family.first_predictor(counts)
    predictor, solution, share, last = first, None, 1.0, np.zeros(len(first))
    with progress("Pseudo-likelihood", "rounds") as advance, ExitStack() as limits:
        for _ in range(MOST_ROUNDS):
            working, weights = counts.family.working(counts, predictor, np.empty(0))
            if solution is None:
                equations = equations_of(components, fixed, working, weights)
                limits.enter_context(threads_for(equations.pattern.root_size))
                solution, bounds = first_fit(equations, fixed, working, len(components))[0], bounds_of(equations)
            else:
                if dispersion == "scale":
                    weights[extreme] /= solution.parameters[equations.of_errors][0]
                equations = equations_of(components, fixed, working, weights, equations.pattern)
                solution = maximize(equations, solution.parameters, bounds, min(np.abs(last).max() ** 2 / 100, 0.01))
            change = predictor_of(solution, components) - predictor
            if np.abs(change).max() < _SETTLED:
                return Fitted(
                    model,
                    fixed,
                    components,
                    working,
                    0.0,
                    bounds,
                    small_sample(solution, model, components, fixed, bounds, 1.0, kenward_roger),
                )
            # Rounds that undo each other are shortened.
            share = max(share / 2, 0.1) if change @ last < -0.5 * (last @ last) else min(1.2 * share, 1)
            predictor, last = predictor + share * np.clip(change, -_LONGEST_STEP, _LONGEST_STEP), change
            if np.abs(predictor - first).max() > _RUNAWAY:
                break
            advance(1)
    raise ConvergenceError(
        "The pseudo-likelihood did not converge. Some combination of treatments or covariates may predict the zeros "
        "or the successes perfectly. Try leaving out an interaction or a covariate, pooling sparse levels, or "
        "dispersion='scale'."
    )
