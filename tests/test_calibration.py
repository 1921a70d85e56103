"""A seeded slice of the grid in benchmarks/calibration.py: no test, interval or guard errs in silence too often."""

import pytest
from calibration import COVARIATES, DESIGNS, LOSSES, Cell, beyond_limits, cells, counted

QUICK = (
    "F of A",
    "F of B",
    "A at one B, 1%",
    "limits of a slope",
    "limits of a prediction",
    "limits of a curve's join",
)
# Every design once, with the losses and covariates in turn, and then the cells that are hardest on each method.
SLICE = [
    Cell(name, design.methods[at % len(design.methods)], list(LOSSES)[at % 3], list(COVARIATES)[(at + 1) % 4])
    for at, (name, design) in enumerate(DESIGNS.items())
] + [
    Cell("subjects", "reml", "gathered losses", "slopes differ by stratum"),
    Cell("subjects", "anova", "gathered losses", "slopes differ by stratum"),
    Cell("small split plot", "anova", "complete", "plain covariate"),
]


@pytest.mark.parametrize("cell", SLICE, ids=lambda cell: cell.name)
def test_silent_errors_are_within_their_binomial_limits(cell):
    assert cell in cells()
    table = counted(cell, 200 if cell.method == "anova" else 50, QUICK)
    assert table.runs.max() >= 45
    assert beyond_limits(table).empty, table.to_string()


def test_every_quantity_of_the_grid_can_be_counted():
    from calibration import QUANTITIES

    chosen = [
        Cell(design, method, "complete", "plain covariate")
        for design, method in [
            ("subjects", "anova"),
            ("complete blocks", "anova"),
            ("split plot", "reml"),
            ("doses in a split plot", "anova"),
            ("a plateau", "anova"),
            ("genotypes by sites", "anova"),
        ]
    ]
    assert {name for cell in chosen for name in counted(cell, 1).quantity} >= set(QUANTITIES)
