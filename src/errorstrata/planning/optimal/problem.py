"""What a plan for a model is judged by: the determinant of its information, X' inverse(V) X.

V has a variance of 1 for the plots and for each block term (Jones and Goos 2007). The plan depends little on those.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from errorstrata import limits, tolerances
from errorstrata.arrays import Codes, Flags, Floats
from errorstrata.errors import DesignError, listing
from errorstrata.planning.draws import Draws
from errorstrata.planning.nesting import combined, members_of
from errorstrata.planning.optimal.columns import Columns, ModelColumns
from errorstrata.planning.request import PlanRequest
from errorstrata.planning.search.stage import units_by_class
from errorstrata.planning.tiers import Tier, tiers_of

# Added to the information, so that a plan which cannot estimate the model still has a score to improve.
RIDGE = 2.0**-14
# A refusal says how many units would leave so many df for error.
_FEW_ERROR_DF = 3
# An alias counts so many times less for each further factor in it.
_AN_ORDER = 32.0


class Applied(NamedTuple):
    """A tier, the places of its own factors, and the units of each of its classes."""

    tier: Tier
    factors: list[int]
    units: list[Codes]


class ModelProblem:
    """`weights` is the inverse of V. `plots` are the factors that go on single plots, and `larger` has the rest."""

    def __init__(self, request: PlanRequest) -> None:
        self.request, self.units, layout = request, request.layout.units, request.layout
        if self.units > limits.MODEL_RUNS:
            raise DesignError(
                f"A plan for a model has up to {limits.MODEL_RUNS:,} runs, not {self.units:,}. Plan one replicate and "
                "repeat it, or leave out model."
            )
        self.columns = ModelColumns(request)
        self.tiers = [
            Applied(tier, [request.treatments.index(f) for f in tier.factors], units_by_class(tier.classes.codes))
            for tier in tiers_of(request)
        ]
        self.larger = [applied for applied in self.tiers if len(applied.units) < self.units]
        self.plots = [at for applied in self.tiers if len(applied.units) == self.units for at in applied.factors]
        partitions = (layout.partition(layout.mask(term)) for term in request.blocks)
        self.groupings = [classes.codes for classes in partitions if 1 < classes.size < self.units]
        self.weights = np.linalg.inv(np.eye(self.units) + sum(codes[:, None] == codes for codes in self.groupings))
        self.width = len(self.columns.owners)
        self._require_room()

    def _require_room(self) -> None:
        """A term whose factors all go on large units can be estimated only between those."""
        columns = self.columns
        for applied in self.larger:
            tier = applied.tier
            own = {self.request.treatments.index(factor) for factor in tier.settled + tier.factors}
            needed = sum(set(columns.terms[owner].factors) <= own for owner in columns.owners)
            if needed > len(applied.units):
                raise DesignError(
                    f"The model has {needed:,} parameters in {listing(f.name for f in tier.settled + tier.factors)}, "
                    f"with the mean, but there are only {len(applied.units):,} {tier.unit_name}. It needs "
                    f"{needed:,}, and "
                    f"{needed + _FEW_ERROR_DF:,} would leave {_FEW_ERROR_DF} df for their error. Give more, or "
                    "leave out terms."
                )
        if self.width > self.units:
            raise DesignError(
                f"The model has {self.width:,} parameters, but there are only {self.units:,} runs. It needs "
                f"{self.width:,}, "
                f"and {self.width + _FEW_ERROR_DF:,} would leave {_FEW_ERROR_DF} df for error. Give more runs, or "
                "leave out terms."
            )

    def information(self, rows: Floats) -> Floats:
        return np.asarray(rows.T @ self.weights @ rows + RIDGE * np.eye(self.width))

    def log_determinant(self, runs: Codes) -> float:
        return float(np.linalg.slogdet(self.information(self.columns.at(runs)))[1])

    @cached_property
    def _left_out(self) -> Columns:
        return self.columns.left_out(self.columns.next_order)

    @cached_property
    def _order_weights(self) -> list[Floats]:
        """For the model's columns and those left out. Aliases among few factors matter most, as in minimum
        aberration."""
        sides = ((self.columns, 1), (self._left_out, 2))
        return [
            np.array([_AN_ORDER ** (least - len(side.terms[at].factors)) for at in side.owners])
            for side, least in sides
        ]

    def ties(self, runs: Codes) -> tuple[float, float]:
        """What decides between equal determinants: less aliasing with the next interactions, and more distinct runs."""
        products = self.columns.at(runs).T @ self._left_out.at(runs) / self.units
        own, others = self._order_weights
        return float(own @ products**2 @ others), -float(len({run.tobytes() for run in runs}))

    def error_df(self, applied: Applied, runs: Codes) -> int:
        """What the blocks above, and the columns that are constant on these units, leave of their df."""
        classes, rows = applied.tier.classes, self.columns.at(runs)
        # The combinations of columns that do not vary within the units.
        sizes, axes = np.linalg.eigh((within := rows - classes.means(rows)[classes.codes]).T @ within)
        between = classes.means(rows) @ axes[:, sizes < tolerances.OVERLAP]
        blocks = [np.eye(codes.max() + 1)[codes] for codes in applied.tier.blocking.finest]
        return classes.size - int(np.linalg.matrix_rank(np.hstack([between, *blocks]), tolerances.COARSE))

    @cached_property
    def _allowed_keys(self) -> set[bytes]:
        allowed = self.request.combinations
        return set() if allowed is None else {row.tobytes() for row in np.ascontiguousarray(allowed, np.intp)}

    def are_allowed(self, runs: Codes) -> bool:
        runs = np.ascontiguousarray(runs, np.intp)
        return self.request.combinations is None or all(run.tobytes() in self._allowed_keys for run in runs)

    def random_runs(self, draws: Draws) -> Codes:
        """Levels are as evenly replicated as they can be, unless only some combinations are allowed."""
        runs, allowed = np.zeros((self.units, len(self.columns.sizes)), np.intp), self.request.combinations
        possible: Flags = np.ones((self.units, 0 if allowed is None else len(allowed)), bool)
        for applied in self.tiers:
            if allowed is None:
                for at in applied.factors:
                    runs[:, at] = (draws.order(len(applied.units)) % self.columns.sizes[at])[applied.tier.classes.codes]
                continue
            settings = combined(list(allowed[:, applied.factors].T), len(allowed))
            for units in applied.units:
                fitting = set.intersection(*(set(settings[row].tolist()) for row in possible[units]))
                if not fitting:
                    raise DesignError(
                        "Where treatments go on crossed units, each of one must be allowed with each of the other. Add "
                        "those combinations to the table, or nest the units."
                    )
                chosen = sorted(fitting)[draws.below(len(fitting))]
                runs[units[:, None], applied.factors] = allowed[members_of(settings)[chosen], applied.factors]
                possible[units] &= settings == chosen
        return runs
