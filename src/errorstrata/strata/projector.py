"""A stratum's projector as a scipy operator. Imported on demand, since scipy.sparse.linalg is slow to load."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from errorstrata import limits
from errorstrata.arrays import Floats
from errorstrata.errors import DesignError
from errorstrata.strata.strata import Strata


class Projector(LinearOperator):  # type: ignore[misc]
    """Applies a stratum's orthogonal projector with `@`, in time linear in the units."""

    def __init__(self, strata: Strata, stratum: int) -> None:
        units = strata.lattice.layout.units
        super().__init__(np.dtype(float), (units, units))
        self._strata, self._stratum = strata, stratum

    def _matmat(self, values: Any) -> Floats:
        return self._strata.project(self._stratum, np.asarray(values, dtype=float))

    def _matvec(self, values: Any) -> Floats:
        return self._matmat(np.reshape(values, (-1, 1)))

    def _adjoint(self) -> "Projector":
        return self

    def toarray(self) -> Floats:
        """The dense n x n matrix."""
        units = self.shape[0]
        if units**2 > limits.DENSE_VALUES:
            raise DesignError(f"A dense projector on {units:,} units is too large. Apply it with @ instead.")
        return self._matmat(np.eye(units))
