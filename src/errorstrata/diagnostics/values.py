"""Values in the columns of an analysis that are unlikely to be measurements."""

from collections.abc import Sequence

from errorstrata.data.table import Table
from errorstrata.formula.expressions import Expression
from errorstrata.strata.layout import Layout


def value_notes(table: Table, expressions: Sequence[Expression], layout: Layout) -> list[str]:
    """Notes on the response and covariates. `layout` has a unit for each row of the table."""
    return []
